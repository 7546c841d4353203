"""The filter of `filter`, for the models of `sparse_rows`.

Rows are taken one at a time here too. But P, which may outgrow the nearest cache, is updated only
once for each date: a row allows for those before it through their gains.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import add, assign, at, blank, clear, prefetch_date, scratch
from pymc_matss._compiled.products import add_product
from pymc_matss._compiled.simd import LANES, load, load_plain, prefetch, store, zero
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_rows import (
    Placed,
    SparseModel,
    diagonal_of,
    gathered,
    placed,
    row_dot,
    scale_both_sides,
    scale_rows,
    times_rows,
)


class SparseGains(NamedTuple):
    """The pass over the covariances. States are in their places, and missing rows are zero."""

    whitener: Array  # (dates, m): 1 / sqrt(F), for a row's variance F given all before it
    gain: Array  # (dates, m, s), padded: P z / sqrt(F)
    links: Array  # (dates, m, m): z_i' gain_j for the rows j < i of one block, otherwise unset
    kept: Array  # (dates, kept, s), padded: rows of the filtered P


class Room(NamedTuple):
    """Scratch for a pass in either direction."""

    Z: Array  # a place for each entry
    T: Array
    diagonal: Array  # (s,), padded: T's own entries there, and otherwise ones
    computed: Array  # (computed, columns), padded


@kernel
def room_for(model: SparseModel, columns: int) -> Room:
    diagonal = scratch(1, model.plan.places.shape[1])[0]
    diagonal.fill(1.0)
    Z, T = np.empty(len(model.Z.columns), np.intp), np.empty(len(model.T.columns), np.intp)
    return Room(Z, T, diagonal, scratch(len(model.plan.computed), columns))


@inlined
def rows_in_use(observed: Array) -> int:
    """How many rows come before the trailing missing ones."""
    count = len(observed)
    while count and not observed[count - 1]:
        count -= 1
    return count


@inlined
def _predict_covariance(P: Array, model: SparseModel, t: int, room: Room) -> None:
    """P = T P T' + RQR"""
    places, computed, TP, RQR = model.plan.places[t], model.plan.computed, room.computed, model.RQR
    if len(model.diagonal.rows):
        diagonal_of(room.diagonal, model.diagonal, t, places)
        scale_both_sides(P, room.diagonal)
    T = placed(model.T, t, model.plan.places[t - 1], room.T)
    times_rows(TP, T, P)
    for a in range(len(computed)):
        assign(P[np.uintp(places[computed[a]])], 1.0, TP[a])
    for b in range(len(P)):
        for a in range(np.uintp(len(computed))):
            P[b, np.uintp(places[np.uintp(computed[a])])] = TP[a, b]
    for a in range(len(computed)):
        place = np.uintp(places[computed[a]])
        for b in range(a + 1):  # mirrored, since a recursion does not damp its rounding's skew part
            other = np.uintp(places[computed[b]])
            P[place, other] = P[other, place] = row_dot(T, b, TP[a])
    values = at(RQR.values, t)
    for e in range(len(values)):
        row, column = places[np.uintp(RQR.rows[e])], places[np.uintp(RQR.columns[e])]
        P[np.uintp(row), np.uintp(column)] += values[e]


@inlined
def _linked(links: Array, first: int, end: int, X: Array, start: int) -> Any:
    """The lanes from `start` on of links[first:end] @ X[first:end]."""
    total = zero()
    for j in range(first, end):
        total += links[np.uintp(j)] * load(X, j * X.shape[1] + start)
    return total


