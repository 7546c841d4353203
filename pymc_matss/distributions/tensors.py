"""Looking at tensors while a model is being built, without compiling anything."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss.kalman.keywords import as_real_array

ArrayOrTensor = np.ndarray | TensorVariable

INTERPRETED = Mode(linker="py", optimizer="fast_compile").including(
    "local_check_parameter_to_ninf_switch"
)
"""For graphs of a few small operations, whose compilation would never pay for itself."""


def holds_tensor(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_tensor, value))
    return isinstance(value, Variable)


def as_float_tensor(name: str, value: TensorLike) -> TensorVariable:
    if holds_tensor(value):
        stacked = pt.stacklists(value) if isinstance(value, list | tuple) else pt.as_tensor(value)
        return stacked.astype("float64")
    return pt.constant(as_real_array(name, value).copy())


def total_of(terms: Sequence[TensorVariable]) -> TensorVariable:
    """The sum of all entries, as a product: an interpreted graph cannot add more than 32 terms."""
    sums = [pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms)]
    return pt.stack(sums) @ np.ones(len(sums))


def is_random(tensor: TensorVariable) -> bool:
    return any(x.owner and isinstance(x.owner.op, MeasurableOp) for x in ancestors([tensor]))


def depends_on(
    tensors: Iterable[TensorVariable],
    variable: TensorVariable,
    but_not_through: Iterable[TensorVariable] = (),
) -> bool:
    return variable in ancestors(list(tensors), blockers=set(but_not_through))


def evaluate(tensor: TensorVariable) -> np.ndarray | None:
    """The current value, or one draw; None if the graph has free inputs or an improper prior."""
    tensor = pt.as_tensor(tensor)
    if hasattr(tensor, "data"):
        return np.asarray(tensor.data)
    if hasattr(tensor, "get_value"):  # a compiled function would copy it, and a panel may be large
        return np.asarray(tensor.get_value(borrow=True))
    if any(True for _ in explicit_graph_inputs([tensor])):
        return None
    try:
        return np.asarray(pytensor.function([], tensor, mode=INTERPRETED)())
    except NotImplementedError:
        return None


def known_value(tensor: TensorVariable) -> np.ndarray | None:
    """The value of a tensor that is not random, such as a constant or `pm.Data`."""
    return None if is_random(tensor) else evaluate(tensor)


def whole_numbers(name: str, lengths: Sequence[Any]) -> tuple[int, ...]:
    """A shape as integers. Lengths that come from `dims` are tensors."""
    folded = constant_fold([pt.as_tensor(length) for length in lengths], raise_not_constant=False)
    values = [evaluate(length) for length in folded]
    if any(value is None for value in values):
        raise ValueError(
            f"{name} must have a known shape; got a free tensor without one. Declare it, as in "
            "pt.tensor(shape=(3, 2)) or with pt.specify_shape."
        )
    numbers = np.array(values, float)
    if (numbers % 1).any() or (numbers < 0).any():
        raise ValueError(f"{name} must have whole, non-negative lengths; got {numbers.tolist()}.")
    return tuple(map(int, numbers))


def shape_of(name: str, tensor: TensorVariable) -> tuple[int, ...]:
    static = tensor.type.shape
    return whole_numbers(name, tuple(tensor.shape)) if None in static else static


def shape_tuple(shape: Any) -> tuple[Any, ...]:
    return () if shape is None else tuple(pm.distributions.shape_utils.convert_shape(shape))
