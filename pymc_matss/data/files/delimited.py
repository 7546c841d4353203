"""The table in a CSV file, whatever separates its fields."""

import csv
import io
from itertools import islice

import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.files.grids import HEADER_SEARCH_ROWS, Grid, find_header, table_below, to_grid
from pymc_matss.data.layouts import Columns, find_column, missing_column

_SEPARATORS = ",;\t| "


def read_delimited(text: str, columns: Columns) -> tuple[pd.DataFrame, str]:
    """The table, as text, and its separator: the one under which some line is a header."""
    starts = {sign: to_grid(_split(text, sign, HEADER_SEARCH_ROWS)) for sign in _SEPARATORS}
    # A title can mention a date and a unit, so a header with all four parts is looked for first.
    for parts in (list(columns), ["date", "unit"]):
        for separator, start in starts.items():
            header = find_header(start, columns, parts)
            if header is not None and (separator != " " or header == min(start)):
                names = start[header]
                date_place = names.index(find_column(names, "date", columns))
                grid = _whole_grid(text, separator, header)
                return table_below(grid, header, date_place, "Line"), separator

    rows = [row for separator in _SEPARATORS[:-1] for row in starts[separator].values()]
    if not rows:
        raise ValueError("The file is empty.")
    likeliest = max(rows, key=lambda row: (find_column(row, "date", columns) is not None, len(row)))
    raise missing_column(
        likeliest, "unit" if find_column(likeliest, "date", columns) else "date", columns
    )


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
    return ValueError(f"Line {line} opens a quotation mark that it does not close.")
