"""From a model's matrices to the sparse systems of its two filters, and the gradient back."""

from collections.abc import Mapping

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.layout import SparseSystem
from pymc_matss.kalman.idiosyncratic.sparse import Gradient, summed
from pymc_matss.kalman.kernels.sparse_rows import Entries
from pymc_matss.kalman.kernels.sparse_states import (
    StateGradient,
    StateMatrices,
    dense_gradient,
    entries_where,
    joined,
    pull_back_state,
    state_entries,
)
from pymc_matss.kalman.keywords import OWN
from pymc_matss.kalman.matrices import Matrices

Varying = Mapping[str, Array]
"""By keyword, a mask of the entries that need a gradient, even where they are zero."""

_NONE = np.empty((0, 0), bool)


def entries_of(stack: Array, varying: Array = _NONE) -> Entries:
    return entries_where(contiguous(stack), varying)


class StateEquation:
    """The common states, or each series' own, as entries."""

    def __init__(
        self, stacks: StateMatrices, flat: Array, stationary: bool, varying: Varying, prefix: str
    ) -> None:
        self.stacks, self.flat, self._stationary = stacks, flat, stationary
        masks = StateMatrices._make(varying.get(prefix + x, _NONE) for x in StateMatrices._fields)
        self.entries = state_entries(stacks, masks)

    def pull_back(
        self, gradient: StateGradient, mean: tuple[Array, Array] | None
    ) -> dict[str, Array]:
        """Stacks for Z, T, R, Q and P1. `mean` is a stationary start's mean and its gradient.

        That start adds "C", the gradient for the first transition's whitened intercept.
        """
        if mean is None or not self._stationary:
            mean = (np.zeros((len(self.flat) * self._stationary, 1)),) * 2
        gradient = StateGradient._make(map(contiguous, gradient))
        found, dC = pull_back_state(self.stacks, self.entries, gradient, *map(contiguous, mean))
        return found._asdict() | ({"C": dC} if self._stationary else {})


class Systems:
    """`inside` has the common states first, then each series' own; `outside` has only those."""

    def __init__(self, matrices: Matrices, varying: Varying) -> None:
        assert matrices.own is not None
        stacks, s = matrices.stacks, matrices.s
        self._H = stacks.H
        if matrices.form.full_H:
            free = varying.get("H", _NONE)
            self.H = entries_of((stacks.H + stacks.H.mT) / 2, free | free.T)
        else:
            rows = np.arange(matrices.m)
            self.H = Entries(rows, rows, contiguous(stacks.H[:, 0]))
        flat, P1 = np.zeros(s, bool), contiguous(matrices.P1[None, :, :s])
        flat[matrices.flat_rows] = True
        given = StateMatrices(stacks.Z, stacks.T, stacks.R, stacks.Q, P1)
        self.common = StateEquation(given, flat, matrices.form.stationary, varying, "")
        P1, own_flat = matrices.own_start
        given = StateMatrices(*matrices.own, contiguous(P1[None]))
        self.own = StateEquation(given, own_flat, f"{OWN}P1" not in matrices.given, varying, OWN)

        common, own, stacked = (
            self.common.entries,
            self.own.entries,
            matrices.given.get("stacked_P1"),
        )
        self.outside = SparseSystem(own.Z, self.H, own.T, own.RQR, own.P1, own_flat, own.kept)
        self.inside = SparseSystem(
            joined(common.Z, own.Z, 0, s),
            self.H,
            joined(common.T, own.T, s, s),
            joined(common.RQR, own.RQR, s, s),
            joined(common.P1, own.P1, s, s) if stacked is None else entries_of(stacked[None]),
            np.concatenate([flat, own_flat]),
            np.concatenate([common.kept, own.kept], axis=1),
        )

    def split(
        self, inside: Gradient, outside: Gradient | None
    ) -> tuple[Array, StateGradient, StateGradient]:
        """The gradient for H's stack, for the common states' entries, and for the own states'."""
        s, common, own = len(self.common.flat), [], []
        for name in ("Z", "T", "RQR"):
            count, values = len(getattr(self.common.entries, name).rows), getattr(inside, name)
            common.append(values[:, :count])
            own.append(values[:, count:])
            if outside is not None:
                own[-1] = summed(own[-1], getattr(outside, name)) + getattr(outside, name)
        dH, dP1 = inside.H, inside.P1[s:, s:]
        if outside is not None:
            dH, dP1 = dH + outside.H, dP1 + outside.P1
        dH = dense_gradient(self.H, dH, self._H) if self._H.shape[1] > 1 else dH[:, None]
        return (
            dH,
            StateGradient._make([*common, inside.P1[:s, :s]]),
            StateGradient._make([*own, dP1]),
        )