@inlined
def _condition(gain: Array, links: Array, Z: Placed, i: int, first: int) -> float:
    """Take the rows from `first` up to i out of gain[i]. Returns the variance that they explain."""
    explained = 0.0
    for j in range(np.uintp(first), np.uintp(i)):
        links[j] = row_dot(Z, i, gain[j])
        explained += links[j] ** 2
    for group in range(gain.shape[1] // LANES):
        start = group * LANES
        store(gain[i], start, load(gain[i], start) - _linked(links, first, i, gain, start))
    return explained


@loop
def _filter_covariances(model: SparseModel, P: Array, out: SparseGains, room: Room) -> float:
    plan, log_determinant, product = model.plan, 0.0, 1.0
    for t in range(len(model.observed)):
        prefetch_date(out.gain, t + 1)
        if t > 0:
            _predict_covariance(P, model, t, room)
        prefetch_date(out.links, t + 1)
        places, gain, h = plan.places[t], out.gain[t], at(model.h, t)
        Z, count = placed(model.Z, t, places, room.Z), rows_in_use(model.observed[t])
        times_rows(gain[:count], Z, P)
        for i in range(len(gain)):
            if not model.observed[t, i]:
                clear(gain[i])
                continue
            alone = row_dot(Z, i, gain[i]) + h[i]
            variance = alone - _condition(gain, out.links[t, i], Z, i, plan.blocks[i, 0])
            if not 1e-13 * abs(alone) < variance < np.inf:
                return np.nan
            product *= variance
            if not 1e-20 < product < 1e20:
                log_determinant, product = log_determinant + np.log(product), 1.0
            out.whitener[t, i] = 1.0 / np.sqrt(variance)
            assign(gain[i], out.whitener[t, i], gain[i])
        prefetch_date(out.kept, t + 1)
        add_product(P, -1.0, gain.T, gain[:count])
        for a in range(len(plan.kept)):
            assign(out.kept[t, a], 1.0, P[np.uintp(places[np.uintp(plan.kept[a])])])
    return log_determinant + np.log(product)


@kernel
def filter_covariances(model: SparseModel, P: Array) -> tuple[float, SparseGains]:
    """The sum of log F, NaN if the rows have no density, and the gains.

    P, padded, goes from the first state's covariance to the last one's, filtered.
    """
    (dates, m), s = model.observed.shape, len(P)
    out = SparseGains(
        np.zeros((dates, m)),
        blank(dates, m, s),
        np.empty((dates, m, m)),
        blank(dates, len(model.plan.kept), s),
    )
    return _filter_covariances(model, P, out, room_for(model, s)), out


@inlined
def _predict_mean(A: Array, model: SparseModel, t: int, C: Array, room: Room) -> None:
    """A = C + T A, where C has the first states' rows only."""
    places, computed = model.plan.places[t], model.plan.computed
    scale_rows(A, model.diagonal, t, places)
    times_rows(room.computed, placed(model.T, t, model.plan.places[t - 1], room.T), A)
    for a in range(len(computed)):
        assign(A[np.uintp(places[computed[a]])], 1.0, room.computed[a])
    for a in range(C.shape[1]):
        add(A[np.uintp(places[a])], 1.0, at(C, t)[a])


class Means(NamedTuple):
    """The pass over the means. All are padded, and linear in the data and the start."""

    V: Array  # (dates, m, columns): standardised innovations, zero in missing rows
    kept: Array  # (dates, kept, columns): rows of the filtered mean
    first: Array  # (s, columns): the start, in its places
    last: Array  # (s, columns): the last filtered mean, in its places


@loop
def _filter_means(
    model: SparseModel, gains: SparseGains, data: tuple[Array, Array, Array], out: Means, room: Room
) -> None:
    (X, rows, C), plan, A = data, model.plan, out.last
    for t in range(len(X)):
        prefetch_date(gains.gain, t + 1)
        if t > 0:
            _predict_mean(A, model, t, C, room)
        prefetch_date(gains.links, t + 1)
        places = plan.places[t]
        Z = placed(model.Z, t, places, room.Z)
        V, count = out.V[t], rows_in_use(model.observed[t])
        for i in range(len(rows)):
            x, links, whitener = X[t, np.uintp(rows[i])], gains.links[t, i], gains.whitener[t, i]
            if not whitener:
                clear(V[i])
                continue
            for group in range(V.shape[1] // LANES):
                start = group * LANES
                prefetch(x, X[t].size + start)
                prefetch(V[i], V.size + start)
                known = gathered(Z, i, A, start) + _linked(links, plan.blocks[i, 0], i, V, start)
                given = load_plain(x, start) if start < len(x) else zero()
                store(V[i], start, whitener * (given - known))
        prefetch_date(out.kept, t + 1)
        add_product(A, 1.0, gains.gain[t].T, V[:count])
        for a in range(len(plan.kept)):
            assign(out.kept[t, a], 1.0, A[np.uintp(places[np.uintp(plan.kept[a])])])


@kernel
def filter_means(
    model: SparseModel, gains: SparseGains, X: Array, rows: Array, C: Array, first: Array
) -> Means:
    """For some `rows` of X, which is not padded. Any further columns of the start see zeros."""
    (dates, m), (s, width) = model.observed.shape, first.shape
    kept = blank(dates, len(model.plan.kept), width)
    out = Means(blank(dates, m, width), kept, first, scratch(s, width))
    assign(out.last, 1.0, first)
    _filter_means(model, gains, (X, rows, C), out, room_for(model, width))
    return out
