"""A model's variables and matrices at the dates after its sample."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_matss._dates import format_date, future_dates
from pymc_matss._types import Array
from pymc_matss.distributions.block import given_observations
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.tensors import evaluate, shape_of
from pymc_matss.kalman.keywords import CONSTANT, as_real_array, check_values, varies
from pymc_matss.models.aggregation import calendar_weights
from pymc_matss.workflow.posterior import Draw, Posterior
from pymc_matss.workflow.predict.extended_graph import ExtendedFunction, Values
from pymc_matss.workflow.predict.persistent_paths import (
    axis_of_dates,
    continue_path,
    path_parameters,
)


class Future:
    """The `steps` dates after a fit's sample, with what the user says of them in `future`."""

    def __init__(self, posterior: Posterior, steps: int, future: Mapping[str, Any] | None) -> None:
        future = {} if future is None else future
        if not isinstance(future, Mapping):
            raise TypeError(
                f"future must be a dict of values by name; got a {type(future).__name__}."
            )
        future = future if steps else {}
        self.posterior, model, block = posterior, posterior.model, posterior.block
        sample = posterior.panel.get_index(block.dims[0])
        self.timeline: pd.Index = sample.append(future_dates(sample, steps)) if steps else sample
        self.dates, self.total = len(sample), len(self.timeline)
        self._inputs = [*model.data_vars, *model.free_RVs]
        self._data = {x.name: np.asarray(evaluate(x)) for x in model.data_vars}
        values = self._data | posterior.values()
        keywords = posterior.keywords(values)
        self._axes = self._find_dated(values, keywords)

        direct = [name for name in future if name in block.keywords and name not in self._axes]
        sliding = {k: x for k, x in block.keywords.items() if varies(k, x) and k not in direct}
        needed = self._dated_inputs(list(sliding.values()), future)
        allowed = [*(x.name for x in needed), *(k for k in block.keywords if k not in CONSTANT)]
        if unknown := [name for name in future if name not in allowed]:
            raise ValueError(
                f"future must name what can vary over time here: {', '.join(allowed)}; got "
                f"{unknown[0]!r}."
            )
        self.direct = {k: self._read_keyword(k, future[k], keywords[k]) for k in direct}
        self._supplied = {
            x.name: self._read_input(x.name, future[x.name], values[x.name])
            for x in needed
            if x.name in future
        }
        rest = [x for x in needed if x.name not in future]
        self.latent = [x for x in rest if self._can_continue(x)]
        """The dated random variables that are continued from their own prior, parents first."""
        absent = [x.name for x in rest if x not in self.latent]
        if steps and absent:
            raise ValueError(
                f"future must give {absent[0]!r} at the {steps} dates after the sample, as in "
                f"future={{{absent[0]!r}: values}}; got no values for it. Covariates are never "
                "extrapolated automatically."
            )
        # Weights that follow the calendar are dated inputs too, whose coming values are known.
        calendars = calendar_weights(list(sliding.values()), self.total)
        self._inputs += calendars
        self._data |= {x.name: weights for x, weights in calendars.items()}
        self._axes |= {x.name: 0 for x in calendars}
        self._priors = {x.name: self._prior_of(x) for x in self.latent}
        self.sliding = ExtendedFunction(sliding, self._inputs, self._axes, self.dates)
        """The keywords that follow from dated variables."""
        self.trial = self.values(Draw((0, 0), posterior.values(), np.random.default_rng(0)))
        """The first draw's values, continued, on which the model's form can be checked."""
        for name, value in self.sliding(self.trial, self.total).items() if future else ():
            check_values(name, value, orthogonal="U_Y" not in block.keywords)

    def _find_dated(self, values: Values, keywords: Values) -> dict[str, int]:
        """Each dated variable's axis of dates: by its dims, or else by its length."""
        block, axes = self.posterior.block, {}
        sizes = block.bind(keywords)[0].sizes
        ambiguous = self.dates in (size for axis, size in sizes.items() if axis != "t")
        for name, value in values.items():
            dims = tuple(block.model.named_vars_to_dims.get(name) or ())
            if block.dims[0] in dims:
                axes[name] = dims.index(block.dims[0])
            elif (axis := axis_of_dates(block.model[name])) is not None:
                if value.shape[axis] == self.dates and not {*dims[axis : axis + 1]} & {*block.dims}:
                    axes[name] = axis
            elif value.shape[:1] == (self.dates,) and not set(dims[:1]) & set(block.dims):
                owner = block.model[name].owner
                if not (ambiguous and owner) or isinstance(
                    owner.op, MarkovChainRV | ScaleMixtureRV
                ):
                    axes[name] = 0
        return axes

    def _dated_inputs(self, tensors: list[TensorVariable], future: Mapping[str, Any]) -> list[Any]:
        """Those that the tensors use, and those that the priors of these use in turn."""
        reached = set(ancestors(tensors, blockers=self._inputs))
        for x in reversed(self._inputs):
            if x in reached and x.owner and x.name in self._axes and x.name not in future:
                parents = self._with_data(x.owner.inputs).values()
                reached |= set(ancestors(parents, blockers=self._inputs))
        return [x for x in self._inputs if x in reached and x.name in self._axes]

    def _can_continue(self, x: TensorVariable) -> bool:
        """Whether x is a path that can be carried on, or is independent over dates."""
        op = x.owner and x.owner.op
        if axis_of_dates(x) is not None or isinstance(op, MarkovChainRV):
            return axis_of_dates(x) == self._axes[x.name]
        return isinstance(op, RandomVariable) and x.ndim > op.ndim_supp and not self._axes[x.name]

    def _prior_of(self, x: TensorVariable) -> ExtendedFunction:
        is_path = axis_of_dates(x) is not None
        given = path_parameters(x) if is_path else x.owner.op.dist_params(x.owner)
        parameters = self._with_data(given)
        return ExtendedFunction(parameters, self._inputs, self._axes, self.dates, x.name)

    def _with_data(self, tensors: Sequence[Any]) -> dict[str, TensorVariable]:
        """Numbered, and with their data in place of observed variables."""
        return given_observations(self.posterior.model, {str(i): x for i, x in enumerate(tensors)})

    def _read(self, name: str, value: Any, shape: tuple[int, ...], dims: tuple[Any, ...]) -> Array:
        """The user's values, with (chain, draw) in front of `shape`."""
        posterior = self.posterior
        front: tuple[int, ...] = ()
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind != "i":
            time, *others = (dims or (posterior.block.dims[0], "column"))[: value.ndim]
            labels = dict(zip((time, *others), (x.rename(None) for x in value.axes), strict=False))
            value = xr.DataArray(value.to_numpy(), labels, (time, *others))
        if isinstance(value, xr.DataArray):
            wanted = {dim: posterior.dataset.get_index(dim) for dim in ("chain", "draw")}
            wanted |= {dim: pd.Index(x) for dim, x in posterior.model.coords.items() if x}
            wanted[posterior.block.dims[0]] = self.timeline[self.dates :]
            for dim in wanted.keys() & value.indexes.keys():
                absent = wanted[dim].difference(value.get_index(dim))
                if len(absent):
                    raise ValueError(
                        f"future[{name!r}] must have the {dim} {format_date(absent[0])}; got "
                        "other labels. Extend it to cover that label, or pass a plain array."
                    )
                value = value.sel({dim: wanted[dim]})
            if {"chain", "draw"} <= set(value.dims):
                front = posterior.shape
            order = [dim for dim in ("chain", "draw", *dims) if dim in value.dims]
            named = len(order) == value.ndim
            value = value.transpose(*order if named else order[: len(front)], ...)
        array = as_real_array(f"future[{name!r}]", value)
        if (*array.shape, 1) == (*front, *shape):
            array = array[..., None]
        if array.shape != (*front, *shape) or not np.isfinite(array).all():
            got = "NaN or infinity" if array.shape == (*front, *shape) else f"shape {array.shape}"
            raise ValueError(
                f"future[{name!r}] must be finite with shape {(*front, *shape)}, for the "
                f"{self.total - self.dates} dates after the sample; got {got}."
            )
        return array

    def _read_input(self, name: str, value: Any, sample: Array) -> Array:
        shape = list(sample.shape)
        shape[self._axes[name]] = self.total - self.dates
        dims = self.posterior.model.named_vars_to_dims.get(name) or ()
        array = self._read(name, value, tuple(shape), tuple(dims))
        odd = array[array % 1 != 0]
        if sample.dtype.kind != "f" and odd.size:
            raise ValueError(f"future[{name!r}] must hold whole numbers; got {odd[0]}.")
        owner = self.posterior.model[name].owner
        if owner and isinstance(owner.op, MarkovChainRV):
            count = shape_of("P", owner.op.dist_params(owner)[0])[-1]
            odd = array[(array < 0) | (array >= count)]
            if odd.size:
                raise ValueError(
                    f"future[{name!r}] must hold regimes from 0 to {count - 1}; got {odd[0]:g}."
                )
        return np.broadcast_to(array.astype(sample.dtype), (*self.posterior.shape, *shape))

    def _read_keyword(self, name: str, value: Any, sample: Array) -> Array:
        block = self.posterior.block
        one_date = sample.shape[1:] if varies(name, sample) else sample.shape
        shape = (self.total - self.dates, *one_date)
        array = self._read(name, value, shape, block.dims if name in ("D", "H_diag") else ())
        stack = array.reshape(-1, *shape[1:])
        for part in (stack[0], stack):  # a stack's entry 0 may go unchecked, as unused
            check_values(name, part, orthogonal="U_Y" not in block.keywords)
        return np.broadcast_to(array, (*self.posterior.shape, *shape))

    def until(self, total: int) -> "Future":
        """The same, with a shorter timeline."""
        out = copy(self)
        out.timeline, out.total = self.timeline[:total], total
        out.direct = {k: x[:, :, : total - self.dates] for k, x in self.direct.items()}
        return out

    def values(self, draw: Draw, first: int | None = None) -> dict[str, Array]:
        """The draw's variables and the model's data, with the dated ones continued.

        The draw's latent variables may reach past the sample, up to date `first`.
        """
        values = self._data | dict(draw.values)
        for name, supplied in self._supplied.items():
            values[name] = np.concatenate([values[name], supplied[draw.position]], self._axes[name])
        return self.redraw(values, first or self.dates, draw.rng)

    def redraw(self, values: Values, first: int, rng: np.random.Generator) -> dict[str, Array]:
        """The values with each latent variable drawn from its prior from date `first` on."""
        out, steps = dict(values), self.total - first
        for x in self.latent if steps else ():
            op, axis = x.owner.op, self._axes[x.name]
            past = np.moveaxis(out[x.name], axis, 0)[:first]
            if axis_of_dates(x) is not None:
                new = continue_path(x, self.parameters(x, out), past, steps, rng)
            else:
                batch = x.ndim - op.ndim_supp
                parameters = [
                    p[first:] if p.ndim - core == batch and len(p) > 1 else p
                    for p, core in zip(self.parameters(x, out), op.ndims_params, strict=True)
                ]
                new = op.rng_fn(rng, *parameters, (steps, *past.shape[1:batch]))
            out[x.name] = np.moveaxis(np.concatenate([past, new]), 0, axis)
        return out

    def parameters(self, x: TensorVariable, values: Values) -> list[Array]:
        """Those of a latent variable's prior, the dated ones over the whole timeline."""
        total = self.total if axis_of_dates(x) is None else self.dates
        return list(self._priors[x.name](values, total).values())

    def keywords(self, draw: Draw, values: Values) -> tuple[dict[str, Array], Array]:
        """All keywords over the whole timeline, and the draw's imputed cells."""
        given = self.posterior.keywords(draw.values)
        for name, supplied in self.direct.items():
            sample = np.broadcast_to(given[name], (self.dates, *supplied.shape[3:]))
            given[name] = np.concatenate([sample, supplied[draw.position]])
        cells = given.pop("cells", np.empty(0))
        return given | self.sliding(values, self.total), cells
