"""Series that date their periods in different ways, and weeks beside months."""

import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

from pymc_matss.data import prepare, to_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def series(dates, variable="x", unit="a"):
    values = 1.0 + np.arange(len(dates)) ** 2
    return pd.DataFrame({"date": dates, "variable": variable, "unit": unit, "value": values})


def dated(panel, variable, unit="a"):
    found = panel.sel(variable=variable, unit=unit).dropna("time").get_index("time")
    return list(found.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("freq", "later", "period"),
    [
        ("QS", pd.DateOffset(months=2), 3),
        ("QS", pd.DateOffset(months=1, days=14), 3),
        ("YS", pd.DateOffset(months=6), 12),
        ("YS", pd.DateOffset(months=11), 12),
        ("MS", pd.DateOffset(days=14), 1),
    ],
)
def test_each_unit_may_date_a_period_in_its_own_way(freq, later, period):
    dates = pd.date_range("2020", periods=4, freq=freq)
    monthly = series(pd.date_range("2020", periods=12, freq="MS"), "m")
    found = to_panel(pd.concat([monthly, series(dates), series(dates + later, unit="b")]))
    assert found["period"].values.tolist() == [1, period]
    np.testing.assert_array_equal(found[period - 1 :: period, 1][:4].T, [[1, 2, 5, 10]] * 2)


def test_units_that_take_turns_stay_monthly():
    months = pd.date_range("2020", periods=12, freq="MS")
    found = to_panel(pd.concat([series(months[::2]), series(months[1::2], unit="b")]))
    assert found["period"].item() == 1
    assert dated(found, "x")[:2] == ["2020-01-01", "2020-03-01"]


@pytest.mark.parametrize("other", [{"variable": "y"}, {"unit": "b"}])
def test_weekly_series_on_different_weekdays_share_their_weeks(other):
    saturdays = pd.date_range("2020-01-11", periods=6, freq="7D")
    wednesdays = saturdays - pd.Timedelta(days=3)
    found = to_panel(pd.concat([series(saturdays), series(wednesdays, **other)]))
    assert_identical(found, to_panel(pd.concat([series(saturdays), series(saturdays, **other)])))
    assert list(found.get_index("time")) == list(saturdays)


def test_a_sunday_may_start_its_week_or_end_it():
    sundays = pd.date_range("2020-01-12", periods=6, freq="7D")
    table = pd.concat([series(sundays, "searches"), series(sundays - pd.Timedelta(days=1))])
    with pytest.warns(UserWarning, match="Sundays that date searches.*add six days") as caught:
        assert len(to_panel(table)) == 6
    assert caught[0].filename == __file__


@pytest.fixture
def mixed():
    return pd.concat([
        series(pd.date_range("2020-01-04", "2020-06-13", freq="W-SAT"), "claims"),
        series(pd.date_range("2020-01", periods=5, freq="MS"), "jobs"),
        series(["2020Q1", "2020Q2"], "gdp"),
    ])  # fmt: skip


def test_months_and_quarters_sit_in_their_last_week(mixed):
    found = to_panel(mixed)
    assert found["months"].values.tolist() == [0, 3, 1]
    assert dated(found, "jobs") == [
        "2020-01-25",
        "2020-02-29",
        "2020-03-28",
        "2020-04-25",
        "2020-05-30",
    ]
    assert dated(found, "gdp") == ["2020-03-28", "2020-06-27"]
    assert dated(found, "claims")[::23] == ["2020-01-04", "2020-06-13"]
    assert_identical(to_panel(found), found)
    wide = mixed[mixed["variable"] != "gdp"].pivot(index=["date", "unit"], columns="variable")
    assert_identical(to_panel(wide["value"]), found[:24, [0, 2]])


def test_what_has_no_place_among_weeks_is_refused(mixed):
    fiscal = series(pd.period_range("2020Q1", periods=3, freq="Q-NOV"), "tax")
    with pytest.raises(ValueError, match="tax must go by calendar months"):
        to_panel(pd.concat([mixed, fiscal]))
    with pytest.raises(ValueError, match="not a week apart"):
        prepare(to_panel(mixed)[::2])


def test_dates_have_the_resolution_of_pandas_own_unless_too_old():
    dates = pd.date_range("2020", periods=3, freq="MS")
    for unit in ("s", "us", "ns"):
        assert to_panel(series(dates.as_unit(unit))).get_index("time").dtype == dates.dtype
    assert to_panel(series([1500, 1501])).get_index("time").year.tolist() == [1500, 1501]
