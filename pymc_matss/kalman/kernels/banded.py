"""The precision form of the filter, for samplers that evaluate one VAR factor model many times.

All dates' factors are stacked, oldest first, and date t's equations touch only the window of rows
that starts at `t * step`. The precision of the stack is then a weighted sum of a few fixed
matrices, the *terms*, slid along its diagonal. Row a of a banded matrix holds entries (a, a),
(a, a + 1), and so on; terms are stored likewise. This needs about a fifth of the filter's time,
but only positive definite scales, and gives no gradient for the zeros of a companion form.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.padded import add, add_entrywise, assign, dot, scratch, zeros
from pymc_matss._types import Array


class Equations(NamedTuple):
    """A sum over dates t and terms i of weights[t, i] times a quadratic form in the window."""

    terms: Array  # (terms, window, window): banded and padded
    firsts: Array  # (terms,): the first row of each that is not zero
    weights: Array  # (dates, terms)
    step: int


@loop
def _assemble(band: Array, equations: Equations) -> None:
    terms, firsts, weights, step = equations
    window = terms.shape[1]
    for t in range(len(weights)):
        for i in range(len(terms)):
            if weights[t, i] != 0.0:
                rows = band[t * step + firsts[i] : t * step + window]
                add(rows, weights[t, i], terms[i, firsts[i] :])


@loop
def _eliminate(band: Array, window: int) -> float:
    log_determinant, running = 0.0, 1.0
    for a in range(len(band)):
        row, reach = band[a], min(window, len(band) - a)
        if not 0.0 < row[0] < np.inf:
            return np.nan
        running *= row[0]
        if not 1e-20 < running < 1e20:
            log_determinant, running = log_determinant + np.log(running), 1.0
        row[0] = 1.0 / row[0]
        for j in range(1, reach):
            slope, below, rest = row[j] * row[0], band[a + j], row[j:]
            for k in range(reach - j):
                below[k] -= slope * rest[k]
            row[j] = slope
    return log_determinant + np.log(running)


@kernel
def factorise(equations: Equations) -> tuple[Array, float]:
    """The precision as L D L', with 1 / D in column 0, and its log determinant; NaN on failure."""
    window = equations.terms.shape[1]
    band = scratch((len(equations.weights) - 1) * equations.step + window, window)
    _assemble(band, equations)
    return band, _eliminate(band, window)


@loop
def gather(out: Array, equations: Equations, Z: Array, where: Array, X: Array) -> None:
    """Add Z' H^-1 X, as in `explained`."""
    for row in range(len(X)):
        t, i = where[row, 0], where[row, 1]
        for a in range(equations.firsts[i], Z.shape[1]):
            add(out[t * equations.step + a], equations.weights[t, i] * Z[i, a], X[row])


@loop
def solve_lower(factor: Array, window: int, B: Array) -> None:
    for a in range(len(B)):
        for j in range(1, min(window, len(B) - a)):
            add(B[a + j], -factor[a, j], B[a])
        assign(B[a], np.sqrt(factor[a, 0]), B[a])


@kernel
def explained(equations: Equations, factor: Array, Z: Array, where: Array, X: Array) -> Array:
    """(L D^1/2)^-1 Z' H^-1 X, whose squares are what the factors explain of X' H^-1 X.

    Row j of X, which is padded, was observed at date `where[j, 0]` through `Z[where[j, 1]]`.
    """
    out = scratch(len(factor), X.shape[1])
    gather(out, equations, Z, where, X)
    solve_lower(factor, Z.shape[1], out)
    return out


@loop
def solve_upper(factor: Array, window: int, B: Array) -> None:
    """Overwrite `explained` with the factors' mean; with standard normals added, with a draw."""
    for a in range(len(B) - 1, -1, -1):
        assign(B[a], np.sqrt(factor[a, 0]), B[a])
        for j in range(1, min(window, len(B) - a)):
            add(B[a], -factor[a, j], B[a + j])


@loop
def _second_moments(out: Array, factor: Array, window: int, F: Array, r: float) -> None:
    # Takahashi's recursion gives the band of the inverse, from the last row up.
    for a in range(len(out) - 1 if r else -1, -1, -1):
        reach, slopes, row = min(window, len(out) - a) - 1, factor[a, 1:], out[a, 1:]
        for i in range(reach):
            below, later, rest = out[a + 1 + i], slopes[i:], row[i:]
            total = slopes[i] * below[0]
            for k in range(1, reach - i):
                total += later[k] * below[k]
                rest[k] -= slopes[i] * below[k]
            row[i] -= total
        total = r * factor[a, 0]
        for i in range(reach):
            total -= slopes[i] * row[i]
        out[a, 0] = total
    for a in range(len(out)):
        for j in range(min(window, len(out) - a)):
            out[a, j] += dot(F[a], F[a + j])


@kernel
def second_moments(factor: Array, window: int, F: Array, r: float) -> Array:
    """The band of F F' plus r times the inverse precision."""
    out = scratch(len(F), window)
    _second_moments(out, factor, window, F, r)
    return out


@loop
def _weigh(
    equations: Equations,
    moments: Array,
    F: Array,
    where: Array,
    X: Array,
    squares: Array,
    cross: Array,
) -> None:
    _, firsts, weights, step = equations
    window = squares.shape[1]
    for t in range(len(weights)):
        for i in range(len(squares)):
            if weights[t, i] != 0.0:
                rows = moments[t * step + firsts[i] : t * step + window]
                add(squares[i, firsts[i] :], weights[t, i], rows)
    for row in range(len(X)):
        t, i = where[row, 0], where[row, 1]
        for a in range(firsts[i], window):
            add_entrywise(cross[i, a], weights[t, i], F[t * step + a], X[row])


@kernel
def weighted_moments(
    equations: Equations, moments: Array, F: Array, where: Array, X: Array
) -> tuple[Array, Array]:
    """Each term's weighted sums over the dates: of the window's moments, and of F times X."""
    count, window, _ = equations.terms.shape
    squares, cross = zeros(count, window, window), zeros(count, window, X.shape[1])
    _weigh(equations, moments, F, where, X, squares, cross)
    return squares, cross
