"""Finding a table's dates: in a column, in parts over several, or across the header."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from pymc_matss._dates import format_date
from pymc_matss.data.date_labels import is_date, is_likely_date
from pymc_matss.data.layouts.column_names import (
    Layout,
    folded,
    names_codes,
    quoted,
    usual_names,
)
from pymc_matss.data.layouts.frames import is_blank
from pymc_matss.data.layouts.labels import as_text
from pymc_matss.data.number_text import is_number
from pymc_matss.data.panel import warn

_PART_NAMES = {
    "year": ("year", "yr"),
    "half": ("half", "semester"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mo"),
    "week": ("week", "wk"),
    "period": ("period",),
    "day": ("day",),
    "hour": ("hour", "hr", "time"),
    "minute": ("minute",),
    "second": ("second",),
}
_DAY_AND_CLOCK = ("month", "day", "hour", "minute", "second")
_LETTERS = {"half": "H", "quarter": "Q", "month": "M", "week": "W"}
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_ROMAN = ("i", "ii", "iii", "iv")


def part_of_date(name: Hashable) -> str | None:
    """What a column of this name would hold, such as "month"."""
    return next((part for part, names in _PART_NAMES.items() if folded(name) in names), None)


def part_of_year(label: Hashable) -> str | None:
    """A label such as "Jan", "M01" or "Qtr 1" as the code that follows a year, such as "M1"."""
    text = folded(label).rstrip(".")
    for number, name in enumerate(_MONTH_NAMES, 1):
        if len(text) >= 3 and name.startswith(text):
            return f"M{number}"
    if text in _ROMAN:
        return f"Q{_ROMAN.index(text) + 1}"
    match = re.fullmatch(r"([ahmqsw]|qtr|quarter|month|week) ?(\d\d?)", text)
    return f"{match[1][0].upper()}{int(match[2])}" if match else None


def date_columns(
    table: pd.DataFrame, layout: Layout, across: list[Hashable]
) -> list[Hashable] | None:
    """The columns that date the rows: [] if the dates are the names `across`, None if nowhere."""
    if layout.date is not None:
        return layout.require("date", table.columns)
    named = usual_names("date", table.columns)
    for name in named:
        if any(map(is_date, _sample(table[name]))):
            return _with_finer_parts(table, name) if part_of_date(name) == "year" else [name]
    # Numbers may be dates only in the first column, and only if nothing else is.
    dated = [name for name in table if _holds_dates(table[name])]
    plain = [name for name in dated if not all(map(is_number, _sample(table[name])))]
    first = list(table.columns[:1])
    if first and first[0] in plain:
        return first
    labels = [x for name in across for x in (name if isinstance(name, tuple) else [name])]
    spelled = [x for x in labels if is_likely_date(x) and not is_number(x)]
    if spelled or (across and layout.series and "date" in layout.series.groupindex):
        return []
    if len(plain) == 1 and not across:
        return plain
    if first and first[0] in dated and first[0] not in across and not names_codes(first[0]):
        if across and not is_blank(first[0]):
            warn(
                f"Took the numbers in {first[0]!r} for the dates, though the header looks like "
                f"years too. Pass date={first[0]!r} if that is right, and unit={first[0]!r} if not."
            )
        return first
    return [] if across else named[:1] or None


def months_across(table: pd.DataFrame, dates: list[Hashable], layout: Layout) -> list[Hashable]:
    """The columns that are months or quarters of their row's year."""
    if len(dates) != 1 or not _are_years(_sample(table[dates[0]])):
        return []
    names = layout.find("columns", table) or [name for name in table if name not in dates]
    if [as_text(name).lstrip("0") for name in names if is_number(name)] == list(
        map(str, range(1, 13))
    ):
        warn(
            "Took the columns 1 to 12 for series. If they are the months of each row's year, pass "
            'series="date"; if not, series="variable" or series="unit".'
        )
    return _parts_of_a_year(names)


def months_down(table: pd.DataFrame, labels: list[Hashable], years: pd.Series) -> list[Hashable]:
    """The column among `labels`, if any, that holds months or quarters of its cells' years."""
    for name in labels if _are_years(years) else ():
        cells = table[name].dropna().unique().tolist()
        if cells and _parts_of_a_year(cells) == cells:
            return [name]
    return []


def _are_years(labels: Iterable[Hashable]) -> bool:
    return all(re.fullmatch(r"\d{4}(\.0)?", as_text(label)) for label in labels)


