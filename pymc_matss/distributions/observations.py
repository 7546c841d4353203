"""Lining up `observed=` with a model's dims and coords."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pymc_matss._dates import check_regular
from pymc_matss._types import PANEL_DIMS
from pymc_matss.distributions.tensors import known_value, whole_numbers
from pymc_matss.kalman.cells import find_cells
from pymc_matss.kalman.keywords import check_data


def _align(observed: xr.DataArray, dims: tuple[str, ...] | None, model: Any) -> xr.DataArray:
    if set(dims or ()) == set(observed.dims):
        observed = observed.transpose(*dims or ())
    else:
        if set(observed.dims) == set(PANEL_DIMS):
            observed = observed.transpose(*PANEL_DIMS)
        renamed = dict(zip(observed.dims, dims or observed.dims, strict=True))
        if any(old != new and new in observed.dims for old, new in renamed.items()):
            raise ValueError(f"observed must have dims {dims}, in any order; got {observed.dims}.")
        observed = observed.rename(renamed)
    for dim in observed.dims:
        if model.coords.get(dim) is None or dim not in observed.indexes:
            continue
        wanted, found = pd.Index(model.coords[dim]), observed.indexes[dim]
        if wanted.equals(found):
            continue
        if len(odd := wanted.symmetric_difference(found, sort=False)) or not found.is_unique:
            got = f"{odd[0]!r} in only one of them" if len(odd) else "repeated labels"
            raise ValueError(f"observed must have the model's coords along {dim!r}; got {got}.")
        observed = observed.sel({dim: wanted})
    return observed


def read_observed(
    observed: Any, dims: Any, model: Any, lagged: bool
) -> tuple[np.ndarray, tuple[str, ...] | None, xr.DataArray]:
    """The checked values, the variable's dims, and the values with labels on every axis.

    Dims that the model lacks are added to it.
    """
    if dims is not None:
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        if len(dims) != 3:
            raise ValueError(f"dims must name the dates, variables and units; got {dims}.")
    coords: Any = {}
    if isinstance(observed, pt.Variable):
        if (observed := known_value(observed)) is None:
            raise TypeError("observed must be data; got a tensor that is random or has no value.")
    elif isinstance(observed, xr.DataArray) and observed.ndim == 3:
        aligned = _align(observed, dims, model)
        observed, coords, dims = aligned.to_numpy(), aligned.coords, tuple(map(str, aligned.dims))
    values = check_data("observed", observed, lagged)
    if np.isnan(values).all():
        raise ValueError("observed must have at least one observed cell; got only NaN.")

    labelled = xr.DataArray(values, coords, dims or PANEL_DIMS)
    for dim, length in zip(dims or (), values.shape, strict=False):
        if dim in model.dim_lengths:
            (expected,) = whole_numbers(dim, [model.dim_lengths[dim]])
            if expected != length:
                raise ValueError(
                    f"observed must have {expected} entries along {dim!r}, as in the model's "
                    f"coords; got shape {values.shape} for dims {dims}."
                )
            if model.coords[dim] is not None:
                labelled = labelled.assign_coords({dim: pd.Index(model.coords[dim])})
    check_regular(labelled.get_index(labelled.dims[0]), "The dates of observed")
    for dim in dims or ():
        if dim not in model.dim_lengths:
            model.add_coord(dim, labelled.get_index(dim))
    return values, dims, labelled


def cell_index(Y: np.ndarray) -> np.ndarray:
    """The flat indices of the cells to impute."""
    return np.ravel_multi_index(find_cells(Y), Y.shape)


def check_imputed(Y: np.ndarray, index: np.ndarray) -> None:
    """Refuse new data, as from `pm.observe`, whose cells to impute are not those in `index`."""
    if len(odd := np.setxor1d(cell_index(Y), index)):
        raise ValueError(
            "The data's rows must be missing in part just where they were when the model was "
            f"built; got other gaps, at {len(odd)} cells. Build it again with the new data as "
            "`observed=` of MatrixStateSpace."
        )
