"""Headers of several rows, such as variables above units."""

from typing import Any

import pandas as pd

from pymc_matss.data.date_labels import is_date, is_likely_date
from pymc_matss.data.files.grids import Grid, cell_at, filled
from pymc_matss.data.files.headers import Header
from pymc_matss.data.layouts.column_names import Layout, match_names
from pymc_matss.data.layouts.frames import UNNAMED
from pymc_matss.data.number_text import is_number


def read_header(grid: Grid, header: Header, layout: Layout) -> tuple[int, list[Any], list[str]]:
    """The header's last row, its names and, if it has several rows, the name of each of those."""
    number, names, place = header.number, grid[header.number], header.date_place
    numbers = _rows_above_index_names(grid, header)
    if numbers:
        first = len(names)
    else:
        across = (i for i, cell in enumerate(names) if is_likely_date(cell))
        first = next(across, len(names)) if place is None else place + 1
        pairs = ([number, number + 1], [number - 1, number])
        numbers = next((x for x in pairs if _name_series(grid, x, number, first, layout)), [])
    if not numbers:
        return number, names, []

    last, after = numbers[-1], grid.get(numbers[-1] + 1, [])
    corners = [cell_at(grid[x], first - 1) if first else None for x in numbers]
    if 0 < len(after) <= first and not any(map(is_date, after)):
        last, index = last + 1, after  # as pandas writes it: the index's names on their own row
    else:
        index = [cell_at(grid[last], i) or cell_at(grid[numbers[0]], i) for i in range(first)]
        if place is None or layout.find("date", corners):
            corners = [None] * len(numbers)
        elif all(corners):  # they name the header's rows, and nothing names the dates
            index[place] = None
    levels = [str(name or f"header row {i}") for i, name in enumerate(corners, 1)]
    blank = (None,) * (len(numbers) - 1)
    names = [(cell_at(index, i) or f"{UNNAMED}{i}", *blank) for i in range(first)]
    for i in range(first, max(len(grid[x]) for x in numbers)):
        column = [cell_at(grid[x], i) for x in numbers]
        names.append(tuple(column) if filled(column) else None)
    return last, names, levels


def _rows_above_index_names(grid: Grid, header: Header) -> list[int]:
    """The rows that name the columns of values, if the header itself names only the index."""
    number, named = header.number, len(grid[header.number])
    if not header.parts or all(len(grid.get(number + i, [])) <= named for i in range(1, 5)):
        return []
    top = number
    while len(grid.get(top - 1, [])) > named:
        top -= 1
    return list(range(top, number)) if number - top > 1 else []


def _name_series(grid: Grid, pair: list[int], header: int, first: int, layout: Layout) -> bool:
    """Whether two rows name the columns from `first` on, where the header alone does not."""
    upper, lower = (grid.get(number, [])[first:] for number in pair)
    if not upper or upper[0] is None or len(lower) < len(upper) or None in lower:
        return False
    own, other = (upper, lower) if pair[0] == header else (lower, upper)
    is_figure = (is_number(cell) and not is_likely_date(cell) for cell in filled(other))
    if any(is_figure) or any(map(is_date, grid[pair[1]][:first])):
        return False
    given = [*(layout.variable or ()), *(layout.unit or ())]
    corners = [grid[number][0] for number in pair]
    asked = first == 1 and match_names(given, corners) and not any(map(is_number, lower))
    if len(set(filled(own))) == len(lower) and not asked:
        return False
    merged = pd.Series([str(cell) if cell else None for cell in upper], dtype="string")
    return len(set(zip(merged.reindex(range(len(lower))).ffill(), lower, strict=True))) == len(
        lower
    )
