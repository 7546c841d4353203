"""The Op: the log-likelihood, with the gradient for each input as further outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss._compat import PullbackOp
from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.likelihood import likelihood_kernel
from pymc_matss.kalman.keywords import Form, Stacks

INPUTS = ("Y", *Stacks._fields)


def signature_of(names: Sequence[str]) -> str:
    cores = ",".join(f"({name}0,{name}1,{name}2)" for name in names)
    return f"{cores}->(),{cores}"


class LogLikelihood(PullbackOp):
    """Takes Y and the `Stacks`; returns the log-likelihood, then a gradient for each input.

    Value and gradient come from one pass. The pullback only scales the further outputs, and a
    rewrite empties those that a graph leaves unused, so that they cost nothing.
    """

    __props__: tuple[str, ...] = ("form", "collapse", "wanted")
    names: tuple[str, ...] = INPUTS
    gufunc_signature = signature_of(names)

    def __init__(self, form: Form, collapse: bool, wanted: Sequence[str] = INPUTS) -> None:
        self.form, self.collapse, self.wanted = form, collapse, tuple(wanted)

    def wanting(self, wanted: Sequence[str]) -> "LogLikelihood":
        return LogLikelihood(self.form, self.collapse, wanted)

    def __str__(self) -> str:
        return f"MatrixStateSpaceLogLikelihood{{gradients={','.join(self.wanted) or None}}}"

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        gradients = []
        for name, tensor in zip(self.names, tensors, strict=True):
            if tensor.ndim != 3:
                raise TypeError(f"{name} must have three axes; got {tensor.ndim}.")
            count, *shape = tensor.type.shape
            shape = (count if name in self.wanted else 0, *shape)
            gradients.append(pt.tensor(dtype="float64", shape=shape))
        return Apply(self, tensors, [pt.dscalar(), *gradients])

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        shapes = zip(self.names, arguments[-1], strict=True)
        return [(), *((shape[0] * int(name in self.wanted), *shape[1:]) for name, shape in shapes)]

    def evaluate(self, inputs: Sequence[Array]) -> tuple[Array, ...]:
        Y, *stacks = map(contiguous, inputs)
        dY, *gradients = (
            np.zeros((len(value) * (name in self.wanted), *value.shape[1:]))
            for name, value in zip(INPUTS, inputs, strict=True)
        )
        kernel = likelihood_kernel(self.form, self.collapse)
        value = np.asarray(kernel(Y, Stacks(*stacks), dY, Stacks(*gradients)))
        return value, dY, *gradients

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list[np.ndarray | None]]
    ) -> None:
        for output, result in zip(outputs, self.evaluate(inputs), strict=True):
            output[0] = result

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            reason = "The log-likelihood has no second derivatives."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        if self.wanted != self.names:
            outputs = self.wanting(self.names)(*inputs)
        return [cotangents[0] * gradient for gradient in outputs[1:]]


@node_rewriter([LogLikelihood])
def drop_unused_gradients(
    graph: FunctionGraph, node: Apply
) -> dict[TensorVariable, TensorVariable] | None:
    used = zip(node.op.names, node.outputs[1:], strict=True)
    wanted = tuple(name for name, gradient in used if graph.clients[gradient])
    if wanted == node.op.wanted:
        return None
    outputs = node.op.wanting(wanted)(*node.inputs)
    return {old: new for old, new in zip(node.outputs, outputs, strict=True) if graph.clients[old]}


# After the graph's duplicates have been merged, and before any Op is made to work in place.
optdb.register(
    "matss_drop_unused_gradients",
    in2out(drop_unused_gradients, ignore_newtrees=True),
    "fast_run",
    "fast_compile",
    position=49.1,
)
