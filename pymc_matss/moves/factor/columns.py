"""W with the factors, U and Psi integrated out; then U and Psi from their conjugate laws.

Two n x n matrices hold all that the data say: G_H = Y' H^-1 Y, and G_V, the same sum over the
filter's innovations. With a = (U's degrees + rows) / 2 and b likewise for Psi,

    log p(W | rest) = tr(M' W) - a log |W' (G_V + u I) W| - b log |W' (G_H + psi I)^-1 W|.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import block, symmetric
from pymc_matss._compiled.padded import assign, assign_plain, scratch
from pymc_matss._compiled.products import add_product
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.banded import gather, solve_lower
from pymc_matss.moves.factor.factors import FactorLaw, Precision
from pymc_matss.moves.factor.problem import Parameters, Problem, complement, whitener
from pymc_matss.moves.nuts import Trajectory
from pymc_matss.moves.stiefel import orthonormalise

Density = Callable[[Array], tuple[float, Array]]
"""A log density and its gradient."""


def draw_inverse_wishart(degrees: float, scale: Array, rng: np.random.Generator) -> Array:
    """By Bartlett's decomposition; SciPy's own spends ten times as long on checks."""
    size = len(scale)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett[np.diag_indices(size)] = np.sqrt(rng.chisquare(degrees - np.arange(size)))
    root = linalg.solve_triangular(
        bartlett, np.linalg.cholesky(scale).T, lower=True, check_finite=False
    )
    return root.T @ root


def log_determinant(matrix: Array, W: Array) -> tuple[float, Array]:
    """log |W' matrix W| and its gradient."""
    product = matrix @ W
    lower, solved, failed = linalg.lapack.dposv(W.T @ product, product.T, lower=True)
    return np.inf if failed else 2 * np.log(lower.diagonal()).sum(), 2 * solved.T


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


class ColumnLaw:
    """The law of (W, U, Psi) given the rest, with the factors integrated out."""

    def __init__(self, problem: Problem, at: Parameters, law: FactorLaw) -> None:
        self.problem, self.priors = problem, problem.priors
        rows, (self.n, self.r) = problem.rows(at.cells), at.W.shape
        self.rows = len(rows)
        self.G_H, G_V = _grams(rows, problem.where, law.precision)
        self.inside = G_V + self.priors.U_size * np.eye(self.n)
        self.outside = self.G_H + self.priors.Psi_size * np.eye(self.n)
        self.U_degrees = self.priors.U_degrees + self.rows
        cells = 1 if problem.dense_Psi else self.n - self.r
        self.Psi_degrees = self.priors.Psi_degrees + self.rows * cells

    @cached_property
    def _outside_inverse(self) -> tuple[Array, float]:
        root = whitener(self.outside)
        return root @ root.T, -2 * np.log(np.diag(root)).sum()

    def _scalar_squares(self, W: Array) -> float:
        return self.priors.Psi_size + np.trace(self.G_H) - np.vdot(W, self.G_H @ W)

    def complement_density(self, W: Array) -> tuple[float, Array]:
        """W's prior and the complement's likelihood, Psi integrated out; and their gradient."""
        logp, gradient = np.vdot(self.priors.W, W), self.priors.W
        if self.n == self.r:
            return logp, gradient
        if self.problem.dense_Psi:
            inverse, whole = self._outside_inverse
            value, slope = log_determinant(inverse, W)
            value += whole
        else:
            squares = self._scalar_squares(W)
            value, slope = np.log(squares), -2 * self.G_H @ W / squares
        return logp - self.Psi_degrees / 2 * value, gradient - self.Psi_degrees / 2 * slope

    def density(self, W: Array) -> tuple[float, Array]:
        value, slope = log_determinant(self.inside, W)
        logp, gradient = self.complement_density(W)
        return logp - self.U_degrees / 2 * value, gradient - self.U_degrees / 2 * slope

    def draw_U(self, W: Array, rng: np.random.Generator) -> Array:
        return draw_inverse_wishart(self.U_degrees, W.T @ self.inside @ W, rng)

    def draw_Psi(self, W: Array, rng: np.random.Generator | None) -> Array:
        """A draw, or without `rng` a central value. A dense Psi is zero on W's span."""
        if self.n == self.r:
            return np.ones(())
        if not self.problem.dense_Psi:
            degrees = self.Psi_degrees if rng is None else rng.chisquare(self.Psi_degrees)
            return np.asarray(self._scalar_squares(W) / degrees)
        basis = complement(W)
        scale = basis.T @ self.outside @ basis
        block = (
            scale / self.Psi_degrees
            if rng is None
            else draw_inverse_wishart(self.Psi_degrees, scale, rng)
        )
        return basis @ block @ basis.T

    def curvatures(self, inside: Array, outside: Array, given_factors: bool = False) -> Array:
        """About how sharply the density bends as column i of `inside` turns to j of `outside`."""
        V, H = (
            [np.einsum("ia,ia->a", x, G @ x) for x in (inside, outside)]
            for G in (self.inside, self.outside)
        )
        if given_factors:  # which then explain nothing of the new direction
            V[1] = H[1]
        if self.problem.dense_Psi:
            return self.rows * (V[1] / V[0][:, None] + H[0][:, None] / H[1] - 2)
        typical = np.median(np.concatenate(H))
        return self.rows * (V[1] / V[0][:, None] - 1 + (H[0][:, None] - H[1]) / typical)


