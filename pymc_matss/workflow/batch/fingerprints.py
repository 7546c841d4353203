"""Hashes of settings and of built models, which are the same in every process."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_matss.distributions.block import NamedFunction


def fingerprint(*values: Any) -> str:
    """A hash of numbers, text, arrays, tables and tensors, and of containers of these."""
    return hashlib.sha256(repr(_describe(values)).encode()).hexdigest()


def model_fingerprint(model: pm.Model) -> str:
    """A hash of all that a fit depends on, however the model was put together.

    The log density holds the data, the constants and the transforms. The random variables add what
    only predictions and the choice of steps read.
    """
    starts = {rv.name: x for rv, x in model.rvs_to_initial_values.items()}
    coords = {dim: list(map(str, labels or ())) for dim, labels in model.coords.items()}
    terms = model.logp(sum=False)
    graphs = _graph_digests([*model.named_vars.values(), *terms]), _opaque_outputs(model, terms)
    return fingerprint(graphs, list(model.named_vars), model.named_vars_to_dims, coords, starts)


def _is_opaque(op: Op) -> bool:
    """Whether an operation runs a user's Python, which can read what no graph shows."""
    if isinstance(op, HasInnerGraph):
        return any(_is_opaque(node.op) for node in toposort(op.inner_outputs))
    library = type(op).__module__.partition(".")[0]
    return isinstance(op, FromFunctionOp) or library not in ("pytensor", "pymc", "pymc_matss")


def _opaque_outputs(model: pm.Model, terms: Sequence[TensorVariable]) -> list[Any]:
    """What such operations give near the initial point, whose own zeros could hide a change."""
    outputs = [x for node in toposort(terms) if _is_opaque(node.op) for x in node.outputs]
    if not outputs:
        return []
    rng = np.random.default_rng(0)
    point = {
        name: x + rng.uniform(0, 0.1, x.shape) if x.dtype.kind == "f" else x
        for name, x in model.initial_point(random_seed=0).items()
    }
    read = NamedFunction({str(i): x for i, x in enumerate(outputs)}, model.value_vars)
    return list(map(_rounded, read(point).values()))


def _graph_digests(outputs: Sequence[Any], inputs: Sequence[Any] = ()) -> list[str]:
    """For each output, a hash of the operations and values that lead to it from `inputs`."""
    digests = {x: fingerprint(position, str(x.type)) for position, x in enumerate(inputs)}

    def digest(x: TensorVariable) -> str:
        if x not in digests:
            digests[x] = fingerprint(_describe_root(x))
        return digests[x]

    for node in toposort(list(outputs), blockers=list(inputs)):
        operation = fingerprint(_describe_op(node.op), list(map(digest, node.inputs)))
        digests |= {x: f"{operation}.{position}" for position, x in enumerate(node.outputs)}
    return list(map(digest, outputs))


def _describe_root(x: TensorVariable) -> Any:
    if isinstance(x.type, RandomType):  # it is seeded anew for each use
        return "generator"
    if isinstance(x, Constant):
        return str(x.type), _rounded(x.data)
    value = x.get_value(borrow=True) if hasattr(x, "get_value") else None
    return str(x.type), x.name, _rounded(value)


def _rounded(value: Any) -> Any:
    """To about ten digits, since a worker's processor may round a computed constant otherwise."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return value
    mantissa, exponent = np.frexp(value)
    return np.asarray(np.ldexp(np.round(mantissa * 2.0**34), exponent - 34))


def _describe_op(op: Op) -> Any:
    kind = type(op)
    if isinstance(op, HasInnerGraph):
        inner = _graph_digests(op.inner_outputs, op.inner_inputs)
        return kind.__name__, inner, getattr(op, "info", None)
    if hasattr(op, "__props__"):
        settings = {name: getattr(op, name) for name in op.__props__}
    elif kind.__module__.startswith("pytensor.scalar"):
        return str(op)
    else:  # a user's own, such as a wrapped function
        settings = vars(op)
    return kind.__name__, {
        name: _describe_op(x) if hasattr(x, "make_node") else x for name, x in settings.items()
    }


def _describe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted((str(key), _describe(x)) for key, x in value.items())
    if isinstance(value, xr.DataArray):
        return _describe(value.to_numpy()), [list(map(str, x)) for x in value.indexes.values()]
    if isinstance(value, pd.DataFrame | pd.Series):
        return _describe(xr.DataArray(value))
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return _describe(value.tolist())
        return value.shape, hashlib.sha256(np.nan_to_num(value, nan=np.inf).tobytes()).hexdigest()
    if isinstance(value, list | tuple):
        return list(map(_describe, value))
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Variable):
        return _graph_digests([value])
    if isinstance(value, partial):
        return _describe((value.func, value.args, value.keywords))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts)
    if hasattr(value, "__code__"):
        return _describe(value.__code__)
    return repr(value) if " at 0x" not in repr(value) else type(value).__name__
