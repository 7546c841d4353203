"""The shocks of a family: a covariance matrix, or variances if they are independent."""

from typing import Any, NamedTuple

import numpy as np

from pymc_matss.distributions.tensors import ArrayOrTensor
from pymc_matss.models.algebra import diagonal, library, matrix, place, square


class Shocks(NamedTuple):
    """Variances (m,) or a covariance (m, m), perhaps with the dates in front."""

    values: ArrayOrTensor
    independent: bool
    shape: tuple[int, ...]  # that of the covariance

    @property
    def m(self) -> int:
        return self.shape[-1]

    def covariance(self, copies: int = 1) -> ArrayOrTensor:
        """That of so many independent copies of the shocks, stacked."""
        if self.independent:
            return diagonal(self.values, self.m, copies)
        if copies == 1:
            return self.values
        rows, columns = np.nonzero(np.kron(np.eye(copies), np.ones((self.m, self.m))))
        zeros = np.zeros((copies * self.m, copies * self.m))
        return place(zeros, rows, columns, self.values[..., rows % self.m, columns % self.m])

    def first(self) -> "Shocks":
        """Those of the first transition, entry 1, which set a stationary start."""
        if len(self.shape) == 2:
            return self
        return Shocks(self.values[min(1, self.shape[0] - 1)], self.independent, self.shape[1:])


def read_shocks(name: str, value: Any) -> Shocks:
    """A square matrix is a covariance; any other holds a row of variances for each date."""
    value, shape = matrix(name, value, (1, 2, 3))
    value = value.copy() if library(value) is np else value  # a sum may read it much later
    if len(shape) == 3 or (len(shape) == 2 and shape[0] == shape[1]):
        return Shocks(value, False, square(name, value)[1])
    if library(value) is np:
        used = value[1:] if len(shape) == 2 and shape[0] > 1 else value
        invalid = used[~(np.isfinite(used) & (used >= 0))]
        if invalid.size:
            raise ValueError(
                f"{name} of shape {shape} holds variances, which must be finite and non-negative; "
                f"got {invalid[0]}. For correlated shocks, pass a square covariance matrix."
            )
    return Shocks(value, True, (*shape, shape[-1]))
