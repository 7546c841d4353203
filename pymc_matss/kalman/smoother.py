"""The backward pass (Proposition 3), row by row, on the model of `filter`.

G and N carry what the later rows and dates say about the state. At the end of a date the smoothed
mean is A + P G and the smoothed scale P - P N P, with A and P filtered. Stacking all observed rows
into X with left scale S, the pass also gives u = S^-1 X and the diagonal blocks M of S^-1.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss.kalman.compiling import Array, inlined, kernel, loop
from pymc_matss.kalman.filter import Gains, RowModel
from pymc_matss.kalman.lanes import (
    add,
    add_outer,
    add_product,
    add_rows,
    add_two_outers,
    assign,
    at,
    blank,
    clear,
    dot,
    in_use,
    mirror,
    multiply,
    scratch,
    zeros,
)


class SmoothedScales(NamedTuple):
    P: Array  # (dates, s, s): smoothed scales
    N: Array  # (dates, s, s): N at the start of each date
    M: Array  # (dates, m, m), (dates, m, 1) if only its diagonal was asked for; not padded


@inlined
def absorb_mean(G: Array, v: Array, k: Array, F: float, z: Array) -> None:
    """Take one row into G, overwriting its innovation v with u."""
    assign(v, 1.0 / F, v)
    add_rows(v, -1.0, k, G, len(G))
    add_outer(G, 1.0, z, v, in_use(z))


@inlined
def absorb_scale(N: Array, Nk: Array, w: Array, k: Array, F: float, z: Array) -> float:
    """Take one row into N; returns its M. With the N from before, Nk = N k and w = M z - Nk."""
    clear(Nk)
    add_rows(Nk, 1.0, k, N, len(N))
    M = 1.0 / F + dot(Nk, k)
    assign(w, M, z)
    add(w, -1.0, Nk)
    add_two_outers(N, z, w, Nk, z)
    return M


@inlined
def carry_mean(G: Array, T: Array, later: Array) -> None:
    """G = T' G, leaving the old G in `later`."""
    assign(later, 1.0, G)
    multiply(G, T.T, later)


@inlined
def carry_scale(N: Array, T: Array, NT: Array) -> None:
    """N = T' N T, leaving the old N times T in NT."""
    multiply(NT, N, T)
    multiply(N, T.T, NT)
    mirror(N)


@loop
def smoothed_scale(out: Array, P: Array, N: Array, NP: Array) -> None:
    """out = P - P N P; the last argument is scratch."""
    multiply(NP, N, P)
    assign(out, 1.0, P)
    add_product(out, -1.0, P, NP)
    mirror(out)


@loop
def link_row(M: Array, i: int, Mii: float, links: Array, w: Array, k: Array, z: Array) -> None:
    """Fill row and column i of a date's M, given those of the later rows.

    `links[j]` is the covariance of G with row j's u: zero on entering a date, and kept up here.
    """
    for j in range(i + 1, len(M)):
        M[i, j] = M[j, i] = -dot(k, links[j])
        add(links[j], M[i, j], z)
    M[i, i] = Mii
    assign(links[i], 1.0, w)


@loop
def _smooth_means(
    model: RowModel, gains: Gains, V: Array, A: Array, starts: Array, G: Array, later: Array
) -> None:
    for t in range(len(V) - 1, -1, -1):
        add_product(A[t], 1.0, gains.P[t], G)
        Z = at(model.Z, t)
        for i in range(len(Z) - 1, -1, -1):
            if model.observed[t, i]:
                absorb_mean(G, V[t, i], gains.K[t, i], gains.F[t, i], Z[i])
        if len(starts):
            assign(starts[t], 1.0, G)
        if t > 0:
            carry_mean(G, at(model.T, t), later)


@kernel
def smooth_means(model: RowModel, gains: Gains, V: Array, A: Array, keep_G: bool) -> Array:
    """Overwrite filtered means A with smoothed ones, and innovations V with u.

    Returns G at the start of each date, or nothing unless `keep_G`.
    """
    dates, s, width = A.shape
    starts = blank(dates if keep_G else 0, s, width)
    _smooth_means(model, gains, V, A, starts, scratch(s, width), scratch(s, width))
    return starts


@loop
def _smooth_scales(
    model: RowModel, gains: Gains, out: SmoothedScales, work: Array, links: Array
) -> None:
    N, NT, Nk, w = work[0], work[1], work[2, 0], work[3, 0]
    for t in range(len(gains.P) - 1, -1, -1):
        smoothed_scale(out.P[t], gains.P[t], N, NT)
        Z = at(model.Z, t)
        clear(links)
        for i in range(len(Z) - 1, -1, -1):
            if model.observed[t, i]:
                M = absorb_scale(N, Nk, w, gains.K[t, i], gains.F[t, i], Z[i])
                if len(links):
                    link_row(out.M[t], i, M, links, w, gains.K[t, i], Z[i])
                else:
                    out.M[t, i, 0] = M
        assign(out.N[t], 1.0, N)
        if t > 0:
            carry_scale(N, at(model.T, t), NT)


@kernel
def smooth_scales(model: RowModel, gains: Gains, whole_M: bool) -> SmoothedScales:
    dates, m = model.observed.shape
    s = len(model.P1)
    M = np.zeros((dates, m, m if whole_M else 1))
    out = SmoothedScales(blank(dates, s, s), blank(dates, s, s), M)
    _smooth_scales(model, gains, out, zeros(4, s, s), scratch(m if whole_M else 0, s))
    return out
