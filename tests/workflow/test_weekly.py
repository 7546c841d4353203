"""Months and quarters in a weekly panel, with weights that follow the calendar."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.models.aggregation import aggregation_weights
from pymc_matss.plots.series import _at_own_dates
from tests.dense import Dense
from tests.weekly import weekly_panel
from tests.workflow.known import assert_law, exact_law

LAMBDA, PHI, OMEGA = np.array([[1.0], [0.8], [-0.6]]), np.array([[0.7]]), np.array([[0.5]])
ERRORS = {"H_diag": np.array([0.3, 0.2, 0.1]), "U": np.array([[1.0, 0.4], [0.4, 1.0]])}


@pytest.mark.parametrize("aggregation", ["average", "growth"])
def test_the_weights_give_the_calendars_own_means_and_their_changes(aggregation):
    panel = weekly_panel("2020-01", "2024-12-31")
    weights = aggregation_weights(panel, aggregation, 3)
    dates = panel.get_index("time")
    weeks = pd.date_range(end=dates[-1], periods=len(dates) + 40, freq="7D")
    factor = pd.Series(np.random.default_rng(0).normal(size=len(weeks)), weeks)
    lagged = np.stack([factor.shift(i)[dates] for i in range(weights.shape[-1])], axis=-1)
    for i, frequency in enumerate(["W-SAT", "M", "Q"]):
        levels = factor.cumsum() if aggregation == "growth" else factor
        means = levels.groupby(weeks.to_period(frequency)).mean()
        expected = means.diff() if aggregation == "growth" else means
        own = panel[:, i, 0].notnull().values
        found = (weights[:, i] * lagged).sum(axis=-1)[own]
        np.testing.assert_allclose(found, expected[dates[own].to_period(frequency)])


def test_each_variable_is_differenced_at_its_own_dates_and_restored():
    panel = weekly_panel("2020-01", "2022-12-31")
    prepared = matss.prepare(panel, {"claims": "log_yoy", "jobs": "yoy"}, default="diff2")
    plain = matss.restore(prepared, prepared, levels=False)
    jobs, gdp = (panel[:, i].dropna("time").values for i in (1, 2))
    np.testing.assert_allclose(plain[:, 1].dropna("time"), jobs[12:] - jobs[:-12])
    np.testing.assert_allclose(plain[:, 2].dropna("time"), np.diff(gdp, 2, axis=0))
    xr.testing.assert_allclose(
        matss.restore(prepared[70:], prepared[:70]), panel[70 - len(prepared) :]
    )


def test_periods_without_their_dates_are_refused():
    with pytest.raises(ValueError, match="periods=panel"):
        matss.bilinear_factor(LAMBDA, PHI, OMEGA, periods=weekly_panel()["period"])


def keywords_for(panel, aggregation, Lambda=LAMBDA):
    factors = matss.bilinear_factor(Lambda, PHI, OMEGA, periods=panel, aggregation=aggregation)
    return factors | ERRORS


def test_the_log_density_is_the_dense_normals():
    panel = matss.prepare(weekly_panel())
    with pm.Model() as model:
        Lambda = pm.Flat("Lambda", shape=(3, 1))
        matss.MatrixStateSpace("Y", **keywords_for(panel, "growth", Lambda), observed=panel)
    expected = Dense(len(panel), 2, **keywords_for(panel, "growth")).loglik(panel.values)
    assert model.compile_logp(mode=INTERPRETED)({"Lambda": LAMBDA}) == pytest.approx(expected)


@pytest.mark.parametrize("aggregation", ["average", "growth"])
def test_forecasts_and_nowcasts_carry_the_weights_on(aggregation):
    """Into a quarter that is longer than any in the sample."""
    raw = weekly_panel()
    fitted = matss.prepare(raw[:26])
    whole = matss.prepare(raw, like=fitted)
    keywords = keywords_for(fitted, aggregation, pt.constant(LAMBDA))
    dense = Dense(40, 2, **keywords_for(whole, aggregation))
    due = whole.notnull().values

    def conditional(known):
        Y = np.where(np.arange(40)[:, None, None] < known, whole, np.nan)
        return dense.conditional(dense.data[26:][due[26:]], Y)

    law = exact_law(matss.forecast, keywords, fitted, 14)
    np.testing.assert_array_equal(~np.isnan(law[0]), due[26:])
    assert_law(law, *conditional(26), due[26:])
    # By default a nowcast runs to the end of the quarter.
    assert_law(exact_law(matss.nowcast, keywords, fitted, raw[:33]), *conditional(33), due[26:])


def test_a_plot_shows_each_months_value():
    panel = weekly_panel()
    found = _at_own_dates(panel, {"variable": "jobs", "unit": "a"})
    xr.testing.assert_identical(found, panel[:, 1, 0].dropna("time"))
