"""The tables in an Excel workbook."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.files.grids import Grid, find_header, table_below, to_grid
from pymc_matss.data.files.number_text import MISSING_MARKS
from pymc_matss.data.layouts import Columns, find_column
from pymc_matss.data.panel import first_few

_FORMULA = object()
_WORD = re.compile(r"[^\W\d]{3}")


def read_workbook(
    contents: bytes, columns: Columns, sheets: Sequence[str] | None
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """A table of dates by units for each sheet, or the one table of sheets laid out like CSV."""
    grids, epoch = _read_sheets(contents, sheets)
    long, wide = {}, {}
    for name, grid in grids.items():
        where = f"Sheet {name!r}, row"
        if (header := find_header(grid, columns, ["date", "unit"])) is not None:
            date_place = grid[header].index(find_column(grid[header], "date", columns))
            table = table_below(grid, header, date_place, where)
            long[name] = _with_serial_dates(table, find_column(table, "date", columns), epoch)
        elif sheets is not None or _holds_data(grid, columns):
            table = table_below(grid, *_find_corner(grid, name, columns), where)
            date = find_column(table, "date", columns) or table.columns[0]
            table = table.loc[
                :, [x == date or not _is_remarks(cells) for x, cells in table.items()]
            ]
            wide[name] = _with_serial_dates(table, date, epoch).rename(
                columns={date: columns["date"] or "date"}
            )
    if long and wide:
        raise ValueError(
            f"The sheet {first_few(long)} has a column of units, but {first_few(wide)} has a "
            "column for each unit. Choose one kind with sheets=[...]."
        )
    if not long and not wide:
        raise ValueError(f"No sheet holds a table of numbers; the sheets are {first_few(grids)}.")
    return wide or pd.concat(long.values(), ignore_index=True)


def _read_sheets(contents: bytes, sheets: Sequence[str] | None) -> tuple[dict[str, Grid], Any]:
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
) -> tuple[dict[str, Grid], Any]:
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


def _holds_data(grid: Grid, columns: Columns) -> bool:
    """Whether a sheet has data, unlike a sheet of notes with perhaps a year or a version in it."""
    rows = [[cell for cell in row if cell is not None] for row in grid.values()]
    figures = [row for row in rows if any(not _WORD.search(str(cell)) for cell in row[1:])]
    return (
        any(is_date(row[0]) for row in figures)
        or sum(any(map(str.isdigit, str(row[1:]))) for row in figures) > max(2, len(rows) // 2)
        or any(len(row) > 2 and find_column(row, "date", columns) for row in rows[:1])
    )


def _find_corner(grid: Grid, name: str, columns: Columns) -> tuple[int, int]:
    """The row that names a sheet's units, and the place of its column of dates."""
    header = None
    for number, row in grid.items():
        named = None if header is None else find_column(grid[header], "date", columns)
        if header is not None and named is not None:
            place = grid[header].index(named)
        else:
            place = next(place for place, cell in enumerate(row) if cell is not None)
        dated = place < len(row) and (is_date(row[place]) or _is_serial(row[place]))
        if dated and header is not None and sum(cell is not None for cell in row) > 1:
            return header, place
        if not dated and len(row) > 1 and _is_better_header(grid, number, header, columns):
            header = number
    raise ValueError(
        f"Sheet {name!r} is not a table with a row that names the units and, below it, a column "
        "of dates. If it is not a variable, choose the sheets to read with sheets=[...]."
    )


def _is_better_header(grid: Grid, number: int, header: int | None, columns: Columns) -> bool:
    """A header outranks the titles above it, and a row of measures ("percent") just below it."""
    if header is None or find_column(grid[number], "date", columns) is not None:
        return True
    return len(grid[number]) >= len(grid[header]) + (number == header + 1)


def _is_remarks(column: pd.Series) -> bool:
    """Whether a column has words and never a digit, and so is no unit's data."""
    texts = column.dropna().astype(str)
    words = texts[~texts.str.casefold().isin(MISSING_MARKS)]
    return bool(len(words)) and all(_WORD.search(x) and not re.search(r"\d", x) for x in words)


def _is_serial(cell: Any) -> bool:
    """Whether a cell is a date that has lost its format. Four digits would be a year."""
    return isinstance(cell, int | float) and 10_000 <= cell < 100_000


def _with_serial_dates(table: pd.DataFrame, date: Any, epoch: Any) -> pd.DataFrame:
    dates = table.iloc[:, list(table).index(date)]
    if any(map(_is_serial, dates)):
        table = table.copy()
        table[date] = [
            epoch + pd.Timedelta(days=cell).round("s") if isinstance(cell, int | float) else cell
            for cell in dates
        ]
    return table
