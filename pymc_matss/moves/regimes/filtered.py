"""Regimes given the data, with the states integrated out (Gerlach, Carter and Kohn, 2000).

A backward information filter runs once on the old path. Going forward, each date's regime is then
drawn from its full conditional, at a cost that does not grow with the number of dates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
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
def _sweep(
    tables: Tables,
    observed: Array,
    chain: Chain,
    later: Information,
    r: int,
    first: int,
    uniforms: Array,
    path: Array,
    A: Array,
    P: Array,
    square: Array,
    wide: Array,
    K: Array,
    V: Array,
    F: Array,
    weights: Array,
) -> None:
    regimes, s = len(weights), P.shape[1]
    before_A, before_P = A[regimes], P[regimes]  # they come holding the start
    for t in range(len(path)):
        for j in range(regimes):
            weight = chain.dates[t, j]
            if t > 0:
                weight += chain.transition[path[t - 1], j]
            if t + 1 < len(path):
                weight += chain.transition[j, path[t + 1]]
            weights[j] = -np.inf
            if weight == -np.inf or (t < first and j != path[t]):
                continue
            if t == 0:
                assign(A[j], 1.0, before_A)
                assign(P[j], 1.0, before_P)
            else:
                T = at(at(tables.T, j), t)
                assign(A[j], 1.0, at(at(tables.C, j), t))
                add_product(A[j], 1.0, T, before_A)
                predict_scale(
                    P[j], before_P, T, s, at(at(tables.RQR, j), t), square[0, :s], square[1, :s]
                )
            Z = at(at(tables.Z, j), t)
            if not update_scale(P[j], K, F, Z, at(at(tables.h, j), t), observed[t]):
                continue
            assign(V, 1.0, at(tables.X, j)[t])
            weight -= 0.5 * update_mean(A[j], V, K, F, Z, observed[t])
            for i in range(len(Z)):
                if observed[t, i]:
                    weight -= 0.5 * r * np.log(F[i])
            weights[j] = weight + _later_dates(
                later.Pi[t], later.B[t], A[j], P[j], r, wide, square[0]
            )
        path[t] = choose(weights, uniforms[t])
        assign(before_A, 1.0, A[path[t]])
        assign(before_P, 1.0, P[path[t]])


@kernel
def _run_sweep(
    tables: Tables,
    observed: Array,
    chain: Chain,
    later: Information,
    start: Start,
    r: int,
    first: int,
    uniforms: Array,
    path: Array,
) -> None:
    regimes, m, s = len(chain.transition), observed.shape[1], len(start[0])
    A, P = zeros(regimes + 1, s, r), zeros(regimes + 1, s, s)
    assign(A[regimes], 1.0, start[0])
    assign(P[regimes], 1.0, start[1])
    room = (
        zeros(2, s + 1, s),
        zeros(3, s, r),
        scratch(m, s),
        scratch(m, r),
        np.ones(m),
        np.empty(regimes),
    )
    _sweep(tables, observed, chain, later, r, first, uniforms, path, A, P, *room)


def sweep(
    tables: Tables,
    observed: Array,
    chain: Chain,
    start: Start,
    r: int,
    path: Array,
    uniforms: Array,
    first: int = 0,
) -> Array:
    """Redraw the regimes from date `first` on, none of which the start depends on.

    Each is the quantile `uniforms[t]` of its full conditional.
    """
    path = path.astype(np.int64)
    later = filter_backward(*model_along(tables, observed, start[1], path))
    _run_sweep(tables, observed, chain, later, start, r, first, uniforms, path)
    return path


def redraw_start_regime(
    tables: Tables,
    observed: Array,
    chain: Chain,
    starts: Sequence[Start | None],
    decides: int,
    t: int,
    r: int,
    path: Array,
    uniform: float,
) -> Array:
    """Redraw date t's regime by whole passes of the filter, where the regime of date `decides`
    picks one of `starts`; None stands for a start that does not exist."""
    path, weights = path.copy(), np.full(len(starts), -np.inf)
    for regime in range(len(starts)):
        path[t] = regime
        weight = chain.dates[t, regime] + chain.transition[path[:-1], path[1:]].sum()
        if (start := starts[path[decides]]) is None or weight == -np.inf:
            continue
        model, X, C = model_along(tables, observed, start[1], path)
        valid, gains = filter_scales(model)
        if valid:
            _, squares = filter_means(model, gains, X.copy(), C, start[0])
            weights[regime] = weight - 0.5 * (squares + r * log_product(gains.F, observed))
    path[t] = choose(weights, uniform)
    return path
