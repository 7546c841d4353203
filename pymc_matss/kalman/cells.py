"""The distribution of cells that are missing from rows observed in part, states integrated out.

With S the left scale of all stacked rows, the cells' joint precision is

    S^-1 (x) J J'  +  S°^-1 (x) (U_Y^-1 - J J'),

where S° leaves out the common states, and is H if the series have none of their own. The missing
cells' conditional precision is its block for them. The smoother applies the inverses.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.kalman.conditioning import bind
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.idiosyncratic.group import Data
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import UndeterminedStart, Whitened

MOST_CELLS = 10_000
"""Their precision is dense: this many take 800 MB."""

_ROWS_PER_SOLVE = 128

Cells = tuple[Array, ...]
"""Indices of dates, variables and units, in C order."""


def find_cells(Y: Array) -> Cells:
    """The missing cells of rows that have an observed one."""
    missing = np.isnan(Y)
    missing &= ~missing.all(axis=2, keepdims=True)
    return np.nonzero(missing)


def first_guess(Y: Array, cells: Cells) -> Array:
    """Each cell's row mean: a value of the right size."""
    return np.nanmean(Y[cells[:2]], axis=1) if len(cells[0]) else np.empty(0)


def with_cells(Y: Array, cells: Cells, values: Array) -> Array:
    if not len(values):
        return Y
    filled = Y.copy()
    filled[cells] = values
    return filled


class CellConditional:
    """The distribution of `cells` given the rest of Y, in which they hold any finite values."""

    def __init__(self, matrices: Matrices, Y: Array, cells: Cells) -> None:
        self.cells, self._shape, data = cells, Y.shape, bind(matrices, Y)
        self._J = matrices.J[cells[0] if len(matrices.J) > 1 else 0, cells[2]]
        if isinstance(data, Whitened):
            precision, gradient = self._through_states(data)
            if matrices.n > matrices.r:
                self._add_complement(data, precision, gradient, Y)
        else:
            precision, gradient = (
                self._through_own_states(data),
                -data.precision_times_data()[cells],
            )
        sizes = precision.diagonal().copy()
        self._upper, failed = linalg.lapack.dpotrf(precision.T, overwrite_a=True)
        if matrices.is_diffuse and (failed or (self._upper.diagonal() ** 2 < 1e-11 * sizes).any()):
            raise UndeterminedStart(
                "A diffuse start needs data that determine it in every series; got a series with "
                "too few values. Pass a finite P1, or start= to the component."
            )
        if failed:
            raise linalg.LinAlgError("The missing cells' precision is not positive definite.")
        self.mean = Y[cells] + linalg.cho_solve((self._upper, False), gradient, check_finite=False)

    def _times_left_precision(self, right: Array, solve: Callable[[Array], Array]) -> Array:
        """Multiply `right` (cells, cells) by the entries of the inverse that `solve` applies."""
        (dates, m, _), (t, i, _) = self._shape, self.cells
        rows, row_of_cell = np.unique(t * m + i, return_inverse=True)
        for first in range(0, len(rows), _ROWS_PER_SOLVE):
            batch = rows[first : first + _ROWS_PER_SOLVE]
            X = np.zeros((dates * m, len(batch)))
            X[batch, np.arange(len(batch))] = 1.0
            within = slice(*np.searchsorted(row_of_cell, [first, first + _ROWS_PER_SOLVE]))
            right[within] *= solve(X.reshape(dates, m, -1))[t, i].T[row_of_cell[within] - first]
        return right

    def _through_states(self, data: Whitened) -> tuple[Array, Array]:
        def solve(X: Array) -> Array:
            X = data.mix(X)
            return data.unmix_gradient(data.run(X, None, data.best_start(X), smooth=True).rows)

        u = data.unmix_gradient(data.run_data(smooth=True).rows)
        gradient = -(u[self.cells[:2]] * self._J).sum(axis=1)
        return self._times_left_precision(self._J @ self._J.T, solve), gradient

    def _through_own_states(self, data: TwoFilters) -> Array:
        precision = self._times_left_precision(
            self._J @ self._J.T, lambda X: data.inside.precision_times(Data(X))
        )
        if data.split.rank:
            units, j = np.unique(self.cells[2], return_inverse=True)
            right = data.matrices.complement_precision(np.array(0), units[:, None], units)
            precision += self._times_left_precision(
                right[np.ix_(j, j)], lambda X: data.outside.precision_times(Data(X))
            )
        return precision

    def _add_complement(self, data: Whitened, precision: Array, gradient: Array, Y: Array) -> None:
        matrices = data.matrices
        E = np.nan_to_num(matrices.less_intercept(Y))
        weights = data.observed / np.where(data.observed, data.h, 1.0)
        dates, firsts, counts = np.unique(self.cells[0], return_index=True, return_counts=True)
        for t, first, count in zip(dates, firsts, counts, strict=True):
            within = slice(first, first + count)
            i, j = self.cells[1][within], self.cells[2][within]
            mixing = np.eye(matrices.m) if data.mixing is None else data.mixing[t]
            left = (mixing.T[i] * weights[t]) @ mixing
            right = matrices.complement_precision(t, j[:, None], np.arange(matrices.n))
            precision[within, within] += left[:, i] * right[:, j]
            gradient[within] -= (left @ E[t] * right).sum(axis=1)

    @property
    def log_volume(self) -> float:
        """What integrating the cells out adds to the log density at their mean."""
        return 0.5 * len(self.mean) * LOG_TWO_PI - np.log(np.diag(self._upper)).sum()

    def deviations(self, rng: np.random.Generator, count: int) -> Array:
        """(count, cells): draws, less their mean."""
        noise = rng.standard_normal((count, len(self.mean)))
        return linalg.solve_triangular(self._upper, noise.T, check_finite=False).T

    def shifts(self, deviations: Array) -> Array:
        """(count, dates, m, n): the deviations in their cells, and zeros elsewhere."""
        out = np.zeros((len(deviations), *self._shape))
        np.moveaxis(out, 0, -1)[self.cells] = deviations.T
        return out


def fill_cells(matrices: Matrices, Y: Array) -> tuple[Array, CellConditional | None]:
    """Y with each missing cell of a partly observed row at its mean, and their distribution."""
    cells = find_cells(Y)
    if not (count := len(cells[0])):
        return Y, None
    if count > MOST_CELLS:
        raise ValueError(
            f"Y may have up to {MOST_CELLS:,} missing cells in rows that are observed in part; got "
            f"{count:,}. In a PyMC model, MatrixStateSpace imputes any number."
        )
    conditional = CellConditional(matrices, with_cells(Y, cells, first_guess(Y, cells)), cells)
    return with_cells(Y, cells, conditional.mean), conditional
