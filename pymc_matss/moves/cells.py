"""Imputing the missing cells of rows that are observed in part."""

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel
from pymc_matss._compiled.linalg import cholesky
from pymc_matss._compiled.padded import at
from pymc_matss._types import Array
from pymc_matss.kalman.cells import CellConditional, Cells, with_cells
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation_smoother import draw_states
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.own_cells import impute_by_unit

_BLOCK = 200
"""How many cells are drawn together with the states integrated out."""


@kernel
def _draw_groups(
    cells: Cells, edges: Array, left: Array, right: Array, linear: Array, noise: Array
) -> None:
    """Overwrite `linear` with precision^-1 linear + precision^-1/2 noise, group by group."""
    t, i, j = cells
    for group in range(len(edges) - 1):
        first, size = edges[group], edges[group + 1] - edges[group]
        rows, columns, L = at(left, t[first]), at(right, t[first]), np.empty((size, size))
        for a in range(size):
            for b in range(a + 1):
                row = rows[i[first + a] if len(rows) > 1 else 0, i[first + b]]
                L[a, b] = row * columns[j[first + a], j[first + b]]
        if not cholesky(L):
            raise ValueError("The missing cells' precision is not positive definite.")
        x = linear[first : first + size]
        for a in range(size):
            for b in range(a):
                x[a] -= L[a, b] * x[b]
            x[a] /= L[a, a]
        for a in range(size - 1, -1, -1):
            x[a] += noise[first + a]
            for b in range(a + 1, size):
                x[a] -= L[b, a] * x[b]
            x[a] /= L[a, a]


def draw_given_errors(
    errors: Array, cells: Cells, left: Array, right: Array, noise: Array
) -> Array:
    """How far to move each cell, given the states, which leave `errors` (dates, m, n).

    `left` is H^-1 on the observed rows, (dates, m, m) or its diagonal (dates, 1, m), and `right` is
    U_Y^-1, (1 or dates, n, n). Dates are independent, and so are rows if H is diagonal. `noise` is
    standard normal for a draw, and zero for the mean.
    """
    t, i, j = cells
    diagonal = left.shape[1] == 1
    dates, date_of_cell = np.unique(t, return_inverse=True)
    errors = np.nan_to_num(errors[dates]) @ (right[dates] if len(right) > 1 else right)
    linear = -(left[dates].mT * errors if diagonal else left[dates] @ errors)[date_of_cell, i, j]
    groups = t * left.shape[2] + i * diagonal
    edges = np.append(np.flatnonzero(np.diff(groups, prepend=-1)), len(t))
    indices = tuple(np.array(index, np.int64) for index in cells)
    _draw_groups(indices, edges, contiguous(left), contiguous(right), linear, noise)
    return linear


def impute(matrices: Matrices, Y: Array, cells: Cells, rng: np.random.Generator | None) -> Array:
    """New values for the cells, whose old ones are in Y; without `rng`, their conditional means.

    A few cells are drawn with the states integrated out. Many are drawn given a draw of the
    common states, at a cost linear in their number, unless a singular H would then pin them.
    """
    count = len(cells[0])
    if matrices.own is not None:
        has_density = matrices.n > matrices.r or (np.linalg.eigvalsh(matrices.H) > 0).all()
        pays = count > _BLOCK or matrices.own_start[1].any()
        if pays and has_density and "stacked_P1" not in matrices.given:
            return impute_by_unit(matrices, Y, cells, rng)
    elif count > _BLOCK and not ((data := Whitened(matrices, Y)).observed & (data.h <= 0)).any():
        weights = (data.observed / np.where(data.observed, data.h, 1.0))[:, None]
        left = weights if data.mixing is None else (data.mixing.mT * weights) @ data.mixing
        right = np.stack([matrices.right_precision(t) for t in range(len(matrices.J))])
        if rng is None:
            states, noise = data.run_data(smooth=True).means @ matrices.unwhiten, np.zeros(count)
        else:
            states, noise = draw_states(data, rng), rng.standard_normal(count)
        return Y[cells] + draw_given_errors(Y - matrices.signal(states), cells, left, right, noise)
    for first in range(0, count, _BLOCK):
        block = tuple(index[first : first + _BLOCK] for index in cells)
        law = CellConditional(matrices, Y, block)
        Y = with_cells(Y, block, law.mean if rng is None else law.mean + law.deviations(rng, 1)[0])
    return Y[cells]
