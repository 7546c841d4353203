"""The gradient of the filter's log-likelihood, from one backward pass.

In the notation of `smoother`, with Â the smoothed mean and r the number of columns,

    dX = -u      dH = (u u' - r M) / 2        dz = u Â' - r k' (I - N P)      for each row,
    dC = G       dRQR = (G G' - r N) / 2      dT = G Â_{t-1}' - r N T P_{t-1}  for each date.

Nothing inverts H, RQR or P, so any of them may be singular. Going back over a row multiplies
D = N P - I by I - z k', which spares us the P of each row.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.padded import (
    add,
    at,
    clear,
    feed_back,
    in_use,
    prefetch_row,
    scratch,
    zeros,
)
from pymc_matss._compiled.products import add_product, multiply, transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import Gains, RowModel
from pymc_matss.kalman.kernels.smoother import (
    absorb_mean,
    absorb_scale,
    carry_mean,
    carry_scale,
    link_row,
    smoothed_scale,
)
from pymc_matss.kalman.kernels.transition import new_rows


class Score(NamedTuple):
    """Gradients, padded and stacked like the matrices. An empty stack is not computed."""

    Z: Array
    h: Array  # (., m), not padded
    T: Array
    RQR: Array  # (., shocked, s): only the first rows, those that R reaches
    C: Array
    A1: Array  # (s, columns)
    P1: Array  # (s, s)
    M: Array  # (dates, m, m), not padded: for the gradient of a full H
    smoothed_scales: Array  # (dates, s, s): for the gradient of collapsed rows


@kernel
def blank_score(
    model: RowModel,
    C: Array,
    shocked: int,
    Z: bool,
    transition: bool,
    M: bool,
    smoothed_scales: bool,
) -> Score:
    """Zeros for the gradients that are switched on."""
    dates, m = model.observed.shape
    s, width = C.shape[1:]
    return Score(
        zeros(len(model.Z) * Z, m, s),
        np.zeros(model.h.shape),
        zeros(len(model.T) * transition, s, s),
        zeros(len(model.RQR) * transition, shocked, s),
        zeros(len(C) * transition, s, width),
        scratch(s, width),
        scratch(s, s),
        np.zeros((dates * M, m, m)),
        zeros(dates * smoothed_scales, s, s),
    )


@loop
def _add_shock_gradient(out: Array, G: Array, N: Array, r: float, Gt: Array) -> None:
    transpose(Gt, G)
    add_product(out, 0.5, G, Gt)
    add(out, -0.5 * r, N)


@loop
def _score(
    model: RowModel,
    gains: Gains,
    V: Array,
    A: Array,
    r: float,
    out: Score,
    square: Array,
    later: Array,
    tall: Array,
    links: Array,
) -> None:
    G, At, Gt = out.A1, tall[0], tall[1]
    N, NT, D, work, Nk, kD = square[0], square[1], square[2], square[3], square[4, 0], square[5, 0]
    (dates, m), s, new = model.observed.shape, len(N), new_rows(model.T)
    t = dates
    while t > 0:  # unlike a falling range, this shows the compiler that no index is negative
        t -= 1
        add_product(A[t], 1.0, gains.P[t], G)
        transpose(At, A[t])
        if len(out.T) and t + 1 < dates:
            add_product(at(out.T, t + 1), 1.0, later, At)
            add_product(at(out.T, t + 1), -r, NT, gains.P[t])
        if len(out.smoothed_scales):
            smoothed_scale(out.smoothed_scales[t], gains.P[t], N, NT)
        if len(out.Z):
            multiply(D, N, gains.P[t])
            for a in range(s):
                D[a, a] -= 1.0
        if len(out.M):
            clear(links)

        Z, dh, i = at(model.Z, t), at(out.h, t), m
        while i > 0:
            i -= 1
            prefetch_row(V[t], i - m)
            prefetch_row(gains.K[t], i - m)
            prefetch_row(A[t], i - s)
            prefetch_row(gains.P[t], i - s)
            if not model.observed[t, i]:
                continue
            z, k, F = Z[i], gains.K[t, i], gains.F[t, i]
            squares = absorb_mean(G, V[t, i], k, F, z)
            M = absorb_scale(N, Nk, k, F, z)
            dh[i] += 0.5 * (squares - r * M)
            if len(out.Z):
                feed_back(D, kD, 0.0, k, s, z, in_use(z))
                add(at(out.Z, t)[i], -r, kD)
            if len(out.M):
                link_row(out.M[t], i, M, links, Nk, k, z)

        if len(out.Z):
            add_product(at(out.Z, t), 1.0, V[t], At)  # the missing rows of V are zero
        if t > 0:
            if len(out.T):
                add(at(out.C, t), 1.0, G)
                _add_shock_gradient(at(out.RQR, t), G, N, r, Gt)
            carry_mean(G, at(model.T, t), new, later)
            carry_scale(N, at(model.T, t), new, NT, work)
    _add_shock_gradient(out.P1, G, N, r, Gt)


@kernel
def score(
    model: RowModel, gains: Gains, V: Array, A: Array, columns: int, r: int, out: Score
) -> None:
    """Fill `out`, overwriting filtered means A with smoothed ones and innovations V with u.

    All `columns` enter the quadratic form, and the log determinant enters r times.
    """
    s = len(model.P1)
    square, tall = zeros(6, s, s), zeros(2, columns, s)
    links = scratch(V.shape[1] if len(out.M) else 0, s)
    _score(model, gains, V, A, float(r), out, square, scratch(s, columns), tall, links)
