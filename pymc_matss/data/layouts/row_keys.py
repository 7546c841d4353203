"""Checking that the columns taken for dates, variables and units tell a table's rows apart."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_matss.data.date_labels import is_date
from pymc_matss.data.layouts.column_names import Layout, folded, quoted, suggested_part
from pymc_matss.data.layouts.value_columns import holds_text, whole_numbers
from pymc_matss.data.number_text import is_number
from pymc_matss.data.panel import warn

Keys = dict[str, list[Hashable]]

# In words, as the OECD and the BEA give them, and in Eurostat's codes.
_MEASURE = re.compile(
    r"%|^(per ?cent|(thousand|million|billion)s?\b|national currency)|\bindex($|\W+\d{4})|"
    r"^(us )?(ratio|number|dollars|euros|persons|tonnes|hours)$|"
    r"^(pc|pch|mio|ths|clv\d*|cp)_|_(hab|meur)$|^(pch|ths|mio|i\d\d)$"
)
_REMARKS = re.compile(r"flag|status|note|comment|remark|conf|source")


def key_names(keys: Keys) -> list[Hashable]:
    return [name for names in keys.values() for name in names]


def check_keys(table: pd.DataFrame, keys: Keys, layout: Layout) -> None:
    """Refuse a column that plays two parts, and units that are not the panel's kind."""
    names = pd.Index(
        [*key_names(keys), *layout.find("value", table.columns if layout.value else [])]
    )
    if names.has_duplicates:
        name = names[names.duplicated()][0]
        parts = [part for part in keys if name in keys[part]]
        raise ValueError(
            f"One column cannot be both {' and '.join([*parts, 'value'][:2])}, but {name!r} is. If "
            "no column names the units, leave unit= out; if the columns are units, pass "
            'series="unit".'
        )
    if len(keys["unit"]) != 1:
        return
    name = keys["unit"][0]
    units = table[name].dropna().unique().tolist()
    if layout.unit is None and units and (_are_measures(units) or _places_elsewhere(table, keys)):
        others = [
            x
            for x in table
            if (x not in key_names(keys) and holds_text(table[x])) or suggested_part(x) == "unit"
        ]
        raise ValueError(
            f"The column {name!r} was taken for the units, but seems to hold units of measure, "
            f"such as {units[0]!r}. Name the column of countries, regions or firms with unit=..."
            + (f", among {quoted(others)}" if others else "")
            + f". If there is none, pass unit=[]; to keep these, unit={name!r}."
        )
    once = keys["date"] and not table.duplicated(keys["date"]).any()
    if once and len(units) > max(2, len(table) // 4) and all(map(is_number, units)) and layout.unit:
        raise ValueError(
            f"unit={name!r} names a column of figures that change from date to date. Leave unit= "
            'out for a table of dates by variables, and pass series="unit" for dates by units.'
        )


def key_of_rows(table: pd.DataFrame, keys: Keys, labels: list[Hashable], parts: list[str]) -> Keys:
    """With the dates across, the column among `labels` that names the rows, and its part."""
    names = key_names(keys)
    if not parts or (names and not table.duplicated(names).any()):
        return {}
    unique = [x for x in labels if not table.duplicated([*names, x]).any()]
    # Names rather than codes, and those that say what they name.
    unique.sort(key=lambda x: (not holds_text(table[x]), suggested_part(x) not in parts))
    if not unique:
        return {}
    part = suggested_part(unique[0])
    if part in parts:
        return {part: unique[:1]}
    if part is not None:  # another column or the sheet has that part, which may be a mistake
        return {}
    if len(parts) > 1:
        warn(
            f"Took the rows, named in {unique[0]!r}, for units. If they are variables, pass "
            f"variable={unique[0]!r}; if they are units, unit={unique[0]!r} says so."
        )
    return {parts[-1]: unique[:1]}


def check_rows_differ(
    table: pd.DataFrame, keys: Keys, held: list[Hashable], layout: Layout, unnamed: list[str]
) -> None:
    """Name the columns that tell apart rows that would share a cell, or a series.

    `unnamed` are the parts, variable or unit, for which the table has no labels.
    """
    names = key_names(keys)
    others = [x for x in table if x not in names and not _REMARKS.search(folded(x))]
    groups = _groups(table, names)
    shared = groups.duplicated(keep=False) & (groups >= 0)
    if shared.any():
        counts = table.loc[shared, held].notna().groupby(groups).transform("sum")
        rows = counts.index[(counts > 1).any(axis=1)]
        # A column of whole numbers that was taken for a variable may number the units.
        figures = [] if unnamed and keys["date"] and len(held) > 1 else held
        several_dates = bool(keys["date"]) and table[keys["date"][0]].nunique() > 1
        telling = [
            name
            for name in others
            if name not in figures
            and _could_be_key(table[name])
            and not (several_dates and table[name].is_unique)
            and (table.loc[rows, name].groupby(groups).nunique() > 1).any()
        ]
        if telling:
            raise _told_apart(telling, keys, layout)
    series = _groups(table, keys["variable"] + keys["unit"])
    for name in others if unnamed else ():
        column = table[name]
        named = name not in held and column.notna().all() and holds_text(column)
        if named and not is_date(column.iloc[0]) and (column.groupby(series).nunique() > 1).any():
            warn(
                f"The column {name!r} changes within a series, and was left out. If it tells "
                f"series apart, pass it as {'= or '.join(unnamed)}=."
            )


def _are_measures(units: list[Hashable]) -> bool:
    """An "S&P index" is no measure, though a "Quantity index" beside "Millions" is."""
    found = [match for unit in units if (match := _MEASURE.search(folded(unit)))]
    plain = [x for x in found if not x[0].startswith("index") or x.start() == 0]
    return bool(plain) and 2 * len(found) > len(units)


def _places_elsewhere(table: pd.DataFrame, keys: Keys) -> bool:
    """Whether another column is named for places, and no variable has more than one unit."""
    places = [x for x in table if suggested_part(x) == "unit" and holds_text(table[x])]
    if not places or not keys["variable"]:
        return False
    units = table[keys["unit"][0]]
    one_each = (units.groupby(_groups(table, keys["variable"])).nunique() <= 1).all()
    return bool(one_each and (units.nunique() > 1 or set(places) & set(keys["variable"])))


def _groups(table: pd.DataFrame, names: list[Hashable]) -> pd.Series:
    """A number for each set of rows that agree in these columns; -1 where one is blank."""
    if not names:
        return pd.Series(np.zeros(len(table)), table.index)
    return table.groupby(names, observed=True, sort=False).ngroup().fillna(-1)


def _could_be_key(column: pd.Series) -> bool:
    return not all(map(is_number, column.dropna()[:1])) or whole_numbers(column) is not None


def _told_apart(telling: list[Hashable], keys: Keys, layout: Layout) -> ValueError:
    shared = quoted(key_names(keys))
    taken = ""
    if keys["unit"] and layout.unit is None:
        taken = f" The column {keys['unit'][0]!r} was taken for the units."
    variable = f", as in variable={[*keys['variable'], telling[0]]}" if keys["variable"] else ""
    if suggested_part(telling[0]) == "unit" and not layout.unit:
        variable = ""
    return ValueError(
        (f"Several rows have the same {shared}," if shared else "The dates run across the columns,")
        + f" and the rows differ in {quoted(telling)}.{taken} Pass a column that names countries, "
        "regions or firms as unit=..., one that tells variables apart as variable=..."
        f"{variable}, and one that is part of the date in date=[...]. Each takes a list."
    )
