"""An observed MatrixStateSpace as it stands in a model: its keywords, data and missing cells."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._types import PANEL_DIMS
from pymc_matss.distributions.observations import check_imputed
from pymc_matss.distributions.state_space import MatrixStateSpaceRV
from pymc_matss.distributions.tensors import INTERPRETED, evaluate
from pymc_matss.kalman.cells import with_cells
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import remove_lags


class NamedFunction:
    """Tensors as a function of a mapping that holds a value for each of `inputs`, by name.

    Only the inputs that the outputs use, `names`, need be there. Any other random variable would be
    drawn afresh at each call, so a model's tensors go through `draw_function` or `point_function`.
    """

    def __init__(self, outputs: Mapping[str, Any], inputs: Sequence[Any]) -> None:
        reached = set(ancestors(list(outputs.values()), blockers=inputs))
        stand_ins = {x: x.type(name=x.name) for x in inputs if x in reached}
        self.names, self._keys = [x.name for x in stand_ins], list(outputs)
        self._dtypes = [x.dtype for x in stand_ins]
        self._function: Callable[..., Any] = pytensor.function(
            list(stand_ins.values()),
            clone_replace(list(outputs.values()), stand_ins),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )

    def __call__(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        arguments = map(np.asarray, (values[name] for name in self.names), self._dtypes)
        return dict(zip(self._keys, self._function(*arguments), strict=True))


def given_observations(
    model: pm.Model, tensors: Mapping[str, TensorVariable]
) -> dict[str, TensorVariable]:
    """The tensors with each observed variable replaced by its data. The free variables stay."""
    outputs, variables = list(tensors.values()), model.basic_RVs
    reached = set(ancestors(outputs, blockers=variables))
    data = {
        rv: rv.type.filter_variable(model.rvs_to_values[rv], allow_convert=True)
        for rv in model.observed_RVs
        if rv in reached
    }
    if not data:
        return dict(tensors)
    copies = clone_get_equiv(variables, outputs, copy_inputs=False, copy_orphans=False, memo=data)
    return {name: copies[tensor] for name, tensor in tensors.items()}


def draw_function(model: pm.Model, outputs: Mapping[str, TensorVariable]) -> NamedFunction:
    """Tensors of a model as a function of a posterior draw of its free variables."""
    return NamedFunction(given_observations(model, outputs), model.free_RVs)


def in_value_variables(model: pm.Model, tensors: Mapping[Any, Any]) -> dict[Any, Any]:
    return dict(zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True))


def point_function(model: pm.Model, outputs: Mapping[str, TensorVariable]) -> NamedFunction:
    """Tensors of a model as a function of a sampler's point, whose values are transformed."""
    return NamedFunction(in_value_variables(model, outputs), model.value_vars)


class Block:
    """The observed variable `rv` of `model`.

    In its `keywords`, the model's other observed variables are their data.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        index, cells = rv.owner.inputs[3:5]
        self.model, self.rv, self.name, self.start = model, rv, rv.name, rv.owner.op.start
        self.sizes, self.state_names = dict(rv.owner.op.sizes), rv.owner.op.states
        self.keywords = given_observations(model, rv.owner.op.keyword_inputs(rv.owner.inputs))
        self._data, index = model.rvs_to_values[rv], np.asarray(evaluate(index))
        check_imputed(self.refreshed().Y, index)
        self.cells = np.unravel_index(index, self.Y.shape)
        self.missing = cells if len(self.cells[0]) else None
        self.dims = tuple(model.named_vars_to_dims.get(rv.name) or PANEL_DIMS)

    def refreshed(self) -> Self:
        """This block with the data as they are now, for a step can outlive a `pm.set_data`."""
        self.Y = np.asarray(extract_obs_data(self._data), dtype=float)
        return self

    @property
    def tensors(self) -> dict[str, TensorVariable]:
        """The keywords, and the imputed cells as `cells` if there are any."""
        return self.keywords | ({} if self.missing is None else {"cells": self.missing})

    @property
    def panel(self) -> xr.DataArray:
        """The data with their labels, and with the coordinates that `prepare` added."""
        labels_of_data = getattr(self._data.tag, "labels", xr.Dataset())
        panel = xr.DataArray(self.Y, dims=self.dims, name=self.name).assign_coords(
            labels_of_data.coords
        )
        coords = self.model.coords if self.name in self.model.named_vars_to_dims else {}
        for dim, length in panel.sizes.items():
            labels = range(length) if coords.get(dim) is None else coords[dim]
            panel = panel.assign_coords({dim: pd.Index(labels)})
        return panel

    def __getstate__(self) -> dict[str, Any]:
        # A step takes its block to a worker, which needs no graph but the data's.
        return {
            k: x for k, x in vars(self).items() if k not in ("model", "rv", "keywords", "missing")
        }

    def filled(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """From values of `tensors`: the data filled in, less their lags."""
        Y = with_cells(self.Y, self.cells, values.get("cells", np.empty(0)))
        return remove_lags(Y, values, self.sizes | {"t": len(Y)}, np.concatenate)

    def bind(self, values: Mapping[str, np.ndarray]) -> tuple[Matrices, np.ndarray]:
        """From values of `tensors`: the matrices, and the `filled` data."""
        given = {name: value for name, value in values.items() if name != "cells"}
        return Matrices(given, self.start, self.Y.shape), self.filled(values)


def blocks_of(model: pm.Model) -> list[Block]:
    observed = dict.fromkeys(model.observed_RVs)  # PyMC 5 repeats them after predictive sampling
    return [Block(model, rv) for rv in observed if isinstance(rv.owner.op, MatrixStateSpaceRV)]
