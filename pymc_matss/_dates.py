"""Regular time indexes: finding their step, checking them and continuing them."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

_MONTHLY_OFFSETS = (
    pd.offsets.MonthBegin,
    pd.offsets.MonthEnd,
    pd.offsets.BusinessMonthBegin,
    pd.offsets.BusinessMonthEnd,
)
WEEK = pd.Timedelta(days=7)


def check_regular(index: Iterable[Any], name: str) -> None:
    """Raise a ValueError that names the first repeat, disorder or hole among time labels.

    Dates, periods and whole numbers (such as years) are checked, as is text that spells them as
    2020-01-31, 2020-01 or 2020Q1. Other labels pass.
    """
    labels = _from_text(_as_index(index))
    if not _has_steps(labels):
        return
    if labels.hasnans:
        raise ValueError(f"{name} has a missing label at position {labels.isna().argmax()}.")
    if labels.has_duplicates:
        raise ValueError(
            f"{name} repeats {format_date(labels[labels.duplicated()][0])}; "
            "each date must appear once."
        )
    if not labels.is_monotonic_increasing:
        first = np.argmax(labels[1:] < labels[:-1])
        raise ValueError(
            f"{name} is out of order: {format_date(labels[first + 1])} comes after "
            f"{format_date(labels[first])}. Sort the data by date."
        )
    if len(labels) < 2:
        return
    expected = _sequence(labels, labels[0], len(labels))
    if (expected != labels).any():
        first = np.argmax(expected != labels)
        raise ValueError(
            f"{name} is not evenly spaced: {format_date(labels[first - 1])} is followed by "
            f"{format_date(labels[first])}, so {format_date(expected[first])} is missing. "
            "Give each skipped date a row of NaN, as to_panel does."
        )


def as_dates(index: pd.Index) -> pd.Index:
    """The dates, quarters or years that text labels spell. Other labels stay as they are."""
    if index.inferred_type != "string" or index.empty:
        return index
    # Text in these two forms may be mere labels, so it counts only if it is evenly spaced.
    with suppress(ValueError):
        if index.str.fullmatch(r"[12]\d{3}").all():
            years = index.astype(np.int64)
            check_regular(years.sort_values(), "The years")
            return years
        if index.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?").all():
            times = pd.to_datetime(index)
            check_regular(times.sort_values(), "The times")
            return times
    return _from_text(index)


def future_dates(index: Iterable[Any], steps: int) -> pd.Index:
    """The `steps` labels that follow a regular index of dates, periods or whole numbers."""
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a whole number that is not negative, got {steps!r}.")
    labels = _as_index(index)
    if labels.empty or not _has_steps(labels):
        raise ValueError(
            f"Cannot continue the time labels {labels[-3:].tolist()}: expected dates, periods or "
            "whole numbers. Convert text with pandas.to_datetime."
        )
    check_regular(labels, "The time index")
    if isinstance(labels, pd.DatetimeIndex) and len(labels) == 1 and labels.freq is None:
        raise ValueError(
            f"Cannot continue the single date {format_date(labels[0])}: its frequency is unknown."
        )
    return _sequence(labels, labels[-1], steps + 1)[1:].rename(labels.name)


def infer_step(dates: pd.DatetimeIndex) -> pd.DateOffset:
    """The longest step that reaches all of two or more increasing dates, some perhaps skipped."""
    clock = dates.tz_localize(None)
    days = clock.normalize()
    if (clock - days).nunique() > 1:
        return to_offset(common_gap(dates))
    months = int(np.gcd.reduce(np.diff(month_numbers(clock))))
    for offset in _MONTHLY_OFFSETS:
        if all(map(offset().is_on_offset, days)):
            return offset(months)
    if clock.day.nunique() == 1:
        return pd.DateOffset(months=months)
    gap = common_gap(days).days
    skips_weekends = (days.day_of_week < 5).all() and days.to_period("W").nunique() > 1
    return pd.offsets.BusinessDay() if gap == 1 and skips_weekends else pd.offsets.Day(gap)


def days_per_step(index: Iterable[Any]) -> float | None:
    """The mean number of days between time labels; None if they are not two or more dates."""
    labels = _as_dates(index)
    if labels is None:
        return None
    return float(np.mean(np.diff(labels.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")))


def _as_dates(index: Iterable[Any]) -> pd.DatetimeIndex | None:
    labels = _from_text(_as_index(index))
    labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    return labels if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1 else None


def steps_per_day(index: Iterable[Any]) -> tuple[float, int]:
    """How many of these dates a day has, and how many days a week: fewer if they are workdays."""
    dates = _as_dates(index)
    assert dates is not None
    local = dates.tz_localize(None)
    for gaps in (x.to_series().diff().dropna() for x in (dates, local)):
        if gaps.nunique() == 1:
            return pd.Timedelta(days=1) / gaps.iloc[0], 7
    if gaps.median() > pd.Timedelta(days=1):
        return pd.Timedelta(days=1) / gaps.mean(), 7
    return float(local.normalize().value_counts().median()), local.day_of_week.nunique()


def common_gap(dates: pd.DatetimeIndex) -> pd.Timedelta:
    """The greatest common divisor of the gaps between dates."""
    return pd.Timedelta(np.gcd.reduce(np.diff(dates.asi8)), unit=dates.unit)


def month_numbers(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months since January 1970."""
    return dates.to_numpy().astype("datetime64[M]").astype(np.int64)


