"""Reducing a table of any layout to a list of cells.

A cell's date, variable and unit each come from its row, from its column's name, or from the name
of its sheet. A layout is a way of sharing those three out.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_matss.data.column_names import Layout, folded, match_names, quoted
from pymc_matss.data.date_columns import date_columns, join_date, months_across, part_of_year
from pymc_matss.data.frames import Frame, as_dataframe, fill_merged, tidy
from pymc_matss.data.header_labels import dated_names, level_labels, split_names
from pymc_matss.data.labels import as_labels, joined, sorted_labels
from pymc_matss.data.panel import warn
from pymc_matss.data.row_keys import Keys, check_keys, check_rows_differ, key_names, key_of_rows
from pymc_matss.data.value_columns import holds_text, value_columns

Labels = dict[str, Any]

_PARTS = ("variable", "unit")
_ONLY = {"variable": "value", "unit": "all"}
"""The label of a table's one variable, or one unit, where it gives none."""


def to_cells(data: Any, layout: Layout) -> pd.DataFrame:
    """One row for each cell: date, variable, unit (both categorical, in order) and value.

    There is a column "tcode" if the table gives transformations, and "sheet" if there are several
    tables whose names were taken for variables unasked.
    """
    if not isinstance(data, Mapping) or hasattr(data, "to_dataframe"):
        if layout.sheets_are is not None:
            raise ValueError("sheets_are= is for a workbook or a dict of tables; got one table.")
        return _cells(tidy(as_dataframe(data, layout, "data"), layout), layout, None)
    if not data:
        raise ValueError("data is an empty dict; expected a DataFrame for each variable.")
    frames = {
        name: tidy(as_dataframe(table, layout, f"data[{name!r}]"), layout)
        for name, table in data.items()
    }
    if layout.sheets_are is None and all(_is_long(frame, layout) for frame in frames.values()):
        tables = [frame.table.assign(sheet=name) for name, frame in frames.items()]
        return _cells(Frame(pd.concat(tables, ignore_index=True), [], None), layout, None)
    layout.require("columns", [name for frame in frames.values() for name in frame.table])
    pieces = []
    for name, frame in frames.items():
        if (own := _layout_of_sheet(frame, layout)).columns != ():
            if len(frame.table) == 0 or frame.table.shape[1] < 2:
                raise ValueError(f"The table of {name} has no dates or no values.")
            pieces.append(_cells(frame, own, name).astype(dict.fromkeys(("date", "value"), object)))
    cells = pd.concat(pieces, ignore_index=True)
    for part in _PARTS:
        order = as_labels(pd.Index([x for piece in pieces for x in piece[part].cat.categories]))
        cells[part] = as_labels(cells[part]).set_categories(order.categories)
    return cells


def _is_long(frame: Frame, layout: Layout) -> bool:
    """Whether a sheet names its own dates and units, and so is only a part of one table."""
    return all(layout.find(part, frame.table) for part in ("date", "unit")) and not frame.levels


def _layout_of_sheet(frame: Frame, layout: Layout) -> Layout:
    """The options that concern one sheet among several, which need not all have every column."""
    names = [*frame.table, *frame.levels]
    changes: dict[str, Any] = {}
    if layout.columns is not None:
        changes["columns"] = tuple(layout.find("columns", names))
    if layout.sheets_are is not None:
        changes[layout.sheets_are] = ()
    plain = not any(layout.find(part, names) for part in (*_PARTS, "value"))
    if plain and not dated_names(frame.table.columns, layout):  # dates by units, and nothing else
        changes |= dict.fromkeys((*_PARTS, "value"))
    if layout.date and len(layout.date) == 1 and not layout.find("date", names):
        changes["date"] = None
    return replace(layout, **changes)


