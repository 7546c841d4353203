"""The Op for a model in which each series has states of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._interrupts import interrupt_deferred
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.gradient import evaluate
from pymc_matss.kalman.keywords import AXES, OWN, Form
from pymc_matss.ops.likelihood import INPUTS, LogLikelihood, signature_of

OWN_INPUTS = tuple(OWN + name for name in ("Z", "T", "R", "Q", "P1"))

Varying = tuple[tuple[str, tuple[int, ...], bytes], ...]
"""Masks that can be hashed: each one's keyword, shape and bytes."""


def hashable(masks: Mapping[str, Array]) -> Varying:
    return tuple((name, x.shape, np.packbits(x).tobytes()) for name, x in masks.items())


class IdiosyncraticLogLikelihood(LogLikelihood):
    """It takes `OWN_INPUTS` after the others, with an empty P1 for a stationary start.

    The filters skip the zeros of Z, T, R, Q, H and P1. So their gradients are complete only for the
    entries that `varying` marks, which must be all that are not constants.
    """

    __props__ = ("form", "varying", "wanted")
    names = (*INPUTS, *OWN_INPUTS)
    gufunc_signature = signature_of(names)

    def __init__(self, form: Form, varying: Varying, wanted: Sequence[str] = names) -> None:
        self.form, self.varying, self.wanted = form, varying, tuple(wanted)
        self._masks = {
            name: np.unpackbits(np.frombuffer(bits, np.uint8), count=np.prod(shape))
            .reshape(shape)
            .astype(bool)
            for name, shape, bits in varying
        }

    def wanting(self, wanted: Sequence[str]) -> LogLikelihood:
        return IdiosyncraticLogLikelihood(self.form, self.varying, wanted)

    def _keyword(self, name: str) -> str:
        return "H_diag" if name == "H" and not self.form.full_H else name

    def _as_keyword(self, name: str, stack: Array) -> Array:
        is_number = name == "Psi" and self.form.columns == "scalar"
        core = () if is_number else stack.shape[-len(AXES[name]) :]
        return contiguous(stack).reshape(core if len(stack) == 1 else (len(stack), *core))

    def evaluate(self, inputs: Sequence[Array]) -> tuple[Array, ...]:
        stacks: dict[str, Any] = dict(zip(map(self._keyword, self.names), inputs, strict=True))
        Y = contiguous(stacks.pop("Y"))
        given = {name: self._as_keyword(name, x) for name, x in stacks.items() if len(x)}
        wanted = [name for name in map(self._keyword, self.wanted) if name in ("Y", *given)]
        start = "stationary" if self.form.stationary else "given"
        masks = {name: x for name, x in self._masks.items() if name in wanted}
        with interrupt_deferred():  # once, and not for each of its many kernels
            value, found = evaluate(Y, given, start, masks, wanted)

        def gradient(name: str, like: Array) -> Array:
            if self._keyword(name) in found:
                return contiguous(found[self._keyword(name)].reshape(like.shape))
            return np.zeros((len(like) * (name in self.wanted), *like.shape[1:]))

        return np.asarray(value), *map(gradient, self.names, inputs)
