"""A model's matrices at dates after its sample.

The graph of the keywords has the sample's length built in. So it is evaluated on windows of that
length that slide into the future, and each window must agree with the one before where they overlap.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_matss._dates import format_date, future_dates
from pymc_matss.distributions.block import NamedFunction
from pymc_matss.distributions.markov_chain import MarkovChainRV, draw_path
from pymc_matss.distributions.tensors import evaluate
from pymc_matss.kalman.compiling import Array
from pymc_matss.kalman.keywords import CONSTANT, INTO_DATE, as_real_array, check_values, varies
from pymc_matss.workflow.posterior import Draw, Posterior

Values = Mapping[str, Array]


class Sliding:
    """Tensors as a function of inputs that have more dates than the graph does.

    `axes` gives the axis of dates of each dated input. Outputs whose first axis is not the dates
    keep their value in the sample. `owner` names the variable whose parameters the outputs are.
    """

    def __init__(
        self,
        outputs: Mapping[str, Any],
        inputs: list[Any],
        axes: Mapping[str, int],
        dates: int,
        owner: str | None = None,
    ) -> None:
        self._function, self._dates, self._owner = NamedFunction(outputs, inputs), dates, owner
        self._axes = {name: axis for name, axis in axes.items() if name in self._function.names}

    def _window(self, values: Values, end: int) -> dict[str, Array]:
        dates = np.arange(end - self._dates, end)
        window = {name: values[name].take(dates, axis) for name, axis in self._axes.items()}
        return self._function({**values, **window})

    def __call__(self, values: Values, total: int) -> dict[str, Array]:
        out, reached = self._window(values, self._dates), self._dates
        dated = [name for name, x in out.items() if x.shape[:1] == (self._dates,)]
        while dated and reached < total:
            # A first shift of one date shows up a built-in cycle, whatever its period.
            shift = 1 if reached == self._dates else min(total - reached, -(-self._dates // 2))
            reached += shift
            window = self._window(values, reached)
            for name in dated:
                unused = int(name in INTO_DATE)
                old, new = out[name][reached - self._dates :], window[name]
                if not np.allclose(new[unused:-shift], old[unused:], rtol=1e-9, atol=0):
                    raise _cannot_continue(self._owner or name)
                out[name] = np.concatenate([out[name], new[-shift:]])
        return out


def _cannot_continue(name: str) -> ValueError:
    return ValueError(
        f"Cannot continue {name} past the sample: its value at a date must follow from that date's "
        "pm.Data, regime and variances alone, but it has an array of dates built in or mixes "
        f"dates. Put covariates in pm.Data, or give its values as future={{{name!r}: values}}."
    )


class Future:
    """The `steps` dates after a fit's sample, with what the user says of them in `future`."""

    def __init__(self, posterior: Posterior, steps: int, future: Mapping[str, Any] | None) -> None:
        if not isinstance(future := {} if future is None else future, Mapping):
            raise TypeError(
                f"future must be a dict of values by name; got a {type(future).__name__}."
            )
        self.posterior, model, block = posterior, posterior.model, posterior.block
        sample = posterior.panel.get_index(block.dims[0])
        self.timeline: pd.Index = sample.append(future_dates(sample, steps)) if steps else sample
        self.dates, self.total = len(sample), len(self.timeline)
        self._inputs = [*model.data_vars, *model.free_RVs]
        self._data = {x.name: np.asarray(evaluate(x)) for x in model.data_vars}
        values = self._data | posterior.values()
        keywords = posterior.keywords(values)
        self._axes = self._find_dated(values)

        direct = [name for name in future if name in block.keywords and name not in self._axes]
        sliding = {k: x for k, x in block.keywords.items() if varies(k, x) and k not in direct}
        needed = self._dated_inputs(list(sliding.values()), future)
        allowed = [*(x.name for x in needed), *(k for k in block.keywords if k not in CONSTANT)]
        if unknown := [name for name in future if name not in allowed]:
            raise ValueError(
                f"future must name what can vary over time here: {', '.join(allowed)}; got "
                f"{unknown[0]!r}."
            )
        self._direct = {k: self._read_keyword(k, future[k], keywords[k]) for k in direct}
        self._supplied = {
            x.name: self._read_input(x.name, future[x.name], values[x.name])
            for x in needed
            if x.name in future
        }
        rest = [x for x in needed if x.name not in future]
        self.latent = [x for x in rest if self._has_law(x)]
        """The dated random variables that are continued by their own law, parents first."""
        if steps and (absent := [x.name for x in rest if x not in self.latent]):
            raise ValueError(
                f"future must give {absent[0]!r} at the {steps} dates after the sample, as in "
                f"future={{{absent[0]!r}: values}}; got no values for it."
            )
        self._laws = {x.name: self._law_of(x) for x in self.latent}
        self._sliding = Sliding(sliding, self._inputs, self._axes, self.dates)

    def _find_dated(self, values: Values) -> dict[str, int]:
        block, axes = self.posterior.block, {}
        for name, value in values.items():
            dims = tuple(block.model.named_vars_to_dims.get(name) or ())
            if block.dims[0] in dims:
                axes[name] = dims.index(block.dims[0])
            elif value.shape[:1] == (self.dates,) and not set(dims[:1]) & set(block.dims):
                axes[name] = 0
        return axes

    def _dated_inputs(self, tensors: list[Any], future: Mapping[str, Any]) -> list[Any]:
        """Those that the tensors use, and those that the laws of these use in turn."""
        reached = set(ancestors(tensors, blockers=self._inputs))
        for x in reversed(self._inputs):
            if x in reached and x.owner and x.name in self._axes and x.name not in future:
                reached |= set(ancestors(x.owner.inputs, blockers=self._inputs))
        return [x for x in self._inputs if x in reached and x.name in self._axes]

    def _has_law(self, x: Any) -> bool:
        """Whether x is one path of regimes, or is independent over dates."""
        op = x.owner and x.owner.op
        if isinstance(op, MarkovChainRV):
            return x.ndim == 1
        return isinstance(op, RandomVariable) and x.ndim > op.ndim_supp and not self._axes[x.name]

    def _law_of(self, x: Any) -> Sliding:
        op = x.owner.op
        parameters = {str(i): value for i, value in enumerate(op.dist_params(x.owner))}
        return Sliding(parameters, self._inputs, self._axes, self.dates, x.name)

    def _read(self, name: str, value: Any, shape: tuple[int, ...], dims: tuple[Any, ...]) -> Array:
        """The user's values, with (chain, draw) in front of `shape`."""
        posterior, front = self.posterior, ()
        if isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind != "i":
            time, *others = (dims or (posterior.block.dims[0], "column"))[: value.ndim]
            labels = dict(zip((time, *others), (x.rename(None) for x in value.axes), strict=False))
            value = xr.DataArray(value.to_numpy(), labels, (time, *others))
        if isinstance(value, xr.DataArray):
            wanted = {dim: posterior.dataset.get_index(dim) for dim in ("chain", "draw")}
            wanted |= {dim: pd.Index(x) for dim, x in posterior.model.coords.items() if x}
            wanted[posterior.block.dims[0]] = self.timeline[self.dates :]
            for dim in wanted.keys() & value.indexes.keys():
                if len(absent := wanted[dim].difference(value.get_index(dim))):
                    raise ValueError(
                        f"future[{name!r}] must have the {dim} {format_date(absent[0])}; got "
                        "other labels."
                    )
                value = value.sel({dim: wanted[dim]})
            if {"chain", "draw"} <= set(value.dims):
                front = posterior.shape  # type: ignore[assignment]
            order = [dim for dim in ("chain", "draw", *dims) if dim in value.dims]
            named = len(order) == value.ndim
            value = value.transpose(*order if named else order[: len(front)], ...)
        array = as_real_array(f"future[{name!r}]", value)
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
        if sample.dtype.kind != "f" and (odd := array[array % 1 != 0]).size:
            raise ValueError(f"future[{name!r}] must hold whole numbers; got {odd[0]}.")
        return np.broadcast_to(array.astype(sample.dtype), (*self.posterior.shape, *shape))

    def _read_keyword(self, name: str, value: Any, sample: Array) -> Array:
        block = self.posterior.block
        shape = (self.total - self.dates, *sample.shape[varies(name, sample) :])
        array = self._read(name, value, shape, block.dims if name in ("D", "H_diag") else ())
        stack = array.reshape(-1, *shape[1:])
        for part in (stack[0], stack):  # a stack's entry 0 may go unchecked, as unused
            check_values(name, part, orthogonal="U_Y" not in block.keywords)
        return np.broadcast_to(array, (*self.posterior.shape, *shape))

    def values(self, draw: Draw) -> dict[str, Array]:
        """The draw's variables and the model's data, with the dated ones continued."""
        values = self._data | dict(draw.values)
        for name, supplied in self._supplied.items():
            values[name] = np.concatenate([values[name], supplied[draw.position]], self._axes[name])
        return self.redraw(values, self.dates, draw.rng)

    def redraw(self, values: Values, first: int, rng: np.random.Generator) -> dict[str, Array]:
        """The values with each latent variable drawn from its law from date `first` on."""
        out, steps = dict(values), self.total - first
        for x in self.latent if steps else ():
            op, past = x.owner.op, out[x.name][:first]
            if isinstance(op, MarkovChainRV):
                P = self.parameters(x, out)[0]
                new = draw_path(rng, P, P[past[-1]], steps)
            else:
                batch = x.ndim - op.ndim_supp
                parameters = [
                    p[first:] if p.ndim - core == batch and len(p) > 1 else p
                    for p, core in zip(self.parameters(x, out), op.ndims_params, strict=True)
                ]
                new = op.rng_fn(rng, *parameters, (steps, *past.shape[1:batch]))
            out[x.name] = np.concatenate([past, new])
        return out

    def parameters(self, x: Any, values: Values) -> list[Array]:
        """Those of a latent variable's law, the dated ones over the whole timeline."""
        total = self.dates if isinstance(x.owner.op, MarkovChainRV) else self.total
        return list(self._laws[x.name](values, total).values())

    def dated_keywords(self, values: Values) -> dict[str, Array]:
        """The keywords that follow from dated variables, over the whole timeline."""
        return self._sliding(values, self.total)

    def keywords(self, draw: Draw, values: Values) -> tuple[dict[str, Array], Array]:
        """All keywords over the whole timeline, and the draw's imputed cells."""
        given = self.posterior.keywords(draw.values)
        for name, supplied in self._direct.items():
            sample = np.broadcast_to(given[name], (self.dates, *supplied.shape[3:]))
            given[name] = np.concatenate([sample, supplied[draw.position]])
        cells = given.pop("cells", np.empty(0))
        return given | self.dated_keywords(values), cells
