"""Tidying a frame, so that every label is in a column and every row holds data."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pymc_matss.data.date_labels import is_date, is_likely_date
from pymc_matss.data.layouts.column_names import Layout, folded, match_names, usual_names
from pymc_matss.data.panel import first_few

UNNAMED = "Unnamed: "
"""How the name of a column that has none starts, here as in pandas."""

_CODE_ROWS = {"transform", "transformation", "tcode", "tcodes"}


class Frame(NamedTuple):
    """A table whose columns are named by tuples if it has `levels`, that is, several headers."""

    table: pd.DataFrame
    levels: list[Hashable]
    codes: pd.Series | None  # FRED-MD's transformation of each column


def as_dataframe(data: Any, layout: Layout, name: str) -> pd.DataFrame:
    if isinstance(data, xr.Dataset):
        return data[list(data)].reset_coords(drop=True).to_dataframe()
    if isinstance(data, xr.DataArray | pd.Series):
        series = data if isinstance(data, pd.Series) else data.to_series()
        lone = series.index.nlevels == 1 and series.name is not None
        return series.to_frame(*layout.value or [series.name if lone else "value"])
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy frame of polars
        data = data.collect()
    if hasattr(type(data), "to_pandas"):
        return as_dataframe(data.to_pandas(), layout, name)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{name} must be a DataFrame, of pandas or polars, or a dict of them, got "
            f"{type(data).__name__}. For a file, use read_panel."
        )
    return data


def tidy(table: pd.DataFrame, layout: Layout) -> Frame:
    levels = list(table.columns.names) if table.columns.nlevels > 1 else []
    if levels:
        table = table.set_axis(_flat_names(table.columns), axis=1)
        # Without index_col=, pandas takes the names of the levels and of the dates for a column.
        if len(table) and usual_names("date", table.iloc[0, :1]) and table.iloc[0].count() == 1:
            levels = list(table.columns[0]) if isinstance(table.columns[0], tuple) else levels
            names = pd.Index([table.iloc[0, 0], *table.columns[1:]], tupleize_cols=False)
            table = table[1:].set_axis(names, axis=1)
    if table.columns.empty:
        raise ValueError("The table has no columns, and so no values.")
    if table.columns.has_duplicates:
        repeats = table.columns[table.columns.duplicated()]
        raise ValueError(
            f"The table has more than one column named {first_few(repeats)}. Rename or drop the "
            "repeats."
        )
    table = _split_keys(_with_index_as_columns(table, layout))
    if table.empty:
        return Frame(table, levels, None)
    top = [{folded(cell).rstrip(":") for cell in row} for row in table[:3].itertuples(index=False)]
    coded = [row for row, words in enumerate(top) if words & _CODE_ROWS][:1]
    codes = None
    if coded and _are_codes(table.iloc[coded[0]]):  # FRED-QD has a row "factors" as well
        codes = table.iloc[coded[0]]
        table = table.drop([*coded, *(row for row, words in enumerate(top) if "factors" in words)])
    return Frame(_without_notes(table).reset_index(drop=True), levels, codes)


def fill_merged(table: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    """The table with each label that stands once for several rows repeated down them."""
    merged = [key for key in keys if _is_merged(table[key])]
    if not merged:
        return table
    filled = table.copy()
    for key in merged:
        above = table.index.to_series().where(table[key].notna()).ffill().astype(int)
        filled[key] = table[key].array.take(above.to_numpy())
    return table if filled.duplicated(keys).any() else filled


def _are_codes(row: pd.Series) -> bool:
    """A row of data, of a variable called "transformation" say, would have a date."""
    return not any(map(is_date, row))


def _is_merged(column: pd.Series) -> bool:
    """Whether labels are followed by blanks as a rule, and never by themselves."""
    blank = column.isna()
    if not blank.any() or blank.iloc[0]:
        return False
    labels = column[~blank].to_numpy()
    before_blank = (~blank & blank.shift(-1, fill_value=False)).sum()
    return bool((labels[1:] != labels[:-1]).all() and 2 * before_blank >= len(labels))


def is_blank(name: Hashable) -> bool:
    return bool(pd.isna(name)) or name == "" or str(name).startswith(UNNAMED)


def _flat_names(columns: pd.MultiIndex) -> pd.Index:
    """A tuple for each series, with merged cells filled, and a plain name for other columns."""
    names: list[Hashable] = []
    for place, name in enumerate(columns):
        last = names[-1] if names else None
        if isinstance(last, tuple) and not is_blank(name[-1]):
            name = tuple(old if is_blank(new) else new for old, new in zip(last, name, strict=True))
        filled = [cell for cell in name if not is_blank(cell)]
        if len(filled) < len(name) and len(filled) < 2:
            name = filled[0] if filled else f"{UNNAMED}{place}"
        names.append(name)
    return pd.Index(names, tupleize_cols=False)


def _with_index_as_columns(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Levels of the index become the first columns, unless they only number the rows."""
    dated = bool(layout.find("date", table.columns))
    columns = {}
    for place, name in enumerate(table.index.names):
        level = table.index.get_level_values(place)
        if name is None and isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
            name = layout.date[0] if layout.date and len(layout.date) == 1 else "date"
        elif name is None:
            if level.dtype.kind in "iuf" and (dated or not all(map(is_likely_date, level[:3]))):
                continue
            name = f"{UNNAMED}index {place}"
        if name not in table:
            columns[name] = pd.Series(level, dtype=level.dtype)
    table = table.reset_index(drop=True)
    names = pd.Index([*columns, *table.columns], dtype=object, tupleize_cols=False)
    return pd.concat([*columns.values(), table], axis=1).set_axis(names, axis=1)


def _split_keys(table: pd.DataFrame) -> pd.DataFrame:
    r"""Eurostat joins its keys in the first column, under a name such as "unit,geo\time"."""
    name = table.columns[0]
    match = re.fullmatch(r"(.+)\\(\w+)\s*", name) if isinstance(name, str) else None
    if match is None or table.empty:
        return table
    names, keys = match[1].split(","), table[name].astype(object).str.split(",", expand=True)
    if keys.shape[1] != len(names) or match_names(names, table.columns):
        return table
    table = pd.concat([keys.set_axis(names, axis=1), table.drop(columns=name)], axis=1)
    # With the dates among the keys, the name after the backslash is that of the columns.
    return table.rename_axis(columns=None if usual_names("date", [match[2]]) else match[2])


def _without_notes(table: pd.DataFrame) -> pd.DataFrame:
    """Without empty rows, and the footnotes that pandas reads as rows of one cell."""
    filled = table.notna().sum(axis=1)
    lone = table.iloc[:, 0][filled == 1]
    notes = [
        row
        for row, cell in lone.items()
        if isinstance(cell, str) and len(cell.split()) > 3 and not is_date(cell)
    ]
    return table[filled > 0].drop(notes)
