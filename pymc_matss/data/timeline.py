"""Finding each variable's frequency, and the row of the panel for each observation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_matss._dates import common_gap, format_date, infer_step, month_numbers
from pymc_matss.data.date_labels import Dates
from pymc_matss.data.panel import first_few

_MONTHS = {"monthly": 1, "quarterly": 3, "annual": 12}
_SHORTEST_MONTH = pd.Timedelta(days=28)


class Timeline(NamedTuple):
    """A regular sequence of dates, with a row for each cell and a period for each variable."""

    start: pd.Timestamp
    step: pd.DateOffset
    rows: np.ndarray
    periods: list[int]


def lay_out(
    dates: Dates, reported: Mapping[Any, np.ndarray], frequencies: Mapping[Any, str]
) -> Timeline:
    """Place dated cells on one timeline; `reported` indexes each variable's non-missing cells."""
    if unknown := [name for name in frequencies if name not in reported]:
        raise ValueError(
            f"frequencies names {first_few(unknown)}, but the variables are "
            f"{first_few(reported, 20)}."
        )
    if unknown := [word for word in frequencies.values() if word not in _MONTHS]:
        raise ValueError(f"frequencies takes {list(_MONTHS)}, got {unknown[0]!r}.")

    spans, faster = {}, []
    for name, cells in reported.items():
        stamps = dates.stamps[cells].unique().sort_values()
        stated = int(np.gcd.reduce(dates.months[cells])) if dates.months[cells].all() else 0
        # Labels that say "month" may still come only once a quarter.
        span = (
            _MONTHS[frequencies[name]]
            if name in frequencies
            else max(stated, _months_spanned(stamps))
        )
        if span:
            spans[name] = span
        elif len(stamps) > 1:
            faster.append(name)
    if faster and spans:
        raise ValueError(
            f"The dates of {first_few(spans)} are whole months apart, but those of "
            f"{first_few(faster)} are not, and a month has no fixed number of days or weeks. "
            "Aggregate the faster variables to months first."
        )
    stamps = dates.stamps.unique().sort_values()
    if spans:
        return _by_months(dates, reported, spans, int(np.gcd.reduce(list(spans.values()))))
    if not faster and (span := _months_spanned(stamps)):
        return _by_months(dates, reported, spans, span)
    return _by_fixed_steps(dates.stamps, reported)


def _months_spanned(stamps: pd.DatetimeIndex) -> int:
    """Months from one observation to the next, or 0 if the dates do not go by months."""
    gaps = stamps[1:] - stamps[:-1]
    if gaps.empty or gaps.max() < _SHORTEST_MONTH or stamps.normalize().has_duplicates:
        return 0
    months = np.diff(month_numbers(stamps))
    if months.all():
        aligned = stamps.day.nunique() == 1 or stamps.is_month_end.all()
        every_few_weeks = len(gaps) > 2 and common_gap(stamps) == gaps.min() >= _SHORTEST_MONTH
        if every_few_weeks and not aligned:
            return 0
    elif not (stamps.is_month_start | stamps.is_month_end).all():
        return 0
    # Some units may date a period by its first day and others by its last.
    if (stamps.is_year_start | stamps.is_year_end).all() and stamps.month.nunique() > 1:
        return 12
    if (stamps.is_quarter_start | stamps.is_quarter_end).all() and stamps.day.nunique() > 1:
        return 3 * max(1, int(np.gcd.reduce(np.diff(month_numbers(stamps) // 3))))
    span = int(np.gcd.reduce(months))
    return span if span % 12 == 0 else int(np.gcd(span, 12))


def _by_months(
    dates: Dates, reported: Mapping[Any, np.ndarray], spans: Mapping[Any, int], step: int
) -> Timeline:
    months = month_numbers(dates.stamps)
    for name, span in spans.items():
        # A label that states the whole span is in its last month already, even in a fiscal year.
        unstated = reported[name][dates.months[reported[name]] < span]
        block = min(span, 12)
        months[unstated] += block - 1 - months[unstated] % block
    block = min(step, 12)
    months -= months % block
    # Series that come every few years need not come in the same years.
    step = int(np.gcd.reduce(months - months.min(), initial=step))
    return Timeline(
        start=pd.Timestamp(np.datetime64(int(months.min()), "M")),
        step=pd.offsets.MonthBegin(step),
        rows=(months - months.min()) // step,
        periods=[spans.get(name, step) // step for name in reported],
    )


def _by_fixed_steps(stamps: pd.DatetimeIndex, reported: Mapping[Any, np.ndarray]) -> Timeline:
    distinct = stamps.unique().sort_values()
    start = distinct[0]
    if len(distinct) == 1:
        return Timeline(start, pd.offsets.Day(), np.zeros(len(stamps), int), [1] * len(reported))
    _refuse_irregular(distinct)
    step = infer_step(distinct)
    if isinstance(step, pd.offsets.BusinessDay):
        rows = np.busday_count(start.date(), stamps.to_numpy().astype("datetime64[D]"))
    else:
        rows = ((stamps - start) // common_gap(distinct)).to_numpy()
    periods = [int(np.gcd.reduce(np.diff(rows[cells]))) or 1 for cells in reported.values()]
    return Timeline(start, step, rows, periods)


def _refuse_irregular(stamps: pd.DatetimeIndex) -> None:
    """Refuse dates that only a much finer timeline, nearly all of it missing, would hold."""
    gaps = pd.Series(stamps[1:] - stamps[:-1])
    usual, common = gaps.mode()[0], common_gap(stamps)
    if len(gaps) > 3 and (common < gaps.min() or usual > 7 * common):
        first = np.argmax((gaps % usual).to_numpy() > np.timedelta64(0, "s"))
        raise ValueError(
            f"The dates have no regular frequency: the usual gap is {format_date(usual)}, but "
            f"{format_date(stamps[first])} is followed by {format_date(stamps[first + 1])}. "
            "Correct that date, or round or resample the dates to one frequency."
        )
