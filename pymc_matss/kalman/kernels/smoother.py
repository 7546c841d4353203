"""The backward pass (Proposition 3), row by row, on the model of `filter`.

G and N carry what the later rows and dates say about the state. At the end of a date the smoothed
mean is A + P G and the smoothed scale P - P N P, with A and P filtered. Stacking all observed rows
into X with left scale S, the pass also gives u = S^-1 X and the diagonal blocks M of S^-1.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import (
    add,
    add_border,
    assign,
    at,
    blank,
    clear,
    dot,
    feed_back,
    in_use,
    quadratic_form,
    scratch,
    zeros,
)
from pymc_matss._compiled.products import add_product, mirror, multiply, transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import Gains, RowModel
from pymc_matss.kalman.kernels.transition import new_rows, retreat


class SmoothedScales(NamedTuple):
    P: Array  # (dates, s, s): smoothed scales
    N: Array  # (dates, s, s): N at the start of each date
    M: Array  # (dates, m, m), (dates, m, 1) if only its diagonal was asked for; not padded


@inlined
def absorb_mean(G: Array, v: Array, k: Array, F: float, z: Array) -> float:
    """Take one row into G, overwriting its innovation v with u. Returns u u'."""
    return feed_back(G, v, 1.0 / F, k, len(G), z, in_use(z))


@inlined
def absorb_scale(N: Array, Nk: Array, k: Array, F: float, z: Array) -> float:
    """Take one row into N; returns its M. Nk is set to N k, with the N from before."""
    M = 1.0 / F + quadratic_form(Nk, k, N, len(N))
    add_border(N, z, M, Nk, in_use(z))
    return M


@inlined
def carry_mean(G: Array, T: Array, k: int, later: Array) -> None:
    """G = T' G, with k from `new_rows`, leaving the old G in `later`."""
    assign(later, 1.0, G)
    retreat(G, T, k, later)


@inlined
def carry_scale(N: Array, T: Array, k: int, NT: Array, TN: Array) -> None:
    """N = T' N T, leaving the old N times T in NT; the last argument is scratch."""
    retreat(TN, T, k, N)
    transpose(NT, TN)
    retreat(N, T, k, NT)
    mirror(N)


@loop
def smoothed_scale(out: Array, P: Array, N: Array, NP: Array) -> None:
    """out = P - P N P; the last argument is scratch."""
    multiply(NP, N, P)
    assign(out, 1.0, P)
    add_product(out, -1.0, P, NP)
    mirror(out)


@loop
def link_row(M: Array, i: int, Mii: float, links: Array, Nk: Array, k: Array, z: Array) -> None:
    """Fill row and column i of a date's M, given those of the later rows.

    `links[j]` is the covariance of G with row j's u: zero on entering a date, and kept up here.
    """
    for j in range(i + 1, len(M)):
        M[i, j] = M[j, i] = -dot(k, links[j])
        add(links[j], M[i, j], z)
    M[i, i] = Mii
    assign(links[i], Mii, z)
    add(links[i], -1.0, Nk)


@loop
def _smooth_means(
    model: RowModel, gains: Gains, V: Array, A: Array, starts: Array, G: Array, later: Array
) -> None:
    k = new_rows(model.T)
    for t in range(len(V) - 1, -1, -1):
        add_product(A[t], 1.0, gains.P[t], G)
        Z = at(model.Z, t)
        for i in range(len(Z) - 1, -1, -1):
            if model.observed[t, i]:
                absorb_mean(G, V[t, i], gains.K[t, i], gains.F[t, i], Z[i])
        if len(starts):
            assign(starts[t], 1.0, G)
        if t > 0:
            carry_mean(G, at(model.T, t), k, later)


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
    N, NT, TN, Nk = work[0], work[1], work[2], work[3, 0]
    k = new_rows(model.T)
    for t in range(len(gains.P) - 1, -1, -1):
        smoothed_scale(out.P[t], gains.P[t], N, NT)
        Z = at(model.Z, t)
        clear(links)
        for i in range(len(Z) - 1, -1, -1):
            if model.observed[t, i]:
                M = absorb_scale(N, Nk, gains.K[t, i], gains.F[t, i], Z[i])
                if len(links):
                    link_row(out.M[t], i, M, links, Nk, gains.K[t, i], Z[i])
                else:
                    out.M[t, i, 0] = M
        assign(out.N[t], 1.0, N)
        if t > 0:
            carry_scale(N, at(model.T, t), k, NT, TN)


@kernel
def smooth_scales(model: RowModel, gains: Gains, whole_M: bool) -> SmoothedScales:
    dates, m = model.observed.shape
    s = len(model.P1)
    M = np.zeros((dates, m, m if whole_M else 1))
    out = SmoothedScales(blank(dates, s, s), blank(dates, s, s), M)
    _smooth_scales(model, gains, out, zeros(4, s, s), scratch(m if whole_M else 0, s))
    return out
