"""Which entries of a keyword can change, as far as its graph shows. The others need no gradient."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable, basic, elemwise, subtensor
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape

from pymc_matss._types import Array
from pymc_matss.distributions.tensors import evaluate, shape_of
from pymc_matss.kalman.keywords import OWN

_ARRANGING = (
    basic.Alloc,
    basic.AllocDiag,
    basic.Join,
    basic.MakeVector,
    elemwise.DimShuffle,
    Reshape,
    SpecifyShape,
)


def _is_float(x: TensorVariable) -> bool:
    return getattr(x, "dtype", "").startswith("float")


def _is_constant(x: TensorVariable) -> bool:
    """Whether it follows from constants and shapes alone."""
    shapes = [y for y in ancestors([x]) if y.owner and isinstance(y.owner.op, Shape)]
    return all(y.owner or isinstance(y, Constant) for y in ancestors([x], blockers=shapes))


def _only_arranges(node: Apply) -> bool:
    arranges = isinstance(node.op, _ARRANGING) or type(node.op).__module__ == subtensor.__name__
    adds = isinstance(getattr(node.op, "scalar_op", None), scalar.Add | scalar.Second)
    return (arranges or adds) and all(_is_float(x) or _is_constant(x) for x in node.inputs)


def _varying_entries(name: str, keyword: TensorVariable) -> Array:
    @cache
    def dependence(x: TensorVariable) -> TensorVariable:
        """Like x, and positive where it may change."""
        if not _is_float(x):
            return x
        if _is_constant(x):
            return pt.zeros_like(x)
        if x.owner and x.name is None and _only_arranges(x.owner):
            return x.owner.op(*map(dependence, x.owner.inputs))
        out = pt.constant(np.ones(shape_of(name, x), x.dtype))
        if x.owner and isinstance(getattr(x.owner.op, "scalar_op", None), scalar.Mul):
            for factor in filter(_is_constant, x.owner.inputs):
                out = out * pt.neq(factor, 0)
        return out

    found = evaluate(dependence(keyword))
    mask = np.ones(shape_of(name, keyword), bool) if found is None else found != 0
    return mask.any(axis=0) if mask.ndim == 3 else mask


def varying_entries(given: Mapping[str, TensorVariable]) -> dict[str, Array]:
    """A mask at one date for each keyword whose zeros the filters skip, unless it is constant."""
    return {
        name: _varying_entries(name, x)
        for name, x in given.items()
        if name.removeprefix(OWN) in ("Z", "T", "R", "Q", "H", "P1") and not _is_constant(x)
    }
