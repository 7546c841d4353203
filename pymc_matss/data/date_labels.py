"""Reading dates however they are spelled."""

import datetime
import re
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_YEAR = r"(?P<year>\d{4})"
_YEARLY_MEAN = r"(?:M13|Q0?5|S0?3)"  # in the files of the BLS
_JOIN = r"[-:/._ ]*"
# Spellings of a whole year, half, quarter or month, with the months that each spans.
_PERIODS = [
    (re.compile(pattern, re.IGNORECASE), months)
    for pattern, months in [
        (rf"(?:[CF]?Y|YR|X)? ?{_YEAR}(\.0)?", 12),
        (rf"{_YEAR}{_JOIN}(?:{_YEARLY_MEAN}|A0?1?)", 12),
        (rf"{_YEAR}{_JOIN}[HS]0?(?P<number>[12])", 6),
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
_ISO_WEEK = re.compile(rf"{_YEAR}{_JOIN}W(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?", re.IGNORECASE)
_FROM_TO = re.compile(r"(\d{4}-\d\d-\d\d) ?/ ?(\d{4}-\d\d-\d\d)")
_SPLIT_YEAR = re.compile(r"(?:FY ?)?(\d{4}) ?[-–/] ?(\d\d|\d{4})")
_FOOTNOTE = re.compile(r"(?<=\d)(?: ?(?:\(\w{1,2}\)|\[\w+\]|[*†]+)| [perPER])$")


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
    if _are_split_years(spellings):
        spellings = texts = [text.removeprefix("FY").strip()[:4] for text in texts]
    _refuse_bare_quarters(texts)
    if dayfirst is None:
        dayfirst = _infer_dayfirst(texts)
    stamps, months = zip(*(_parse(label, dayfirst) for label in spellings), strict=True)
    dates = _without_zones(stamps)
    if all(map(_has_short_year, spellings)):
        dates = _in_one_century(dates, spellings)
    return Dates(dates[codes], np.array(months)[codes])


def is_date(label: object) -> bool:
    """Whether a label can be read as a date, with the day first or the month first."""
    return _year_of(label) is not None


def is_likely_date(label: object) -> bool:
    """Whether a label that nothing calls a date is one, and not a code such as 8000."""
    return 1200 <= (_year_of(label) or 0) <= 2200


def is_yearly_mean(label: object) -> bool:
    return bool(re.fullmatch(_YEAR + _JOIN + _YEARLY_MEAN, str(label).upper()))


@lru_cache(maxsize=2**16, typed=True)
def _year_of(label: object) -> int | None:
    if isinstance(label, tuple) or pd.isna(label):
        return None
    label = _tidy(label)
    for dayfirst in (False, True):
        with suppress(ValueError):
            return _parse(label, dayfirst)[0].year
    return _first_of_split_year(label)


def _first_of_split_year(label: object) -> int | None:
    match = _SPLIT_YEAR.fullmatch(label) if isinstance(label, str) else None
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def _are_split_years(labels: list[Any]) -> bool:
    """Whether all are like 2004-05. As months, these would be thirteen apart."""
    if not all(map(_first_of_split_year, labels)):
        return False
    return len(labels) > 1 or not _YEAR_MONTH.fullmatch(labels[0]) or int(labels[0][-2:]) > 12


def _has_short_year(label: object) -> bool:
    if not isinstance(label, str):
        return False
    match = _DAY_AND_MONTH.fullmatch(label)
    return len(match[3]) == 2 if match else bool(_NAMED_MONTH_SHORT_YEAR.fullmatch(label))


def _in_one_century(dates: pd.DatetimeIndex, labels: list[str]) -> pd.DatetimeIndex:
    """Move back the years of a long history that `_full_year` has put at the far end of it."""
    ordered, century = dates.unique().sort_values(), pd.DateOffset(years=100)
    gaps, around = ordered[1:] - ordered[:-1], ordered[0] + century - ordered[-1]
    if gaps.empty or ordered[-1] <= pd.Timestamp.today() or around > 1.5 * gaps.max():
        return dates
    if gaps.max() < 1.5 * around:
        raise ValueError(
            f"Years of two digits, as in {labels[0]!r}, leave the century open in a table that "
            "spans a hundred years. Save the dates with four digits."
        )
    return dates.where(dates <= ordered[gaps.argmax()], dates - century)


def _tidy(label: Any) -> Any:
    if isinstance(label, datetime.date | np.datetime64 | pd.Period):
        return label
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    # The quotes keep a fractional year such as 2020.25 from being read as a year and a month.
    if isinstance(label, float):
        return f"'{label}'"
    return _FOOTNOTE.sub("", " ".join(str(label).split()))


def _parse(label: Any, dayfirst: bool) -> tuple[pd.Timestamp, int]:
    if isinstance(label, pd.Period):
        return _from_to(label.start_time, label.end_time.normalize())
    if not isinstance(label, str):
        return pd.Timestamp(label), 0
    try:
        return _parse_text(label, dayfirst)
    except (ValueError, OverflowError) as error:
        order = f" with dayfirst={dayfirst}" if _DAY_AND_MONTH.fullmatch(label) else ""
        serial = " If it is a spreadsheet's day number, format the column as dates and save again."
        raise ValueError(
            f"Cannot read {label!r} as a date{order}. Expected a date such as 2020-01-31, a month "
            "such as 2020-01, a quarter such as 2020Q1, a week such as 2020-W05 or a four-digit "
            "year." + (serial if re.fullmatch(r"\d{5}", label) else "")
        ) from error


def _from_to(start: pd.Timestamp, end: pd.Timestamp) -> tuple[pd.Timestamp, int]:
    if start.is_month_start and end.is_month_end:
        return end, 12 * (end.year - start.year) + end.month - start.month + 1
    return start, 0


def _parse_text(text: str, dayfirst: bool) -> tuple[pd.Timestamp, int]:
    for pattern, months in _PERIODS:
        if match := pattern.fullmatch(text):
            last_month = months * int(match.groupdict().get("number", 1))
            return pd.Timestamp(int(match["year"]), last_month, 1), months
    if match := _FROM_TO.fullmatch(text):
        return _from_to(pd.Timestamp(match[1]), pd.Timestamp(match[2]))
    if match := _ISO_WEEK.fullmatch(text):
        year, week, weekday = int(match["year"]), int(match["week"]), int(match["day"] or 1)
        return pd.Timestamp(datetime.date.fromisocalendar(year, week, weekday)), 0
    if re.fullmatch(r"\d{4} ?[-–/] ?\d{4}", text):  # pandas would find a time of day in it
        raise ValueError("a span of years")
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