def periods_of_weeks(start: pd.Timestamp, weeks: np.ndarray, months: int) -> np.ndarray:
    """Number the calendar periods of so many `months` that hold dates some `weeks` from `start`."""
    dates = pd.DatetimeIndex(np.datetime64(start.date()) + 7 * weeks)
    return month_numbers(dates) // months


def last_weeks(start: pd.Timestamp, total: int, months: int) -> np.ndarray:
    """Which of `total` weekly dates from `start` on is the last in a period of so many `months`."""
    return np.diff(periods_of_weeks(start, np.arange(total + 1), months)) > 0


def in_usual_unit(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates at the resolution of this pandas' own `date_range`, if that can hold them."""
    with suppress(pd.errors.OutOfBoundsDatetime):
        return dates.as_unit(pd.date_range("2000", periods=1).unit)
    return dates


def same_dates(first: pd.Index, second: pd.Index) -> bool:
    """Whether two time indexes agree, whatever their resolutions and containers."""
    first, second = _from_text(_as_index(first)), _from_text(_as_index(second))
    return len(first) == len(second) and bool((first == second).all())


def format_date(label: Any) -> str:
    """A time label as a message shows it."""
    return str(label).removesuffix(" 00:00:00")


def _as_index(index: Any) -> pd.Index:
    if hasattr(index, "to_index"):
        index = index.to_index()
    labels = index if isinstance(index, pd.Index) else pd.Index(list(index))
    if labels.dtype == object:
        labels = pd.Index(labels.tolist())
    if labels.inferred_type in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex(labels)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        return labels.astype(np.int64)
    return labels


def _from_text(labels: pd.Index) -> pd.Index:
    if labels.inferred_type == "string" and len(labels):
        with suppress(ValueError):  # such as a thirteenth month
            if labels.str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
                return pd.to_datetime(labels)
            if labels.str.fullmatch(r"\d{4}-?Q[1-4]").all():
                return pd.PeriodIndex(labels, freq="Q")
    return labels


def _has_steps(labels: pd.Index) -> bool:
    return isinstance(labels, pd.PeriodIndex) or labels.dtype.kind in "iuMm"


def _sequence(labels: pd.Index, start: Any, length: int) -> pd.Index:
    """`length` labels from `start` on, at the step of the increasing `labels`."""
    if isinstance(labels, pd.DatetimeIndex):
        return pd.date_range(start, periods=length, freq=_date_step(labels), unit=labels.unit)
    if isinstance(labels, pd.PeriodIndex):
        step = np.gcd.reduce(np.diff(labels.asi8)) or labels.freq.n
        ordinals = start.ordinal + step * np.arange(length)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=labels.freq)
    step = np.diff(labels).min() if len(labels) > 1 else 1
    return pd.Index(start + step * np.arange(length))


def _date_step(dates: pd.DatetimeIndex) -> pd.DateOffset:
    if dates.freq is not None:
        return dates.freq
    step = infer_step(dates)
    if pd.date_range(dates[0], periods=len(dates), freq=step)[-1] == dates[-1]:
        return step
    # pandas knows rarer calendars, such as business hours and each month's third Friday.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns that the name will become an offset; both do
        return to_offset(dates.inferred_freq or step)
