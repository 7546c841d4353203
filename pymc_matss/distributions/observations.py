"""Lining up `observed=` with a model's dims and coords."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_matss._dates import as_dates, check_regular
from pymc_matss._types import PANEL_DIMS
from pymc_matss.distributions.tensors import known_value, whole_numbers
from pymc_matss.kalman.cells import find_cells
from pymc_matss.kalman.keywords import check_data


def _with_dims(observed: xr.DataArray, dims: tuple[str, ...] | None) -> xr.DataArray:
    if set(dims or ()) == set(observed.dims):
        observed = observed.transpose(*dims or ())
    else:
        if set(observed.dims) == set(PANEL_DIMS):
            observed = observed.transpose(*PANEL_DIMS)
        renamed = dict(zip(observed.dims, dims or observed.dims, strict=True))
        if any(old != new and new in observed.dims for old, new in renamed.items()):
            raise ValueError(f"observed must have dims {dims}, in any order; got {observed.dims}.")
        observed = observed.rename(renamed)
    return observed


def plain_labels(index: pd.Index, are_dates: bool) -> pd.Index:
    """The labels as a model holds them: text as the dates it spells, and levels as "US, Ohio".

    Text cannot be continued, and PyMC fails on tuples once it has sampled.
    """
    if len(index) and all(isinstance(label, tuple) for label in index):
        return pd.Index([", ".join(map(str, levels)) for levels in index])
    return as_dates(index) if are_dates else index


def with_plain_labels(
    array: xr.DataArray, time: Hashable, model: pm.Model | None = None
) -> xr.DataArray:
    """The array under `plain_labels`, except along dims that `model` has declared without them."""
    for dim in array.indexes.keys() & {*array.dims}:
        index, declared = array.indexes[dim], None if model is None else model.coords.get(dim)
        own = pd.Index(declared or ())
        if plain_labels(own, dim == time) is not own:
            continue
        if (labels := plain_labels(index, dim == time)) is not index:
            levels = index.names if isinstance(index, pd.MultiIndex) else []
            array = array.drop_vars([dim, *levels]).assign_coords({dim: labels.rename(dim)})
    return array


def _clash(panel: xr.DataArray, dim: str, model: pm.Model) -> str | None:
    """How the panel differs along `dim` from the model, order apart; None if it does not."""
    if dim not in model.dim_lengths:
        return None
    if model.coords[dim] is not None and dim in panel.indexes:
        wanted, found = pd.Index(model.coords[dim]), panel.indexes[dim]
        if wanted.equals(found):
            return None
        odd = wanted.symmetric_difference(found, sort=False)
        if len(odd):
            return f"{odd[0]!r} in only one of them"
        if not found.is_unique:
            return "repeated labels"
    (expected,) = whole_numbers(dim, [model.dim_lengths[dim]])
    return None if panel.sizes[dim] == expected else f"shape {panel.shape}"


def _check_dims(name: str, panel: xr.DataArray, dims: tuple[str, ...], model: pm.Model) -> None:
    """Refuse a panel that differs from what the model already has along one of its `dims`."""
    differences = {dim: _clash(panel, dim, model) for dim in dims}
    clashes = {dim: got for dim, got in differences.items() if got is not None}
    if not clashes:
        return
    dim, got = next(iter(clashes.items()))
    (length,) = whole_numbers(dim, [model.dim_lengths[dim]])
    named = model.named_vars_to_dims
    earlier = [rv.name for rv in model.observed_RVs if dim in named.get(rv.name, ())]
    source = f"as {earlier[0]!r} has" if earlier else "as in the model's coords"
    own = tuple(f"{name}_{x}" if x in clashes else x for x in dims)
    raise ValueError(
        f"observed must have the same {length} entries along {dim!r} {source}; got {got}. If they "
        f"are meant to differ, give this panel dims of its own: pass dims={own}."
    )


def _with_model_labels(panel: xr.DataArray, dims: tuple[str, ...], model: pm.Model) -> xr.DataArray:
    for dim in dims:
        if model.coords.get(dim) is not None:
            wanted = pd.Index(model.coords[dim])
            if dim in panel.indexes and not wanted.equals(panel.indexes[dim]):
                panel = panel.sel({dim: wanted})
            panel = panel.assign_coords({dim: wanted})
    return panel


def read_observed(
    name: str, observed: Any, dims: Any, model: pm.Model, lagged: bool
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
        aligned = _with_dims(observed, dims)
        aligned = with_plain_labels(aligned, aligned.dims[0], model)
        observed, coords, dims = aligned.to_numpy(), aligned.coords, tuple(map(str, aligned.dims))
    values = check_data("observed", observed, lagged)
    if np.isnan(values).all():
        raise ValueError("observed must have at least one observed cell; got only NaN.")

    labelled = xr.DataArray(values, coords, dims or PANEL_DIMS)
    _check_dims(name, labelled, dims or (), model)
    labelled = _with_model_labels(labelled, dims or (), model)
    check_regular(labelled.get_index(labelled.dims[0]), "The dates of observed")
    for dim in dims or ():
        if dim not in model.dim_lengths:
            model.add_coord(dim, labelled.get_index(dim))
    return labelled.to_numpy(), dims, labelled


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
