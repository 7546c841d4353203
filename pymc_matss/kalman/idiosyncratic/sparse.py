"""The sparse filter on any columns, group by group, with a diffuse start integrated out."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import scratch, zeros
from pymc_matss._memory import reuse_freed_memory
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.layout import Layout, SparseSystem, layouts_of
from pymc_matss.kalman.kernels import sparse_smoother
from pymc_matss.kalman.kernels.sparse_filter import (
    SparseModel,
    chosen_rows,
    filter_covariances,
    filter_means,
    propagate,
    times,
)
from pymc_matss.kalman.kernels.sparse_smoother import SparseScore
from pymc_matss.kalman.whitened import no_density, undetermined_start


class Data(NamedTuple):
    """Columns to filter. C and A1 may have the first states' rows only; the rest is zero."""

    X: Array  # (dates, m, columns), finite in missing rows too
    C: Array | None = None  # (1 or dates, states, columns)
    A1: Array | None = None  # (states, columns)


class _Pass(NamedTuple):
    """What is linear in the data and the start; padded, with the states in their places."""

    V: Array  # (dates, m, columns): standardised innovations
    first: Array  # (s, columns): the start
    last: Array  # (s, columns): the last filtered mean


class Backward(NamedTuple):
    u: Array  # (dates, m, columns): S^-1 times the columns less their mean
    G: Array  # (dates, s, columns): RQR G is the smoothed shock
    states: Array  # (dates, s, columns): smoothed


def _combined(matrices: Array, weights: Array, out: Array | None = None) -> Array:
    """matrices @ weights, added to the first columns of `out`, or as it is."""
    product = matrices.reshape(-1, matrices.shape[-1])[:, : len(weights)] @ weights
    product = product.reshape(*matrices.shape[:-1], weights.shape[1])
    if out is not None:
        out[..., : weights.shape[1]] += product
    return product


class _Group:
    def __init__(self, layout: Layout, system: SparseSystem, observed: Array, strict: bool) -> None:
        self.layout, s = layout, len(layout.states)
        Z, H, T, RQR, P1 = (x.of(y) for x, y in zip(layout[2:7], system[:5], strict=True))
        self.model = SparseModel(Z, H, T, RQR, *layout[7:], observed.take(layout.rows, axis=1))
        self.P = scratch(s, s)
        self.P[P1.rows, P1.columns] = P1.values[0]
        self.P1 = self.P[None].copy()
        self.log_determinant, self.gains = filter_covariances(self.model, self.P)
        if np.isnan(self.log_determinant):
            raise no_density()
        flat = np.flatnonzero(system.flat[layout.states])
        self.diffuse = len(flat)
        if self.diffuse:
            # The innovations are linear in the start (de Jong, 1991).
            V, start = zeros(*self.model.observed.shape, len(flat)), scratch(s, len(flat))
            start[flat, np.arange(len(flat))] = 1.0
            self.slopes = self._filter(V, V[:1, :0].copy(), start)
            stacked = V.reshape(-1, V.shape[2])
            self.root = self._start_root((stacked.T @ stacked)[: len(flat), : len(flat)], strict)

    def _start_root(self, gram: Array, strict: bool) -> Array:
        """A root of the flat rows' posterior covariance, in the directions that have one."""
        if not strict:
            sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            return vectors / sizes[:, None] / np.sqrt(np.where(values > 1e-11, values, np.inf))
        lower, failed = linalg.lapack.dpotrf(gram, lower=True, clean=True)
        if failed or not (lower.diagonal() ** 2 > 1e-13 * gram.diagonal()).all():
            raise undetermined_start()
        self.log_determinant += 2 * np.log(lower.diagonal()).sum()
        return linalg.lapack.dtrtri(lower, lower=True)[0].T

    def _filter(self, V: Array, C: Array, start: Array) -> _Pass:
        last = start.copy()
        filter_means(self.model, self.gains, V, C, last)
        return _Pass(V, start, last)

    def intercepts(self, data: Data, width: int) -> Array:
        if data.C is None:
            return np.empty((1, 0, width))
        states = self.layout.states[self.layout.states < data.C.shape[1]]
        C = zeros(len(data.C), len(states), width)
        C[..., : data.C.shape[2]] = data.C[:, states]
        return C

    def forward(self, data: Data, room: int = 0) -> _Pass:
        """With the start's flat rows at their estimate, and `room` further columns of zeros."""
        (dates, m), states, count = self.model.observed.shape, self.layout.states, data.X.shape[2]
        V, start = (
            chosen_rows(contiguous(data.X), self.layout.rows, count + room),
            scratch(len(states), count + room),
        )
        if data.A1 is not None:
            known = states[states < len(data.A1)]
            start[: len(known), :count] = data.A1[known]
        out = self._filter(V, self.intercepts(data, V.shape[2]), start)
        if self.diffuse:
            slopes = self.slopes.V.reshape(dates * m, -1)[:, : self.diffuse]
            pull = slopes.T @ V.reshape(dates * m, -1)[:, :count]
            for part, slope in zip(out, self.slopes, strict=True):
                _combined(slope, -self.root @ (self.root.T @ pull), part)
        return out


