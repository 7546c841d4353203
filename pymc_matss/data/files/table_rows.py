"""The rows below a file's header as a table, without the notes among them."""

import re
from typing import Any

import pandas as pd

from pymc_matss.data.date_labels import is_date, is_likely_date
from pymc_matss.data.files.grids import Grid, cell_at, filled
from pymc_matss.data.files.header_rows import read_header
from pymc_matss.data.files.headers import Header
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.layouts.frames import UNNAMED
from pymc_matss.data.number_text import is_flag, is_missing_mark, is_number, starts_as_number

_NOTE = re.compile(r"#|(sources?|(foot)?notes?|legend|last updated?)\b.*:|copyright|©", re.I)


def tables_below(grid: Grid, header: Header, layout: Layout, where: str) -> dict[str, pd.DataFrame]:
    """The table with this header, or by title those that repeat its dates one below another.

    `where` is what messages call a row, such as "Line".
    """
    top, names, levels = read_header(grid, header, layout)
    if levels:
        rows = {number: row for number, row in grid.items() if number > top}
        table = _table(rows, names, header.date_place, where)
        return {"": table.set_axis(pd.MultiIndex.from_tuples(table, names=levels), axis=1)}
    starts = [header.number]
    starts += [number for number in grid if number > top and _starts_table(grid, number, header)]
    tables = []
    for start, end in zip(starts, [*starts[1:], max(grid) + 1], strict=True):
        rows = {number: grid[number] for number in range(start + 1, end) if number in grid}
        place = header.date_place
        if place is not None and set(grid[start]) == set(names):  # perhaps in another order
            place = grid[start].index(names[place]) if names[place] else place
        tables.append(_table(rows, grid[start], place, where))
    if len(tables) == 1:
        return {"": tables[0]}
    titles = [_title(grid, start, header.date_place) for start in starts]
    keys = pd.concat([table.iloc[:, 0].drop_duplicates() for table in tables])
    if all(titles) and len(set(titles)) == len(titles) and keys.duplicated().any():
        return dict(zip(titles, tables, strict=True))
    return {"": pd.concat(tables, ignore_index=True)}


def _starts_table(grid: Grid, number: int, header: Header) -> bool:
    """Whether a row is the header again, or another one below a title or an empty row."""
    row, names = grid[number], grid[header.number]
    if row[0] not in names:
        return False
    if set(row) == set(names):
        return True
    set_apart = number > header.number + 2 and len(filled(grid.get(number - 1, []))) <= 1
    is_like = header.date_place == 0 and row[0] == names[0] and None not in row[1:]
    words = not any(is_number(cell) or is_missing_mark(cell) for cell in row[1:])
    return set_apart and is_like and words and is_date(cell_at(grid.get(number + 1, []), 0))


def _title(grid: Grid, header: int, date_place: int | None) -> str:
    above = grid.get(header - 1) or grid.get(header - 2)
    is_title = above is not None and _is_note(above, grid[header], date_place)
    return ", ".join(map(str, filled(above))) if above and is_title else ""


def _table(rows: Grid, names: list[Any], date_place: int | None, where: str) -> pd.DataFrame:
    # Columns with no name may come first, such as the row names that pandas and R write.
    first = next(place for place, name in enumerate(names) if name is not None)
    named = [i for i, name in enumerate(names) if name is not None or i < first or i == date_place]
    unnamed = [place for place in range(len(names)) if place not in named]
    kept = []
    for number, row in rows.items():
        if _is_note(row, names, date_place):
            continue
        padded = row + [None] * (len(names) - len(row))
        extra = filled([padded[place] for place in unnamed] + row[len(names) :])
        if extra and not all(map(is_flag, extra)):
            raise ValueError(
                f"{where} {number} has {extra[0]!r} in a column that the header does not name. "
                "Name or remove the column; in a CSV file, quote fields that hold commas."
            )
        kept.append([padded[place] for place in named])
    labels = [_label(names[place], place, date_place) for place in named]
    table = pd.DataFrame(kept, columns=pd.Index(labels, tupleize_cols=False), dtype=object)
    empty = table.isna().all().to_numpy() & [place < first for place in named]
    return table.loc[:, ~empty]


def _label(name: Any, place: int, date_place: int | None) -> Any:
    if name is None:
        return "date" if place == date_place else f"{UNNAMED}{place}"
    return name if isinstance(name, tuple) else str(name)


def _is_note(row: list[Any], names: list[Any], date_place: int | None) -> bool:
    """A comment, a lone piece of text, or words with neither a date nor a figure among them."""
    if date_place is not None and is_date(cell_at(row, date_place)):
        return False
    cells = filled(row)
    lone = len(cells) == 1 and any(map(str.isalpha, str(cells[0])))
    if lone or _NOTE.match(str(cells[0])):
        return True
    if any(map(starts_as_number, cells)):
        return False
    # With the dates across, a series may have its labels and no values.
    first = next((place for place, name in enumerate(names) if is_likely_date(name)), 0)
    labelled = date_place is None and len(cells) > 1 and 0 < first == len(filled(row[:first]))
    return not (labelled and all(map(is_missing_mark, filled(row[first:]))))
