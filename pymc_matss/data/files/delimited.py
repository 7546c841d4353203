"""The table in a CSV file, whatever separates its fields."""

import csv
import io
from itertools import islice

import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.files.grids import Grid, filled, to_grid
from pymc_matss.data.files.headers import SEARCH_ROWS, find_header, likeliest_header, named_header
from pymc_matss.data.files.table_rows import tables_below
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.number_text import is_number, starts_as_number

_SEPARATORS = ",;\t| "


def read_delimited(text: str, layout: Layout) -> tuple[pd.DataFrame | dict[str, pd.DataFrame], str]:
    """The table, as text, or those that stand one below another; and the separator."""
    starts = {sign: to_grid(_split(text, sign, SEARCH_ROWS)) for sign in _SEPARATORS}
    if not starts[","] and not starts[";"]:
        raise ValueError("The file is empty.")
    separator = max(starts, key=lambda sign: _separator_score(starts[sign], sign, layout))
    start = starts[separator]
    header = find_header(start, layout) or likeliest_header(start, layout)
    grid = _whole_grid(text, separator, header.number)
    tables = tables_below(grid, header, layout, "Line")
    return tables if len(tables) > 1 else tables.popitem()[1], separator


def _separator_score(start: Grid, separator: str, layout: Layout) -> tuple[int, float]:
    """A separator is right if it gives a header with known names, and else if it gives figures."""
    header, parts = named_header(start, layout), 0
    # Words are parted by spaces too, as in a title that mentions a date and a unit.
    if (
        header
        and len(start[header.number]) > 1
        and (separator != " " or header.number == min(start))
    ):
        parts = header.parts
    cells = [cell for row in start.values() if len(row) > 1 for cell in filled(row)][:2000]
    figures = sum(is_number(cell) or is_date(cell) for cell in cells)
    run_together = sum(map(starts_as_number, cells)) - figures
    return parts, (figures - max(run_together, 0)) / (3 if separator == " " else 1)


def _split(text: str, separator: str, limit: int | None = None) -> list[tuple[int, list[str]]]:
    """The fields of each record, with the number of the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    records, line = [], 1
    try:
        for fields in islice(reader, limit):
            records.append((line, fields))
            line = reader.line_num + 1
    except csv.Error as error:
        if limit is None:  # a trial with the wrong separator may fail harmlessly
            raise _open_quote(line) from error
    return records


def _whole_grid(text: str, separator: str, header: int) -> Grid:
    """All rows, unless a stray quotation mark has drawn rows of data into one field."""
    records = _split(text, separator)
    for line, fields in records:
        drawn_in = "".join(fields).split("\n")[1:] if line > header else []
        if any(
            is_date(part) for row in drawn_in if separator in row for part in row.split(separator)
        ):
            raise _open_quote(line)
    return to_grid(records)


def _open_quote(line: int) -> ValueError:
    return ValueError(
        f"Line {line} opens a quotation mark that it does not close. Close or remove it."
    )