def complete_Psi(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    """Redraw the part of a dense Psi that touches W's span, which only its prior speaks of."""
    if not at.Psi.ndim:
        return at
    (n, r), priors, basis = at.W.shape, problem.priors, complement(at.W)
    within = draw_inverse_wishart(priors.Psi_degrees + r, priors.Psi_size * np.eye(r), rng)
    slopes = rng.standard_normal((n - r, r)) @ np.linalg.cholesky(within / priors.Psi_size).T
    tilted = basis + at.W @ slopes.T
    return at._replace(Psi=tilted @ (basis.T @ at.Psi @ basis) @ tilted.T + at.W @ within @ at.W.T)


def turn_W(
    law: ColumnLaw,
    W: Array,
    step: float,
    rng: np.random.Generator,
    given_factors: Density | None = None,
) -> tuple[Array, Trajectory]:
    """A Hamiltonian move whose momenta are rates of rotation in the planes of G_H's eigenvectors.

    Neither those planes nor their masses depend on W, so the masses can follow the curvature, which
    differs a thousandfold between a national factor and a weak one. Most planes leave the density
    alone and never turn back, so the trajectory's length is random rather than by a U-turn rule.
    The target is `law.density`, or else `given_factors`.
    """
    basis = np.linalg.eigh(law.outside)[1]
    bend = law.curvatures(basis, basis, given_factors is not None)
    mass = np.maximum(bend, bend.T).clip(0) + 0.1 * law.rows + np.abs(law.priors.W).max() + 4

    def density(V: Array) -> tuple[float, Array]:
        logp, gradient = (given_factors or law.density)(basis @ V)
        torque = basis.T @ gradient @ V.T
        return logp, torque - torque.T

    momentum = np.triu(rng.standard_normal(mass.shape) * np.sqrt(mass), 1)
    momentum -= momentum.T
    V, eye = basis.T @ W, np.eye(len(W))
    logp, torque = density(V)
    energy = (momentum**2 / mass).sum() / 4 - logp
    steps, rate = min(int(np.ceil(rng.uniform(1.5, 4.5) / step)), 100), step / 2 / mass
    for _ in range(steps):
        momentum += step / 2 * torque
        V = 2 * linalg.lapack.dgesv(eye - rate * momentum, V)[2] - V  # Cayley's rotation
        logp, torque = density(V)
        momentum += step / 2 * torque
    error = np.nan_to_num((momentum**2 / mass).sum() / 4 - logp - energy, nan=np.inf)
    acceptance = float(np.exp(-max(error, 0.0)))
    moved = orthonormalise(basis @ V)[0] if rng.uniform() < acceptance else W
    return moved, Trajectory(acceptance, steps, bool(error > 1000))
