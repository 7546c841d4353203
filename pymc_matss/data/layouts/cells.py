"""Reducing a table of any layout to a list of cells.

A cell's date, variable and unit each come from its row, from its column's name, or from the name
of its sheet. A layout is a way of sharing those three out.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.layouts.column_names import Layout, folded, match_names, quoted
from pymc_matss.data.layouts.date_columns import (
    date_columns,
    join_date,
    months_across,
    months_down,
    part_of_year,
)
from pymc_matss.data.layouts.frames import Frame, fill_merged
from pymc_matss.data.layouts.header_labels import dated_names, level_labels, split_names
from pymc_matss.data.layouts.labels import as_labels, joined, sorted_labels
from pymc_matss.data.layouts.row_keys import (
    Keys,
    check_keys,
    check_rows_differ,
    key_names,
    key_of_rows,
)
from pymc_matss.data.layouts.value_columns import holds_text, value_columns
from pymc_matss.data.panel import warn

Labels = dict[str, Any]

PARTS = ("variable", "unit")
_ONLY: dict[str, Hashable] = {"variable": "value", "unit": "all"}
"""The label of a table's one variable, or one unit, where it gives none."""


def cells_of(frame: Frame, layout: Layout, sheet: Hashable | None) -> pd.DataFrame:
    """The cells of one table, which has the name `sheet` if it is one of a dict."""
    keys = _keys(frame, layout)
    table = fill_merged(frame.table, key_names(keys))
    check_keys(table, keys, layout)
    # The part that the sheet's name plays, unless the table itself has labels for it.
    by_sheet = layout.sheets_are or ("variable" if frame.codes is None else "unit")
    open_parts = [x for x in PARTS if not keys[x] and (sheet is None or x != layout.sheets_are)]
    held, header = _read_header(frame._replace(table=table), layout, keys, open_parts, sheet)

    rows: Labels = {"date": join_date(table[keys["date"]])} if keys["date"] else {}
    if "date" in header:
        before = table.columns[: list(table).index(held[0])]
        others = table.columns.drop([*held, *key_names(keys)])
        labels = [name for name in others if name in before or holds_text(table[name])]
        if not rows and (months := months_down(table, labels, header["date"])):
            keys["date"], rows["date"] = months, table[months[0]].map(part_of_year)
        choices = [x for x in open_parts if x not in header and (sheet is None or x != by_sheet)]
        keys |= key_of_rows(table, keys, labels, choices)
    rows |= {part: sorted_labels(table[keys[part]]) for part in PARTS if keys[part]}
    if layout.series is not None and not header.keys() & layout.series.groupindex.keys():
        rows |= _split_row_names(rows, layout)
    unnamed = [part for part in PARTS if part not in rows and part not in header]
    check_rows_differ(table, keys, held, layout, unnamed)

    only = _ONLY if sheet is None else _ONLY | {by_sheet: sheet}
    header |= {part: pd.Series([only[part]] * len(held)) for part in unnamed}
    cells = _melted(table[held], rows, header)
    if frame.codes is not None:
        cells["tcode"] = np.tile(frame.codes.reindex(held).to_numpy(), len(table))
    if sheet is not None and layout.sheets_are is None and "variable" in unnamed:
        cells["sheet"] = True
    return cells


def _melted(values: pd.DataFrame, rows: Labels, header: Labels) -> pd.DataFrame:
    """Each value with its labels, which are joined where its row and its column both give one."""
    row, column = np.indices(values.shape).reshape(2, -1)
    cells = pd.DataFrame({"value": values.to_numpy().ravel()})
    for part in ("date", *PARTS):
        found = [pd.Series(rows[part]).array.take(row)] if part in rows else []
        if part in header:
            named = header[part].array if part == "date" else as_labels(header[part])
            found.append(named.take(column))
        if len(found) == 1:
            cells[part] = found[0]
            continue
        both = pd.DataFrame(dict(enumerate(found)))
        if part == "date":  # the year goes first
            both = both[[1, 0]] if header[part].map(is_date).all() else both
            cells[part] = joined(both).where(both[0].notna())
        else:
            cells[part] = as_labels(joined(both).where(both[0].notna()))
    return cells


