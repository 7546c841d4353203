"""The left collapse (the paper's appendix): m rows become as many as Z has rank.

Elimination on Z' H^-1 Z gives uncorrelated pseudo-rows that say all that the date's rows say about
the state. What is left over, the residual of a GLS regression on Z, is free of the state.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.padded import (
    add,
    add_outer,
    add_rows,
    assign,
    at,
    clear,
    dot,
    in_use,
    scratch,
    zeros,
)
from pymc_matss._compiled.products import transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import RowModel, log_product


def collapse_pays(m: int, s: int) -> bool:
    """Whether the filter is faster on collapsed rows: see `benchmarks/collapse.py`."""
    return m >= 4 * s + 8


class Collapsed(NamedTuple):
    model: RowModel  # with s rows, of which as many as the rank are observed
    X: Array  # (dates, s, r), padded
    squares: float  # of the standardised residuals
    log_determinant: float  # what the pseudo-rows' variances leave out of log |H|


@loop
def _reduce_date(S: Array, B: Array, Z: Array, X: Array, h: Array, pivots: Array) -> int:
    """Eliminate [S | B] into the rows of [Z | X]. Returns the rank, or -1 if it is unclear."""
    s = len(S)
    for a in range(s):
        h[a] = S[a, a]  # until a is a pivot, the information that it started with
    for rank in range(s):
        pivot, share = s, 1e-13
        for a in range(s):
            if S[a, a] > share * h[a] > 0.0:
                pivot, share = a, S[a, a] / h[a]
        if pivot == s:
            return rank
        if share < 1e-5:
            return -1
        pivots[rank] = pivot
        precision = S[pivot, pivot]
        assign(Z[pivot], 1.0 / precision, S[pivot])
        assign(X[pivot], 1.0 / precision, B[pivot])
        add_outer(S, -precision, Z[pivot], Z[pivot], len(S))
        add_outer(B, -precision, Z[pivot], X[pivot], len(B))
        S[pivot, pivot], h[pivot] = 0.0, 1.0 / precision
    return s


@loop
def _collapse_rows(
    model: RowModel, X: Array, out: RowModel, X_out: Array, S: Array, B: Array, pivots: Array
) -> float:
    s, squares = len(S), 0.0
    residual, B = B[s], B[:s]
    for t in range(len(X)):
        Z, h = at(model.Z, t), at(model.h, t)
        clear(S)
        clear(B)
        smallest, largest = np.inf, 0.0
        for i in range(len(Z)):
            if model.observed[t, i]:
                add_outer(S, 1.0 / h[i], Z[i], Z[i], in_use(Z[i]))
                add_outer(B, 1.0 / h[i], Z[i], X[t, i], in_use(Z[i]))
                smallest, largest = min(smallest, h[i]), max(largest, h[i])
        rank = _reduce_date(S, B, out.Z[t], X_out[t], out.h[t], pivots)
        if rank < 0 or not largest < 1e7 * smallest:
            return np.nan
        clear(B)  # to hold the regression's coefficients
        for step in range(rank - 1, -1, -1):
            pivot = pivots[step]
            out.observed[t, pivot] = True
            assign(residual, 1.0, X_out[t, pivot])
            add_rows(residual, -1.0, out.Z[t, pivot], B, len(B))
            assign(B[pivot], 1.0, residual)
        for i in range(len(Z)):
            if model.observed[t, i]:
                assign(residual, 1.0, X[t, i])
                add_rows(residual, -1.0, Z[i], B, in_use(Z[i]))
                squares += dot(residual, residual) / h[i]
    return squares


@kernel
def collapse_rows(model: RowModel, X: Array) -> tuple[bool, Collapsed]:
    """Whether the collapse is accurate, and its result.

    It is not where a variance is zero, the variances are very unequal, or Z's rank is in doubt.
    The plain filter, which gives the same answer, has none of these limits.
    """
    dates, _, width = X.shape
    s = len(model.P1)
    observed = np.zeros((dates, s), np.bool_)
    out = RowModel(zeros(dates, s, s), np.ones((dates, s)), observed, model.T, model.RQR, model.P1)
    X_out, pivots = zeros(dates, s, width), np.empty(s, np.intp)
    squares = _collapse_rows(model, X, out, X_out, scratch(s, s), scratch(s + 1, width), pivots)
    log_determinant = log_product(model.h, model.observed) - log_product(out.h, observed)
    return np.isfinite(squares), Collapsed(out, X_out, squares, log_determinant)


@loop
def _expand_score(
    model: RowModel, X: Array, A: Array, P: Array, dZ: Array, dh: Array, At: Array, Pz: Array
) -> None:
    r = len(At)
    for t in range(len(X)):
        Z, h = at(model.Z, t), at(model.h, t)
        transpose(At, A[t])
        for i in range(len(Z)):
            if not model.observed[t, i]:
                continue
            u, precision = X[t, i], 1.0 / h[i]
            add_rows(u, -1.0, Z[i], A[t], in_use(Z[i]))
            assign(u, precision, u)
            clear(Pz)
            add_rows(Pz, precision, Z[i], P[t], in_use(Z[i]))
            at(dh, t)[i] += 0.5 * (dot(u, u) - r * precision * (1.0 - dot(Pz, Z[i])))
            if len(dZ):
                add_rows(at(dZ, t)[i], 1.0, u, At, len(At))
                add(at(dZ, t)[i], -r, Pz)


@kernel
def expand_score(
    model: RowModel, X: Array, A: Array, P: Array, r: int, dZ: Array, dh: Array
) -> None:
    """The gradients for the original rows, from the smoothed A and P; u overwrites X."""
    s = len(model.P1)
    _expand_score(model, X, A, P, dZ, dh, scratch(r, s), scratch(1, s)[0])
