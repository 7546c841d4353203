"""The filter of `filter`, for many states and matrices that are mostly zeros.

Most rows of such a T only copy a state, as in a seasonal or a companion form. No number moves for
those: a state keeps its place in memory, and a computed row takes the place of a state that drops
out. A date's rows are taken together. So a date costs m s^2, where a dense T costs s^3.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import (
    add,
    add_outer,
    assign,
    assign_plain,
    at,
    blank,
    clear,
    scratch,
    zeros,
)
from pymc_matss._compiled.products import add_product, multiply
from pymc_matss._compiled.simd import LANES
from pymc_matss._types import Array

_DENSE_GAIN = 20
"""A dense product does so many multiplications in the time of one on scattered entries."""


class Entries(NamedTuple):
    """Those of a matrix that are not always zero."""

    rows: Array
    columns: Array
    values: Array  # (1 or dates, entries)


class SparseModel(NamedTuple):
    Z: Entries
    H: Entries
    T: Entries  # of the computed rows only, which are counted among themselves
    RQR: Entries
    computed: Array  # the states whose row of T is no plain copy
    places: Array  # (dates, s): where each state lies in memory
    kept: Array  # the states whose rows of P the gradient needs
    driven: Array  # the computed states, and then the others that have shocks
    observed: Array  # (dates, m), boolean


class _Room(NamedTuple):
    """Scratch, named after what it holds."""

    TP: Array  # (computed, s)
    corner: Array  # (computed, computed): of T P T'
    T_transposed: Array  # (s, computed)
    ZP: Array  # (m, s)
    F: Array  # (m, m)
    Z_transposed: Array  # (s, m)
    places: Array  # one for each entry of Z or T


class SparseGains(NamedTuple):
    """The pass over the covariances, padded. States are in their places; missing rows are zero."""

    whitener: Array  # (dates, m, m): the inverse of the Cholesky factor of F = Z P Z' + H
    gain: Array  # (dates, m, s): whitener Z P
    kept: Array  # (dates, kept, s): rows of the filtered P


@inlined
def add_times(out: Array, factor: float, matrix: Entries, t: int, places: Array, X: Array) -> None:
    """out += factor * matrix @ X, where the rows of X are in their places."""
    values = at(matrix.values, t)
    for e in range(len(values)):
        place = places[np.uintp(matrix.columns[e])]
        add(out[np.uintp(matrix.rows[e])], factor * values[e], X[np.uintp(place)])


@inlined
def add_right_product(
    out: Array, factor: float, X: Array, entries: tuple[Array, Array, Array], room: Array
) -> None:
    """out += factor * X @ matrix, for its rows, columns and values; `room` has its shape."""
    rows, columns, values = entries
    if room.size < _DENSE_GAIN * len(values):
        clear(room)
        for e in range(len(values)):
            room[np.uintp(rows[e]), np.uintp(columns[e])] = values[e]
        add_product(out, factor, X, room)
        return
    for first in range(0, len(out), 8):  # so many rows stay in the nearest cache
        for e in range(len(values)):
            value, row, column = factor * values[e], np.uintp(rows[e]), np.uintp(columns[e])
            for a in range(first, min(first + 8, len(out))):
                out[np.uintp(a), column] += value * X[np.uintp(a), row]


@inlined
def placed(out: Array, matrix: Entries, places: Array) -> Array:
    """The places of the entries' columns, in the first of `out`."""
    for e in range(len(matrix.columns)):
        out[e] = places[np.uintp(matrix.columns[e])]
    return out


@inlined
def _transform_covariance(
    MP: Array, MPM: Array, M: Entries, t: int, places: Array, P: Array, room: _Room, spare: Array
) -> None:
    """M P and M P M', where M is the matrix of date t and P holds the states at `places`."""
    clear(MP)
    clear(MPM)
    add_times(MP, 1.0, M, t, places, P)
    transposed = placed(room.places, M, places), M.rows, at(M.values, t)
    add_right_product(MPM, 1.0, MP, transposed, spare)


@inlined
def _predict_covariance(P: Array, model: SparseModel, t: int, room: _Room) -> None:
    before, places, computed, T = model.places[t - 1], model.places[t], model.computed, model.T
    TP, corner = room.TP, room.corner
    _transform_covariance(TP, corner, T, t, before, P, room, room.T_transposed)
    for a in range(len(computed)):
        place = np.uintp(places[computed[a]])
        for b in range(len(computed)):
            TP[b, place] = 0.5 * (corner[a, b] + corner[b, a])
    for a in range(len(computed)):
        place = np.uintp(places[computed[a]])
        assign(P[place], 1.0, TP[a])
        for b in range(len(P)):
            P[b, place] = TP[a, b]
    values = at(model.RQR.values, t)
    for e in range(len(values)):
        P[places[model.RQR.rows[e]], places[model.RQR.columns[e]]] += values[e]


