"""The layouts that a table can have, each reduced to a list of cells."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss.data.panel import first_few

Table: TypeAlias = pd.DataFrame | Mapping[Any, pd.DataFrame] | pd.Series | xr.Dataset | xr.DataArray
Columns = Mapping[str, Hashable | None]

# The names that a column is known by, best first, when the user names none.
_USUAL_NAMES = {
    "date": ("date", "time", "observation_date", "period", "quarter", "month", "year"),
    "variable": ("variable",),
    "unit": ("unit",),
    "value": ("value",),
}


def to_cells(data: Table, columns: Columns) -> pd.DataFrame:
    """One row for each cell: date, variable, unit (both categorical, in order) and value.

    `columns` gives the user's name, or None, for the column that plays each of those parts.
    """
    if isinstance(data, xr.Dataset):
        data = data[list(data)].reset_coords(drop=True).to_dataframe()
    elif isinstance(data, xr.DataArray | pd.Series):
        series = data if isinstance(data, pd.Series) else data.to_series()
        data = series.to_frame(columns["value"] or "value")
    if isinstance(data, Mapping):
        return _from_frames(data, columns)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a DataFrame or a dict of them, got {type(data).__name__}. For a file, "
            "use read_panel."
        )
    if data.columns.nlevels > 1:
        return _from_column_levels(data, columns)
    return _from_rows(data, columns)


def find_column(names: Iterable[Hashable], part: str, columns: Columns) -> Hashable | None:
    """The name among `names` that plays a part, whatever its letter case; None if there is none."""
    names = list(names)
    if columns[part] is not None and columns[part] in names:
        return columns[part]
    folded = {str(name).strip().casefold(): name for name in reversed(names)}
    wanted = _USUAL_NAMES[part] if columns[part] is None else [str(columns[part]).casefold()]
    return next((folded[name] for name in wanted if name in folded), None)


def missing_column(names: Iterable[Hashable], part: str, columns: Columns) -> ValueError:
    """The error for when none of these names plays a part."""
    return ValueError(
        f"Found no column named {columns[part] or part!r} among "
        f"{first_few(map(repr, names), 20)}. Say which column holds the {part} with {part}=..."
    )


def _require_column(names: Iterable[Hashable], part: str, columns: Columns) -> Hashable:
    found = find_column(names, part, columns)
    if found is None:
        raise missing_column(names, part, columns)
    return found


def _from_rows(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """A long table, or one with a row for each date and unit."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis(columns["date"] or "date")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    if frame.columns.has_duplicates:
        repeats = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"The table has more than one column named {first_few(repeats)}.")
    date, unit = (_require_column(frame.columns, part, columns) for part in ("date", "unit"))
    # "rownames" is the row counter that tables exported from R carry.
    table = frame.drop(columns=[date, unit]).drop(columns="rownames", errors="ignore")
    if _is_long(table, columns):
        variable, value = (_require_column(frame, part, columns) for part in ("variable", "value"))
        cells = frame[[date, variable, unit, value]].set_axis(list(_USUAL_NAMES), axis=1)
        return cells.reset_index(drop=True).assign(
            variable=_sorted_labels(frame[variable]), unit=_sorted_labels(frame[unit])
        )
    rows, places = _positions(table)
    return _cells(
        frame[date], table, _labels(table.columns)[places], _sorted_labels(frame[unit])[rows]
    )


def _is_long(table: pd.DataFrame, columns: Columns) -> bool:
    """Whether the columns beside date and unit are meant as variable and value."""
    named = columns["variable"] is not None or columns["value"] is not None
    if named or find_column(table, "variable", columns) is not None:
        return True
    # A variable may be called "value", but hardly if its one companion is text.
    has_text = any(dtype.kind == "O" for dtype in table.dtypes)
    return find_column(table, "value", columns) is not None and table.shape[1] == 2 and has_text


def _from_column_levels(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """A table indexed by date, with columns (variable, unit) or named levels in either order."""
    names = frame.columns.names
    if len(names) != 2:
        raise ValueError(f"The columns must have two levels, variable and unit, got {len(names)}.")
    variable, unit = (
        (find_column if columns[part] is None else _require_column)(names, part, columns)
        for part in ("variable", "unit")
    )
    swapped = (variable is not None and variable == names[1]) or (
        unit is not None and unit == names[0]
    )
    _, places = _positions(frame)
    variables, units = (
        _labels(frame.columns.get_level_values(level))[places]
        for level in ((1, 0) if swapped else (0, 1))
    )
    return _cells(frame.index, frame, variables, units)


def _from_frames(frames: Mapping[Any, pd.DataFrame], columns: Columns) -> pd.DataFrame:
    """A table of dates by units for each variable."""
    if not frames:
        raise ValueError("data is an empty dict; expected a DataFrame for each variable.")
    pieces = []
    for name, frame in frames.items():
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"data[{name!r}] must be a DataFrame of dates by units, got {type(frame).__name__}."
            )
        date = find_column(frame.columns, "date", columns)
        table = frame if date is None else frame.set_index(date)
        if table.empty:
            raise ValueError(f"The table of {name} has no dates or no units.")
        _, places = _positions(table)
        pieces.append(_cells(table.index.astype(object), table, name, table.columns[places]))
    cells = pd.concat(pieces, ignore_index=True)
    return cells.assign(variable=_labels(cells["variable"]), unit=_labels(cells["unit"]))


def _positions(table: pd.DataFrame) -> np.ndarray:
    """The row and the column of each cell, row by row."""
    return np.indices(table.shape).reshape(2, -1)


def _cells(dates: Any, table: pd.DataFrame, variables: Any, units: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": pd.Index(dates).repeat(table.shape[1]),
            "variable": variables,
            "unit": units,
            "value": table.to_numpy().ravel(),
        }
    )


def _labels(labels: pd.Series | pd.Index) -> pd.Categorical:
    """Labels in order of appearance, as whole numbers or text, which netCDF can store."""
    codes, names = pd.factorize(labels)
    names = pd.Index(names.tolist(), tupleize_cols=False)
    if names.dtype.kind not in "iuf":
        names = names.map(str)
    merged, names = pd.factorize(names)  # 1 and "1" are one label
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], names)


def _sorted_labels(labels: pd.Series) -> pd.Categorical:
    """Labels in an order that the order of the rows cannot change."""
    found = _labels(labels)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        order = _labels(labels.sort_values()).categories
    else:
        order = found.categories.sort_values()
    return found.reorder_categories(order)
