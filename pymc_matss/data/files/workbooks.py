"""The tables in an Excel workbook."""

import datetime
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.files.grids import Grid, cell_at, filled, to_grid
from pymc_matss.data.files.headers import Header, find_header, is_serial, likeliest_header
from pymc_matss.data.files.table_rows import tables_below
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.number_text import is_number
from pymc_matss.data.panel import first_few

_FORMULA = object()
_WORD = re.compile(r"[^\W\d]{3}")


def read_workbook(
    contents: bytes, layout: Layout, sheets: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """The table of each sheet that has one."""
    grids, epoch = _read_sheets(contents, sheets)
    tables = {}
    for name, grid in grids.items():
        header = find_header(grid, layout)
        if sheets is None and not _holds_data(grid, header, layout):
            continue
        if header is None and (layout.given or layout.series or _has_dates(grid)):
            header = likeliest_header(grid, layout)
        if header is None or header.number == max(grid):
            raise ValueError(
                f"Sheet {name!r} is not a table with a header and dates below it or across it. "
                "Name its column of dates with date=..., or choose the sheets with sheets=[...]."
            )
        grid = _with_serial_dates(grid, header, epoch)
        found = tables_below(grid, header, layout, f"Sheet {name!r}, row")
        for title, table in found.items():
            tables[name if len(found) == 1 else f"{name} {title}"] = table
    if not tables:
        raise ValueError(f"No sheet holds a table of numbers; the sheets are {first_few(grids)}.")
    return tables


def _read_sheets(
    contents: bytes, sheets: Sequence[str] | None
) -> tuple[dict[str, Grid], datetime.datetime]:
    """Each sheet's cells, with formulas replaced by their results, and the workbook's day zero."""
    grids, epoch = _load(contents, sheets, results=False)
    formulas = [
        (name, number, place)
        for name, grid in grids.items()
        for number, row in grid.items()
        for place, cell in enumerate(row)
        if cell is _FORMULA
    ]
    if formulas:
        grids, _ = _load(contents, sheets, results=True)
    for name, number, place in formulas:
        if grids[name][number][place] is None:
            raise ValueError(
                f"Sheet {name!r}, row {number} has a formula whose result was never saved. Open "
                "the workbook in a spreadsheet program and save it again."
            )
    return {name: to_grid(grid.items()) for name, grid in grids.items()}, epoch


def _load(
    contents: bytes, sheets: Sequence[str] | None, results: bool
) -> tuple[dict[str, Grid], datetime.datetime]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            'Reading a workbook needs openpyxl: pip install "pymc-matss[excel]".'
        ) from error
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=results)
        found = {sheet.title.strip(): sheet for sheet in book.worksheets}
        if unknown := [name for name in sheets or () if name not in found]:
            raise ValueError(
                f"sheets names {first_few(unknown)}, but the sheets are {first_few(found, 30)}."
            )
        grids = {}
        for name in found if sheets is None else sheets:
            found[name].reset_dimensions()  # some programs record the used range wrongly
            rows = enumerate(found[name].iter_rows(), 1)
            grids[name] = {number: [_value(cell) for cell in row] for number, row in rows}
    return grids, book.epoch


def _value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _FORMULA
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _holds_data(grid: Grid, header: Header | None, layout: Layout) -> bool:
    """Whether a sheet has data, unlike a sheet of notes with perhaps a year or a version in it."""
    if header is not None and (header.parts > 1 or header.date_place is None):
        return True
    rows = [filled(row) for row in grid.values()]
    figures = [row for row in rows if any(not _WORD.search(str(cell)) for cell in row[1:])]
    return (
        any(is_date(row[0]) for row in figures)
        or sum(any(map(str.isdigit, str(row[1:]))) for row in figures) > max(2, len(rows) // 2)
        or any(len(row) > 2 and layout.find("date", row) for row in rows[:1])
    )


def _has_dates(grid: Grid) -> bool:
    return any(is_date(cell) and not is_number(cell) for row in grid.values() for cell in row)


def _with_serial_dates(grid: Grid, header: Header, epoch: datetime.datetime) -> Grid:
    """The grid with dates for the day numbers in its column of dates."""
    place, below = header.date_place, [number for number in grid if number > header.number]
    if place is None or not any(is_serial(cell_at(grid[number], place)) for number in below):
        return grid
    grid = {number: list(row) for number, row in grid.items()}
    for number in below:
        cell = cell_at(grid[number], place)
        if isinstance(cell, int | float):
            grid[number][place] = epoch + pd.Timedelta(days=cell).round("s")
    return grid
