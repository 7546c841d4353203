"""The sparse filter on any columns, group by group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.padded import scratch, zeros
from pymc_matss._memory import reuse_freed_memory
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.group import Data, Group
from pymc_matss.kalman.idiosyncratic.layout import SparseSystem, layouts_of
from pymc_matss.kalman.kernels.sparse_rows import Entries, propagate, times
from pymc_matss.kalman.kernels.sparse_states import joined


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
        self._groups = [Group(layout, system, P1, observed, strict) for layout in layouts]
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
        parts = [group.innovations(data) for group in self._groups]
        return self._by_row(parts, data)[..., : data.columns.shape[2]]

    def precision_times(self, data: Data) -> Array:
        """The u of `Backward` alone."""
        parts = [group.smooth(data, keep_G=False)[0] for group in self._groups]
        return self._by_row(parts, data)[..., : data.columns.shape[2]]

    def smooth(self, data: Data) -> Backward:
        """The states follow from their smoothed start and shocks (Koopman, 1993)."""
        system, (dates, _, count), s = self._system, data.columns.shape, len(self._given.flat)
        G, first, u = zeros(dates, len(system.flat), count), scratch(len(system.flat), count), []
        for group in self._groups:
            states = group.layout.states
            part, G[:, states], first[states] = group.smooth(data, keep_G=True)
            u.append(part)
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
            states = group.layout.states
            mean[states], covariance[np.ix_(states, states)] = group.last_state(data)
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
