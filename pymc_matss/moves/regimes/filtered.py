"""Regimes given the data, with the states integrated out (Gerlach, Carter and Kohn, 2000).

A backward information filter runs once on the old path. Going forward, each date's regime is then
drawn from its full conditional, at a cost that does not grow with the number of dates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import loop
from pymc_matss._compiled.padded import assign, at, dot, scratch, zeros
from pymc_matss._compiled.products import add_product, multiply
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import (
    RowModel,
    filter_means,
    filter_scales,
    log_product,
    predict_scale,
    update_mean,
    update_scale,
)
from pymc_matss.kalman.kernels.information import Information, discount, filter_backward
from pymc_matss.moves.regimes.hidden_chain import Chain, choose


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


class _Running(NamedTuple):
    """A filter during the sweep. A and P have each regime's moments, then the last date's."""

    filter: Filter
    later: Information
    A: Array
    P: Array
    square: Array
    wide: Array
    K: Array
    V: Array
    F: Array


def tabulate(alternatives: Sequence[Array]) -> Array:
    same = all(np.array_equal(alternatives[0], other) for other in alternatives[1:])
    return alternatives[0][None] if same else np.stack(alternatives)


def along(table: Array, path: Array) -> Array:
    """A table's entries along a path."""
    if len(table) == 1:
        return table[0]
    return table[path, np.arange(len(path)) if table.shape[1] > 1 else 0]


def model_along(
    tables: Tables, observed: Array, P1: Array, path: Array
) -> tuple[RowModel, Array, Array]:
    """The row model, the data and C."""
    Z, h, T, RQR, C, X = (along(table, path) for table in tables)
    return RowModel(Z, h, observed, T, RQR, P1), X, C


@loop
def _later_dates(
    Pi: Array, B: Array, A: Array, P: Array, r: int, wide: Array, work: Array
) -> float:
    """The log density of the later dates given the filtered moments, up to a constant."""
    E, PE, unused = wide[0], wide[1], wide[2]
    assign(E, 1.0, B)
    add_product(E, -1.0, Pi, A)
    total = dot(A, B) + dot(A, E)
    multiply(PE, P, E)
    total -= r * discount(Pi, P, E, unused, work)
    return 0.5 * (total + dot(PE, E))


@loop
def _log_density(state: _Running, t: int, j: int) -> float:
    """That of dates t and later under regime j at t, up to a constant; it sets A[j] and P[j]."""
    (tables, observed, r), later, A, P, square, wide, K, V, F = state
    before, s = len(A) - 1, P.shape[1]
    if t == 0:
        assign(A[j], 1.0, A[before])
        assign(P[j], 1.0, P[before])
    else:
        T, RQR = at(at(tables.T, j), t), at(at(tables.RQR, j), t)
        assign(A[j], 1.0, at(at(tables.C, j), t))
        add_product(A[j], 1.0, T, A[before])
        predict_scale(P[j], P[before], T, s, RQR, square[0, :s], square[1, :s])
    Z = at(at(tables.Z, j), t)
    if not update_scale(P[j], K, F, Z, at(at(tables.h, j), t), observed[t]):
        return -np.inf
    assign(V, 1.0, at(tables.X, j)[t])
    total = -0.5 * update_mean(A[j], V, K, F, Z, observed[t])
    for i in range(len(Z)):
        if observed[t, i]:
            total -= 0.5 * r * np.log(F[i])
    return total + _later_dates(later.Pi[t], later.B[t], A[j], P[j], r, wide, square[0])


@loop
def _sweep(
    filters: tuple[_Running, ...],
    chain: Chain,
    first: int,
    uniforms: Array,
    path: Array,
    weights: Array,
) -> None:
    regimes = len(weights)
    for t in range(len(path)):
        for j in range(regimes):
            weights[j] = chain.dates[t, j] if t >= first or j == path[t] else -np.inf
            if t > 0:
                weights[j] += chain.transition[path[t - 1], j]
            if t + 1 < len(path):
                weights[j] += chain.transition[j, path[t + 1]]
            for index in range(len(filters) if weights[j] > -np.inf else 0):
                weights[j] += _log_density(filters[index], t, j)
        path[t] = choose(weights, uniforms[t])
        for index in range(len(filters)):
            A, P = filters[index].A, filters[index].P
            assign(A[regimes], 1.0, A[path[t]])
            assign(P[regimes], 1.0, P[path[t]])


def _running(columns: Filter, start: Start, regimes: int, path: Array) -> _Running:
    later = filter_backward(*model_along(columns.tables, columns.observed, start[1], path))
    m, s, r = columns.observed.shape[1], len(start[0]), columns.columns
    A, P = zeros(regimes + 1, s, r), zeros(regimes + 1, s, s)
    A[regimes], P[regimes] = start
    room = zeros(2, s + 1, s), zeros(3, s, r), scratch(m, s), scratch(m, r), np.ones(m)
    return _Running(columns, later, A, P, *room)


def sweep(
    filters: Sequence[tuple[Filter, Start]],
    chain: Chain,
    path: Array,
    uniforms: Array,
    first: int = 0,
) -> Array:
    """Redraw the regimes from date `first` on, none of which the starts depend on.

    Each is the quantile `uniforms[t]` of its full conditional.
    """
    path, regimes = path.astype(np.int64), len(chain.transition)
    running = tuple(_running(columns, start, regimes, path) for columns, start in filters)
    _sweep(running, chain, first, uniforms, path, np.empty(regimes))
    return path


def log_likelihood(columns: Filter, start: Start | None, path: Array) -> float:
    """Up to a constant, from a whole pass. None stands for a start that does not exist."""
    if start is None:
        return -np.inf
    model, X, C = model_along(columns.tables, columns.observed, start[1], path)
    valid, gains = filter_scales(model)
    if not valid:
        return -np.inf
    _, squares = filter_means(model, gains, X.copy(), C, start[0])
    return -0.5 * (squares + columns.columns * log_product(gains.F, columns.observed))
