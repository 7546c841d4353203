"""Second and seasonal differences, holidays and outliers, there and back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.testing import assert_allclose, assert_identical

from pymc_matss.data import describe, prepare, read_panel, restore, to_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

TABLES = Path(__file__).with_name("tables")
BY_HAND = {
    "diff2": lambda table, year: table.diff().diff(),
    "log_diff2": lambda table, year: np.log(table).diff().diff(),
    "pct_change_diff": lambda table, year: table.pct_change().diff(),
    "yoy": lambda table, year: table.diff(year),
    "log_yoy": lambda table, year: np.log(table).diff(year),
    "log1p": lambda table, year: np.log(1 + table),
    "log1p_diff": lambda table, year: np.log(1 + table).diff(),
    "asinh": lambda table, year: np.log(table + np.sqrt(1 + table**2)),
}


@pytest.fixture
def years():
    """Four years of a quarterly and a monthly variable."""
    values = 50 * np.exp(np.random.default_rng(0).normal(0, 0.05, (48, 2, 2)).cumsum(axis=0))
    values[np.arange(48) % 3 != 2, 0] = np.nan
    dates = pd.date_range("2019", periods=48, freq="MS")
    return to_panel(
        xr.DataArray(values, {"time": dates, "variable": [3, 1], "unit": ["a", "b"]})
    ).sel(variable=[3, 1])


@pytest.mark.parametrize("transform", BY_HAND)
def test_each_transformation_agrees_with_pandas(years, transform):
    prepared = prepare(years, default=transform, standardize=False)
    for months in (1, 3):
        table = years.sel(variable=months).dropna("time").to_pandas()
        found = prepared.sel(variable=months).dropna("time").to_pandas()
        pd.testing.assert_frame_equal(
            found, BY_HAND[transform](table, 12 // months).dropna(), check_freq=False
        )
    assert prepared[0].notnull().any()


@pytest.mark.parametrize("max_gap", [0, 2])
@pytest.mark.parametrize("transform", BY_HAND)
def test_the_round_trip_is_exact_with_gaps(years, transform, max_gap, tmp_path):
    years[9:11, 1, 0] = years[:4, 1, 1] = years[11, 0, 1] = np.nan
    prepared = prepare(years, default=transform, max_gap=max_gap)
    prepared.to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    loaded = xr.load_dataarray(tmp_path / "panel.nc", engine="h5netcdf")
    assert_allclose(restore(prepared, loaded), years[-len(prepared) :], rtol=1e-10)
    assert_identical(prepare(years, like=loaded), prepared)


@pytest.mark.parametrize(("start", "stop"), [(0, 15), (7, 20), (8, 22)])
@pytest.mark.parametrize("transform", BY_HAND)
def test_true_future_changes_give_true_levels(years, transform, start, stop):
    prepared = prepare(years, default=transform)
    future = prepared[stop:].reset_coords(drop=True)
    assert_allclose(
        restore(future, prepared[start:stop]), years[-len(future) :].drop_vars("period")
    )


def test_a_short_sample_keeps_the_year_that_its_forecast_starts_from(years):
    with pytest.warns(UserWarning, match="Differencing loses"):
        fitted = prepare(years[:18], default="yoy")
    newer = prepare(years, like=fitted)
    assert newer["time"][0] == fitted["time"][0]
    assert_allclose(restore(newer[len(fitted) :], fitted), years[18:])


def test_the_codes_of_fred_md():
    panel = read_panel(TABLES / "fred_md.csv", dayfirst=False)
    prepared = prepare(panel, panel["tcode"], standardize=False)
    assert prepared.sel(time="2019-03-01", variable="PRICES") == pytest.approx(-0.001998, abs=1e-6)
    assert_allclose(restore(prepared, prepared), panel[1:])
    assert_identical(
        prepare(panel, {"OUTPUT": 5, "PRICES": 6.0}, default=2, standardize=False), prepared
    )
    names = [
        prepare(panel, default=code, standardize=False)["transform"].item(0) for code in (3, 4, 7)
    ]
    assert names == ["diff2", "log", "pct_change_diff"]
    with pytest.warns(UserWarning, match="codes were not used"):
        prepare(panel)


def test_seasonal_data_and_counts_with_zeros():
    sales = prepare(read_panel(TABLES / "not_adjusted.csv"), default="log_yoy", standardize=False)
    assert sales.shape == (8, 1, 1)
    assert sales.sel(time="2020-01-01") == pytest.approx(np.log(104 / 100))
    permits = prepare(read_panel(TABLES / "zeros.csv"), default="log1p", standardize=False)
    np.testing.assert_allclose(permits.values.ravel(), np.log([13, 1, 8, 21]))


def test_differences_across_holidays():
    panel = read_panel(TABLES / "holiday_prices.csv")
    returns = prepare(panel, default="log_diff", standardize=False, max_gap=1)
    assert returns.count() == 6
    assert returns.sel(time="2024-01-16") == pytest.approx(np.log(10.6 / 10.1))
    # Whatever is imputed for the holiday, the next change starts from the last close.
    assert restore(returns.fillna(0.5), returns).sel(time="2024-01-16") == pytest.approx(10.6)
    panel.loc["2024-01-16"] = np.nan
    assert prepare(panel, default="log_diff", max_gap=1).count() == 4


def test_values_that_enter_no_difference_are_named(years):
    panel = read_panel(TABLES / "unit_slower.csv")
    with pytest.warns(UserWarning, match="loses 4 of the values of cpi in AUS"):
        prepare(panel, default="log_diff")
    changes = prepare(panel, default="log_diff", standardize=False, max_gap=2)
    assert changes.count() == 14
    assert changes.sel(time="2020-06-01", unit="AUS") == pytest.approx(np.log(112 / 110.5))
    years[1:24:3, 1, 1] = years[0:24:3, 1, 1] = np.nan  # quarterly at first, and monthly later
    with pytest.warns(UserWarning, match="loses 7 of the values of 1 in b"):
        prepare(years, default="diff")


def test_an_outlier_does_not_set_the_scale():
    prepared = prepare(read_panel(TABLES / "outlier.csv"), outliers=10)
    assert (prepared.count(), prepared.std()) == (35, pytest.approx(1))
    assert prepared.sel(time="2020-04-01").isnull()
    assert prepared["outlier"].sum() == 1


def test_a_jump_that_is_an_outlier_stays_in_the_levels(years):
    years[40:, 1, 0] += 500
    fitted = prepare(years[:41], default="diff", outliers=10)
    assert fitted[-1, 1, 0].isnull()
    assert_allclose(restore(prepare(years, like=fitted)[39:], fitted), years[40:])
    with pytest.warns(UserWarning, match="New values of 1 in a are outliers"):
        assert prepare(years, like=fitted[:-1])[39, 1, 0].isnull()


def test_a_series_that_seldom_moves_has_no_outliers(years):
    years[:, 1, 0] = np.arange(48) // 20
    with pytest.warns(UserWarning, match="no outliers in 1 in a"):
        assert not prepare(years, default="diff", outliers=10)["outlier"].any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x, {"default": 8}, "from 1 to 7; got 8"),
        (lambda x: x, {"outliers": True}, "interquartile ranges"),
        (lambda x: x, {"max_gap": -1}, "max_gap must be at least 0"),
        (lambda x: x - 50, {"default": "log1p"}, "above -1"),
        (lambda x: x * 0, {"default": 7}, "divides by values"),
        (lambda x: x.assign_coords(time=range(48)), {"default": "yoy"}, "weeks, months"),
    ],
)
def test_bad_options_are_explained(years, change, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(change(years), **options)


def test_one_call_prints_shape_span_and_frequencies(panel, capsys):
    panel[-1, 2, 0] = np.nan
    describe(panel)
    lines = capsys.readouterr().out.splitlines()
    assert (
        lines[0] == "24 x 3 x 3 (dates x variables x units), monthly from 2019-01-01 to 2020-12-01"
    )
    assert lines[3].split() == ["GDP", "quarterly", "2019-03-01", "2020-12-01", "24", "0"]
    assert lines[5].split() == ["UR", "monthly", "2019-01-01", "2020-12-01", "71", "1"]
    describe(read_panel(TABLES / "holiday_prices.csv"))
    assert "business days from 2024-01-10" in capsys.readouterr().out
