"""The matrix Kalman filter (Proposition 1), on whitened columns and uncorrelated rows.

    X_t = Z_t A_t + E_t                 E_t ~ MN(0, diag(h_t), I)
    A_t = C_t + T_t A_{t-1} + e_t       e_t ~ MN(0, RQR_t, I)

Rows are taken one at a time, so nothing is inverted, a missing row is simply skipped, and the cost
is linear in their number. The scales never see the data: one pass over them serves any number of
columns, be they data, simulated data or regressors.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import (
    add,
    add_outer,
    assign,
    at,
    blank,
    feed_back,
    in_use,
    quadratic_form,
    scratch,
)
from pymc_matss._compiled.products import mirror, transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.transition import advance, new_rows

LOG_TWO_PI = float(np.log(2 * np.pi))


class RowModel(NamedTuple):
    """What all columns share. Matrices are padded, in stacks of one or of `dates`."""

    Z: Array  # (., m, s)
    h: Array  # (., m), not padded
    observed: Array  # (dates, m), boolean
    T: Array  # (., s, s)
    RQR: Array  # (., s, s)
    P1: Array  # (s, s)


class Gains(NamedTuple):
    """The pass over the scales. Entries of missing rows are unset."""

    K: Array  # (dates, m, s): each row's gain
    F: Array  # (dates, m): each row's variance, given the rows and dates before it
    P: Array  # (dates, s, s): filtered scales


@loop
def predict_scale(
    P: Array, previous: Array, T: Array, k: int, RQR: Array, TP: Array, PT: Array
) -> None:
    """P = T previous T' + RQR, with k from `new_rows`; the last two arguments are scratch."""
    advance(TP, T, k, previous)
    transpose(PT, TP)
    advance(P, T, k, PT)
    add(P, 1.0, RQR)
    mirror(P)


@loop
def _drop_cancelled(P: Array, Pz: Array, variance: float) -> None:
    """Zero the states that an exact row has just fixed, lest rounding later pass for variance."""
    for a in range(len(P)):
        if abs(P[a, a]) < 1e-14 * Pz[a] ** 2 / variance:
            for b in range(len(P)):
                P[a, b] = P[b, a] = 0.0


@loop
def update_scale(P: Array, K: Array, F: Array, Z: Array, h: Array, observed: Array) -> bool:
    """Condition P on one date's rows, setting K and F. False if a row has no variance left."""
    for i in range(len(observed)):
        if observed[i] and h[i] == 0.0:
            # Such a row's variance is told from rounding by its size before any conditioning.
            F[i] = 0.0
            for a in range(len(P)):
                F[i] += Z[i, a] * Z[i, a] * max(P[a, a], 0.0)
    for i in range(len(observed)):
        if not observed[i]:
            continue
        gain = K[i]
        variance = max(quadratic_form(gain, Z[i], P, in_use(Z[i])), 0.0) + h[i]
        if not (1e-13 * F[i] if h[i] == 0.0 else 0.0) < variance < np.inf:
            return False
        F[i] = variance
        add_outer(P, -1.0 / variance, gain, gain, len(P))
        if h[i] == 0.0:
            _drop_cancelled(P, gain, variance)
        assign(gain, 1.0 / variance, gain)
    return True


@inlined
def update_mean(A: Array, X: Array, K: Array, F: Array, Z: Array, observed: Array) -> float:
    """Condition A on one date's rows, overwriting them with their innovations.

    Returns the sum of the squared standardised innovations.
    """
    squares = 0.0
    for i in range(len(observed)):
        if observed[i]:
            squares += feed_back(A, X[i], 1.0, Z[i], in_use(Z[i]), K[i], len(A)) / F[i]
    return squares


@loop
def _filter_scales(model: RowModel, gains: Gains, TP: Array, PT: Array) -> bool:
    Z, h, observed, T, RQR, P1 = model
    K, F, P = gains
    k = new_rows(T)
    for t in range(len(observed)):
        if t == 0:
            assign(P[0], 1.0, P1)
        else:
            predict_scale(P[t], P[t - 1], at(T, t), k, at(RQR, t), TP, PT)
        if not update_scale(P[t], K[t], F[t], at(Z, t), at(h, t), observed[t]):
            return False
    return True


@kernel
def filter_scales(model: RowModel) -> tuple[bool, Gains]:
    """Whether the observations have a density, and the gains."""
    dates, m = model.observed.shape
    s = len(model.P1)
    gains = Gains(blank(dates, m, s), np.ones((dates, m)), blank(dates, s, s))
    return _filter_scales(model, gains, scratch(s, s), scratch(s, s)), gains


@loop
def _filter_means(model: RowModel, gains: Gains, X: Array, C: Array, A1: Array, A: Array) -> float:
    squares, k = 0.0, new_rows(model.T)
    for t in range(len(X)):
        if t == 0:
            assign(A[0], 1.0, A1)
        else:
            advance(A[t], at(model.T, t), k, A[t - 1])
            add(A[t], 1.0, at(C, t))
        Z = at(model.Z, t)
        squares += update_mean(A[t], X[t], gains.K[t], gains.F[t], Z, model.observed[t])
    return squares


@kernel
def filter_means(
    model: RowModel, gains: Gains, X: Array, C: Array, A1: Array
) -> tuple[Array, float]:
    """The filtered means and the sum of squared standardised innovations, which overwrite X.

    X (dates, m, columns), C (., s, columns) and A1 (s, columns) are padded to one width.
    """
    A = blank(len(X), len(A1), X.shape[2])
    return A, _filter_means(model, gains, X, C, A1, A)


@kernel
def log_product(variances: Array, observed: Array) -> float:
    """The sum of the observed rows' log variances, with one logarithm for many rows."""
    total, running = 0.0, 1.0
    for t in range(len(observed)):
        date = t if len(variances) > 1 else 0
        for i in range(observed.shape[1]):
            if observed[t, i]:
                running *= variances[date, i]
                if not 1e-20 < running < 1e20:
                    total += np.log(running)
                    running = 1.0
    return total + np.log(running)
