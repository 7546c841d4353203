"""The paper's steps 4 to 7: the loadings and the dynamics, given a draw of the factors."""

import numpy as np
from scipy import linalg

from pymc_matss.kalman.compiling import Array, contiguous
from pymc_matss.moves.factor.chart import Phi_prior, shock_squares
from pymc_matss.moves.factor.columns import ColumnLaw, draw_inverse_wishart
from pymc_matss.moves.factor.factors import Statistics
from pymc_matss.moves.factor.problem import Parameters, Priors, Problem, is_stationary
from pymc_matss.moves.stiefel import column_walk


def walk_Lambda(
    problem: Problem, at: Parameters, sums: Statistics, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Step 4; returns Lambda and the acceptance probabilities."""
    pull = sums.loading_cross + problem.priors.Lambda

    def logp(Lambda: Array) -> float:
        return (
            np.vdot(pull, Lambda) - np.einsum("ik,ikl,il", Lambda, sums.loading_squares, Lambda) / 2
        )

    return column_walk(logp, at.Lambda, sizes, rng)


def walk_W(
    law: ColumnLaw, at: Parameters, pull: Array, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Step 5, with Psi integrated out, and W's prior in; `pull` is Y' H^-1 Z A U^-1."""
    precision = np.linalg.inv(at.U)

    def logp(W: Array) -> float:
        return np.vdot(W, pull - law.G_H @ W @ precision / 2) + law.complement_density(W)[0]

    return column_walk(logp, at.W, sizes, rng)


def log_Phi_prior(priors: Priors, Phi: Array, Omega: Array) -> float:
    matrices = map(contiguous, (Phi, Omega, np.linalg.inv(Omega)))
    return Phi_prior(priors, *matrices, np.zeros(Phi.shape), np.zeros(Omega.shape))


def redraw_Omega(
    problem: Problem, at: Parameters, sums: Statistics, rng: np.random.Generator
) -> Array:
    """Step 6. The paper's draw leaves out Phi's prior, which depends on Omega: here it proposes."""
    priors, k = problem.priors, len(at.Omega)
    blocks = len(problem.Y) - 1 + problem.window_weights.shape[1]
    scale = priors.Omega_size * np.eye(k) + shock_squares(sums, contiguous(at.Phi))
    proposal = draw_inverse_wishart(priors.Omega_degrees + len(at.U) * blocks, scale, rng)
    odds = log_Phi_prior(priors, at.Phi, proposal) - log_Phi_prior(priors, at.Phi, at.Omega)
    return proposal if -rng.exponential() < odds else at.Omega


def Phi_law(problem: Problem, Omega: Array, sums: Statistics) -> tuple[Array, Array]:
    """The mean (k, lags k) and the right precision of Phi, whose left scale is Omega."""
    priors, k = problem.priors, len(Omega)
    prior_precision = np.kron(np.diag(1 / priors.Phi_variance), Omega)
    precision = prior_precision + sums.dynamics[k:, k:]
    pull = np.kron(priors.Phi_mean, np.eye(k)) @ prior_precision + sums.dynamics[:k, k:]
    return np.linalg.solve(precision, pull.T).T, precision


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
