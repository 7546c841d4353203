"""The backward information filter, and its meeting with the forward filter.

The later dates' density given the state A is exp(tr(A' B) - tr(A' Pi A) / 2), up to a constant.
The step back conditions on the previous state where the paper inverts H, and the meeting solves
with I + Pi P where the paper inverts P, so both work with singular scales.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss.kalman.compiling import Array, kernel, loop
from pymc_matss.kalman.filter import RowModel, update_mean, update_scale
from pymc_matss.kalman.lanes import (
    add,
    add_outer,
    add_product,
    assign,
    at,
    clear,
    mirror,
    multiply,
    scratch,
    zeros,
)


class Information(NamedTuple):
    """What the dates after each date say about its state; padded."""

    Pi: Array  # (dates, s, s)
    B: Array  # (dates, s, r)


@loop
def _swap_rows(matrix: Array, i: int, j: int) -> None:
    for k in range(matrix.shape[1]):
        matrix[i, k], matrix[j, k] = matrix[j, k], matrix[i, k]


@loop
def discount(Pi: Array, P: Array, first: Array, second: Array, Gamma: Array) -> float:
    """Multiply two matrices by the inverse of Gamma = I + Pi P, which is scratch; log |Gamma|."""
    s = len(P)
    multiply(Gamma, Pi, P)
    for a in range(s):
        Gamma[a, a] += 1.0
    log_determinant = 0.0
    for a in range(s):
        pivot = a
        for b in range(a + 1, s):
            if abs(Gamma[b, a]) > abs(Gamma[pivot, a]):
                pivot = b
        if pivot != a:
            _swap_rows(Gamma, a, pivot)
            _swap_rows(first, a, pivot)
            _swap_rows(second, a, pivot)
        log_determinant += np.log(abs(Gamma[a, a]))
        inverse = 1.0 / Gamma[a, a]
        assign(Gamma[a], inverse, Gamma[a])
        assign(first[a], inverse, first[a])
        assign(second[a], inverse, second[a])
        for b in range(s):
            slope = Gamma[b, a]
            if b != a and slope != 0.0:
                add(Gamma[b], -slope, Gamma[a])
                add(first[b], -slope, first[a])
                add(second[b], -slope, second[a])
    return log_determinant


@loop
def _filter_backward(
    model: RowModel,
    X: Array,
    C: Array,
    out: Information,
    square: Array,
    wide: Array,
    rows: Array,
    V: Array,
    F: Array,
) -> bool:
    P, slope, Pi, Gamma = square[0], square[1], square[2], square[3]
    A, E, K, V_slope = wide[0], wide[1], rows[0], rows[1]
    for t in range(len(X) - 1, 0, -1):
        # Given the previous state x, the mean is A + slope x, and the innovation V + V_slope x.
        Z, observed = at(model.Z, t), model.observed[t]
        assign(P, 1.0, at(model.RQR, t))
        if not update_scale(P, K, F, Z, at(model.h, t), observed):
            return False
        assign(A, 1.0, at(C, t))
        assign(V, 1.0, X[t])
        update_mean(A, V, K, Z, observed)
        assign(slope, 1.0, at(model.T, t))
        clear(V_slope)
        update_mean(slope, V_slope, K, Z, observed)

        assign(Pi, 1.0, out.Pi[t])
        assign(E, 1.0, out.B[t])
        add_product(E, -1.0, Pi, A)
        discount(out.Pi[t], P, Pi, E, Gamma)
        multiply(Gamma, Pi, slope)
        multiply(out.Pi[t - 1], slope.T, Gamma)
        multiply(out.B[t - 1], slope.T, E)
        for i in range(len(Z)):
            if observed[i]:
                add_outer(out.Pi[t - 1], 1.0 / F[i], V_slope[i], V_slope[i], len(out.Pi[t - 1]))
                add_outer(out.B[t - 1], -1.0 / F[i], V_slope[i], V[i], len(out.B[t - 1]))
        mirror(out.Pi[t - 1])
    return True


@kernel
def _backward_information(model: RowModel, X: Array, C: Array) -> tuple[bool, Information]:
    dates, m, width = X.shape
    s = len(model.P1)
    out = Information(zeros(dates, s, s), zeros(dates, s, width))
    square, wide, rows = zeros(4, s, s), zeros(2, s, width), zeros(2, m, s)
    valid = _filter_backward(model, X, C, out, square, wide, rows, scratch(m, width), np.ones(m))
    return valid, out


def filter_backward(model: RowModel, X: Array, C: Array) -> Information:
    valid, information = _backward_information(model, X, C)
    if not valid:
        raise ValueError(
            "The backward information filter needs Z R Q R' Z' + H to be positive definite; got an "
            "observation that the previous state fixes exactly."
        )
    return information


@kernel
def combine(information: Information, A: Array, P: Array) -> None:
    """Overwrite filtered or predicted moments with those that also know the later dates."""
    _, s, width = A.shape
    E, Pi, Gamma, PiP = scratch(s, width), scratch(s, s), scratch(s, s), scratch(s, s)
    for t in range(len(A)):
        assign(Pi, 1.0, information.Pi[t])
        assign(E, 1.0, information.B[t])
        add_product(E, -1.0, Pi, A[t])
        discount(information.Pi[t], P[t], Pi, E, Gamma)
        add_product(A[t], 1.0, P[t], E)
        multiply(PiP, Pi, P[t])
        assign(Gamma, 1.0, P[t])
        add_product(P[t], -1.0, Gamma, PiP)
        mirror(P[t])
