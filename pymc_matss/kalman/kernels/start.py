"""The law of the first state: stationary, given or diffuse."""

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import (
    add_block,
    block,
    cholesky,
    first_indefinite,
    invert_lower,
    log_diagonal,
    product,
    symmetric,
    transposed,
)
from pymc_matss._compiled.padded import add, add_outer, assign, at, dot, scratch, zeros
from pymc_matss._compiled.products import add_product, mirror, multiply, transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import Gains, RowModel, filter_means, predict_scale
from pymc_matss.kalman.kernels.gradient import Score
from pymc_matss.kalman.kernels.shocks import whiten_means

_DOUBLINGS = 44
"""Enough for T's powers to vanish if its roots are 1e-11 inside the unit circle."""


@kernel
def sum_over_powers(T: Array, C: Array, RQR: Array) -> tuple[bool, Array, Array]:
    """Whether T is stable, and the padded A and P that solve A = C + T A, P = T P T' + RQR.

    Each round doubles the number of terms in the sums.
    """
    s = len(T)
    A, P, power = scratch(s, C.shape[1]), scratch(s, s), scratch(s, s)
    before, earlier = scratch(s, C.shape[1]), scratch(s, s)
    square, other = scratch(s, s), scratch(s, s)
    assign(A, 1.0, C)
    assign(P, 1.0, RQR)
    add_block(power, 1.0, T)
    for _ in range(_DOUBLINGS):
        size = dot(power, power)
        if not 1e-60 < size < 1e200:
            return size <= 1e-60, A, P
        assign(before, 1.0, A)
        add_product(A, 1.0, power, before)
        assign(earlier, 1.0, P)
        predict_scale(P, earlier, power, s, earlier, square, other)
        multiply(square, power, power)
        assign(power, 1.0, square)
    return False, A, P


@kernel
def stationary_start(T: Array, C: Array, RQR: Array) -> tuple[bool, Array, Array]:
    """Whether the first transition, entry 1, is stable, and its stationary mean and scale."""
    first, s = at(T, 1), T.shape[1]
    stable, A, P = sum_over_powers(first, at(C, 1), at(RQR, 1))
    # Squaring T loses digits where roots near one repeat. Solving for the residual restores them.
    residual, TP, PT = scratch(s, s), scratch(s, s), scratch(s, s)
    for _ in range(3 * stable):
        predict_scale(residual, P, first, s, at(RQR, 1), TP, PT)
        add(residual, -1.0, P)
        if dot(residual, residual) <= 1e-26 * dot(at(RQR, 1), at(RQR, 1)):
            break
        add(P, 1.0, sum_over_powers(first, at(C, 1), residual)[2])
    return stable, A, P


@kernel
def pull_back_stationary_start(T: Array, A1: Array, P1: Array, back: Score) -> None:
    """Add the start's gradient to those of T, C and RQR: the same equations, transposed."""
    s, width = A1.shape
    mirror(back.P1)
    _, g, S = sum_over_powers(transposed(at(T, 1)), back.A1, back.P1)
    add_block(at(back.C, 1), 1.0, g)
    add_block(at(back.RQR, 1), 1.0, S)
    At, TP = scratch(width, s), scratch(s, s)
    transpose(At, A1)
    multiply(TP, at(T, 1), P1)
    add_product(at(back.T, 1), 1.0, g, At)
    add_product(at(back.T, 1), 2.0, S, TP)


@kernel
def typical_variance(Z: Array, h: Array, RQR: Array) -> float:
    """A state's variance of the size of its shocks and of the first date's noise."""
    shock, information = 0.0, 0.0
    for a in range(RQR.shape[1]):
        shock = max(shock, at(RQR, 1)[a, a])
        for i in range(len(h)):
            if h[i] > 0.0:
                information += Z[i, a] ** 2 / h[i]
    size = shock + (1.0 / information if information > 0.0 else 0.0)
    return size if size > 0.0 else 1.0


@kernel
def given_start(A1: Array, P1: Array, K: Array, typical: float) -> tuple[bool, Array, Array, Array]:
    """Whether P1 is a scale, the start as the filter takes it, and its flat rows.

    A row is flat if its variance is infinite. It gets the `typical` variance, around a mean that
    `flat_start` integrates out: the sum is flat whatever that variance, and this one rounds well.
    """
    s = P1.shape[1]
    proper, flat, count = P1.copy(), np.empty(s, np.intp), 0
    for a in range(s):
        if P1[0, a, a] == np.inf:
            proper[0, a, a], flat[count] = typical, a
            count += 1
    scale = scratch(s, s)
    add_block(scale, 1.0, symmetric(proper[0]))
    return first_indefinite(proper, 0) == 1, whiten_means(A1, K)[0], scale, flat[:count]


@kernel
def widened(matrices: Array, columns: int) -> Array:
    """A copy of padded matrices with room for `columns` columns."""
    out = zeros(len(matrices), matrices.shape[1], columns)
    for t in range(len(matrices)):
        add_block(out[t], 1.0, matrices[t])
    return out


@kernel
def flat_start(
    model: RowModel, gains: Gains, X: Array, C: Array, A1: Array, flat: Array, r: int
) -> tuple[bool, Array, Array, float]:
    """The posterior of A1 under a flat prior on some rows (de Jong, 1991): MN(mean, root root', I).

    Returns whether the data determine it, the mean (s, r), the root (s, flat rows) and its log
    determinant. The innovations are linear in A1; a further column for each row gives the slope.
    """
    s, d = len(A1), len(flat)
    V, start, gram = widened(X, r + d), scratch(s, r + d), scratch(r + d, r + d)
    mean, root = block(A1, s, r), np.zeros((s, d))
    add_block(start, 1.0, mean)
    for a in range(d):
        start[flat[a], r + a] = root[flat[a], a] = 1.0
    filter_means(model, gains, V, widened(C, r + d), start)
    for t in range(len(V)):
        for i in range(V.shape[1]):
            if model.observed[t, i]:
                add_outer(gram, 1.0 / gains.F[t, i], V[t, i], V[t, i], len(gram))
    lower, linear = np.empty((d, d)), np.empty((d, r))
    for a in range(d):
        for b in range(d):
            lower[a, b] = gram[r + a, r + b]
        for j in range(r):
            linear[a, j] = gram[r + a, j]
    determined = cholesky(lower)
    for a in range(d):
        determined &= lower[a, a] ** 2 > 1e-13 * gram[r + a, r + a]
    inverse = invert_lower(lower)
    root = product(root, transposed(inverse))
    add_block(mean, -1.0, product(root, product(inverse, linear)))
    return determined, mean, root, -log_diagonal(lower)
