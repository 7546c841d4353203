import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

from pymc_matss.data import to_panel


def series(dates, variable="x"):
    values = np.arange(len(dates), dtype=float)
    return pd.DataFrame({"date": dates, "variable": variable, "unit": "a", "value": values})


def test_every_layout_gives_the_same_panel(panel, long, frames):
    columns = long.pivot(index="date", columns=["variable", "unit"], values="value")
    rows = long.pivot(index=["date", "unit"], columns="variable", values="value")
    layouts = [
        long,
        long.sample(frac=1, random_state=0),
        long.set_index(["date", "unit", "variable"]),
        long.rename(columns=str.upper).astype({"UNIT": "category", "VALUE": "Float64"}),
        columns.sort_index(axis=1),
        columns.sort_index(axis=1).swaplevel(axis=1),
        rows,
        rows.reset_index(),
        frames,
        {name: frame.reset_index() for name, frame in frames.items()},
    ]
    for layout in layouts:
        assert_identical(to_panel(layout), panel)


def test_columns_can_be_named_and_the_table_is_left_alone(panel, long):
    table = long.set_axis(list("tvuy"), axis=1)
    before = table.copy()
    assert_identical(to_panel(table, date="t", variable="v", unit="u", value="y"), panel)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    "redate",
    [
        lambda dates: dates + pd.offsets.QuarterEnd(),
        lambda dates: dates + pd.offsets.BQuarterEnd(),
        lambda dates: dates + pd.DateOffset(months=1, days=14),
        lambda dates: dates + pd.DateOffset(months=2),
        lambda dates: dates.to_period("Q"),
        lambda dates: dates.to_period("Q").to_timestamp(how="end"),
        lambda dates: dates.to_period("Q").astype(str),
        lambda dates: dates.to_period("Q").strftime("%Y:q%q"),
        lambda dates: dates.to_period("Q").strftime("Q%q %Y"),
        lambda dates: dates.tz_localize("Asia/Tokyo"),
    ],
)
def test_a_quarter_sits_in_its_last_month_however_it_is_dated(panel, frames, redate):
    frames["GDP"].index = redate(frames["GDP"].index)
    frames["UR"].index += pd.offsets.MonthEnd()
    assert_identical(to_panel(frames), panel)


def test_units_may_date_their_quarters_differently(panel, long):
    late = (long["variable"] == "GDP") & (long["unit"] == "NA")
    long.loc[late, "date"] += pd.offsets.QuarterEnd()
    assert_identical(to_panel(long), panel)


@pytest.mark.parametrize("freq", ["h", "6h", "D", "B", "W-WED", "4W", "MS", "QS", "YS", "5YS"])
def test_skipped_dates_become_missing_rows(freq):
    dates = pd.date_range("1950", periods=20, freq=freq)
    result = to_panel(series(dates).drop([1, 7, 8]))
    assert list(result.get_index("time")) == list(dates)
    expected = np.where(np.isin(range(20), [1, 7, 8]), np.nan, range(20))
    np.testing.assert_array_equal(result[:, 0, 0], expected)
    assert result["period"].item() == 1


@pytest.mark.parametrize(
    ("fast", "slow", "period", "first"),
    [("MS", "YS", 12, 11), ("QE", "YS", 4, 3), ("B", "W-FRI", 5, 2), ("D", "W-FRI", 7, 2)],
)
def test_mixed_frequencies(fast, slow, period, first):
    tables = [series(pd.date_range("2020", periods=9, freq=f), f) for f in (fast, slow)]
    result = to_panel(pd.concat(tables)).sel(variable=slow, unit="a")
    assert result["period"] == period
    np.testing.assert_array_equal(result[first::period], range(9))


def test_hours_stay_regular_over_a_clock_change():
    result = to_panel(series(pd.date_range("2020-11-01", periods=6, freq="h", tz="US/Eastern")))
    np.testing.assert_array_equal(result[:, 0, 0], range(6))


def test_whole_years_and_a_variable_called_value():
    table = pd.DataFrame(
        {"rownames": [1, 2, 3], "firm": [10, 2, 2], "year": [1970, 1970, 1971]}
        | {"value": [1, 2, 3], "capital": [4, 5, 6]}
    )
    result = to_panel(table, unit="firm")
    assert list(result.get_index("time")) == list(pd.to_datetime(["1970", "1971"]))
    assert result.dtype == np.float64
    assert result["unit"].values.tolist() == [2, 10]
    np.testing.assert_array_equal(result, [[[2, 1], [5, 4]], [[3, np.nan], [6, np.nan]]])


def test_a_frequency_can_be_stated(long):
    result = to_panel(long[long["date"] < "2019-04"], frequencies={"GDP": "quarterly"})
    assert result["period"].values.tolist() == [3, 1, 1]
    assert result.sel(variable="GDP", time="2019-03-01").notnull().all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: pd.concat([t, t[:7]]), r"repeated: \(2019-01-01, NA, NA\), .* and 2 more"),
        (lambda t: t.rename(columns={"unit": "state"}), r"'state'.*unit=\.\.\."),
        (lambda t: t.rename(columns={"variable": "series"}), r"'series'.*variable=\.\.\."),
        (lambda t: t.replace("NA", None), "has a value but no variable"),
        (lambda t: t.assign(value="many"), "must be numbers, got 'many'"),
        (lambda t: t.assign(date=7), "Cannot read '7' as a date"),
        (lambda t: t[:0], "no values"),
        (lambda t: pd.concat([t, series(pd.date_range("2020", periods=9))]), "Aggregate"),
        (lambda t: series(pd.Timestamp("2020") + pd.to_timedelta([0, 7, 14, 20, 28, 35], "D")),
         "2020-01-15 is followed by 2020-01-21"),
        (lambda t: series(["2019:3", "2019:4", "2020:1", "2020:2"]), "quarter or a month"),
    ],
)  # fmt: skip
def test_bad_tables_are_refused(long, spoil, message):
    with pytest.raises(ValueError, match=message):
        to_panel(spoil(long))


def test_a_huge_sparse_range_is_refused_at_once():
    dates = ["2020-01-01 00:00:00.000", "2020-01-01 00:00:00.001", "2220-01-01"]
    with pytest.raises(MemoryError, match=r"to 2220-01-01.*GB.*mistyped date"):
        to_panel(series(dates))


def test_series_and_xarray_objects_are_tables_too(panel, long):
    indexed = long.set_index(["date", "variable", "unit"])["value"].rename(None)
    for data in (indexed, panel.T, panel.to_dataset("variable")):
        assert_identical(to_panel(data), panel)


def test_arguments_of_another_type_are_refused(long):
    with pytest.raises(TypeError, match="use read_panel"):
        to_panel("states.csv")
    with pytest.raises(TypeError, match="frequencies must be a dict"):
        to_panel(long, frequencies="monthly")
    with pytest.raises(TypeError, match="dayfirst must be"):
        to_panel(long, dayfirst="no")
