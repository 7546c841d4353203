"""What a panel is, and how messages name its parts."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import WEEK, check_regular, format_date
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.periods import months_of


def as_panel(panel: xr.DataArray, name: str) -> xr.DataArray:
    """A checked panel in float64, with its dims in order and a `period` for each variable."""
    if not isinstance(panel, xr.DataArray):
        raise TypeError(
            f"{name} must be an xarray.DataArray, got {type(panel).__name__}. "
            "to_panel makes one from a table."
        )
    panel = with_panel_dims(panel, name)
    if panel.ndim != len(PANEL_DIMS) or panel.size == 0:
        raise ValueError(
            f"{name} must have dims {PANEL_DIMS}, none empty, got {dict(panel.sizes)}."
        )
    if panel.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, got {panel.dtype}.")
    check_regular(panel.get_index("time"), f"The time index of {name}")
    for dim in PANEL_DIMS[1:]:
        labels = panel.get_index(dim)
        if labels.has_duplicates:
            raise ValueError(
                f"{name} repeats the {dim} {first_few(labels[labels.duplicated()])}. Give each "
                f"{dim} a label of its own."
            )
    periods = np.full(panel.sizes["variable"], panel.coords.get("period", 1))
    if periods.dtype.kind not in "iu" or (periods < 1).any():
        raise ValueError(f"The periods of {name} must be positive whole numbers, got {periods}.")
    if "months" in panel.coords:
        _check_calendar(panel, name)
        panel = panel.assign_coords(months=("variable", months_of(panel)))
    return panel.astype(np.float64, copy=False).assign_coords(period=("variable", periods))


def _check_calendar(panel: xr.DataArray, name: str) -> None:
    months, dates = months_of(panel), panel.get_index("time")
    if months.dtype.kind not in "iu" or not np.isin(months, (0, 1, 2, 3, 4, 6, 12)).all():
        raise ValueError(f"The coordinate `months` of {name} must be 0 or divide 12, got {months}.")
    if months.any() and not (
        isinstance(dates, pd.DatetimeIndex) and (dates.tz_localize(None).diff()[1:] == WEEK).all()
    ):
        raise ValueError(
            f"The coordinate `months` is for a weekly panel, but the dates of {name} are not a "
            'week apart. Drop it with .drop_vars("months"), and correct `period`.'
        )


def label_places(wanted: pd.Index, found: pd.Index) -> np.ndarray:
    """Where each wanted label is among those found, or -1. A file's "6" is a table's 6."""
    places = found.get_indexer(wanted)
    texts = found.map(str)
    if (places < 0).any() and texts.is_unique:
        places = np.where(places < 0, texts.get_indexer(wanted.map(str)), places)
    return places


def warn(message: str) -> None:
    """Warn at the line that called the package, however deep the doubt arose."""
    callers = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(0))
    outside = (depth for depth, name in enumerate(callers, 1) if not name.startswith("pymc_matss."))
    warnings.warn(message, stacklevel=next(outside, 2))


def refuse_tables(name: str, panel: Any) -> None:
    """For an argument that may be a plain array, which a table would pass for."""
    if isinstance(panel, pd.DataFrame | pd.Series | Mapping):
        raise TypeError(
            f"{name} must be an xarray.DataArray or an array, got {type(panel).__name__}. "
            "to_panel makes one from a table."
        )


def with_panel_dims(array: xr.DataArray, name: str) -> xr.DataArray:
    """The array with a panel's dims last, putting back any that `.sel` reduced to a label."""
    if any(
        dim not in array.dims and (dim not in array.coords or array[dim].ndim) for dim in PANEL_DIMS
    ):
        raise ValueError(f"{name} must have the dims {PANEL_DIMS}, got {array.dims}.")
    return array.expand_dims([dim for dim in PANEL_DIMS if dim not in array.dims]).transpose(
        ..., *PANEL_DIMS
    )


def first_few(items: Iterable[Any], shown: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def name_series(panel: xr.DataArray, chosen: np.ndarray) -> str:
    """The first few series that a (variable, unit) mask picks."""
    variables, units = panel.get_index("variable"), panel.get_index("unit")
    return first_few(f"{variables[i]} in {units[j]}" for i, j in np.argwhere(chosen))


def name_cells(cells: pd.DataFrame) -> str:
    """The first few rows of a table with columns date, variable and unit."""
    labels = cells[["date", "variable", "unit"]].drop_duplicates().itertuples(index=False)
    return first_few(f"({format_date(date)}, {name}, {unit})" for date, name, unit in labels)