def _parts_of_a_year(labels: list[Hashable]) -> list[Hashable]:
    """The months or quarters among labels. M1 and M2 are money, and MAR is Morocco."""
    codes = {label: code for label in labels if (code := part_of_year(label))}
    for letter, count in (("M", 12), ("Q", 4)):
        whole_year = {f"{letter}{number}" for number in range(1, count + 1)}
        if whole_year <= set(codes.values()):
            return [label for label, code in codes.items() if code in whole_year]
    named = [x for x, code in codes.items() if code[0] == "M" and not re.search(r"\d", str(x))]
    return named if len(named) > 1 else []


def join_date(parts: pd.DataFrame) -> pd.Series:
    """One date for each row, from the columns that hold it; NaN if a part is missing."""
    if parts.shape[1] == 1:
        return parts.iloc[:, 0]
    complete = parts.dropna()
    groups = complete.groupby(list(parts), observed=True, sort=False).ngroup()
    distinct = complete[~groups.duplicated()]
    kinds = _kinds(distinct)
    texts = [
        _spell({kind: as_text(x).removesuffix(".0") for kind, x in zip(kinds, row, strict=True)})
        for row in distinct.itertuples(index=False)
    ]
    return groups.map(dict(enumerate(texts))).reindex(parts.index)


def _sample(column: pd.Series) -> list[Hashable]:
    """Some distinct values from all along a column."""
    distinct = column.dropna().drop_duplicates()
    return distinct.iloc[:: len(distinct) // 8 + 1].tolist()


def _holds_dates(column: pd.Series) -> bool:
    """Numbers must all be dates. Of other cells most must, so that an error can name the rest."""
    cells = _sample(column)
    odd = [cell for cell in cells if not is_likely_date(cell)]
    return 2 * len(odd) < len(cells) and not any(map(is_number, odd))


def _texts(column: pd.Series) -> Iterable[str]:
    return map(as_text, _sample(column))


def _with_finer_parts(table: pd.DataFrame, year: Hashable) -> list[Hashable]:
    parts = {part_of_date(name): name for name in table}
    if "month" not in parts:
        return [year, *[parts[x] for x in ("week", "period", "quarter", "half") if x in parts][:1]]
    columns = [year]
    for part in _DAY_AND_CLOCK:
        if part not in parts:
            break
        columns.append(parts[part])
    return columns


def _kinds(parts: pd.DataFrame) -> list[str]:
    """What each column holds: by its name, or else by its place, the longest part first."""
    kinds = [part_of_date(name) for name in parts]
    whole = [
        any(is_date(x) and len(x.removesuffix(".0")) > 4 for x in _texts(parts[name]))
        for name in parts
    ]
    if whole[0] and kinds[0] != "year":
        return ["date", *_DAY_AND_CLOCK[2:]][: len(kinds)]
    years = [place for place, name in enumerate(parts) if _are_years(_sample(parts[name]))]
    if "year" not in kinds and years:
        kinds[years[0]] = "year"
    usual = ("period",) if len(kinds) == 2 else _DAY_AND_CLOCK
    spare = (kind for kind in usual if kind not in kinds)
    found = [kind or next(spare, "unknown") for kind in kinds]
    if "period" in found:
        numbers = pd.to_numeric(parts.iloc[:, found.index("period")], errors="coerce").dropna()
        if set(numbers) >= set(range(1, 13)) and numbers.max() <= 13:
            found[found.index("period")] = "month"
        elif len(numbers):
            raise ValueError(
                f"The numbers in {parts.columns[found.index('period')]!r} could be quarters, "
                "months or weeks. Rename that column quarter, month or week."
            )
    daily = {"year", *_DAY_AND_CLOCK[: len(kinds) - 1]}
    if set(found) != daily and not (
        len(found) == 2 and set(found) - {"period", *_LETTERS} == {"year"}
    ):
        raise ValueError(
            f"Cannot make dates of {quoted(parts)}. Give date= a year and its half, quarter, month "
            "or week; a year, month, day and perhaps hour and minute; or a date and a time."
        )
    return found


def _spell(parts: dict[str, str]) -> str:
    if "date" in parts:
        day = format_date(parts["date"])
    elif "day" in parts:
        month = (part_of_year(parts["month"]) or parts["month"]).lstrip("M")
        day = f"{parts['year']}-{month:0>2}-{parts['day']:0>2}"
    else:
        year = parts.pop("year")
        ((kind, text),) = parts.items()
        letter = _LETTERS.get(kind, "") if text.isdigit() else ""
        return f"{year} {part_of_year(text) or letter + text}"
    if "hour" not in parts:
        return day
    if not parts["hour"].isdigit():
        return f"{day} {parts['hour']}"
    return f"{day} " + ":".join(f"{parts.get(x, '0'):0>2}" for x in _DAY_AND_CLOCK[2:])
