"""Uncorrelating the rows of a full H, so that the filter can take them one at a time."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import add_block, product, sandwich, symmetric, transposed
from pymc_matss._compiled.padded import at, dot, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.columns import Columns, Projection


class Uncorrelated(NamedTuple):
    """G H G' = diag(h) on each date's observed rows, with |G| = 1 and zeros for missing rows."""

    G: Array  # (distinct, m, m)
    which: Array  # (dates,): the G of each date
    h: Array  # (dates, m)
    Z: Array  # (dates, m, s), padded: G Z
    E: Array  # (dates, m, n): G (Y - D), NaN in missing rows


@kernel
def _eliminate(H: Array, observed: Array, G: Array, h: Array) -> None:
    """Gaussian elimination, taking next the row that has kept most of its variance."""
    m = len(H)
    rest, waiting = symmetric(H), observed.copy()
    for i in range(m):
        G[i, i] = observed[i]
    while True:
        pivot, share = m, 1e-13
        for i in range(m):
            if waiting[i] and rest[i, i] > share * H[i, i] > 0.0:
                pivot, share = i, rest[i, i] / H[i, i]
        if pivot == m:
            return
        waiting[pivot], h[pivot] = False, rest[pivot, pivot]
        for i in range(m):
            if waiting[i]:
                slope = rest[i, pivot] / h[pivot]
                for j in range(m):
                    rest[i, j] -= slope * rest[pivot, j]
                    G[i, j] -= slope * G[pivot, j]


@kernel
def _same_rows(observed: Array, t: int) -> int:
    """The latest of the twelve dates before t with the same rows observed, or else t."""
    for earlier in range(t - 1, max(t - 13, -1), -1):
        differences = 0
        for i in range(observed.shape[1]):
            differences += observed[t, i] != observed[earlier, i]
        if differences == 0:
            return earlier
    return t


@kernel
def uncorrelate(Y: Array, D: Array, Z: Array, H: Array) -> Uncorrelated:
    dates, m, n = Y.shape
    observed, which = np.zeros((dates, m), np.bool_), np.empty(dates, np.intp)
    sources, distinct = np.empty(dates, np.intp), 0
    for t in range(dates):
        for i in range(m):
            for j in range(n):
                observed[t, i] |= not np.isnan(Y[t, i, j])
        sources[t] = _same_rows(observed, t) if len(H) == 1 else t
        which[t] = distinct if sources[t] == t else which[sources[t]]
        distinct += sources[t] == t

    G, h, E = np.zeros((distinct, m, m)), np.zeros((dates, m)), np.zeros((dates, m, n))
    out = Uncorrelated(G, which, h, zeros(dates, m, Z.shape[2]), E)
    for t in range(dates):
        if sources[t] == t:
            _eliminate(at(H, t), observed[t], G[which[t]], h[t])
        residual = np.zeros((m, n))
        for i in range(m):
            h[t, i] = h[sources[t], i]
            for j in range(n):
                if observed[t, i]:
                    residual[i, j] = Y[t, i, j] - (at(D, t)[i, j] if len(D) else 0.0)
                    if np.isnan(Y[t, i, j]):
                        raise ValueError("A row of the data is missing in part.")
                else:
                    E[t, i, j] = np.nan
        add_block(E[t], 1.0, product(G[which[t]], residual))
        add_block(out.Z[t], 1.0, product(G[which[t]], at(Z, t)))
    return out


@kernel
def pull_back_rows(rows: Uncorrelated, gradient: Array) -> Array:
    """The gradient for Z, or for Y - D, given that for its uncorrelated rows."""
    out = np.zeros(gradient.shape)
    for t in range(len(gradient)):
        add_block(out[t], 1.0, product(transposed(rows.G[rows.which[t]]), gradient[t]))
    return out


@kernel
def pull_back_H(
    rows: Uncorrelated, columns: Columns, data: Projection, u: Array, M: Array, dh: Array, dH: Array
) -> None:
    """Add H's gradient. dh is its diagonal on the uncorrelated rows; the rest is formed here."""
    dates, m, n = rows.E.shape
    r = len(columns.K)
    for t in range(dates):
        inner, P, E = np.zeros((m, m)), data.P[t], rows.E[t]
        weights, whole = at(columns.weights, t), at(columns.whole, t)
        for i in range(m):
            inner[i, i] = dh[t, i]
            for j in range(i):
                if not (data.observed[t, i] and data.observed[t, j]):
                    continue
                value = dot(u[t, i], u[t, j]) - r * M[t, i, j]
                if n > r:
                    complement = 0.0
                    for k in range(n):
                        complement += whole * E[i, k] * E[j, k]
                    for k in range(len(weights)):
                        complement += weights[k] * P[i, k] * P[j, k]
                    value += complement / (rows.h[t, i] * rows.h[t, j])
                inner[i, j] = inner[j, i] = 0.5 * value
        add_block(at(dH, t), 1.0, sandwich(transposed(rows.G[rows.which[t]]), inner))
