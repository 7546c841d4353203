"""The collapse of n columns onto r whitened ones and a complement that is free of the state.

Both forms of U_Y come down to the same arithmetic on each row e of Y - D:

    p = e basis        x = p mixer        complement's squares = whole |e|^2 + sum(weights p^2)

With a scalar Psi the basis is W, and no n x n matrix appears. Otherwise the basis is an n x n
matrix J with J' U_Y J = I and W' J = [K 0]. Either way K K' = U^-1, and A K is the whitened state.
`right_scales` builds these from the keywords.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import (
    add_entrywise,
    add_rows,
    assign,
    assign_plain,
    at,
    blank,
    clear,
    count_nan,
    dot,
    prefetch_row,
    scratch,
    subtract_plain,
    weighted_squares,
    zeros,
)
from pymc_matss._compiled.products import add_product, multiply, transpose
from pymc_matss._compiled.simd import prefetch
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI, log_product


class Columns(NamedTuple):
    """All but K and the mixer are stacks, of one or of `dates`."""

    K: Array  # (r, r)
    basis: Array  # (., n, c), padded
    mixer: Array  # (c, r), padded
    weights: Array  # (., c), padded
    whole: Array  # (.,)
    log_determinant: Array  # (.,), of U_Y


class Projection(NamedTuple):
    """The data, collapsed. Missing rows are zero."""

    observed: Array  # (dates, m), boolean
    P: Array  # (dates, m, c), padded
    X: Array  # (dates, m, r), padded
    squares: Array  # (dates, m): the complement's quadratic form, before dividing by h


class ProjectionScore(NamedTuple):
    basis: Array  # (., c, n): transposed, so that its long side is in lanes; empty if not wanted
    mixer: Array  # (c, r), padded
    squares: Array  # (.,): the sum of squares / h over the dates that share each basis
    rows: Array  # (.,): the number of rows observed at those dates


@inlined
def residual(e: Array, y: Array, D: Array, t: int, i: int) -> float:
    """Set e to row i of Y - D, and return the sum of its squares."""
    return subtract_plain(e, y, at(D, t)[i]) if len(D) else assign_plain(e, y)


@inlined
def _prefetch_data(Y: Array, t: int, i: int) -> None:
    """Ask early for row i of the next date; the processor sees the rest of a long row coming."""
    _, m, n = Y.shape
    for j in range(4):
        prefetch(Y[t], (m + i) * n + 16 * j)


@inlined
def is_missing(y: Array) -> bool:
    missing = count_nan(y)
    if 0 < missing < len(y):
        raise ValueError(
            "A row of the data is missing in part. Such cells are imputed only where the data "
            "are given as `observed=` of MatrixStateSpace; System.loglik integrates them out."
        )
    return missing > 0


@loop
def _distance_from_span(e: Array, p: Array, basis: Array) -> float:
    total = 0.0
    for j in range(len(basis)):
        total += (e[j] - dot(basis[j], p)) ** 2
    return total


@loop
def _project(Y: Array, D: Array, columns: Columns, out: Projection, E: Array) -> None:
    dates, m, _ = Y.shape
    for t in range(dates):
        basis, weights, whole = at(columns.basis, t), at(columns.weights, t), at(columns.whole, t)
        squares, P, rows = out.squares[t], out.P[t], 0
        for i in range(m):
            prefetch_row(P, m + i)
            prefetch_row(out.X[t], m + i)
            squares[i] = residual(E[i], Y[t, i], D, t, i)
            out.observed[t, i] = not (np.isnan(squares[i]) and is_missing(Y[t, i]))
            if out.observed[t, i]:
                rows = i + 1
            else:
                clear(E[i])
                squares[i] = 0.0
        multiply(P[:rows], E, basis)
        multiply(out.X[t, :rows], P, columns.mixer)
        if rows < m:
            clear(P[rows:])
            clear(out.X[t, rows:])
        for i in range(m):
            _prefetch_data(Y, t, i)
            total = whole * squares[i]
            squares[i] = total + weighted_squares(P[i], weights)
            if squares[i] < 1e-7 * total:  # the difference has cancelled
                squares[i] = whole * _distance_from_span(E[i], P[i], basis)


@kernel
def project(Y: Array, D: Array, columns: Columns) -> Projection:
    """Collapse Y - D, whose rows are whole or wholly missing. An empty D is zero."""
    dates, m, n = Y.shape
    c, r = len(columns.mixer), len(columns.K)
    observed = np.empty((dates, m), np.bool_)
    out = Projection(observed, blank(dates, m, c), blank(dates, m, r), np.empty((dates, m)))
    _project(Y, D, columns, out, scratch(m, n))
    return out


@kernel
def outside_filter(columns: Columns, data: Projection, h: Array) -> float:
    """Minus twice the terms that need no filter: the constant, |U_Y| and the complement."""
    n, r = columns.basis.shape[1], len(columns.K)
    total = 0.0
    for t in range(len(data.observed)):
        rows = 0
        for i in range(h.shape[1]):
            rows += data.observed[t, i]
            if n > r and data.observed[t, i]:
                total += data.squares[t, i] / h[t if len(h) > 1 else 0, i]
        total += rows * (n * LOG_TWO_PI + at(columns.log_determinant, t))
    if n > r:
        total += (n - r) * log_product(h, data.observed)
    return total


@loop
def _pull_back_projection(
    Y: Array,
    D: Array,
    columns: Columns,
    data: Projection,
    u: Array,
    h: Array,
    dE: Array,
    dh: Array,
    out: ProjectionScore,
    E: Array,
    dP: Array,
    mixer_t: Array,
    basis_t: Array,
    de: Array,
    precisions: Array,
) -> None:
    dates, m, n = Y.shape
    spare = n - len(columns.K)
    transpose(mixer_t, columns.mixer)
    assign(mixer_t, -1.0, mixer_t)
    for t in range(dates):
        segment = t if len(columns.basis) > 1 else 0
        weights, P = columns.weights[segment], data.P[t]
        if len(dE) and t == segment:
            transpose(basis_t, columns.basis[segment])
        rows = m
        while rows > 0 and not data.observed[t, rows - 1]:
            rows -= 1
        multiply(dP[:rows], u[t], mixer_t)
        observed, variances, slopes = data.observed[t], at(h, t), at(dh, t)
        for i in range(rows):
            _prefetch_data(Y, t, i)
            precisions[i] = 1.0 / variances[i] if spare and observed[i] else 0.0
            squares = precisions[i] * data.squares[t, i]
            slopes[i] += 0.5 * precisions[i] * (squares - spare)
            out.squares[segment] += squares
            out.rows[segment] += observed[i]
            add_entrywise(dP[i], -precisions[i], weights, P[i])
        for i in range(rows if len(dE) or len(out.basis) else 0):
            prefetch_row(P, m + i)
            prefetch_row(u[t], m + i)
            if observed[i]:
                residual(E[i], Y[t, i], D, t, i)
        for i in range(rows if len(dE) else 0):
            if observed[i]:
                assign(de, -precisions[i] * columns.whole[segment], E[i])
                add_rows(de, 1.0, dP[i], basis_t, len(basis_t))
                for j in range(n):
                    at(dE, t)[i, j] += de[j]
        add_product(out.mixer, -1.0, P.T, u[t, :rows])
        if len(out.basis):
            add_product(out.basis[segment], 1.0, dP.T, E[:rows])


@kernel
def pull_back_projection(
    Y: Array,
    D: Array,
    columns: Columns,
    data: Projection,
    u: Array,
    h: Array,
    dE: Array,
    dh: Array,
    basis: bool,
) -> ProjectionScore:
    """Given dX = -u, add the gradient for Y - D to dE, and the complement's for h to dh."""
    _, m, n = Y.shape
    segments, c, r = len(columns.basis), len(columns.mixer), len(columns.K)
    out = ProjectionScore(
        zeros(segments * basis, c, n), scratch(c, r), np.zeros(segments), np.zeros(segments)
    )
    E, dP, mixer_t = scratch(m, n), scratch(m, c), scratch(r, c)
    basis_t, de = scratch(c, n), scratch(1, n)[0]
    room = E, dP, mixer_t, basis_t, de, np.empty(m)
    _pull_back_projection(Y, D, columns, data, u, h, dE, dh, out, *room)
    return out
