"""Finding each variable's frequency, and the row of the panel for each observation."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_matss._dates import WEEK, common_gap, format_date, infer_step, month_numbers
from pymc_matss.data.date_labels import Dates
from pymc_matss.data.panel import first_few, warn

_MONTHS = {"weekly": 0, "monthly": 1, "quarterly": 3, "annual": 12}
_SHORTEST_MONTH = pd.Timedelta(days=28)


class Timeline(NamedTuple):
    """A regular sequence of dates, with a row for each cell and a period for each variable."""

    start: pd.Timestamp
    step: pd.DateOffset
    rows: np.ndarray
    periods: list[int]
    months: list[int] | None = None  # of each variable, where weeks stand beside calendar periods


def lay_out(
    dates: Dates,
    reported: Mapping[Hashable, np.ndarray],
    units: np.ndarray,
    frequencies: Mapping[Hashable, str],
) -> Timeline:
    """Place dated cells on one timeline.

    `reported` indexes each variable's non-missing cells, and `units` numbers each cell's unit.
    """
    if unknown := [name for name in frequencies if name not in reported]:
        raise ValueError(
            f"frequencies names {first_few(unknown)}, but the variables are "
            f"{first_few(reported, 20)}."
        )
    if unknown := [word for word in frequencies.values() if word not in _MONTHS]:
        raise ValueError(f"frequencies takes {list(_MONTHS)}, got {unknown[0]!r}.")

    spans, faster = {}, {}
    for name, cells in reported.items():
        if name in frequencies:
            span = _MONTHS[frequencies[name]]
        else:
            stated = int(np.gcd.reduce(dates.months[cells])) if dates.months[cells].all() else 0
            # Labels that say "month" may still come only once a quarter.
            by_unit = units[cells] if stated < 3 else np.zeros(len(cells), int)
            span = max(stated, _months_of_variable(name, dates.stamps[cells], by_unit))
            if stated >= 3 and dates.stamps[cells].nunique() == 2:
                span = stated  # one gap is too little to overrule the labels
        if span:
            spans[name] = span
        elif name in frequencies or dates.stamps[cells].nunique() > 1:
            faster[name] = cells
    weekdays = _weekdays(dates.stamps, faster, units)
    if faster and spans:
        if not weekdays:
            raise ValueError(
                f"The dates of {first_few(spans)} are whole months apart, but those of "
                f"{first_few(faster)} are neither months nor whole weeks apart. Aggregate the "
                "faster variables to weeks or months first, or correct their dates."
            )
        return _by_weeks(dates, _on_one_weekday(dates.stamps, weekdays), reported, spans)
    if spans:
        return _by_months(dates, reported, spans, int(np.gcd.reduce(list(spans.values()))))
    if not faster and (span := _months_spanned(dates.stamps.unique().sort_values())):
        return _by_months(dates, reported, spans, span)
    stamps = _on_one_weekday(dates.stamps, weekdays) if len(weekdays) > 1 else dates.stamps
    return _by_fixed_steps(stamps, reported)


def _months_of_variable(name: Any, stamps: pd.DatetimeIndex, units: np.ndarray) -> int:
    """As `_months_spanned`, where each unit may date a quarter or a year in its own way."""
    distinct = stamps.unique().sort_values()
    if len(distinct) > 2 and (np.diff(month_numbers(distinct)) == 13).all():
        raise ValueError(
            f"The dates of {name} are 13 months apart, as split years such as 2004-05 would be. "
            "Beside other dates, give such years as pandas Periods, which say when they end."
        )
    together, apart = _months_spanned(distinct), 0
    for unit in np.unique(units):
        own = stamps[units == unit].unique().sort_values()
        if len(own) > 1:
            span = _months_spanned(own)
            if not span or span % 3:
                # Units that report on different days of the month are still monthly.
                return together or _monthly_in_each_unit(stamps, units)
            apart = int(np.gcd.reduce([apart, span, 12]))
    return max(together, apart)


def _monthly_in_each_unit(stamps: pd.DatetimeIndex, units: np.ndarray) -> int:
    series = (stamps[units == unit].unique().sort_values() for unit in np.unique(units))
    return int(all(len(own) > 2 and _months_spanned(own) for own in series))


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


def _last_months(
    dates: Dates, reported: Mapping[Hashable, np.ndarray], spans: Mapping[Hashable, int]
) -> np.ndarray:
    """The month in which each cell's period ends."""
    months = month_numbers(dates.stamps)
    for name, span in spans.items():
        # A label that states the whole span is in its last month already, even in a fiscal year.
        unstated = reported[name][dates.months[reported[name]] < span]
        block = min(span, 12)
        months[unstated] += block - 1 - months[unstated] % block
    return months


