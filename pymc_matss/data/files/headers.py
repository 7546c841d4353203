"""Finding a table's header among a file's rows, past its titles."""

from itertools import islice
from typing import NamedTuple

from pymc_matss.data.date_labels import is_date, is_likely_date
from pymc_matss.data.files.grids import Grid, cell_at, filled
from pymc_matss.data.layouts.column_names import Layout, match_names, names_codes, usual_names
from pymc_matss.data.number_text import is_number

SEARCH_ROWS = 200


class Header(NamedTuple):
    number: int
    date_place: int | None  # None if no column is known to hold the dates
    parts: int = 0  # how many of date, variable, unit and value it names


def find_header(grid: Grid, layout: Layout) -> Header | None:
    """The row that names a column of dates, has dates across it, or stands above some."""
    start = dict(islice(grid.items(), SEARCH_ROWS))
    return named_header(start, layout) or _header_of_dates(start) or _header_above_dates(start)


def named_header(grid: Grid, layout: Layout) -> Header | None:
    """The row that names the dates, and most other parts: a title can mention some of them."""
    numbers, found = list(grid), []
    for position, (number, row) in enumerate(grid.items()):
        names = usual_names("date", row) if layout.date is None else layout.find("date", row)
        if not names:
            continue
        parts = 1 + sum(bool(layout.find(x, row)) for x in ("variable", "unit", "value"))
        dated = (
            (below, row.index(name))
            for below in numbers[position + 1 : position + 20]
            for name in names
            if _is_dated(cell_at(grid[below], row.index(name)))
        )
        below, place = next(dated, (None, row.index(names[0])))
        spelled = sum(is_date(cell) and not is_number(cell) for cell in row)
        if below is None:  # then the dates are faulty, or in the header
            fits = parts > 1 and sum(map(is_likely_date, row)) < 2
        else:
            # Below the other rows of a header, pandas gives the name of the index a row of its own.
            width = max(len(row), len(grid.get(number - 1, [])))
            fits = parts > 1 or (width >= len(grid[below]) and spelled != 1)
        if fits:
            found.append(((parts, -(below or numbers[-1] + 1), number), place))
    if not found:
        return None
    (parts, _, number), place = max(found)
    return Header(number, place, parts)


def likeliest_header(grid: Grid, layout: Layout) -> Header:
    """For a table whose dates are still to be found: the first full row of names."""
    wordy = [number for number, row in grid.items() if not any(map(is_number, filled(row)))]
    if not wordy:
        raise ValueError("Found no header. Add a first row that names the columns.")
    number = max(wordy, key=lambda x: (len(match_names(layout.given, grid[x])), len(grid[x])))
    return Header(number, None)


def is_serial(cell: object) -> bool:
    """Whether a cell is a date that has lost its format. Four digits would be a year."""
    return isinstance(cell, int | float) and 10_000 <= cell < 100_000


def _is_dated(cell: object) -> bool:
    return is_date(cell) or is_serial(cell)


def _header_of_dates(grid: Grid) -> Header | None:
    """The first row with dates and no other figures, unless a row of names as wide is above it."""
    widest = 0
    for number, row in grid.items():
        dates = [cell for cell in row if is_likely_date(cell)]
        figures = [cell for cell in filled(row) if is_number(cell) and cell not in dates]
        below = [len(grid[x]) for x in range(number + 1, number + 4) if x in grid]
        spans_table = below and len(row) > widest and 2 * len(row) > max(below)
        if len(dates) > 1 and not figures and len(dates) < len(row) and spans_table:
            return Header(number, None)
        if not dates and not figures and len(set(row[1:]) - {None}) == len(row) - 1:
            is_full = len(row) > 1 and row[-1] is not None
            widest = max(widest, len(row) if is_full else 0)
        if len(figures) > 1:
            return None
    return None


def _header_above_dates(grid: Grid) -> Header | None:
    header = None
    for number, row in grid.items():
        place = next(place for place, cell in enumerate(row) if cell is not None)
        dated = is_likely_date(row[place]) or is_serial(row[place])
        if dated and header is not None and len(filled(row)) > 1:
            is_code = is_number(row[place]) and names_codes(cell_at(grid[header], place))
            return None if is_code else Header(header, place)
        # A header outranks the titles above it, and a row of measures or codes just below it.
        if not dated and len(row) > 1:
            below = header is not None and number <= header + 2 and _follows(grid, header, number)
            if header is None or len(row) >= len(grid[header]) + (1 if below else 0):
                header = number
    return None


def _follows(grid: Grid, header: int, number: int) -> bool:
    return all(len(grid.get(between, [])) > 1 for between in range(header, number))