def _cells(frame: Frame, layout: Layout, sheet: Hashable | None) -> pd.DataFrame:
    keys = _keys(frame, layout)
    table = fill_merged(frame.table, key_names(keys))
    check_keys(table, keys, layout)
    # The part that the sheet's name plays, unless the table itself has labels for it.
    by_sheet = layout.sheets_are or ("variable" if frame.codes is None else "unit")
    open_parts = [x for x in _PARTS if not keys[x] and (sheet is None or x != layout.sheets_are)]
    held, header = _read_header(frame._replace(table=table), layout, keys, open_parts, sheet)
    open_parts = [part for part in open_parts if part not in header]
    if "date" in header:
        labels = [
            x for x in table.columns[: list(table).index(held[0])] if x not in key_names(keys)
        ]
        choices = [x for x in open_parts if sheet is None or x != by_sheet]
        keys |= key_of_rows(table, keys, labels, choices)

    rows: Labels = {part: sorted_labels(table[keys[part]]) for part in _PARTS if keys[part]}
    if layout.series is not None and not header.keys() & layout.series.groupindex.keys():
        rows |= _split_row_names(rows, layout)
    if keys["date"]:
        rows["date"] = join_date(table[keys["date"]])
    unnamed = [part for part in _PARTS if part not in rows and part not in header]
    only = dict(_ONLY)
    if sheet is not None and by_sheet in unnamed:
        only[by_sheet] = sheet
    check_rows_differ(table, keys, held, layout, unnamed)

    row, column = np.indices((len(table), len(held))).reshape(2, -1)
    cells = pd.DataFrame({"value": table[held].to_numpy().ravel()})
    for part in ("date", *_PARTS):
        found = [pd.Series(rows[part]).array.take(row)] if part in rows else []
        if part in header:
            named = header[part].array if part == "date" else as_labels(header[part])
            found.append(named.take(column))
        if len(found) == 2:
            both = pd.DataFrame(dict(enumerate(found)))
            text = joined(both).where(both[0].notna())
            found = [text if part == "date" else as_labels(text)]
        cells[part] = found[0] if found else as_labels(pd.Series([only[part]])).take(0 * row)
    if frame.codes is not None:
        cells["tcode"] = frame.codes.reindex(held).to_numpy()[column]
    if sheet is not None and layout.sheets_are is None and "variable" in unnamed:
        cells["sheet"] = True
    return cells


def _keys(frame: Frame, layout: Layout) -> Keys:
    """The columns that give each row's date, variable and unit."""
    table, names = frame.table, [*frame.table, *(x for x in frame.levels if x is not None)]
    keys = {part: match_names(layout.require(part, names), table) for part in _PARTS}
    if layout.date and match_names(layout.date, frame.levels):
        return {"date": []} | keys
    rest = table if layout.date else table.drop(columns=key_names(keys))
    across = dated_names(rest.columns, layout)
    try:
        return {"date": date_columns(rest, layout, across)} | keys
    except ValueError:
        if rest is table or not key_names(keys):
            raise
        # If the dates are in a column that was given another part, `check_keys` says so.
        return {"date": date_columns(table, layout, across)} | keys


def _read_header(
    frame: Frame, layout: Layout, keys: Keys, open_parts: list[str], sheet: Hashable | None
) -> tuple[list[Hashable], Labels]:
    """The columns of values, and the labels that their names give them."""
    table = frame.table
    rest = pd.Index([x for x in table if x not in key_names(keys)], tupleize_cols=False)
    if frame.levels:
        held = [name for name in rest if isinstance(name, tuple)]
        if layout.columns is not None:
            layout.require("columns", [label for name in held for label in name])
            held = [name for name in held if layout.find("columns", name)]
        parts = open_parts if keys["date"] else ["date", *open_parts]
        return held, level_labels(pd.DataFrame(held), frame.levels, layout, parts)

    months = (
        []
        if layout.value or layout.columns or layout.series
        else months_across(table, keys["date"])
    )
    if months or not keys["date"]:
        held = months or _dates_across(table, rest, layout)
        names = pd.Index(held, dtype=object)
        _warn_of_other_figures(table, rest[rest.get_loc(held[0]) :].difference(names, sort=False))
        if layout.series is not None and "date" in layout.series.groupindex:
            return held, split_names(names, layout.series)
        return held, {"date": pd.Series(names.map(part_of_year) if months else names)}

    held, named = value_columns(table, layout, keys)
    names = pd.Index(held, tupleize_cols=False)
    if not named:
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
    source = next((part for part in _PARTS if part in rows), None)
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
        warn(f"The dates run across the columns, so {quoted(left)}, which are none, were left out.")