@loop
def _invert_root(whitener: Array, F: Array, observed: Array) -> float:
    """Eliminate F's observed rows. Returns their log determinant, NaN if they are singular."""
    clear(whitener)
    m, log_determinant, product = len(F), 0.0, 1.0
    for i in range(m):
        whitener[i, i] = F[i, i]  # until row i is the pivot, the variance that it started with
    for i in range(m):
        if not observed[i]:
            clear(whitener[i])
            continue
        variance = F[i, i]
        if not 1e-13 * abs(whitener[i, i]) < variance < np.inf:
            return np.nan
        product *= variance
        if not 1e-20 < product < 1e20:
            log_determinant, product = log_determinant + np.log(product), 1.0
        whitener[i, i] = 1.0
        add_outer(whitener[i + 1 :], -1.0 / variance, F[i, i + 1 :], whitener[i], m - i - 1)
        add_outer(F[i + 1 :], -1.0 / variance, F[i, i + 1 :], F[i], m - i - 1)
        assign(whitener[i], 1.0 / np.sqrt(variance), whitener[i])
    return log_determinant + np.log(product)


@loop
def _filter_covariances(model: SparseModel, P: Array, out: SparseGains, room: _Room) -> float:
    Z, ZP, F, log_determinant = model.Z, room.ZP, room.F, 0.0
    for t in range(len(model.observed)):
        if t > 0:
            _predict_covariance(P, model, t, room)
        places, errors = model.places[t], at(model.H.values, t)
        _transform_covariance(ZP, F, Z, t, places, P, room, room.Z_transposed)
        for e in range(len(errors)):
            F[model.H.rows[e], model.H.columns[e]] += errors[e]
        log_determinant += _invert_root(out.whitener[t], F, model.observed[t])
        if np.isnan(log_determinant):
            break
        multiply(out.gain[t], out.whitener[t], ZP)
        add_product(P, -1.0, out.gain[t].T, out.gain[t])
        for a in range(len(model.kept)):
            assign(out.kept[t, a], 1.0, P[places[model.kept[a]]])
    return log_determinant


@kernel
def filter_covariances(model: SparseModel, P: Array) -> tuple[float, SparseGains]:
    """The sum of log |F|, NaN if the rows have no density, and the gains.

    P, padded, goes from the first state's covariance to the last one's, filtered.
    """
    (dates, m), s, c = model.observed.shape, len(P), len(model.computed)
    out = SparseGains(blank(dates, m, m), blank(dates, m, s), blank(dates, len(model.kept), s))
    room = _Room(
        scratch(c, s), scratch(c, c), scratch(s, c), scratch(m, s), scratch(m, m), scratch(s, m),
        np.empty(max(len(model.Z.rows), len(model.T.rows)), np.intp),
    )  # fmt: skip
    return _filter_covariances(model, P, out, room), out


@inlined
def advance(A: Array, model: SparseModel, t: int, C: Array, TA: Array) -> None:
    """A = C + T A, where C has the first states' rows only. The last argument is scratch."""
    clear(TA)
    add_times(TA, 1.0, model.T, t, model.places[t - 1], A)
    for a in range(len(model.computed)):
        assign(A[np.uintp(model.places[t, model.computed[a]])], 1.0, TA[a])
    for a in range(C.shape[1]):
        add(A[np.uintp(model.places[t, a])], 1.0, at(C, t)[a])


@loop
def _filter_means(
    model: SparseModel, gains: SparseGains, X: Array, C: Array, A: Array, room: tuple[Array, Array]
) -> None:
    TA, V = room
    for t in range(len(X)):
        if t > 0:
            advance(A, model, t, C, TA)
        assign(V, 1.0, X[t])
        add_times(V, -1.0, model.Z, t, model.places[t], A)
        multiply(X[t], gains.whitener[t], V)
        add_product(A, 1.0, gains.gain[t].T, X[t])


@kernel
def filter_means(model: SparseModel, gains: SparseGains, X: Array, C: Array, A: Array) -> None:
    """Overwrite X with standardised innovations, and the first state's mean A with the last's."""
    _, m, width = X.shape
    _filter_means(model, gains, X, C, A, (scratch(len(model.computed), width), scratch(m, width)))


@kernel
def chosen_rows(X: Array, rows: Array, columns: int) -> Array:
    """A padded copy of some rows at each date, with zeros up to so many columns."""
    out = zeros(len(X), len(rows), columns)
    for t in range(len(X)):
        for i in range(len(rows)):
            assign_plain(out[t, i, : -(-X.shape[2] // LANES) * LANES], X[t, rows[i]])
    return out


@kernel
def times(matrix: Entries, X: Array) -> Array:
    """A square matrix times each date's X, which is padded."""
    out = zeros(len(X), X.shape[1], X.shape[2])
    for t in range(len(X)):
        values = at(matrix.values, t)
        for e in range(len(values)):
            add(out[t, matrix.rows[e]], values[e], X[t, matrix.columns[e]])
    return out


@loop
def propagate(T: Entries, A: Array) -> None:
    """A[t] += T_t A[t - 1] in turn, with all of T's entries; A is padded."""
    for t in range(1, len(A)):
        values = at(T.values, t)
        for e in range(len(values)):
            add(A[t, T.rows[e]], values[e], A[t - 1, T.columns[e]])
