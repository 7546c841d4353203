"""From a model's matrices to the sparse systems of its two filters, and the gradient back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded, scratch
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.layout import SparseSystem
from pymc_matss.kalman.idiosyncratic.sparse import Gradient, joined, summed
from pymc_matss.kalman.kernels.sparse_rows import Entries
from pymc_matss.kalman.kernels.start import sum_over_powers
from pymc_matss.kalman.keywords import OWN
from pymc_matss.kalman.matrices import Matrices, OwnStacks

Varying = Mapping[str, Array]
"""By keyword, a mask of the entries that need a gradient, even where they are zero."""


def _pattern(stack: Array, varying: Array | bool) -> Array:
    return (stack != 0).any(axis=0) | varying


def entries_of(stack: Array, varying: Array | bool = False) -> Entries:
    rows, columns = np.nonzero(_pattern(stack, varying))
    return Entries(rows.copy(), columns.copy(), contiguous(stack[:, rows, columns]))


def _dense(entries: Entries, values: Array, like: Array) -> Array:
    """A gradient for entries, as a stack like the matrix's."""
    out = np.zeros(like.shape)
    out[:, entries.rows, entries.columns] = values if len(out) > 1 else values.sum(axis=0)
    return out


class StateGradient(NamedTuple):
    """For the entries of one `StateEquation`, and for its start."""

    Z: Array
    T: Array
    RQR: Array
    P1: Array


class StateEquation:
    """The common states, or each series' own, as entries."""

    def __init__(
        self, stacks: OwnStacks, P1: Array, flat: Array, stationary: bool, varying: Varying
    ) -> None:
        self.stacks, self.P1, self.flat, self._stationary = stacks, P1, flat, stationary
        Z = np.broadcast_to(varying.get("Z", False), stacks.Z.shape[1:])
        T = np.broadcast_to(varying.get("T", False), stacks.T.shape[1:])
        self.Z, self.T = entries_of(stacks.Z, Z), entries_of(stacks.T, T)
        self.kept = np.array([Z.any(axis=0), T.any(axis=0)])
        R, Q = (_pattern(getattr(stacks, x), varying.get(x, False)) for x in "RQ")
        self._shocked, self._varies = np.flatnonzero(R.any(axis=1)), np.any(varying.get("R", False))
        self._R, R = stacks.R[:, self._shocked], R[self._shocked]
        self._selects = not self._varies and np.array_equal(self._R, np.eye(len(Q))[None])
        """Whether R only places Q, as in most families, so that no product is needed."""
        self._RQR = stacks.Q if self._selects else self._R @ stacks.Q @ self._R.mT
        rows, columns = (x.copy() for x in np.nonzero(R @ (Q | Q.T) @ R.T))
        values = contiguous(self._RQR[:, rows, columns] + self._RQR[:, columns, rows]) / 2
        self._among_shocked = Entries(rows, columns, values)
        self.RQR = Entries(self._shocked[rows], self._shocked[columns], values)
        self.start = entries_of(P1[None], varying.get("P1", False))

    def pull_back(
        self, gradient: StateGradient, mean: tuple[Array, Array] | None
    ) -> dict[str, Array]:
        """Stacks for Z, T, R, Q and P1. `mean` is a stationary start's mean and its gradient.

        That start adds "C", the gradient for the first transition's whitened intercept.
        """
        Z, T, R, Q = self.stacks
        out = {"Z": _dense(self.Z, gradient.Z, Z), "T": _dense(self.T, gradient.T, T)}
        dRQR = _dense(self._among_shocked, gradient.RQR, self._RQR)
        out["P1"] = (gradient.P1 + gradient.P1.T)[None] / 2
        if self._stationary:
            s, first = len(self.P1), min(1, len(T) - 1)
            A1, dA1 = (np.zeros((s, 1)),) * 2 if mean is None else mean
            dA1 = padded(contiguous(dA1[None]))[0] if mean else scratch(s, 1)
            _, dC, dP = sum_over_powers(contiguous(T[first].T), dA1, padded(out["P1"])[0])
            out["C"] = dC[:, : A1.shape[1]]
            out["T"][first] += out["C"] @ A1.T + 2 * dP[:, :s] @ T[first] @ self.P1
            dRQR[min(1, len(dRQR) - 1)] += dP[np.ix_(self._shocked, self._shocked)]
        out["Q"] = dRQR if self._selects else summed(self._R.mT @ dRQR @ self._R, Q)
        out["R"] = np.zeros(R.shape)
        if self._varies:
            out["R"][:, self._shocked] = summed(dRQR @ self._R @ (Q + Q.mT), R)
        return out


class Systems:
    """`inside` has the common states first, then each series' own; `outside` has only those."""

    def __init__(self, matrices: Matrices, varying: Varying) -> None:
        assert matrices.own is not None
        stacks, s = matrices.stacks, matrices.s
        self._H = stacks.H
        if matrices.form.full_H:
            free = np.asarray(varying.get("H", False))
            self.H = entries_of((stacks.H + stacks.H.mT) / 2, free | free.T)
        else:
            self.H = Entries(
                np.arange(matrices.m), np.arange(matrices.m), contiguous(stacks.H[:, 0])
            )
        self.common = common = StateEquation(
            OwnStacks(stacks.Z, stacks.T, stacks.R, stacks.Q),
            matrices.P1[:, :s],
            np.isin(np.arange(s), matrices.flat_rows),
            matrices.form.stationary,
            varying,
        )
        self.own = own = StateEquation(
            matrices.own,
            *matrices.own_start,
            f"{OWN}P1" not in matrices.given,
            {name.removeprefix(OWN): x for name, x in varying.items() if name.startswith(OWN)},
        )
        self.outside = SparseSystem(own.Z, self.H, own.T, own.RQR, own.start, own.flat, own.kept)
        stacked = matrices.given.get("stacked_P1")
        self.inside = SparseSystem(
            joined(common.Z, own.Z, 0, s),
            self.H,
            joined(common.T, own.T, s, s),
            joined(common.RQR, own.RQR, s, s),
            joined(common.start, own.start, s, s) if stacked is None else entries_of(stacked[None]),
            np.append(common.flat, own.flat),
            np.hstack([common.kept, own.kept]),
        )

    def split(
        self, inside: Gradient, outside: Gradient | None
    ) -> tuple[Array, StateGradient, StateGradient]:
        """The gradient for H's stack, for the common states' entries, and for the own states'."""
        s, common, own = len(self.common.P1), [], []
        for name in ("Z", "T", "RQR"):
            count, values = len(getattr(self.common, name).rows), getattr(inside, name)
            common.append(values[:, :count])
            own.append(values[:, count:])
            if outside is not None:
                own[-1] = summed(own[-1], getattr(outside, name)) + getattr(outside, name)
        dH, dP1 = inside.H, inside.P1[s:, s:]
        if outside is not None:
            dH, dP1 = dH + outside.H, dP1 + outside.P1
        dH = _dense(self.H, dH, self._H) if self._H.shape[1] > 1 else dH[:, None]
        return (
            dH,
            StateGradient._make([*common, inside.P1[:s, :s]]),
            StateGradient._make([*own, dP1]),
        )
