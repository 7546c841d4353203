"""Reading dates however they are spelled."""

import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_YEAR = r"(?P<year>\d{4})"
_JOIN = r"[-:/._ ]*"
# Spellings of a whole year, half, quarter or month, with the months that each spans.
_PERIODS = [
    (re.compile(pattern, re.IGNORECASE), months)
    for pattern, months in [
        (rf"{_YEAR}(\.0)?", 12),
        (rf"{_YEAR}{_JOIN}[HS](?P<number>[12])", 6),
        (rf"{_YEAR}{_JOIN}Q0?(?P<number>[1-4])", 3),
        (rf"Q(?P<number>[1-4]){_JOIN}{_YEAR}", 3),
        (rf"(?P<number>[1-4])Q{_JOIN}{_YEAR}", 3),
        (rf"{_YEAR}{_JOIN}M(?P<number>0?[1-9]|1[0-2])", 1),
    ]
]
_YEAR_MONTH = re.compile(r"(\d{4})(?:[-/: ](\d\d?)|\.?(\d\d))")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d),?(.*)")
_NAMED_MONTH_SHORT_YEAR = re.compile(r"((?:\d\d?[- ])?[A-Za-z]{3,9}[- ])'?(\d\d)")


class Dates(NamedTuple):
    """Dates, and the months that each label says it spans (0 where it does not say).

    A label that states its span, such as 2020Q1, is dated within its last month.
    """

    stamps: pd.DatetimeIndex
    months: np.ndarray


def parse_dates(labels: pd.Series, dayfirst: bool | None) -> Dates:
    """Read timestamps, periods, years and text, all of which may be mixed."""
    codes, distinct = pd.factorize(labels)
    spellings = [_tidy(label) for label in distinct]
    texts = [label for label in spellings if isinstance(label, str)]
    _refuse_bare_quarters(texts)
    if dayfirst is None:
        dayfirst = _infer_dayfirst(texts)
    stamps, months = zip(*(_parse(label, dayfirst) for label in spellings), strict=True)
    return Dates(_without_zones(stamps)[codes], np.array(months)[codes])


def is_date(label: Any) -> bool:
    """Whether a label can be read as a date, with the day first or the month first."""
    for dayfirst in (False, True):
        try:
            _parse(_tidy(label), dayfirst)
        except ValueError:
            continue
        return True
    return False


def _tidy(label: Any) -> Any:
    if isinstance(label, datetime.date | np.datetime64 | pd.Period):
        return label
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    # The quotes keep a fractional year such as 2020.25 from being read as a year and a month.
    return f"'{label}'" if isinstance(label, float) else " ".join(str(label).split())


def _parse(label: Any, dayfirst: bool) -> tuple[pd.Timestamp, int]:
    if isinstance(label, pd.Period):
        start, end = label.start_time, label.end_time.normalize()
        if start.is_month_start and end.is_month_end:
            return end, 12 * (end.year - start.year) + end.month - start.month + 1
        return start, 0
    if not isinstance(label, str):
        return pd.Timestamp(label), 0
    try:
        return _parse_text(label, dayfirst)
    except (ValueError, OverflowError) as error:
        order = f" with dayfirst={dayfirst}" if _DAY_AND_MONTH.fullmatch(label) else ""
        serial = " If it is a spreadsheet's day number, format the column as dates and save again."
        raise ValueError(
            f"Cannot read {label!r} as a date{order}. Expected a date such as 2020-01-31, a month "
            "such as 2020-01, a quarter such as 2020Q1 or a four-digit year."
            + (serial if re.fullmatch(r"\d{5}", label) else "")
        ) from error


def _parse_text(text: str, dayfirst: bool) -> tuple[pd.Timestamp, int]:
    for pattern, months in _PERIODS:
        if match := pattern.fullmatch(text):
            last_month = months * int(match.groupdict().get("number", 1))
            return pd.Timestamp(int(match["year"]), last_month, 1), months
    if match := _YEAR_MONTH.fullmatch(text):
        text = f"{match[1]}-{int(match[2] or match[3]):02}-01"
    elif match := _MONTH_YEAR.fullmatch(text):
        text = f"{match[2]}-{int(match[1]):02}-01"
    elif match := _DAY_AND_MONTH.fullmatch(text):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        text = f"{datetime.date(_full_year(match[3]), int(month), int(day))}{match[4]}"
    elif match := _NAMED_MONTH_SHORT_YEAR.fullmatch(text):
        text = f"{match[1]}{_full_year(match[2])}"
    elif not re.search(r"\d{4}", text) or re.fullmatch(r"\d{5,7}|'?\d+[.,]\d+'?", text):
        raise ValueError("no year")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about guessed formats, which are settled above
        return pd.Timestamp(text), 0


def _full_year(year: str) -> int:
    """Two digits name the latest such year that is at most ten years ahead."""
    if len(year) == 4:
        return int(year)
    latest = datetime.date.today().year + 10
    return latest - (latest - int(year)) % 100


def _infer_dayfirst(texts: list[str]) -> bool:
    matches = [match for text in texts if (match := _DAY_AND_MONTH.fullmatch(text))]
    first, second, years = ({int(match[part]) for match in matches} for part in (1, 2, 3))
    unclear = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if not unclear:
        return False
    if max(first | second) > 12:
        return max(first) > 12
    # Month starts over several years; the other reading has nothing but early Januaries.
    if len(years) > 1 and {1} in (first, second):
        return first == {1}
    raise ValueError(
        f"The date {unclear[0]!r} is ambiguous: it could have the day first or the month first. "
        "Pass dayfirst=True or dayfirst=False."
    )


def _refuse_bare_quarters(texts: list[str]) -> None:
    """Some statistics packages write quarters as 2020:1 to 2020:4, which could also be months."""
    matches = [match for text in texts if (match := _YEAR_MONTH.fullmatch(text))]
    years = {match[1] for match in matches}
    numbers = {int(match[2] or match[3]) for match in matches}
    if len(years) > 1 and max(numbers) == 4 and numbers >= {2, 3}:
        raise ValueError(
            f"The date {matches[0][0]!r} is ambiguous: the number after the year never passes 4, "
            "so it could be a quarter or a month. Write quarters as 2020Q1 and months as 2020M01."
        )


def _without_zones(stamps: tuple[pd.Timestamp, ...]) -> pd.DatetimeIndex:
    """Local dates for daily and slower data; otherwise UTC, which has no daylight saving."""
    local = pd.DatetimeIndex(np.array([x.tz_localize(None).asm8 for x in stamps], "datetime64[us]"))
    if (local - local.normalize()).nunique() > 1:
        local = pd.to_datetime(list(stamps), utc=True).tz_localize(None)
    return local.as_unit("us")
