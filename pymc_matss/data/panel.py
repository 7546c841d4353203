"""What a panel is, and how messages name its parts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import check_regular, format_date
from pymc_matss._types import PANEL_DIMS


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
            raise ValueError(f"{name} repeats the {dim} {first_few(labels[labels.duplicated()])}.")
    periods = np.full(panel.sizes["variable"], panel.coords.get("period", 1))
    if periods.dtype.kind not in "iu" or (periods < 1).any():
        raise ValueError(f"The periods of {name} must be positive whole numbers, got {periods}.")
    return panel.astype(np.float64, copy=False).assign_coords(period=("variable", periods))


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
