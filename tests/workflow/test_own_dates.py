"""A fit keeps to its variables' own dates, however a panel's dates and labels are held."""

import numpy as np
import pandas as pd
import pytest

import pymc_matss as matss
from tests.cases import random_model
from tests.fits import hand_made_fit
from tests.workflow.known import as_panel, known_model, repeated

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def raw():
    values = np.random.default_rng(0).normal(size=(18, 3, 2))
    values[np.arange(18) % 3 != 2, 2] = np.nan
    return as_panel(values).assign_coords(unit=[6, 48])


@pytest.mark.parametrize("through", ["quarterly", "period"])
def test_a_period_given_after_prepare_keeps_to_the_data(raw, through):
    panel, options = matss.prepare(raw[:12]), {"quarterly": ["v2"]}
    if through == "period":
        panel, options = panel.assign_coords(period=("variable", [1, 1, 3])), {}
    model = matss.dynamic_factor_model(panel, 1, 2, lags=1, nu=None, kappa=None, **options)
    values = {
        "Lambda": np.eye(3, 1), "W": np.eye(2), "Phi": np.zeros((1, 1, 1)), "Omega": np.eye(1),
        "U": np.eye(2), "sigma2": np.ones(3),
    }  # fmt: skip
    idata = hand_made_fit(model, **repeated(1, **values))
    for draws in (
        matss.forecast(idata, 6, model=model, original_units=True, **QUIET),
        matss.nowcast(idata, raw[:16], model=model, **QUIET),
    ):
        quarters = draws["Y"].sel(variable="v2").dropna("time")
        assert quarters.get_index("time").month.tolist() == [3, 6]


@pytest.mark.parametrize("fitted_unit", ["s", "us", "ns"])
def test_a_vintage_may_hold_its_dates_and_labels_in_another_type(raw, fitted_unit):
    dates = raw.get_index("time")
    table = matss.to_panel(raw)
    fitted = matss.prepare(
        table.assign_coords(time=dates.as_unit(fitted_unit))[:12], default="diff"
    )
    model, idata = known_model(random_model(n=2, r=1, intercepts=False)[0], fitted, 1)
    vintages = [
        *(table.assign_coords(time=dates.as_unit(unit)) for unit in ("s", "us", "ns")),
        table.assign_coords(time=pd.Index(dates.date, dtype=object)),
        table.assign_coords(time=dates.strftime("%Y-%m-%d")),
        table.assign_coords(unit=["6", "48"]),
    ]
    for vintage in vintages:
        found = matss.nowcast(idata, vintage, model=model, original_units=True, **QUIET)["Y"]
        assert list(found.get_index("time")) == list(dates[12:])
        np.testing.assert_allclose(found[0, 0], raw[12:])
