"""Finding the table among a file's rows, past its titles, notes and empty rows."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.layouts import Columns, find_column

# A file's rows by their number, counted from 1. An empty cell is None.
Grid = dict[int, list[Any]]

HEADER_SEARCH_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def to_grid(rows: Iterable[tuple[int, Sequence[Any]]]) -> Grid:
    """Numbered rows with their text tidied, less empty rows and trailing empty cells."""
    grid = {}
    for number, row in rows:
        cells = [_tidy(cell) if isinstance(cell, str) else cell for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            grid[number] = cells
    return grid


def find_header(grid: Grid, columns: Columns, parts: Sequence[str]) -> int | None:
    """The first row that names a column for each of these parts."""
    for number in list(grid)[:HEADER_SEARCH_ROWS]:
        if all(find_column(grid[number], part, columns) is not None for part in parts):
            return number
    return None


def table_below(grid: Grid, header: int, date_place: int, where: str) -> pd.DataFrame:
    """The table with this header row. `where` is what messages call a row, such as "Line"."""
    names = grid[header]
    named = [place for place, name in enumerate(names) if name is not None or place == date_place]
    # A first column with no name is the row counter that pandas and R write.
    unnamed = [place for place in range(1, len(names)) if place not in named]
    rows = []
    for number, row in grid.items():
        if number <= header or row == names or _is_note(row, date_place):
            continue
        padded = row + [None] * (len(names) - len(row))
        extra = [
            cell for cell in [padded[i] for i in unnamed] + row[len(names) :] if cell is not None
        ]
        if extra:
            raise ValueError(
                f"{where} {number} has {extra[0]!r} in a column that the header does not name. "
                "Name or remove the column; in a CSV file, quote fields that hold commas."
            )
        rows.append([padded[place] for place in named])
    labels = ["date" if names[place] is None else str(names[place]) for place in named]
    return pd.DataFrame(rows, columns=labels, dtype=object)


def _is_note(row: list[Any], date_place: int) -> bool:
    """A comment, a lone piece of text, or words with neither a date nor a number among them."""
    date = row[date_place] if date_place < len(row) else None
    if date is not None and _is_date(date):
        return False
    filled = [str(cell) for cell in row if cell is not None]
    starts_as_number = (cell.lstrip("+-.(")[:1].isdigit() for cell in filled)
    wordy = len(filled) == 1 and any(map(str.isalpha, filled[0]))
    return filled[0].startswith("#") or wordy or not any(starts_as_number)


_is_date = lru_cache(maxsize=2**16)(is_date)


def _tidy(text: str) -> str | None:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).translate(_FULL_WIDTH))
    if text.startswith('="') and text.endswith('"'):  # how exports keep Excel from reformatting
        text = text[2:-1]
    return " ".join(text.strip("\0").split()) or None
