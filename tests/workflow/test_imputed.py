import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss.workflow.interpret.imputed import imputed_cells
from tests.cases import random_model
from tests.dense import Dense, assert_close, assert_normal
from tests.workflow.known import known_fit, posterior_cells


def test_all_missing_cells_follow_the_dense_law():
    keywords, Y = random_model(gaps="cells", H="full", varying=True, n=3)
    dense = Dense(len(Y), 3, **keywords)
    idata, options = known_fit(keywords, Y, 600, posterior_cells(dense, Y, 600))
    found = imputed_cells(idata, whole_rows=True, random_seed=0, **options)
    assert list(found.indexes["cell"]) == list(map(tuple, np.argwhere(np.isnan(Y))))
    assert_normal(found.values[0], *dense.conditional(dense.data[np.isnan(Y)], Y))


@pytest.fixture
def prepared():
    labels = {
        "time": pd.date_range("2020", periods=8, freq="MS"),
        "variable": ["rate", "jobs"],
        "unit": ["CA", "NY"],
    }
    levels = xr.DataArray(np.random.default_rng(0).uniform(5, 9, (8, 2, 2)), labels)
    levels[3, 0, 1] = levels[6:, 1, 0] = levels[1, 0] = np.nan
    panel = matss.prepare(levels, {"rate": "level"}, default="log_diff")
    keywords = {"Z": np.eye(2), "T": np.eye(2) / 2, "Q": np.eye(2), "H_diag": np.ones(2)}
    return levels, panel, known_fit(keywords, panel, 5)


def test_cells_have_labels_and_original_units(prepared, monkeypatch):
    levels, panel, (idata, options) = prepared
    cells = imputed_cells(idata, **options)
    assert_close(cells.values, idata.posterior["Y_missing"].values)
    monkeypatch.setattr("pymc_matss.workflow.predict.output._BATCH_NUMBERS", 2 * panel.size)
    found = imputed_cells(idata, original_units=True, **options)

    def unscaled(**series):
        noted = panel.sel(series)
        return cells.sel(series).values * noted["scale"].item() + noted["center"].item()

    rate, jobs = {"variable": "rate", "unit": "NY"}, {"variable": "jobs", "unit": "CA"}
    assert_close(found.sel(rate).values, unscaled(**rate))
    assert_close(
        found.sel(jobs).values, levels.values[5, 1, 0] * np.exp(unscaled(**jobs).cumsum(2))
    )
    assert list(found.sel(jobs)["time"].values) == list(levels["time"].values[6:])


@pytest.mark.parametrize("whole_rows", [False, True])
def test_panel_layout_keeps_the_data(prepared, whole_rows):
    levels, _, (idata, options) = prepared
    more = {"layout": "panel", "original_units": True, "whole_rows": whole_rows}
    found, levels = imputed_cells(idata, **more, **options)[:, :, 1:], levels[1:]
    assert_close(found.where(levels.notnull()).values[0, -1], levels.values)
    assert found.isnull().sum() == (0 if whole_rows else 5 * 2)


def test_refusals():
    idata, options = known_fit(*random_model())
    with pytest.raises(ValueError, match="whole_rows=True draws"):
        imputed_cells(idata, **options)
    with pytest.raises(ValueError, match="came from `prepare`"):
        imputed_cells(idata, whole_rows=True, original_units=True, **options)
