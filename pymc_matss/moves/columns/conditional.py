"""The distribution of W given the state equation and H, with the states integrated out."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.column_statistics import ColumnStatistics
from pymc_matss.moves.columns.covariances import (
    ConjugateDensePsi,
    ConjugateU,
    FixedDensePsi,
    FixedScalarPsi,
    FixedU,
    InverseWishartPrior,
)


class ColumnConditional:
    """A gradient costs O(n^2 r), whatever the number of dates.

    U and Psi are each a matrix to hold fixed, or a prior under which to integrate it out. Psi is
    None if it is a scalar, or if n = r. M is the parameter of W's von Mises-Fisher prior.
    """

    def __init__(
        self,
        statistics: ColumnStatistics,
        M: Array,
        U: Array | InverseWishartPrior,
        Psi: Array | InverseWishartPrior | None,
    ) -> None:
        innovations, errors, self.rows, diffuse, _ = statistics
        self.M, (self.n, self.r) = M, M.shape
        n, informative = self.n, self.rows - diffuse
        self.U: FixedU | ConjugateU
        self.Psi: FixedScalarPsi | FixedDensePsi | ConjugateDensePsi
        if isinstance(U, InverseWishartPrior):
            self.U = ConjugateU(innovations, n, informative, U)
        else:
            self.U = FixedU(innovations, n, informative, U)
        if isinstance(Psi, InverseWishartPrior):
            self.Psi = ConjugateDensePsi(errors, self.rows, self.r, Psi)
        elif Psi is None:
            self.Psi = FixedScalarPsi(errors)
        else:
            self.Psi = FixedDensePsi(errors, self.rows, Psi)

        self.has_mean = bool(innovations[n:].any())
        self.ignores_rotations = (
            isinstance(U, InverseWishartPrior) and U.is_isotropic and not (M.any() or self.has_mean)
        )
        """Whether W R is as likely as W, for any orthogonal R."""
        self.innovations = self._with_one_more_row(innovations[:n, :n])
        self.errors = self._with_one_more_row(errors) if n > self.r else self.innovations

    def _with_one_more_row(self, squares: Array) -> Array:
        """Positive definite even with fewer rows than units. For proposals, not for the target."""
        average = np.trace(squares) / (self.n * self.rows)
        return squares + (average if average > 0 else 1.0) * np.eye(self.n)

    def complement_density(self, W: Array) -> tuple[float, Array]:
        """W's prior and the likelihood of the data off its span; and their gradient."""
        logp, gradient = self.Psi.density(W)
        return logp + np.vdot(self.M, W), gradient + self.M

    def density(self, W: Array) -> tuple[float, Array]:
        (first, slope), (second, gradient) = self.U.density(W), self.complement_density(W)
        return first + second, slope + gradient

    def curvatures(self, inside: Array, outside: Array, given_states: bool = False) -> Array:
        """About how sharply the density bends as column i of `inside` turns to j of `outside`."""
        V, H = (
            [np.einsum("ia,ia->a", x, G @ x) for x in (inside, outside)]
            for G in (self.innovations, self.errors)
        )
        if given_states:  # which then explain nothing of the new direction
            V[1] = H[1]
        if isinstance(self.Psi, FixedScalarPsi) and self.n > self.r:
            return self.rows * (V[1] / V[0][:, None] - 1) + H[0][:, None] - H[1]
        return self.rows * (V[1] / V[0][:, None] + H[0][:, None] / H[1] - 2)
