"""Telling the columns that hold a table's values from those that only describe its rows."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.layouts.column_names import Layout, folded, names_codes, quoted
from pymc_matss.data.layouts.date_columns import part_of_date
from pymc_matss.data.layouts.frames import UNNAMED
from pymc_matss.data.number_text import is_missing_mark, is_number, starts_as_number
from pymc_matss.data.panel import warn

_COUNTERS = ("no", "no.", "nr", "n", "#", "id", "index", "row", "obs", "t", "_n")


def value_columns(
    table: pd.DataFrame, layout: Layout, keys: dict[str, list[Hashable]]
) -> tuple[list[Hashable], bool]:
    """The columns of values, beside `keys`, and whether their names name series."""
    if layout.columns is not None:
        return layout.require("columns", table.columns), True
    used = [name for names in keys.values() for name in names]
    rest = [name for name in table if name not in used]
    value = layout.require("value", rest)
    if value and (layout.value or keys["variable"] or folded(value[0]) != "value"):
        return value, False
    numeric = [name for name in rest if not _is_row_name(name) and not holds_text(table[name])]
    # A variable may be called "value", but then there are others.
    if value and not any(table[x].notna().any() for x in numeric if x not in value):
        return value, False
    helpers = [name for name in numeric if _is_helper(name, table, keys["unit"])]
    held = [name for name in numeric if name not in helpers]
    if not held:
        raise ValueError(
            f"Found no column of numbers among {quoted(table.columns)}. Say which holds the "
            "values with value=..., or which hold series with columns=[...]."
        )
    long = bool(keys["variable"] and keys["unit"])
    if long and len(held) > 1:
        raise ValueError(
            f"The values could be in any of {quoted(held)}. Say which with value=..., or take "
            "several as variables with columns=[...]."
        )
    if helpers:
        warn(
            f"Left out {quoted(helpers)}, which count the rows or repeat a part of the date. "
            "Choose the columns to read with columns=[...]."
        )
    words = [name for name in rest if name not in numeric and not _is_row_name(name)]
    if unread := [
        name for name in words if _has_figures(table[name], table[keys["variable"] + keys["unit"]])
    ]:
        warn(
            f"Left out {quoted(unread)} as text, though there are figures in it. If it is data, "
            "write the figures plainly; if not, choose the columns to read with columns=[...]."
        )
    if doubtful := [name for name in held if _is_code(name, table, keys["unit"])]:
        warn(
            f"Read {quoted(doubtful)} as data, though the numbers look like codes or a count of "
            "the rows. Choose the columns to read with columns=[...]."
        )
    return held, not long


def holds_text(column: pd.Series) -> bool:
    """Whether a column has words or dates, and never a figure."""
    if column.dtype.kind in "biufcmM":
        return column.dtype.kind == "M"
    found = False
    for cell in column.dropna().unique():
        if starts_as_number(cell) and (is_number(cell) or not is_date(cell)):
            return False
        found = found or not is_missing_mark(cell)
    return found


def whole_numbers(column: pd.Series) -> pd.Series | None:
    """The column as numbers, if it is full of whole ones."""
    if not (len(column) and is_number(column.iloc[0])):
        return None
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    return numbers if (numbers % 1 == 0).all() else None


def _has_figures(column: pd.Series, series: pd.DataFrame) -> bool:
    """Whether text such as "USD 5" changes within a series, as a name or a code would not."""
    cells = column.dropna().astype(str)
    figures = cells.str.contains(r"\b\d").all() and not any(map(is_date, cells[:1]))
    return bool(figures and (_by_unit(column, series).nunique() > 1).any())


def _is_row_name(name: Hashable) -> bool:
    """R and pandas write a table's row names under such names."""
    return name == "rownames" or bool(re.fullmatch(rf"{UNNAMED}(\d|index \d)", str(name)))


def _is_helper(name: Hashable, table: pd.DataFrame, units: list[Hashable]) -> bool:
    if re.fullmatch("[A-Z]{2}", str(name)):  # MO, NO and ID are places
        return False
    if part_of_date(name):
        return whole_numbers(table[name]) is not None
    return folded(name) in _COUNTERS and _counts_rows(table[name], table[units])


def _counts_rows(column: pd.Series, units: pd.DataFrame) -> bool:
    """Whether a column goes up by one from 0 or 1: over all rows, or over each unit's."""
    numbers = whole_numbers(column)
    if numbers is None or numbers.min() not in (0, 1) or numbers.nunique() < 2:
        return False
    groups = [numbers, *(x for _, x in _by_unit(numbers, units))]
    steady = [(np.diff(np.sort(group)) == 1).all() for group in groups]
    return bool(steady[0] or all(steady[1:]))


def _is_code(name: Hashable, table: pd.DataFrame, units: list[Hashable]) -> bool:
    """Whether a column counts the rows under another name, or never changes within a unit."""
    numbers = whole_numbers(table[name])
    if numbers is None:
        return False
    series = _by_unit(numbers, table[units])
    fixed = bool(units) and (series.nunique() == 1).all() and series.size().max() > 1
    long = series.size().max() > 12
    if fixed and (long or names_codes(name)):
        return True
    return (long or folded(name) in _COUNTERS) and _counts_rows(numbers, table[units])


def _by_unit(numbers: pd.Series, units: pd.DataFrame) -> "pd.api.typing.SeriesGroupBy":
    return numbers.groupby([units[name] for name in units] or np.zeros(len(numbers)), observed=True)
