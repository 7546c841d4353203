"""Forecasts, scenarios and nowcasts in levels, under each kind of difference."""

import numpy as np
import pytest
import xarray as xr

import pymc_matss as matss
from tests.cases import random_model
from tests.dense import Dense
from tests.workflow.known import as_panel, assert_law, exact_law, known_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Differencing loses")

QUIET = {"random_seed": 0, "progressbar": False}
KEYWORDS = random_model(n=2, r=1, H="full", intercepts=False)[0]


@pytest.fixture
def raw():
    levels = 50 + np.random.default_rng(0).normal(size=(42, 3, 2)).cumsum(axis=0)
    levels[np.arange(42) % 3 != 2, 2] = np.nan
    return as_panel(levels).assign_coords(period=("variable", [1, 1, 3]))


@pytest.mark.parametrize(("transform", "gap"), [("yoy", 26), ("diff2", 34)])
def test_a_forecast_carries_the_doubt_about_the_levels_that_it_starts_from(raw, transform, gap):
    """The changes are a matrix times the levels, so the unknown levels solve a linear system."""
    sample = raw[:36].copy()
    sample[gap, 1] = np.nan
    panel = matss.prepare(sample, default=transform)
    dropped, total = 36 - len(panel), len(panel) + 3
    matrix = (
        np.diff(np.eye(39), 2, axis=0)
        if transform == "diff2"
        else np.eye(39)[12:] - np.eye(39)[:-12]
    )
    unknown = [gap, 36, 37, 38]
    rows = np.array(unknown) - dropped
    levels = np.nan_to_num(np.append(sample[:, 1, 0], np.zeros(3)))
    dense = Dense(total, 2, **KEYWORDS)
    Y = np.concatenate([panel, np.full((3, 3, 2), np.nan)])
    mean, cov = dense.conditional(dense.data[rows, 1, 0], Y)
    scale, center = panel["scale"].values[1, 0], panel["center"].values[1, 0]
    solve = np.linalg.inv(matrix[np.ix_(rows, unknown)])[1:]
    mean = solve @ (mean * scale + center - matrix[rows] @ levels)
    law = exact_law(matss.forecast, KEYWORDS, panel, 3, original_units=True)
    assert_law(law, mean, scale**2 * solve @ cov @ solve.T, np.s_[:, 1, 0])


@pytest.mark.parametrize("transform", ["diff2", "log_diff2", "log_yoy", "log1p", "asinh_diff", 7])
def test_scenarios_and_nowcasts_meet_the_levels_given(raw, transform):
    model, idata = known_model(KEYWORDS, matss.prepare(raw[:27], default=transform), 2)
    scenario = raw[27:].reset_coords(drop=True).copy()
    scenario[:, 1] = np.nan
    if transform != 7:
        scenario[:13] = scenario[:13].where(scenario["time"].dt.month[:13] == 6)
    options = {"model": model, "original_units": True, **QUIET}
    draws = matss.forecast(idata, 15, scenario=scenario, **options)["Y"]
    xr.testing.assert_allclose(draws.where(scenario.notnull()), scenario.broadcast_like(draws))
    assert (draws.std("draw")[0, :, 1] > 0).all()

    newer = raw.copy()
    newer[-1, 0, 0] = np.nan
    draws = matss.nowcast(idata, newer, **options)["Y"][0]
    np.testing.assert_allclose(draws.where(newer.notnull())[0], newer[27:])
    assert draws[0, -1, 0, 0] != draws[1, -1, 0, 0]
    assert draws[:, -1].notnull().all()


def test_a_level_that_no_sum_of_changes_gives_is_refused(raw):
    model, idata = known_model(KEYWORDS, matss.prepare(raw[:27], default=7), 1)
    with pytest.raises(ValueError, match="all the earlier ones too; got v0 in u0 at 2022-05-01"):
        matss.forecast(idata, 3, model=model, scenario=raw[28:29, :1], original_units=True)
