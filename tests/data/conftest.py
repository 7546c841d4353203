import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture
def panel():
    """Two years of quarterly GDP and two monthly variables, in three units."""
    rng = np.random.default_rng(0)
    values = (2000 * np.exp(rng.normal(0.01, 0.05, (24, 3, 3)).cumsum(axis=0))).round(2)
    values[np.arange(24) % 3 != 2, 0] = np.nan
    coords = {
        "time": pd.date_range("2019-01", periods=24, freq="MS"),
        "variable": ["GDP", "NA", "UR"],
        "unit": ["NA", "New York", "Québec"],
        "period": ("variable", [3, 1, 1]),
    }
    return xr.DataArray(values, coords, ("time", "variable", "unit"))


@pytest.fixture
def long(panel):
    """That panel as a long table, with quarters dated on their first day."""
    table = panel.to_series().dropna().rename("value").reset_index()
    table.loc[table["variable"] == "GDP", "time"] -= pd.DateOffset(months=2)
    return table.rename(columns={"time": "date"})


@pytest.fixture
def frames(long):
    """That panel as a table of dates by units for each variable."""
    return {
        name: rows.pivot(index="date", columns="unit", values="value")
        for name, rows in long.groupby("variable")
    }
