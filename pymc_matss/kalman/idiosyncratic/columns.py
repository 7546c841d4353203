"""Splitting rows of n numbers into whitened columns inside W's span and outside it."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.matrices import Matrices


def times(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, as one product."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


class ColumnSplit:
    """With a scalar Psi the outside keeps n columns, of rank n - r, and no n x n matrix appears."""

    def __init__(self, matrices: Matrices) -> None:
        self.rank = matrices.n - matrices.r
        """How many independent columns the outside has."""
        self.J, self.loadings = matrices.J[0], matrices.unwhiten @ matrices.stacks.W[0].T
        self.is_scalar = matrices.form.columns == "scalar"
        if self.is_scalar:
            self.deviation = np.sqrt(matrices.stacks.Psi[0, 0, 0]) if self.rank else 1.0
        else:
            self._basis = matrices.columns.basis[0, :, : matrices.n]
            self._rest = np.ascontiguousarray(self._basis[:, matrices.r :])

    def inside(self, rows: Array) -> Array:
        return times(rows, self.J)

    def outside(self, rows: Array, inside: Array | None = None) -> Array:
        """It takes less work if the rows' `inside` is at hand."""
        if not self.is_scalar:
            return times(rows, self._rest)
        if not self.rank:
            return rows[..., :0]
        rest = times(self.inside(rows) if inside is None else inside, -self.loadings)
        rest += rows
        rest *= 1 / self.deviation
        return rest

    def joined(self, inside: Array, outside: Array) -> Array:
        """The rows that have these two parts."""
        rows = times(inside, self.loadings)
        if self.rank and self.is_scalar:
            rows += self.deviation * outside
        elif self.rank:
            rows += times(outside, np.linalg.inv(self._basis)[len(self.loadings) :])
        return rows

    def pulled_back(self, inside: Array, outside: Array) -> Array:
        """A gradient for the rows, from those for their two parts."""
        rows = times(inside, self.J.T)
        if self.rank:
            rows += outside / self.deviation if self.is_scalar else times(outside, self._rest.T)
        return rows
