"""The sparse filter on any columns, group by group, with a diffuse start integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import scratch, zeros
from pymc_matss._memory import reuse_freed_memory
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.layout import Layout, SparseSystem, layouts_of
from pymc_matss.kalman.kernels import sparse_smoother
from pymc_matss.kalman.kernels.sparse_filter import Means, filter_covariances, filter_means
from pymc_matss.kalman.kernels.sparse_rows import Entries, SparseModel, propagate, times
from pymc_matss.kalman.kernels.sparse_smoother import SparseScore
from pymc_matss.kalman.kernels.sparse_states import joined
from pymc_matss.kalman.kernels.start import widened
from pymc_matss.kalman.whitened import no_density, undetermined_start


class Data(NamedTuple):
    """Columns to filter. C and A1 may have the first states' rows only; the rest is zero."""

    X: Array  # (dates, m, columns), finite in missing rows too
    C: Array | None = None  # (1 or dates, states, columns)
    A1: Array | None = None  # (states, columns)
    width: int | None = None  # the number of columns, if X is padded

    @property
    def columns(self) -> Array:
        return self.X[..., : self.width]


class Backward(NamedTuple):
    u: Array  # (dates, m, columns): S^-1 times the columns less their mean
    G: Array  # (dates, s, columns): RQR G is the smoothed shock
    states: Array  # (dates, s, columns): smoothed


class Gradient(NamedTuple):
    """For the values of a `SparseSystem`'s entries, then for C and A1, and for all of P1."""

    Z: Array
    H: Array
    T: Array
    RQR: Array
    C: Array
    A1: Array
    P1: Array


def summed(gradient: Array, like: Array) -> Array:
    """Over the dates, if the stack `like` is constant."""
    return gradient if len(like) > 1 else gradient.sum(axis=0, keepdims=True)


def _with_errors_as_states(system: SparseSystem, m: int) -> SparseSystem:
    """The kernels take only independent errors. Correlated ones become m more states."""
    s, H, rows = len(system.flat), system.H, np.arange(m)
    return SparseSystem(
        joined(system.Z, Entries(rows, rows, np.ones((1, m))), 0, s),
        Entries(rows, rows, np.zeros((1, m))),
        system.T,
        joined(system.RQR, H, s, s),
        joined(system.P1, H._replace(values=H.values[:1].copy()), s, s),
        np.pad(system.flat, (0, m)),
        np.pad(system.kept, ((0, 0), (0, m))),
    )


def _without_error_states(gradient: Gradient, system: SparseSystem) -> Gradient:
    s, H, shocks = len(system.flat), system.H, len(system.RQR.rows)
    dH = summed(gradient.RQR[:, shocks:], H.values)
    dH[0] += gradient.P1[s + H.rows, s + H.columns]
    return gradient._replace(
        Z=gradient.Z[:, : len(system.Z.rows)],
        H=dH,
        RQR=summed(gradient.RQR[:, :shocks], system.RQR.values),
        A1=gradient.A1[:s],
        P1=gradient.P1[:s, :s],
    )


