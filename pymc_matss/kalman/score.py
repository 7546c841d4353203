"""The gradient of the filter's log-likelihood, from one backward pass.

In the notation of `smoother`, with Â the smoothed mean and r the number of columns,

    dX = -u      dH = (u u' - r M) / 2        dz = u Â' - r k' (I - N P)      for each row,
    dC = G       dRQR = (G G' - r N) / 2      dT = G Â_{t-1}' - r N T P_{t-1}  for each date.

Nothing inverts H, RQR or P, so any of them may be singular.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss.kalman.compiling import Array, kernel, loop
from pymc_matss.kalman.filter import Gains, RowModel
from pymc_matss.kalman.lanes import (
    add,
    add_outer,
    add_product,
    add_rows,
    assign,
    at,
    clear,
    dot,
    scratch,
    transpose,
    zeros,
)
from pymc_matss.kalman.smoother import (
    absorb_mean,
    absorb_scale,
    carry_mean,
    carry_scale,
    link_row,
    smoothed_scale,
)


class Score(NamedTuple):
    """Gradients, padded and stacked like the matrices. An empty stack is not computed."""

    Z: Array
    h: Array  # (., m), not padded
    T: Array
    RQR: Array
    C: Array
    A1: Array  # (s, columns)
    P1: Array  # (s, s)
    M: Array  # (dates, m, m), not padded: for the gradient of a full H
    smoothed_scales: Array  # (dates, s, s): for the gradient of collapsed rows


@kernel
def blank_score(
    model: RowModel, C: Array, Z: bool, transition: bool, M: bool, smoothed_scales: bool
) -> Score:
    """Zeros for the gradients that are switched on."""
    dates, m = model.observed.shape
    s, width = C.shape[1:]
    return Score(
        zeros(len(model.Z) * Z, m, s),
        np.zeros(model.h.shape),
        zeros(len(model.T) * transition, s, s),
        zeros(len(model.RQR) * transition, s, s),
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
    N, NT, P, Nk, w = square[0], square[1], square[2], square[3, 0], square[4, 0]
    dates, m = model.observed.shape
    for t in range(dates - 1, -1, -1):
        add_product(A[t], 1.0, gains.P[t], G)
        transpose(At, A[t])
        if len(out.T) and t + 1 < dates:
            add_product(at(out.T, t + 1), 1.0, later, At)
            add_product(at(out.T, t + 1), -r, NT, gains.P[t])
        if len(out.smoothed_scales):
            smoothed_scale(out.smoothed_scales[t], gains.P[t], N, NT)

        Z, dh = at(model.Z, t), at(out.h, t)
        assign(P, 1.0, gains.P[t])
        clear(links)
        for i in range(m - 1, -1, -1):
            if not model.observed[t, i]:
                continue
            u, k, F = V[t, i], gains.K[t, i], gains.F[t, i]
            absorb_mean(G, u, k, F, Z[i])
            M = absorb_scale(N, Nk, w, k, F, Z[i])
            dh[i] += 0.5 * (dot(u, u) - r * M)
            if len(out.Z):
                dz = at(out.Z, t)[i]
                add_rows(dz, r, Nk, P, len(P))
                add(dz, -r, k)
                add_outer(P, F, k, k, len(P))  # the scale as it was before this row
            if len(out.M):
                link_row(out.M[t], i, M, links, w, k, Z[i])

        if len(out.Z):
            add_product(at(out.Z, t), 1.0, V[t], At)  # the missing rows of V are zero
        if t > 0:
            if len(out.T):
                add(at(out.C, t), 1.0, G)
                _add_shock_gradient(at(out.RQR, t), G, N, r, Gt)
            carry_mean(G, at(model.T, t), later)
            carry_scale(N, at(model.T, t), NT)
    _add_shock_gradient(out.P1, G, N, r, Gt)


@kernel
def score(
    model: RowModel, gains: Gains, V: Array, A: Array, columns: int, r: int, out: Score
) -> None:
    """Fill `out`, overwriting filtered means A with smoothed ones and innovations V with u.

    All `columns` enter the quadratic form, and the log determinant enters r times.
    """
    s = len(model.P1)
    square, tall = zeros(5, s, s), zeros(2, columns, s)
    links = scratch(V.shape[1] if len(out.M) else 0, s)
    _score(model, gains, V, A, float(r), out, square, scratch(s, columns), tall, links)