def _by_months(
    dates: Dates, reported: Mapping[Hashable, np.ndarray], spans: Mapping[Hashable, int], step: int
) -> Timeline:
    months, block = _last_months(dates, reported, spans), min(step, 12)
    months -= months % block
    # Series that come every few years need not come in the same years.
    step = int(np.gcd.reduce(months - months.min(), initial=step))
    return Timeline(
        start=pd.Timestamp(np.datetime64(int(months.min()), "M")),
        step=pd.offsets.MonthBegin(step),
        rows=(months - months.min()) // step,
        periods=[spans.get(name, step) // step for name in reported],
    )


def _weekdays(
    stamps: pd.DatetimeIndex, faster: Mapping[Any, np.ndarray], units: np.ndarray
) -> dict[int, list[Any]]:
    """The variables dated on each weekday, if every series keeps to one; otherwise nothing."""
    found: dict[int, list[Any]] = {}
    repeated = set()
    for name, cells in faster.items():
        series = pd.Series(stamps[cells].day_of_week).groupby(units[cells])
        if series.nunique().max() > 1 or len(set(stamps[cells].time)) > 1:
            return {}
        repeated |= set(series.first()[series.size() > 1])
        for day in series.first().unique():
            found.setdefault(int(day), []).append(name)
    # A weekday that only lone values have is no sign of weekly data.
    return found if len(found) == 1 or repeated == found.keys() else {}


def _on_one_weekday(stamps: pd.DatetimeIndex, weekdays: dict[int, list[Any]]) -> pd.DatetimeIndex:
    """Each date moved, within its week from Monday to Sunday, to the latest of these weekdays."""
    if len(weekdays) > 1 and 6 in weekdays:
        warn(
            f"The Sundays that date {first_few(weekdays[6])} were taken to end their weeks, and "
            f"{first_few(weekdays[min(weekdays)])} of the days before were moved to them. If they "
            "start their weeks, add six days to those dates."
        )
    return stamps.normalize() + pd.to_timedelta(max(weekdays) - stamps.day_of_week, "D")


def _by_weeks(
    dates: Dates,
    weeks: pd.DatetimeIndex,
    reported: Mapping[Hashable, np.ndarray],
    spans: Mapping[Hashable, int],
) -> Timeline:
    """A weekly timeline, with each slower value on the last date within its calendar period."""
    months = _last_months(dates, reported, spans)
    rows = np.array((weeks - weeks[0]) // WEEK)
    for name, span in spans.items():
        cells = reported[name]
        if 12 % span or ((months[cells] + 1) % span).any():
            raise ValueError(
                f"Beside weekly data, {name} must go by calendar months, quarters or years, but "
                f"its periods of {span} months do not. Aggregate the weekly variables to months."
            )
        last_days = (months[cells] + 1).astype("datetime64[M]") - np.timedelta64(1, "D")
        rows[cells] = (pd.DatetimeIndex(last_days) - weeks[0]) // WEEK
    used = rows[np.concatenate(list(reported.values()))]
    rows = rows.clip(used.min(), used.max()) - used.min()
    periods = [
        52 * spans[name] // 12 if name in spans else _period(rows[cells])
        for name, cells in reported.items()
    ]
    start = weeks[0] + int(used.min()) * WEEK
    return Timeline(start, pd.offsets.Day(7), rows, periods, [spans.get(x, 0) for x in reported])


def _period(rows: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(rows))) or 1


def _by_fixed_steps(stamps: pd.DatetimeIndex, reported: Mapping[Hashable, np.ndarray]) -> Timeline:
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
    return Timeline(start, step, rows, [_period(rows[cells]) for cells in reported.values()])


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
