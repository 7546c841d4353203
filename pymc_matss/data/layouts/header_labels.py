"""What the header says of each column of values: its variable, its unit or its date."""

import re
from collections.abc import Hashable

import pandas as pd

from pymc_matss.data.date_labels import is_likely_date
from pymc_matss.data.layouts.column_names import Layout, quoted, suggested_part
from pymc_matss.data.layouts.date_columns import join_date, part_of_date, part_of_year
from pymc_matss.data.layouts.labels import as_text, joined
from pymc_matss.data.panel import warn


def split_names(names: pd.Index, pattern: re.Pattern[str]) -> dict[str, pd.Series]:
    """The parts of series' names, such as CA and UR of CAUR."""
    matches = {name: pattern.fullmatch(as_text(name)) for name in names.dropna().unique()}
    if odd := [
        name for name, match in matches.items() if not (match and all(match.groupdict().values()))
    ]:
        raise ValueError(
            f"series={pattern.pattern!r} does not match {quoted(odd)}. Correct the pattern, or "
            "choose the columns to read with columns=[...]."
        )
    return {
        part: pd.Series(names.map({name: x[part] for name, x in matches.items() if x}))
        for part in pattern.groupindex
    }


def dated_names(names: pd.Index, layout: Layout) -> list[Hashable]:
    """The columns whose names are dates, or hold one."""
    pattern = layout.series
    if pattern is not None and "date" in pattern.groupindex:
        return [name for name in names if pattern.fullmatch(as_text(name))]
    return [x for x in names if any(map(is_likely_date, x if isinstance(x, tuple) else [x]))]


def level_labels(
    header: pd.DataFrame, levels: list[Hashable], layout: Layout, open_parts: list[str]
) -> dict[str, pd.Series]:
    """The labels in a header of several rows, given here as a column for each.

    `open_parts` are those that the table's rows do not name, in the order that levels take them.
    """
    places = {
        part: [levels.index(name) for name in layout.find(part, levels)] for part in open_parts
    }

    def free() -> list[int]:
        return [x for x in header if not any(x in taken for taken in places.values())]

    if "date" in places:
        dated = [x for x in free() if header[x].map(is_likely_date).all()]
        within = [
            x
            for x in free()
            if part_of_date(levels[x]) or header[x].map(part_of_year).notna().all()
        ]
        places["date"] = list(dict.fromkeys([*places["date"], *dated[:1], *within]))
    for place in free():
        part = suggested_part(levels[place]) or ""
        if places.get(part) == []:
            places[part] = [place]
    unsettled = [part for part, taken in places.items() if not taken]
    if len(free()) > len(unsettled):  # a level that never changes is only a title
        header = header.drop(columns=[x for x in free() if header[x].nunique() == 1])
    guessed = free()
    if len(guessed) > len(unsettled):
        raise ValueError(
            f"The columns have the levels {quoted(levels)}, which is more than variable and unit. "
            "Name the levels, and share them out with variable=[...] and unit=[...]."
        )
    places |= {part: [place] for part, place in zip(unsettled, guessed, strict=False)}
    if len(guessed) == 2 and levels[guessed[0]] is not None:
        warn(
            f"Took {levels[guessed[0]]!r} for the variables and {levels[guessed[1]]!r} for the "
            "units. Confirm or swap them with variable= or unit=."
        )
    labels = {}
    for part, taken in places.items():
        if part == "date" and taken:
            names = [f"level {x}" if levels[x] is None else levels[x] for x in taken]
            labels[part] = join_date(header[taken].set_axis(names, axis=1))
        elif taken:
            labels[part] = header[taken[0]] if len(taken) == 1 else joined(header[taken])
    return labels
