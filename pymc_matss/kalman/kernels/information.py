"""The backward information filter, and its meeting with the forward filter.

The later dates' density given the state A is exp(tr(A' B) - tr(A' Pi A) / 2), up to a constant.
The step back conditions on the previous state where the paper inverts H, and the meeting solves
with I + Pi P where the paper inverts P, so both work with singular scales.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.padded import add_outer, assign, at, clear, scratch, zeros
from pymc_matss._compiled.products import add_product, mirror, multiply
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import RowModel, update_mean, update_scale


class Information(NamedTuple):
    """What the dates after each date say about its state; padded."""

    Pi: Array  # (dates, s, s)
    B: Array  # (dates, s, r)


class Room(NamedTuple):
    """Scratch for one date's step."""

    square: Array  # (4, s + 1, s)
    wide: Array  # (3, s, r)
    rows: Array  # (2, m, s)
    V: Array  # (m, r)
    F: Array  # (m,)


@kernel
def room_for(m: int, s: int, r: int) -> Room:
    return Room(zeros(4, s + 1, s), zeros(3, s, r), zeros(2, m, s), scratch(m, r), np.ones(m))


@loop
def _swap_rows(matrix: Array, i: int, j: int) -> None:
    for k in range(matrix.shape[1]):
        matrix[i, k], matrix[j, k] = matrix[j, k], matrix[i, k]


@loop
def discount(Pi: Array, P: Array, first: Array, second: Array, work: Array) -> float:
    """Multiply two matrices by the inverse of Gamma = I + Pi P; returns log |Gamma|.

    The last argument is scratch, with a row more than Gamma.
    """
    s = len(P)
    Gamma, slopes = work[:s], work[s]
    multiply(Gamma, Pi, P)
    for a in range(s):
        Gamma[a, a] += 1.0
    log_determinant, running = 0.0, 1.0
    for a in range(s):
        pivot = a
        for b in range(a + 1, s):
            if abs(Gamma[b, a]) > abs(Gamma[pivot, a]):
                pivot = b
        if pivot != a:
            _swap_rows(Gamma, a, pivot)
            _swap_rows(first, a, pivot)
            _swap_rows(second, a, pivot)
        running *= abs(Gamma[a, a])
        if not 1e-20 < running < 1e20:
            log_determinant, running = log_determinant + np.log(running), 1.0
        inverse = 1.0 / Gamma[a, a]
        for b in range(s):
            slopes[b] = Gamma[b, a] * (b != a)
        for matrix in (Gamma, first, second):
            assign(matrix[a], inverse, matrix[a])
            add_outer(matrix, -1.0, slopes, matrix[a], s)
    return log_determinant + np.log(running)


@loop
def step_back(
    out: Information,
    t: int,
    Z: Array,
    h: Array,
    observed: Array,
    X: Array,
    T: Array,
    RQR: Array,
    C: Array,
    room: Room,
) -> bool:
    """Set the information at t - 1 from that at t, and from date t's inputs."""
    s, (square, wide, rows, V, F) = len(out.Pi[t]), room
    P, slope, Pi, work = square[0, :s], square[1, :s], square[2, :s], square[3]
    A, E, K, V_slope = wide[0], wide[1], rows[0], rows[1]

    # Given the previous state x, the mean is A + slope x, and the innovation V + V_slope x.
    assign(P, 1.0, RQR)
    if not update_scale(P, K, F, Z, h, observed):
        return False
    assign(A, 1.0, C)
    assign(V, 1.0, X)
    update_mean(A, V, K, F, Z, observed)
    assign(slope, 1.0, T)
    clear(V_slope)
    update_mean(slope, V_slope, K, F, Z, observed)

    assign(Pi, 1.0, out.Pi[t])
    assign(E, 1.0, out.B[t])
    add_product(E, -1.0, Pi, A)
    discount(out.Pi[t], P, Pi, E, work)
    multiply(P, Pi, slope)
    multiply(out.Pi[t - 1], slope.T, P)
    multiply(out.B[t - 1], slope.T, E)
    for i in range(len(Z)):
        if observed[i]:
            add_outer(out.Pi[t - 1], 1.0 / F[i], V_slope[i], V_slope[i], s)
            add_outer(out.B[t - 1], -1.0 / F[i], V_slope[i], V[i], s)
    mirror(out.Pi[t - 1])
    return True


@loop
def _filter_backward(model: RowModel, X: Array, C: Array, out: Information, room: Room) -> bool:
    for t in range(len(X) - 1, 0, -1):
        Z, h, T, RQR = at(model.Z, t), at(model.h, t), at(model.T, t), at(model.RQR, t)
        if not step_back(out, t, Z, h, model.observed[t], X[t], T, RQR, at(C, t), room):
            return False
    return True


@kernel
def _backward_information(model: RowModel, X: Array, C: Array) -> tuple[bool, Information]:
    dates, m, width = X.shape
    s = len(model.P1)
    out = Information(zeros(dates, s, s), zeros(dates, s, width))
    return _filter_backward(model, X, C, out, room_for(m, s, width)), out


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
    E, Pi, work, PiP = scratch(s, width), scratch(s, s), scratch(s + 1, s), scratch(s, s)
    for t in range(len(A)):
        assign(Pi, 1.0, information.Pi[t])
        assign(E, 1.0, information.B[t])
        add_product(E, -1.0, Pi, A[t])
        discount(information.Pi[t], P[t], Pi, E, work)
        add_product(A[t], 1.0, P[t], E)
        multiply(PiP, Pi, P[t])
        assign(Pi, 1.0, P[t])
        add_product(P[t], -1.0, Pi, PiP)
        mirror(P[t])
