"""Splitting rows of n numbers into whitened columns inside W's span and outside it."""

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.split_rows import Split, SplitRows, split_rows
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
        self.width = matrices.n if self.is_scalar and self.rank else self.rank
        """How many it keeps."""
        if self.is_scalar:
            self.deviation = np.sqrt(matrices.stacks.Psi[0, 0, 0]) if self.rank else 1.0
        else:
            self._basis = matrices.columns.basis[0, :, : matrices.n]
            self._rest = np.ascontiguousarray(self._basis[:, matrices.r :])

    def inside(self, rows: Array) -> Array:
        return times(rows, self.J)

    def of_data(self, Y: Array, D: Array) -> SplitRows:
        """Of Y - D, whose rows are whole or wholly missing. An empty D is zero."""
        rest = self.loadings if self.is_scalar else self._rest
        J, rest = (padded(contiguous(x[None]))[0] for x in (self.J, rest[:, : self.width]))
        factor = 1 / self.deviation if self.is_scalar and self.rank else 0.0
        return split_rows(contiguous(Y), D, Split(J, rest, factor))

    def outside(self, rows: Array) -> Array:
        if not self.is_scalar:
            return times(rows, self._rest)
        return ((rows - times(self.inside(rows), self.loadings)) / self.deviation)[
            ..., : self.width
        ]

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