class _Group:
    def __init__(
        self, layout: Layout, system: SparseSystem, P1: Array, observed: Array, strict: bool
    ) -> None:
        self.layout, self.places, s = layout, layout.plan.places[0], len(layout.states)
        self.model = SparseModel(
            layout.Z.by_row(system.Z),
            system.H.values.take(layout.rows, axis=1),
            layout.T.by_row(system.T),
            layout.diagonal.entries(system.T),
            layout.RQR.entries(system.RQR),
            layout.plan,
            observed.take(layout.rows, axis=1),
        )
        self.P = scratch(s, s)
        self.P[self.places[:, None], self.places] = P1[layout.states[:, None], layout.states]
        self.log_determinant, self.gains = filter_covariances(self.model, self.P)
        if np.isnan(self.log_determinant):
            raise no_density()
        flat = self.places[system.flat[layout.states]]
        self.diffuse = d = len(flat)
        if self.diffuse:
            # The innovations are linear in the start (de Jong, 1991).
            start = scratch(s, d)
            start[flat, np.arange(d)] = 1.0
            self.slopes = self._filter(Data(np.empty((*observed.shape, 0))), start)
            stacked = _stacked(self.slopes.V)
            self.root = self._start_root((stacked.T @ stacked)[:d, :d], strict)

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

    def _intercepts(self, data: Data, width: int) -> Array:
        if data.C is None:
            return np.empty((1, 0, width))
        states = self.layout.states[self.layout.states < data.C.shape[1]]
        C = zeros(len(data.C), len(states), width)
        C[..., : data.C.shape[2]] = data.C[:, states]
        return C

    def _filter(self, data: Data, start: Array) -> Means:
        C = self._intercepts(data, start.shape[1])
        return filter_means(self.model, self.gains, contiguous(data.X), self.layout.rows, C, start)

    def _from_given_start(self, data: Data) -> Means:
        states, count = self.layout.states, data.columns.shape[2]
        start = scratch(len(states), count)
        if data.A1 is not None:
            known = states[states < len(data.A1)]
            start[self.places[: len(known)], :count] = data.A1[known]
        return self._filter(data, start)

    def _estimate(self, means: Means, count: int) -> Array:
        """How far the start's flat rows are from their estimate."""
        pull = _stacked(self.slopes.V)[:, : self.diffuse].T @ _stacked(means.V)[:, :count]
        return -self.root @ (self.root.T @ pull)

    def forward(self, data: Data) -> Means:
        """With the start's flat rows at their estimate."""
        means, count = self._from_given_start(data), data.columns.shape[2]
        if self.diffuse:
            estimate = self._estimate(means, count)
            for part, slope in zip(means, self.slopes, strict=True):
                part[..., :count] += _combined(slope, estimate)
        return means

    def score(self, data: Data, weight: int) -> tuple[float, Array, SparseScore]:
        """The innovations' squares, u, and the gradient."""
        means, count = self._from_given_start(data), data.columns.shape[2]
        if self.diffuse:
            # The start's log determinant has the gradient of further columns' squares.
            shifts = np.hstack([self._estimate(means, count), np.sqrt(weight) * self.root])
            start = widened(means.first[None], count + self.diffuse)[0]
            start[:, : count + self.diffuse] += _combined(self.slopes.first, shifts)
            means = self._filter(data, start)
        V = means.V[..., :count] if self.diffuse else means.V
        squares, C = np.vdot(V, V), self._intercepts(data, count + self.diffuse)
        found = sparse_smoother.score(self.model, self.gains, means, C, float(weight))
        return squares, means.V, found


def _stacked(matrices: Array) -> Array:
    return matrices.reshape(-1, matrices.shape[-1])


def _combined(matrices: Array, weights: Array) -> Array:
    """The first columns of padded matrices, times `weights`."""
    product = _stacked(matrices)[:, : len(weights)] @ weights
    return product.reshape(*matrices.shape[:-1], weights.shape[1])