def _keys(frame: Frame, layout: Layout) -> Keys:
    """The columns that give each row's date, variable and unit."""
    table, names = frame.table, [*frame.table, *(x for x in frame.levels if x is not None)]
    # A column that the user gave one part does not take another by its name.
    free = table.columns.drop(match_names(layout.given, table), errors="ignore")
    keys = {
        part: match_names(layout.require(part, names), table if getattr(layout, part) else free)
        for part in PARTS
    }
    if layout.date and match_names(layout.date, frame.levels):
        return {"date": []} | keys
    rest = table if layout.date else table.drop(columns=key_names(keys))
    # If the only dates are in a column that was given another part, `check_keys` says so.
    found = date_columns(rest, layout, dated_names(rest.columns, layout))
    if found is None:
        found = date_columns(table, layout, [])
    if found is None:
        raise ValueError(
            f"Found no column of dates among {quoted(table.columns)}, and no dates across them. "
            "Say which column holds the date with date=..., or list those that hold its parts."
        )
    return {"date": found} | keys


def _read_header(
    frame: Frame, layout: Layout, keys: Keys, open_parts: list[str], sheet: Hashable | None
) -> tuple[list[Hashable], Labels]:
    """The columns of values, and the labels that their names give them."""
    table = frame.table
    rest = pd.Index([x for x in table if x not in key_names(keys)], tupleize_cols=False)
    if frame.levels:
        series = [name for name in rest if isinstance(name, tuple)]
        layout.require("columns", [label for name in series for label in name])
        series = [x for x in series if not layout.columns or layout.find("columns", x)]
        parts = open_parts if keys["date"] else ["date", *open_parts]
        return list(series), level_labels(pd.DataFrame(series), frame.levels, layout, parts)

    months = [] if layout.value or layout.series else months_across(table, keys["date"], layout)
    if months or not keys["date"]:
        held = months or _dates_across(table, rest, layout)
        names = pd.Index(held, dtype=object)
        if layout.columns is None:
            _warn_of_other_figures(table, rest[rest.get_loc(held[0]) :].drop(held))
        if layout.series is not None and "date" in layout.series.groupindex:
            return held, split_names(names, layout.series)
        return held, {"date": pd.Series(names.map(part_of_year) if months else names, dtype=object)}

    held, named = value_columns(table, layout, keys)
    names = pd.Index(held, tupleize_cols=False)
    # In a sheet of dates by units, a unit may be called "value".
    if not named and (sheet is None or len(open_parts) < 2 or layout.value):
        return held, {}
    if layout.series is not None:
        return held, split_names(names, layout.series)
    return held, {_part_of_columns(frame, keys, open_parts, sheet, len(held)): pd.Series(names)}


def _dates_across(table: pd.DataFrame, names: pd.Index, layout: Layout) -> list[Hashable]:
    if layout.value is not None:
        raise ValueError("The dates run across the columns, so leave value= out.")
    held = layout.require("columns", table) if layout.columns else dated_names(names, layout)
    if not held:
        raise ValueError(f"Found no dates across the columns {quoted(names)}. Name them in date=.")
    return held


def _part_of_columns(
    frame: Frame, keys: Keys, open_parts: list[str], sheet: Hashable | None, count: int
) -> str:
    """Whether the columns of a wide table are variables or units."""
    if len(open_parts) < 2:
        return open_parts[0] if open_parts else "variable"
    if frame.codes is not None:
        return "variable"
    if sheet is not None or folded(frame.table.columns.name) in ("unit", "geo"):
        return "unit"
    if count > 1 and [folded(name) for name in keys["date"]] == ["observation_date"]:
        warn(
            "Took the series of this FRED download for the units of one variable, as in FRED's "
            'workbooks. If they are variables, pass series="variable"; if units, series="unit"; '
            'to split names such as CAUR, series=r"(?P<unit>..)(?P<variable>.+)".'
        )
        return "unit"
    return "variable"


def _split_row_names(rows: Labels, layout: Layout) -> Labels:
    """In a long table, `series` splits the names in the column of variables, or else of units."""
    source = next((part for part in PARTS if part in rows), None)
    if source is None or layout.series is None or "date" in layout.series.groupindex:
        raise ValueError(
            "series= splits the names of series, but this table's header has none. Give their "
            "column as variable=..., and keep to the groups variable and unit."
        )
    parts = split_names(pd.Index(rows[source].astype(object)), layout.series)
    if taken := [part for part in parts if part in rows and part != source]:
        raise ValueError(f"series= has a group for the {taken[0]}, but so does a column. Drop one.")
    return {part: sorted_labels(labels.to_frame()) for part, labels in parts.items()}


def _warn_of_other_figures(table: pd.DataFrame, names: pd.Index) -> None:
    if left := [x for x in names if table[x].notna().any() and not holds_text(table[x])]:
        warn(
            f"The dates run across the columns, so {quoted(left)}, which are not dates, were left "
            "out. To choose the columns yourself, pass columns=[...]."
        )
