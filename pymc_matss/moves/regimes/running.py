"""A filter that runs forward through a regime sweep, and meets the backward information filter."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import loop
from pymc_matss._compiled.padded import assign, at, dot, zeros
from pymc_matss._compiled.products import add_product, multiply
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import predict_scale, update_mean, update_scale
from pymc_matss.kalman.kernels.information import Information, Room, discount, room_for, step_back


class Tables(NamedTuple):
    """The filter's inputs under each regime: one more leading axis, of length 1 if they agree."""

    Z: Array
    h: Array
    T: Array
    RQR: Array
    C: Array
    X: Array


Start = tuple[Array, Array]
"""A1, whitened, and P1; both padded."""


class Filter(NamedTuple):
    """Some columns under each regime. A model with idiosyncratic states has two sets of them."""

    tables: Tables
    observed: Array
    columns: int


class Running(NamedTuple):
    """A and P have the filtered moments under each regime, then at `SPARE` and `BEFORE`."""

    filter: Filter
    later: Information
    A: Array
    P: Array
    room: Room


SPARE, BEFORE = -2, -1
"""The last holds the moments at the date before the one that is being drawn."""


def running(columns: Filter, start: Start, later: Information, regimes: int) -> Running:
    m, s, r = columns.observed.shape[1], len(start[0]), columns.columns
    A, P = zeros(regimes + 2, s, r), zeros(regimes + 2, s, s)
    A[BEFORE], P[BEFORE] = start
    return Running(columns, later, A, P, room_for(m, s, A.shape[2]))


@loop
def copy_moments(filters: tuple[Running, ...], target: int, source: int) -> None:
    for index in range(len(filters)):
        A, P = filters[index].A, filters[index].P
        assign(A[target], 1.0, A[source])
        assign(P[target], 1.0, P[source])


@loop
def _own_date(state: Running, t: int, j: int, source: int) -> float:
    (tables, observed, r), _, A, P, (square, _, rows, V, F) = state
    s, K = P.shape[1], rows[0]
    if t == 0:
        assign(A[j], 1.0, A[source])
        assign(P[j], 1.0, P[source])
    else:
        T, RQR = at(at(tables.T, j), t), at(at(tables.RQR, j), t)
        assign(A[j], 1.0, at(at(tables.C, j), t))
        add_product(A[j], 1.0, T, A[source])
        predict_scale(P[j], P[source], T, s, RQR, square[0, :s], square[1, :s])
    Z = at(at(tables.Z, j), t)
    if not update_scale(P[j], K, F, Z, at(at(tables.h, j), t), observed[t]):
        return -np.inf
    assign(V, 1.0, at(tables.X, j)[t])
    total = -0.5 * update_mean(A[j], V, K, F, Z, observed[t])
    for i in range(len(Z)):
        if observed[t, i]:
            total -= 0.5 * r * np.log(F[i])
    return total


@loop
def _later_dates(state: Running, t: int, j: int) -> float:
    Pi, B, A, P = state.later.Pi[t], state.later.B[t], state.A[j], state.P[j]
    E, PE, unused = state.room.wide[0], state.room.wide[1], state.room.wide[2]
    assign(E, 1.0, B)
    add_product(E, -1.0, Pi, A)
    total = dot(A, B) + dot(A, E)
    multiply(PE, P, E)
    total -= state.filter.columns * discount(Pi, P, E, unused, state.room.square[0])
    return 0.5 * (total + dot(PE, E))


@loop
def advance(filters: tuple[Running, ...], t: int, j: int, source: int) -> tuple[float, float]:
    """Filter date t under regime j, from the moments at `source` to those at j.

    Returns the log densities of that date and of the later ones, up to constants of the date.
    """
    own = later = 0.0
    for index in range(len(filters)):
        own += _own_date(filters[index], t, j, source)
        if own == -np.inf:
            break
        later += _later_dates(filters[index], t, j)
    return own, later


@loop
def relabel(filters: tuple[Running, ...], path: Array, first: int, end: int, j: int) -> bool:
    """Put these dates in regime j, and bring the backward filter up to date as far as `first`."""
    path[first:end] = j
    for index in range(len(filters)):
        (tables, observed, _), later, _, _, room = filters[index]
        for t in range(end - 1, first, -1):
            Z, h, X = at(at(tables.Z, j), t), at(at(tables.h, j), t), at(tables.X, j)[t]
            T, RQR, C = at(at(tables.T, j), t), at(at(tables.RQR, j), t), at(at(tables.C, j), t)
            if not step_back(later, t, Z, h, observed[t], X, T, RQR, C, room):
                return False
    return True