class SparseFilter:
    """Raises a ValueError if the rows have no density.

    A diffuse start that the data leave open is an error too if `strict`, and is otherwise set to
    zero in the open directions. With a mask of `rows`, all that is independent of them is skipped.
    """

    def __init__(
        self, system: SparseSystem, observed: Array, strict: bool = True, rows: Array | None = None
    ) -> None:
        reuse_freed_memory()
        (dates, m), H, self._given = observed.shape, system.H, system
        if len(H.rows) != m or (H.rows != H.columns).any():
            system = _with_errors_as_states(system, m)
        self._system = system
        layouts = [x for x in layouts_of(system, dates, m) if rows is None or rows[x.rows].any()]
        P1 = np.zeros((len(system.flat),) * 2)
        P1[system.P1.rows, system.P1.columns] = system.P1.values[0]
        self._groups = [_Group(layout, system, P1, observed, strict) for layout in layouts]
        self.log_determinant = sum(group.log_determinant for group in self._groups)
        """log |S|, with what integrating out a diffuse start adds."""

    def _by_row(self, parts: Sequence[Array], data: Data) -> Array:
        """The groups' rows together. Any numbers may follow the data's columns."""
        dates, m, count = data.columns.shape
        if parts[0].shape[1] == m:
            return parts[0]
        out = zeros(dates, m, count)
        for group, part in zip(self._groups, parts, strict=True):
            out[:, group.layout.rows] = part[..., : out.shape[2]]
        return out

    def innovations(self, data: Data) -> Array:
        """(dates, m, columns): independent and standard normal; zero in missing rows."""
        parts = [group.forward(data).V for group in self._groups]
        return self._by_row(parts, data)[..., : data.columns.shape[2]]

    def precision_times(self, data: Data) -> Array:
        """The u of `Backward` alone."""
        parts = [group.forward(data).V for group in self._groups]
        for group, V in zip(self._groups, parts, strict=True):
            sparse_smoother.smooth(group.model, group.gains, V, False)
        return self._by_row(parts, data)[..., : data.columns.shape[2]]

    def smooth(self, data: Data) -> Backward:
        """The states follow from their smoothed start and shocks (Koopman, 1993)."""
        system, (dates, _, count), s = self._system, data.columns.shape, len(self._given.flat)
        G, first, u = zeros(dates, len(system.flat), count), scratch(len(system.flat), count), []
        for group in self._groups:
            means, states = group.forward(data), group.layout.states
            first[states] = means.first[group.places]
            G[:, states] = sparse_smoother.smooth(group.model, group.gains, means.V, True)
            u.append(means.V)
        A = times(system.RQR, G)
        if data.C is not None:
            A[:, : data.C.shape[1], :count] += data.C
        A[0] = first + times(system.P1, G[:1])[0]
        propagate(system.T, A)
        return Backward(self._by_row(u, data)[..., :count], G[:, :s, :count], A[:, :s, :count])

    def last_state(self, data: Data) -> tuple[Array, Array]:
        """Its mean and covariance, given all the dates."""
        size, count, s = len(self._system.flat), data.columns.shape[2], len(self._given.flat)
        mean, covariance = np.empty((size, count)), np.zeros((size, size))
        for group in self._groups:
            states, places = group.layout.states, group.layout.plan.places[-1]
            mean[states] = group.forward(data).last[places, :count]
            P = group.P[np.ix_(places, places)]
            if group.diffuse:
                reach = _combined(group.slopes.last[places], group.root)
                P += reach @ reach.T
            covariance[np.ix_(states, states)] = P
        return mean[:s], covariance[:s, :s]

    def gradient(self, data: Data, weight: int) -> tuple[float, Array, Gradient]:
        """The innovations' squares, a padded u, and the gradient of -(squares + weight log|S|) / 2.

        Further columns may follow those of u.
        """
        system, count, s = self._system, data.columns.shape[2], len(self._system.flat)
        Z, H, T, RQR = (np.zeros(x.values.shape) for x in system[:4])
        C = np.zeros((1, 0, count) if data.C is None else data.C.shape)
        out = Gradient(Z, H, T, RQR, C, np.zeros((s, count)), np.zeros((s, s)))
        squares, u, scores = zip(*(x.score(data, weight) for x in self._groups), strict=True)
        for group, found in zip(self._groups, scores, strict=True):
            layout, places = group.layout, group.places
            Z[:, layout.Z.which], H[:, layout.rows] = found.Z, found.h
            T[:, layout.T.which], T[:, layout.diagonal.which] = found.T, found.diagonal
            RQR[:, layout.RQR.which] = found.RQR
            C[:, layout.states[: found.C.shape[1]]] = found.C[..., :count]
            out.A1[layout.states] = found.A1[places, :count]
            out.P1[layout.states[:, None], layout.states] = found.P1[places[:, None], places]
        if system is not self._given:
            out = _without_error_states(out, self._given)
        return sum(squares), self._by_row(u, data), out
