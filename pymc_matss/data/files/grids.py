"""A file's rows, with their text tidied."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

# A file's rows by their number, counted from 1. An empty cell is None.
Grid = dict[int, list[Any]]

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


def cell_at(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else None


def filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None]


def _tidy(text: str) -> str | None:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).translate(_FULL_WIDTH))
    if text.startswith('="') and text.endswith('"'):  # how exports keep Excel from reformatting
        text = text[2:-1]
    return " ".join(text.strip("\0").split()) or None
