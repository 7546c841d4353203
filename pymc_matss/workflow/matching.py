"""Whether a fit is that of a model, and lining its draws up with the model's variables."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_matss.distributions.block import Block
from pymc_matss.distributions.tensors import evaluate, known_value
from pymc_matss.workflow.groups import SAMPLE_DIMS

_SETTINGS = "factor_model_settings"
_OTHER_MODEL = "model must be the one that idata was fitted with"


def settings_of(model: pm.Model) -> dict[str, str]:
    """An attribute for a posterior: the ready-made model's numbers that its draws do not show."""
    if not hasattr(model, "factor_model"):
        return {}
    tensors = model.factor_model.tensors
    values = {name: known_value(tensors[name]) for name in ("nu", "kappa", "transition")}
    values["aggregation"] = _without_unused_dates(model.factor_model.problem.weights)
    return {_SETTINGS: json.dumps({k: x.tolist() for k, x in values.items() if x is not None})}


def _without_unused_dates(weights: np.ndarray) -> np.ndarray:
    return weights[..., : np.nonzero(weights)[-1].max(initial=0) + 1]


def check_same_model(groups: Mapping[str, xr.Dataset], block: Block) -> None:
    """Refuse a model whose data, settings or shapes are not those of the fit."""
    _check_data(groups, block)
    posterior = groups.get("posterior", xr.Dataset())
    _check_settings(posterior.attrs, block.model)
    for rv in block.model.free_RVs:
        if rv.name in posterior:
            _check_shape(_in_model_order(posterior[rv.name], block.model), rv, block.model)


def aligned_draws(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """The free variables' draws, with their dims and labels in the model's order."""
    if not all(posterior.sizes.get(dim) for dim in SAMPLE_DIMS):
        sizes = {dim: posterior.sizes[dim] for dim in SAMPLE_DIMS if dim in posterior.dims}
        raise ValueError(
            f"idata.posterior must have the dims {SAMPLE_DIMS}, neither empty; got {sizes}. "
            "Select with a list, as in .sel(chain=[0]), to keep a dim."
        )
    names = [rv.name for rv in model.free_RVs if rv.name in posterior]
    draws = posterior.assign({name: _in_model_order(posterior[name], model) for name in names})
    for dim, found in posterior.indexes.items():
        if model.coords.get(dim) is not None and found.is_unique:
            places = found.get_indexer(pd.Index(model.coords[dim]))
            if (places >= 0).all() and (np.diff(places) < 0).any():
                draws = draws.isel({dim: places})
    return draws


def _in_model_order(draws: xr.DataArray, model: pm.Model) -> xr.DataArray:
    own = model.named_vars_to_dims.get(draws.name) or ()
    named = len(set(own)) == len(own) and set(own) <= set(draws.dims)
    return draws.transpose(*SAMPLE_DIMS, *own if named else (), ..., missing_dims="ignore")


def _check_data(groups: Mapping[str, xr.Dataset], block: Block) -> None:
    model = block.model
    current = {rv.name: known_value(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    current |= {x.name: evaluate(x) for x in model.data_vars}
    for group in ("observed_data", "constant_data"):
        for name, stored in groups.get(group, {}).items():
            now = current.get(str(name))
            if now is not None and not np.array_equal(
                np.squeeze(stored.values), np.squeeze(now), equal_nan=True
            ):
                raise ValueError(
                    f"model must hold the data that idata was fitted to; got other values of "
                    f"{name!r}. Set them back, or use `nowcast` to apply a fit to a new panel."
                )


def _check_settings(attrs: Mapping[Any, Any], model: pm.Model) -> None:
    if _SETTINGS not in attrs:
        return
    then, now = (json.loads(x.get(_SETTINGS, "{}")) for x in (attrs, settings_of(model)))
    if "aggregation" in then:  # a saved fit's weights may end in zeros
        then["aggregation"] = _without_unused_dates(np.array(then["aggregation"])).tolist()
    if changed := [name for name in then if then[name] != now.get(name, then[name])]:
        name = changed[0]
        raise ValueError(
            f"{_OTHER_MODEL}, whose {name} is {then[name]}; got {now[name]}. Build the model "
            "again with the fit's arguments."
        )


def _check_shape(draws: xr.DataArray, rv: TensorVariable, model: pm.Model) -> None:
    found = tuple(size for dim, size in draws.sizes.items() if dim not in SAMPLE_DIMS)
    expected = list(rv.type.shape)
    for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name) or ()):
        if expected[axis] is None and model.coords.get(dim) is not None:
            expected[axis] = len(model.coords[dim])
    if len(found) != len(expected) or any(
        size not in (None, other) for size, other in zip(expected, found, strict=True)
    ):
        raise ValueError(
            f"{_OTHER_MODEL}, whose {rv.name} has shape {found}; got shape {tuple(expected)}. "
            "Build the model again with the fit's sizes."
        )
