"""The density of a piece's observed cells, as a function of its rows' error variances.

The missing cells of a piece are integrated out through their block of its precision,
S^-1 (x) J J' + H^-1 (x) (U_Y^-1 - J J'). Each SIMD lane works on another set of variances.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel, loop
from pymc_matss._compiled.padded import add, add_entrywise, assign, at, clear, scratch, zeros
from pymc_matss._compiled.simd import LANES
from pymc_matss._types import Array
from pymc_matss.kalman.cells import Cells
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.pointwise.leave_out import Pieces


class _Gaps(NamedTuple):
    """The missing cells, piece after piece."""

    edges: Array  # (pieces + 1,): where each piece's cells start
    row: Array  # (cells,): within the piece
    J: Array  # (cells, r)
    gradient: Array  # (cells,): the complement's share
    unit: Array  # (cells,): the place in `complement`
    date: Array  # (cells,)
    complement: Array  # (., units, units): U_Y^-1 - J J' for the units that have a missing cell


@loop
def _eliminate(
    A: Array, B: Array, rows: int, counted: int, log_determinant: Array, trace: Array, work: Array
) -> None:
    """Add up log|A| and tr(B' A^-1 B), for the first `rows` rows and `counted` columns of B.

    With A = L diag(d) L', of which the lower triangle is read, B becomes L^-1 B and A[p, p] 1 / d.
    """
    slope, squares = work[0], work[1]
    for p in range(rows):
        for lane in range(LANES):
            log_determinant[lane] += np.log(A[p, p, lane])
            A[p, p, lane] = 1.0 / A[p, p, lane]
        clear(squares)
        for c in range(counted):
            add_entrywise(squares, 1.0, B[p, c], B[p, c])
        add_entrywise(trace, 1.0, squares, A[p, p])
        for i in range(p + 1, rows):
            clear(slope)
            add_entrywise(slope, 1.0, A[i, p], A[p, p])
            for j in range(p + 1, i + 1):
                add_entrywise(A[i, j], -1.0, slope, A[j, p])
            for c in range(B.shape[1]):
                add_entrywise(B[i, c], -1.0, slope, B[p, c])


@loop
def _set_up_rows(
    A: Array, B: Array, S: Array, V: Array, h: Array, ratio: Array, one: Array
) -> None:
    """A = S with h times `ratio` in place of h, and B = V, followed by I if there is room."""
    m, r = V.shape
    for i in range(m):
        for j in range(i + 1):
            assign(A[i, j], S[i, j] - h[i] * (i == j), one)
        add(A[i, i], h[i], ratio[i])
        for c in range(B.shape[1]):
            assign(B[i, c], V[i, c] if c < r else 1.0 * (c == r + i), one)


@loop
def _solve_back(out: Array, A: Array, B: Array, work: Array) -> None:
    """out = S^-1 [V I], from what `_eliminate` left of S and [V I]."""
    m, slope = len(B), work[0]
    clear(out)
    for i in range(m):
        for p in range(i, m):
            clear(slope)
            add_entrywise(slope, 1.0, B[p, B.shape[1] - m + i], A[p, p])
            for c in range(B.shape[1]):
                add_entrywise(out[i, c], 1.0, slope, B[p, c])


@loop
def _set_up_cells(
    A: Array, B: Array, gaps: _Gaps, piece: int, solved: Array, precision: Array, weight: Array
) -> None:
    """A = the cells' precision and B = their gradient."""
    first, r = gaps.edges[piece], gaps.J.shape[1]
    complement = at(gaps.complement, gaps.date[first])
    for a in range(first, gaps.edges[piece + 1]):
        i = gaps.row[a]
        assign(B[a - first, 0], gaps.gradient[a], weight[i])
        for c in range(r):
            add(B[a - first, 0], gaps.J[a, c], solved[i, c])
        for b in range(first, a + 1):
            j, inner = gaps.row[b], 0.0
            for c in range(r):
                inner += gaps.J[a, c] * gaps.J[b, c]
            entry = A[a - first, b - first]
            assign(entry, inner, solved[i, r + j])
            add(entry, precision[i, j] * complement[gaps.unit[a], gaps.unit[b]], weight[i])


@kernel
def _deviances(
    S: Array, V: Array, h: Array, precision: Array, gaps: _Gaps, which: Array, ratios: Array
) -> Array:
    """r log|S| + tr(V' S^-1 V), and what integrating out the cells adds, but for 2 pi."""
    _, m, r = V.shape
    count, out = ratios.shape[2], np.empty((len(which), ratios.shape[2]))
    most = 0
    for piece in which:
        most = max(most, gaps.edges[piece + 1] - gaps.edges[piece])
    A, narrow, wide = zeros(m, m, LANES), zeros(m, r, LANES), zeros(m, r + m, LANES)
    solved, G, g = zeros(m, r + m, LANES), zeros(most, most, LANES), zeros(most, 1, LANES)
    ratio, weight, work = scratch(m, LANES), scratch(m, LANES), scratch(2, LANES)
    sums, one = scratch(4, LANES), np.ones(LANES)
    for place, piece in enumerate(which):
        cells = gaps.edges[piece + 1] - gaps.edges[piece]
        B = wide if cells else narrow
        for first in range(0, count, LANES):
            for i in range(m):
                for lane in range(LANES):
                    ratio[i, lane] = ratios[place, i, min(first + lane, count - 1)]
                    if cells:
                        weight[i, lane] = 1.0 / ratio[i, lane]
            clear(sums)
            _set_up_rows(A, B, S[piece], V[piece], h[piece], ratio, one)
            _eliminate(A, B, m, r, sums[0], sums[1], work)
            if cells:
                _solve_back(solved, A, B, work)
                _set_up_cells(G, g, gaps, piece, solved, precision[piece], weight)
                _eliminate(G, g, cells, 1, sums[2], sums[3], work)
            for lane in range(min(LANES, count - first)):
                rows = r * sums[0, lane] + sums[1, lane]
                out[place, first + lane] = rows + sums[2, lane] - sums[3, lane]
    return out


class PieceDensity:
    """The density of `pieces` without their `cells`, whose values in the data play no part."""

    def __init__(self, matrices: Matrices, pieces: Pieces, cells: Cells) -> None:
        self.pieces, observed, self.r = pieces, pieces.observed, matrices.r
        self._spare = (matrices.n - matrices.r) * observed
        weighted = pieces.precision @ _times_complement_precision(matrices, pieces.E)
        self.squares = np.einsum("pin,pin->pi", weighted, pieces.E)
        """(pieces, rows): the complement's quadratic form."""

        t, i, j = cells
        piece, row = np.divmod(t * matrices.m + i, observed.shape[1])
        self.counts = matrices.n * observed
        """(pieces, rows): how many cells are observed."""
        np.subtract.at(self.counts, (piece, row), 1)
        self.whole = self.counts == matrices.n
        units, unit = np.unique(j, return_inverse=True)
        segments = np.arange(len(matrices.J))[:, None, None]
        self._gaps = _Gaps(
            np.searchsorted(piece, np.arange(len(observed) + 1)),
            row,
            contiguous(matrices.J[t if len(matrices.J) > 1 else 0, j]),
            weighted[piece, row, j],
            unit,
            t.copy(),
            contiguous(matrices.complement_precision(segments, units[:, None], units)),
        )
        self._arrays = tuple(map(contiguous, (pieces.S, pieces.V, pieces.h, pieces.precision)))
        dated = observed.reshape(matrices.dates, -1) * matrices.columns.log_determinant[:, None]
        log_h = np.log(pieces.h, out=np.zeros(observed.shape), where=self._spare > 0)
        constant = self.counts * LOG_TWO_PI + dated.reshape(observed.shape) + self._spare * log_h
        self._constant = constant.sum(axis=1)

    def at(self, which: Array, log_ratios: Array) -> Array:
        """(which, count): log densities with the variances multiplied by exp(`log_ratios`).

        These are (which, rows, count), and zero unless H is diagonal.
        """
        ratios = np.exp(log_ratios)
        deviance = _deviances(*self._arrays, self._gaps, which, contiguous(ratios))
        deviance += (self._spare[which, None] @ log_ratios)[:, 0]
        deviance += (self.squares[which, None] @ (1 / ratios))[:, 0]
        return -0.5 * (deviance + self._constant[which, None])

    def as_given(self) -> Array:
        """(pieces,): the log densities with the variances as they are."""
        shape = self.counts.shape
        return self.at(np.arange(shape[0]), np.zeros((*shape, 1)))[:, 0]


def _times_complement_precision(matrices: Matrices, E: Array) -> Array:
    if matrices.n == matrices.r:
        return np.zeros(E.shape)
    columns = matrices.columns
    rows = E.reshape(len(columns.basis), -1, matrices.n)
    inside = (rows @ columns.basis * columns.weights[:, None]) @ columns.basis.mT
    return (columns.whole[:, None, None] * rows + inside).reshape(E.shape)
