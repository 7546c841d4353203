import numpy as np
import pandas as pd
import pytest

from pymc_matss._dates import check_regular, future_dates

FREQUENCIES = [
    "h",
    "6h",
    "D",
    "B",
    "W-FRI",
    "2W",
    "MS",
    "ME",
    "BME",
    "QS",
    "QE",
    "QS-FEB",
    "YS",
    "YE",
]
INDEXES = {
    **{freq: pd.date_range("2019-11-28", periods=30, freq=freq) for freq in FREQUENCIES},
    **{f"period {freq}": pd.period_range("2019", periods=30, freq=freq) for freq in "DWMQY"},
    "mid-month": pd.date_range("2019-01-15", periods=30, freq=pd.DateOffset(months=1)),
    "days over a clock change": pd.date_range("2020-03-01", periods=30, tz="US/Eastern"),
    "hours over a clock change": pd.date_range("2020-03-08", periods=30, freq="h", tz="US/Eastern"),
    "years": pd.Index(range(1900, 2050, 5)),
}
each_index = pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)


@each_index
def test_regular_labels_are_continued(index):
    assert list(future_dates(tuple(index[:20]), 10)) == list(index[20:])
    assert list(future_dates(index[:20], 10)) == list(index[20:])


@each_index
def test_the_first_fault_is_named(index):
    labels, name = list(index), str(index[1]).removesuffix(" 00:00:00")
    with pytest.raises(ValueError, match=f"time is not evenly spaced.* {name} is missing"):
        check_regular(labels[:1] + labels[2:], "time")
    with pytest.raises(ValueError, match=f"repeats {name}"):
        check_regular(labels[:2] + labels[1:], "time")
    with pytest.raises(ValueError, match=f"out of order: {name} comes after"):
        check_regular([labels[0], labels[2], labels[1]], "time")


@pytest.mark.parametrize("convert", [lambda stamp: stamp.date(), lambda stamp: stamp.asm8])
def test_month_ends_stay_month_ends_in_any_type(convert):
    labels = tuple(map(convert, pd.to_datetime(["2023-01-31", "2023-02-28"])))
    assert list(future_dates(labels, 2)) == list(pd.to_datetime(["2023-03-31", "2023-04-30"]))


def test_rare_calendars_that_pandas_knows_are_continued():
    index = pd.date_range("2020", periods=12, freq="WOM-3FRI")
    assert list(future_dates(tuple(index[:9]), 3)) == list(index[9:])


def test_other_labels_pass_but_cannot_be_continued():
    check_regular(["b", "a", "a"], "time")
    with pytest.raises(ValueError, match=r"Cannot continue.*'a'"):
        future_dates(["b", "a"], 1)
    with pytest.raises(ValueError, match="single date"):
        future_dates([np.datetime64("2020-01-01")], 1)
    with pytest.raises(ValueError, match="steps"):
        future_dates([1, 2], -1)


@pytest.mark.parametrize("frequency", "DMQ")
def test_dates_written_as_text_are_checked_too(frequency):
    labels = list(pd.period_range("2020", periods=6, freq=frequency).astype(str))
    check_regular(labels, "time")
    with pytest.raises(ValueError, match=f"{labels[3]}.* is missing"):
        check_regular(labels[:3] + labels[4:], "time")
    with pytest.raises(ValueError, match=f"repeats {labels[3]}"):
        check_regular(labels[:4] + labels[3:], "time")