class SparseFilter:
    """Raises a ValueError if the rows have no density.

    A diffuse start that the data leave open is an error too if `strict`, and is otherwise set to
    zero in the open directions. With a mask of `rows`, all that is independent of them is skipped.
    """

    def __init__(
        self, system: SparseSystem, observed: Array, strict: bool = True, rows: Array | None = None
    ) -> None:
        reuse_freed_memory()
        self.system = system
        layouts = [
            x for x in layouts_of(system, *observed.shape) if rows is None or rows[x.rows].any()
        ]
        self._groups = [_Group(layout, system, observed, strict) for layout in layouts]
        self.log_determinant = sum(group.log_determinant for group in self._groups)
        """log |S|, with what integrating out a diffuse start adds."""

    def innovations(self, data: Data) -> Array:
        """(dates, m, columns): independent and standard normal; zero in missing rows."""
        out = np.empty(data.X.shape)
        for group in self._groups:
            out[:, group.layout.rows] = group.forward(data).V[..., : out.shape[2]]
        return out

    def precision_times(self, data: Data) -> Array:
        """The u of `Backward` alone."""
        u = np.empty(data.X.shape)
        for group in self._groups:
            V = group.forward(data).V
            sparse_smoother.smooth(group.model, group.gains, V, False)
            u[:, group.layout.rows] = V[..., : u.shape[2]]
        return u

    def smooth(self, data: Data) -> Backward:
        """The states follow from their smoothed start and shocks (Koopman, 1993)."""
        system, (dates, _, count) = self.system, data.X.shape
        u, G = np.zeros(data.X.shape), zeros(dates, len(system.flat), count)
        first = scratch(len(system.flat), count)
        for group in self._groups:
            V, first[group.layout.states], _ = group.forward(data)
            G[:, group.layout.states] = sparse_smoother.smooth(group.model, group.gains, V, True)
            u[:, group.layout.rows] = V[..., :count]
        A = times(system.RQR, G)
        if data.C is not None:
            A[:, : data.C.shape[1], :count] += data.C
        A[0] = first + times(system.P1, G[:1])[0]
        propagate(system.T, A)
        return Backward(u, G[..., :count], A[..., :count])

    def last_state(self, data: Data) -> tuple[Array, Array]:
        """Its mean and covariance, given all the dates."""
        s, count = len(self.system.flat), data.X.shape[2]
        mean, covariance = np.empty((s, count)), np.zeros((s, s))
        for group in self._groups:
            states, places = group.layout.states, group.layout.places[-1]
            mean[states] = group.forward(data).last[places, :count]
            P = group.P[np.ix_(places, places)]
            if group.diffuse:
                reach = _combined(group.slopes.last[places], group.root)
                P += reach @ reach.T
            covariance[np.ix_(states, states)] = P
        return mean, covariance

    def gradient(self, data: Data, weight: int) -> tuple[float, Array, SparseScore]:
        """The innovations' squares, u, and the gradient of -(squares + weight log |S|) / 2."""
        system, count, squares = self.system, data.X.shape[2], 0.0
        u, s = np.empty(data.X.shape), len(system.flat)
        Z, H, T, RQR = (np.zeros(x.values.shape) for x in system[:4])
        out = SparseScore(
            Z,
            H,
            T,
            RQR,
            np.zeros((1, 0, count) if data.C is None else data.C.shape),
            np.zeros((s, count)),
            np.zeros((s, s)),
        )
        for group in self._groups:
            layout, (V, A1, _) = group.layout, group.forward(data, group.diffuse)
            squares += np.vdot(V, V)
            if group.diffuse:
                # The start's log determinant has the gradient of these columns' squares.
                further, root = slice(count, count + group.diffuse), np.sqrt(weight) * group.root
                V[..., further] = _combined(group.slopes.V, root)
                A1[..., further] = _combined(group.slopes.first, root)
            C = group.intercepts(data, V.shape[2])
            start = C, A1[None], group.P1
            found = sparse_smoother.score(group.model, group.gains, V, start, float(weight))
            if len(self._groups) == 1:
                u = V[..., :count]
            else:
                u[:, layout.rows] = V[..., :count]
            for total, selection, part in zip(out[:4], layout[2:6], found, strict=False):
                total[:, selection.which] = part
            out.C[:, layout.states[: C.shape[1]]] = found.C[..., :count]
            out.A1[layout.states] = found.A1[:, :count]
            out.P1[layout.states[:, None], layout.states] = found.P1[:, : len(layout.states)]
        return squares, u, out
