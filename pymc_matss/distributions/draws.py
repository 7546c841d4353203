"""Random variables whose draws are written in NumPy."""

from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape


def make_variable(
    op: RandomVariable,
    *parameters: TensorLike,
    size: Shape | None = None,
    rng: Variable | None = None,
) -> TensorVariable:
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    return op.make_node(rng, size, *parameters).outputs[1]


def require_double_precision(distribution: str) -> None:
    """For a free variable that is float64 by nature, which PyMC's samplers must then be too."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"{distribution} needs double precision; got floatX={pytensor.config.floatX!r}. Set "
            'pytensor.config.floatX = "float64" before building the model, or remove floatX from '
            "PYTENSOR_FLAGS and .pytensorrc."
        )


class NumPyDraw(RandomVariable):
    """A subclass defines one `draw`; batches and PyTensor's back ends are dealt with here."""

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        splits = [np.ndim(x) - core for x, core in zip(parameters, self.ndims_params, strict=True)]
        pairs = list(zip(parameters, splits, strict=True))
        if size is None:
            size = np.broadcast_shapes(*(np.shape(x)[:split] for x, split in pairs))
        parameters = [np.broadcast_to(x, (*size, *np.shape(x)[split:])) for x, split in pairs]
        draws = [self.draw(rng, *(x[index] for x in parameters)) for index in np.ndindex(*size)]
        return np.reshape(draws, (*size, *draws[0].shape))


@node_rewriter([Shape])
def _shape_without_drawing(graph: FunctionGraph, node: Apply) -> list[Any] | None:
    """PyMC's diagrams find shapes with almost no rewrites, and so would draw each variable.

    That fails for a diffuse start, and wherever a prior gives a matrix that is not valid.
    """
    draw = node.inputs[0].owner
    if draw is None or not isinstance(draw.op, NumPyDraw):
        return None
    lengths = draw.op._infer_shape(draw.op.size_param(draw), draw.op.dist_params(draw))
    return [pt.as_tensor(lengths).astype("int64")]


optdb.register(
    "matss_shape_without_drawing", in2out(_shape_without_drawing), "minimum_compile", position=0.2
)


def first_row(parameter: TensorVariable) -> TensorVariable:
    """A vector parameter that is the same throughout a batch, without the batch's axes."""
    return parameter[(0,) * (parameter.ndim - 1)]


@numba_core_rv_funcify.register(NumPyDraw)
def _funcify(op: NumPyDraw, node: Apply) -> tuple[Any, None]:
    # Draws are no inner loop, so a compiled graph calls back into Python for them.
    returned = numba.types.Array(numba.from_dtype(np.dtype(op.dtype)), op.ndim_supp, "C")

    def in_python(rng: np.random.Generator, parameters: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.ascontiguousarray(op.draw(rng, *parameters), dtype=op.dtype)

    @numba_njit
    def draw(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        with numba.objmode(value=returned):
            value = in_python(rng, parameters)
        return value

    return draw, None
