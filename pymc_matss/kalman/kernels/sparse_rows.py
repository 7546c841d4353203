"""A model whose matrices are mostly zeros, and products with their rows.

Most rows of such a T only copy a state, as in a seasonal or a companion form. No number moves for
those: a state keeps its *place* in memory, and a computed row takes the place of a state that drops
out. So a date costs m s^2, where a dense T costs s^3.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import add, assign, at, zeros
from pymc_matss._compiled.simd import LANES, load, store, zero
from pymc_matss._types import Array


class Entries(NamedTuple):
    """Those of a matrix that are not always zero."""

    rows: Array
    columns: Array
    values: Array  # (1 or dates, entries)


class Rows(NamedTuple):
    """The same, sorted by row: row i has the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Array
    columns: Array
    values: Array


class Plan(NamedTuple):
    """What follows from the positions of the entries alone.

    A *block* is a set of rows and states that is independent of the others. Its states have
    neighbouring places.
    """

    places: Array  # (dates, s)
    computed: Array  # the states whose row of T is neither a copy nor on the diagonal alone
    kept: Array  # the states whose columns of Z or T need a gradient, those of Z first
    loaded: int  # how many are those of Z
    among_kept: Array  # (s,): each state's position in `kept`, negative for the others
    blocks: Array  # (m, 3): for each row, its block's first row, first place, and end


class SparseModel(NamedTuple):
    Z: Rows
    h: Array  # (1 or dates, m): the errors' variances
    T: Rows  # the computed states' alone
    diagonal: Entries  # of T, for states that follow only themselves and lead no other
    RQR: Entries
    plan: Plan
    observed: Array  # (dates, m), boolean


class Placed(NamedTuple):
    """One date's `Rows`, with their columns as places."""

    starts: Array
    places: Array
    values: Array


@inlined
def placed(matrix: Rows, t: int, places: Array, room: Array) -> Placed:
    """The matrix of date t, for states in these `places`. The result holds on to `room`."""
    for e in range(len(matrix.columns)):
        room[e] = places[np.uintp(matrix.columns[e])]
    return Placed(matrix.starts, room, at(matrix.values, t))


@inlined
def entries_in(matrix: Placed, i: int) -> range:
    return range(np.uintp(matrix.starts[i]), np.uintp(matrix.starts[i + 1]))


@inlined
def gathered(matrix: Placed, i: int, X: Array, start: int) -> Any:
    """The lanes from `start` on of matrix[i] @ X."""
    total = zero()
    for e in entries_in(matrix, i):
        total += matrix.values[e] * load(X, matrix.places[e] * X.shape[1] + start)
    return total


@inlined
def scatter(X: Array, matrix: Placed, i: int, start: int, lanes: Any) -> None:
    """X += outer(matrix[i], lanes), in the lanes from `start` on."""
    for e in entries_in(matrix, i):
        offset = matrix.places[e] * X.shape[1] + start
        store(X, offset, load(X, offset) + matrix.values[e] * lanes)


@inlined
def row_dot(matrix: Placed, i: int, x: Array) -> float:
    """matrix[i] @ x"""
    total = 0.0
    for e in entries_in(matrix, i):
        total += matrix.values[e] * x[np.uintp(matrix.places[e])]
    return total


@inlined
def times_rows(out: Array, matrix: Placed, X: Array) -> None:
    """out = matrix @ X"""
    for i in range(len(out)):
        for j in range(X.shape[1] // LANES):
            store(out, i * X.shape[1] + j * LANES, gathered(matrix, i, X, j * LANES))


@inlined
def scale_rows(X: Array, diagonal: Entries, t: int, places: Array) -> None:
    """X = D X, where the diagonal D has these entries, and otherwise ones."""
    values = at(diagonal.values, t)
    for e in range(len(values)):
        row = X[np.uintp(places[np.uintp(diagonal.rows[e])])]
        assign(row, values[e], row)


@inlined
def diagonal_of(out: Array, diagonal: Entries, t: int, places: Array) -> None:
    """Set the entries of that D in `out`, which holds its ones."""
    values = at(diagonal.values, t)
    for e in range(len(values)):
        out[np.uintp(places[np.uintp(diagonal.rows[e])])] = values[e]


@inlined
def scale_both_sides(P: Array, d: Array) -> None:
    """P = D P D, which stays exactly symmetric."""
    for j in range(len(d) // LANES):
        along = load(d, j * LANES)
        for b in range(len(P)):
            offset = b * len(d) + j * LANES
            store(P, offset, (d[b] * along) * load(P, offset))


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
