"""One table, or a dict of them such as a workbook's sheets, as one list of cells."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss.data.layouts.cells import PARTS, cells_of
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.layouts.frames import Frame, as_dataframe, tidy
from pymc_matss.data.layouts.header_labels import dated_names
from pymc_matss.data.layouts.labels import as_labels
from pymc_matss.data.panel import first_few, warn


def to_cells(data: Any, layout: Layout) -> pd.DataFrame:
    """One row for each cell: date, variable, unit (both categorical, in order) and value.

    There is a column "tcode" if the table gives transformations, and "sheet" if the names of
    sheets were taken for variables unasked.
    """
    if not isinstance(data, Mapping) or isinstance(data, xr.Dataset):
        if layout.sheets_are is not None:
            raise ValueError(
                "sheets_are= is for a workbook or a dict of tables; got one table. Leave "
                "sheets_are out."
            )
        return cells_of(tidy(as_dataframe(data, layout, "data"), layout), layout, None)
    if not data:
        raise ValueError("data is an empty dict; expected a DataFrame for each variable.")
    frames = {}
    for name, table in data.items():
        table = table.rename(None) if isinstance(table, pd.Series) else table
        frames[name] = tidy(as_dataframe(table, layout, f"data[{name!r}]"), layout)
    if layout.sheets_are is None and all(_is_long(frame, layout) for frame in frames.values()):
        tables = [frame.table for frame in frames.values()]
        if len(tables) > 1:  # so that an error can name what tells the rows apart
            tables = [table.assign(sheet=name) for name, table in zip(frames, tables, strict=True)]
        return cells_of(Frame(pd.concat(tables, ignore_index=True), [], None), layout, None)

    layout.require("columns", [name for frame in frames.values() for name in frame.table])
    pieces = {}
    for name, frame in frames.items():
        own = _layout_of_sheet(frame, layout)
        if own.columns != ():
            if len(frame.table) == 0 or frame.table.shape[1] < 2:
                raise ValueError(
                    f"The table of {name} has no dates or no values. Remove it, or choose a "
                    "workbook's sheets with sheets=[...]."
                )
            pieces[name] = cells_of(frame, own, name).astype({"date": object, "value": object})
    return _joined(pieces)


def sheets_in_doubt(cells: pd.DataFrame) -> str | None:
    """Why sheets that were taken for variables cannot be, if so."""
    if "sheet" not in cells:
        return None
    pairs = cells.loc[cells["sheet"].notna(), ["variable", "unit"]].drop_duplicates()
    if pairs["variable"].nunique() < 2 or pairs["unit"].duplicated().any():
        return None
    return (
        f"The sheets {first_few(pairs['variable'].unique())} share no column, so they can hardly "
        'be variables. If the columns are, pass series="variable"; to split names such as CAUR, '
        'series=r"(?P<unit>..)(?P<variable>.+)"; if the sheets are, sheets_are="variable".'
    )


def warn_of_slower_columns(panel: xr.DataArray) -> None:
    """A frequency belongs to a variable, so a column that is slower in every sheet may be one."""
    seen = panel.notnull().to_numpy()
    slower = [
        unit
        for unit, own in zip(panel["unit"].values, np.moveaxis(seen, 2, 0), strict=True)
        if all(
            np.gcd.reduce(np.diff(np.flatnonzero(dates))) > period and dates.sum() > 2
            for dates, period in zip(own.T, panel["period"].values, strict=True)
        )
    ]
    if slower and panel.sizes["variable"] > 1:
        warn(
            f"Took the sheets for variables, but the column {first_few(slower)} has a lower "
            'frequency in each of them, as a variable would. Pass sheets_are="unit" if they are '
            'units, or else sheets_are="variable".'
        )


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
    plain = not any(layout.find(part, names) for part in (*PARTS, "value"))
    if plain and not dated_names(frame.table.columns, layout):  # dates by units, and nothing else
        changes |= dict.fromkeys((*PARTS, "value"))
    if layout.date and len(layout.date) == 1 and not layout.find("date", names):
        changes["date"] = None
    return replace(layout, **changes)


def _joined(pieces: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    cells = pd.concat(pieces.values(), ignore_index=True)
    for part in PARTS:
        order = pd.Index([x for piece in pieces.values() for x in piece[part].cat.categories])
        cells[part] = as_labels(cells[part]).set_categories(as_labels(order).categories)
    sheet = pd.Series(np.repeat(range(len(pieces)), [len(piece) for piece in pieces.values()]))
    keys = cells.assign(source=sheet)[cells["value"].notna()][["date", *PARTS, "source"]]
    keys = keys.drop_duplicates()
    shared = keys["source"][keys.duplicated(["date", *PARTS], keep=False)].unique()
    if len(shared):
        raise ValueError(
            f"The sheets {first_few(list(pieces)[i] for i in shared)} give the same cells. If each "
            'is a unit, pass sheets_are="unit"; otherwise read only one of them.'
        )
    return cells
