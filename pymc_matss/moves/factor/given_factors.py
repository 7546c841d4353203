"""The paper's steps 4 to 7: the loadings and the dynamics, given a draw of the factors."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.moves.columns.covariances import draw_inverse_wishart
from pymc_matss.moves.factor.chart import Phi_prior, shock_squares
from pymc_matss.moves.factor.columns import ColumnLaw
from pymc_matss.moves.factor.factors import Statistics
from pymc_matss.moves.factor.omega_prior import Omega_given_shocks, log_Omega_prior
from pymc_matss.moves.factor.problem import Parameters, Priors, Problem, is_stationary
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.stiefel import column_walk, orthonormalise


def _principal_walk(
    logp: Callable[[Array], float], X: Array, scale: Array, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Walk the columns of the paper's normalised form, so that each keeps its own angle."""
    axes = np.linalg.eigh(scale)[1]
    moved, acceptance = column_walk(lambda x: logp(x @ axes.T), X @ axes, sizes, rng)
    return moved @ axes.T, acceptance


def walk_Lambda(
    problem: Problem, at: Parameters, sums: Statistics, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Step 4; returns Lambda and the acceptance probabilities."""
    linear = sums.loading_cross + problem.priors.Lambda

    def logp(Lambda: Array) -> float:
        return (
            np.vdot(linear, Lambda)
            - np.einsum("ik,ikl,il", Lambda, sums.loading_squares, Lambda) / 2
        )

    return _principal_walk(logp, at.Lambda, at.Omega, sizes, rng)


def expanded_prior(priors: Priors, B: Array, Omega: Array) -> float:
    """The log prior of free loadings B = Lambda R, for factors whose scale is Omega before R."""
    Lambda, R = orthonormalise(B)
    total = np.vdot(priors.Lambda, Lambda) + log_Omega_prior(priors, R @ Omega @ R.T)
    return float(total - len(B) * np.log(np.diag(R)).sum())


def expand_Lambda(
    problem: Problem, at: Parameters, sums: Statistics, F: Array, rng: np.random.Generator
) -> tuple[Parameters, Array]:
    """Step 4 with parameter expansion; returns the parameters and the factors in their new basis.

    Free loadings are proposed from each row's regression on the factors, and then made orthonormal
    by a change of the factors' basis. Held orthonormal instead, they could barely move.
    """
    values, vectors = np.linalg.eigh(sums.loading_squares)
    if (values[:, 0] <= 1e-12 * values[:, -1]).any():  # a row with fewer cells than loadings
        return at, F
    linear = np.einsum("ika,ik->ia", vectors, sums.loading_cross)
    weights = (linear + np.sqrt(values) * rng.standard_normal(linear.shape)) / values
    B = np.einsum("ika,ia->ik", vectors, weights)
    new, old = (expanded_prior(problem.priors, x, at.Omega) for x in (B, at.Lambda))
    if not -rng.exponential() < new - old:
        return at, F
    Lambda, R = orthonormalise(B)
    moved = at._replace(Lambda=Lambda, Omega=R @ at.Omega @ R.T, Phi=R @ at.Phi @ np.linalg.inv(R))
    return moved, (R @ F.reshape(-1, len(R), F.shape[1])).reshape(F.shape)


def W_density(law: ColumnLaw, U: Array, linear: Array) -> Density:
    """Step 5's target, with a dense Psi integrated out; `linear` is Y' H^-1 Z A U^-1."""
    precision = np.linalg.inv(U)

    def density(W: Array) -> tuple[float, Array]:
        logp, gradient = law.conditional.complement_density(W)
        quadratic_slope = law.G_H @ W @ precision
        return logp + np.vdot(W, linear - quadratic_slope / 2), gradient + linear - quadratic_slope

    return density


def walk_W(
    density: Density, at: Parameters, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Step 5; returns W and the acceptance probabilities."""
    return _principal_walk(lambda W: density(W)[0], at.W, at.U, sizes, rng)


def log_Phi_prior(priors: Priors, Phi: Array, Omega: Array) -> float:
    matrices = map(contiguous, (Phi, Omega, np.linalg.inv(Omega)))
    return Phi_prior(priors, *matrices, np.zeros(Phi.shape), np.zeros(Omega.shape))


def redraw_Omega(
    problem: Problem, at: Parameters, sums: Statistics, rng: np.random.Generator
) -> Array:
    """Step 6. The paper's draw omits Phi's prior, which depends on Omega, so is only a proposal."""
    priors, squares = problem.priors, shock_squares(sums, contiguous(at.Phi))
    blocks = len(problem.Y) - 1 + problem.window_weights.shape[1]
    proposal = draw_inverse_wishart(*Omega_given_shocks(priors, squares, len(at.U) * blocks), rng)
    odds = log_Phi_prior(priors, at.Phi, proposal) - log_Phi_prior(priors, at.Phi, at.Omega)
    return proposal if -rng.exponential() < odds else at.Omega


def Phi_law(problem: Problem, Omega: Array, sums: Statistics) -> tuple[Array, Array]:
    """The mean (k, lags k) and the right precision of Phi, whose left scale is Omega."""
    priors, k = problem.priors, len(Omega)
    prior_precision = np.kron(np.diag(1 / priors.Phi_variance), Omega)
    precision = prior_precision + sums.dynamics[k:, k:]
    linear = np.kron(priors.Phi_mean, np.eye(k)) @ prior_precision + sums.dynamics[:k, k:]
    return np.linalg.solve(precision, linear.T).T, precision


def by_lag(Phi: Array) -> Array:
    return Phi.reshape(len(Phi), -1, len(Phi)).transpose(1, 0, 2).copy()


def redraw_Phi(
    problem: Problem, at: Parameters, sums: Statistics, rng: np.random.Generator
) -> Array:
    """Step 7: the first stationary one of a few draws, or else the old value."""
    mean, precision = Phi_law(problem, at.Omega, sums)
    left, right = np.linalg.cholesky(at.Omega), np.linalg.cholesky(precision)
    for _ in range(20):
        noise = linalg.solve_triangular(
            right.T, rng.standard_normal(mean.T.shape), check_finite=False
        )
        if is_stationary(Phi := by_lag(mean + left @ noise.T)):
            return Phi
    return at.Phi
