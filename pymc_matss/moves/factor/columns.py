"""The column statistics from the factors' banded precision, and the default priors of U and Psi."""

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import block, symmetric
from pymc_matss._compiled.padded import assign, assign_plain, scratch
from pymc_matss._compiled.products import add_product
from pymc_matss._types import Array
from pymc_matss.kalman.column_statistics import ColumnStatistics
from pymc_matss.kalman.kernels.banded import gather, solve_lower
from pymc_matss.moves.columns.conditional import ColumnConditional
from pymc_matss.moves.columns.covariances import (
    ConjugateDensePsi,
    ConjugateU,
    InverseWishartPrior,
    completed,
)
from pymc_matss.moves.factor.factors import FactorLaw, Precision
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.stiefel import complement


@kernel
def _grams(rows: Array, where: Array, precision: Precision) -> tuple[Array, Array]:
    """G_H and G_V, a few rows at a time so that they stay in the cache."""
    n, equations = rows.shape[1], precision.equations
    G, plain, weighted = scratch(n, n), scratch(48, n), scratch(48, n)
    B = scratch(len(precision.factor), n)
    for first in range(0, len(rows), 48):
        count = min(48, len(rows) - first)
        for j in range(count):
            row, t, i = rows[first + j], where[first + j, 0], where[first + j, 1]
            assign_plain(plain[j], row)
            assign(weighted[j], equations.weights[t, i], plain[j])
        add_product(G, 1.0, weighted[:count].T, plain[:count])
        gather(B, equations, precision.Z, where[first : first + count], plain[:count])
    G_H = symmetric(block(G, n, n))
    solve_lower(precision.factor, precision.Z.shape[1], B)
    for first in range(0, len(B), 48):
        add_product(G, -1.0, B[first : first + 48].T, B[first : first + 48])
    return G_H, symmetric(block(G, n, n))


def _dense_prior(problem: Problem) -> InverseWishartPrior:
    n, r = problem.priors.W.shape
    return InverseWishartPrior(problem.priors.Psi_degrees + r, problem.priors.Psi_size * np.eye(n))


class ColumnLaw:
    """The distribution of (W, U, Psi) given the rest, with the factors integrated out."""

    def __init__(self, problem: Problem, at: Parameters, law: FactorLaw) -> None:
        self.priors, rows, r = problem.priors, problem.rows(at.cells), len(at.U)
        self.G_H, G_V = _grams(rows, problem.where, law.precision)
        errors = self.G_H if problem.dense_Psi else self.G_H / at.Psi * (len(at.W) > r)
        U_prior = InverseWishartPrior(self.priors.U_degrees, self.priors.U_size * np.eye(r))
        self.conditional = ColumnConditional(
            ColumnStatistics(np.pad(G_V, (0, r)), errors, len(rows), diffuse=0, log_constant=0.0),
            self.priors.W,
            U_prior,
            _dense_prior(problem) if problem.dense_Psi else None,
        )

    def draw_U(self, W: Array, rng: np.random.Generator | None) -> Array:
        assert isinstance(self.conditional.U, ConjugateU)
        return self.conditional.U.draw(W, rng)

    def draw_Psi(self, W: Array, rng: np.random.Generator | None) -> Array:
        if isinstance(self.conditional.Psi, ConjugateDensePsi):
            return self.conditional.Psi.draw(W, rng)
        if len(W) == W.shape[1]:
            return np.ones(())
        degrees, squares = self._scalar_Psi(W)
        return np.asarray(squares / (degrees if rng is None else rng.chisquare(degrees)))

    def _scalar_Psi(self, W: Array) -> tuple[float, float]:
        """Its posterior's degrees of freedom and sum of squares."""
        degrees = self.priors.Psi_degrees + self.conditional.rows * (len(W) - W.shape[1])
        return degrees, self.priors.Psi_size + np.trace(self.G_H) - np.vdot(W, self.G_H @ W)

    def log_marginal(self, at: Parameters) -> float:
        """W's log density with U and Psi integrated out, even if that is a scalar."""
        if at.Psi.ndim or len(at.W) == len(at.U):
            return self.conditional.density(at.W)[0]
        degrees, squares = self._scalar_Psi(at.W)
        logp = self.conditional.U.density(at.W)[0] + np.vdot(self.priors.W, at.W)
        return logp - degrees / 2 * np.log(squares)


def complete_Psi(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    """Redraw the part of a dense Psi that touches W's span, which only its prior speaks of."""
    if not at.Psi.ndim:
        return at
    basis = complement(at.W)
    block = basis.T @ at.Psi @ basis
    return at._replace(Psi=completed(_dense_prior(problem), at.W, basis, block, rng))
