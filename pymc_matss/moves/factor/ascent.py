"""Climbing to a mode of the dynamic factor model's posterior.

The height is the log posterior density, up to a constant, with the factors, U and Psi integrated
out and the scales in logs. A round improves each group of parameters given the others.
"""

import numpy as np
from scipy import optimize

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.transitions import companion_matrix, largest_modulus
from pymc_matss.moves.columns import spans
from pymc_matss.moves.curvature import covariance_root
from pymc_matss.moves.factor import errors, given_factors, regimes, symmetries
from pymc_matss.moves.factor.chart import shock_squares
from pymc_matss.moves.factor.columns import ColumnLaw
from pymc_matss.moves.factor.dynamics import Dynamics
from pymc_matss.moves.factor.factors import FactorLaw, whitened_rows
from pymc_matss.moves.factor.omega_prior import Omega_given_shocks, log_Omega_prior
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.search import Round
from pymc_matss.moves.stiefel import orthonormalise

_LARGEST_MODULUS = 0.9995


def _log_priors(problem: Problem, at: Parameters) -> float:
    """Of all but W, U and Psi."""
    priors = problem.priors
    total = np.vdot(priors.Lambda, at.Lambda) + log_Omega_prior(priors, at.Omega)
    total += given_factors.log_Phi_prior(priors, at.Phi, at.Omega)
    total -= (priors.sigma2_shape * np.log(at.sigma2) + priors.sigma2_rate / at.sigma2).sum()
    if problem.heavy_tails:
        ratio = at.sigma2 / at.variance
        total += (problem.observed * at.nu / 2 * (np.log(ratio) - ratio + 1)).sum()
    chain = regimes.regime_chain(at)
    return float(
        total + chain.dates[0, at.regime[0]] + chain.transition[at.regime[:-1], at.regime[1:]].sum()
    )


def _within_stationary(Phi: Array) -> Array:
    """Multiplying lag j by c^j multiplies the roots by c. At the edge a climb would stall."""
    lags, k, _ = Phi.shape
    modulus = float(largest_modulus(companion_matrix(Phi, lags, k, lags)))
    c = _LARGEST_MODULUS / max(modulus, _LARGEST_MODULUS)
    return contiguous(Phi * c ** np.arange(1, lags + 1)[:, None, None])


def _expectation_maximisation(problem: Problem, at: Parameters) -> Parameters:
    """A cheap step for Lambda, Omega and Phi: safe from any start, but slow near a mode."""
    priors, law, X = problem.priors, FactorLaw(problem, at), whitened_rows(problem, at)
    F = law.factors(X, None)
    sums = law.statistics(X, F, expected=True)
    linear = (sums.loading_cross + priors.Lambda)[..., None]
    Lambda, G = orthonormalise(np.linalg.solve(sums.loading_squares, linear)[..., 0])
    Phi = given_factors.by_lag(given_factors.Phi_law(problem, at.Omega, sums)[0])
    Phi = _within_stationary(Phi)
    squares, count = G @ shock_squares(sums, Phi) @ G.T, len(at.U) * len(F) / len(G)
    degrees, scale = Omega_given_shocks(priors, squares, count)
    return at._replace(Lambda=Lambda, Omega=scale / degrees, Phi=G @ Phi @ np.linalg.inv(G))


def _quasi_newton(problem: Problem, at: Parameters) -> Parameters:
    target = Dynamics(problem, at, whitened_rows(problem, at))
    root = covariance_root(target.curvature())

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = target(x := target.start + root @ z)
        return -logp if target.is_stationary(x) else np.inf, -gradient @ root

    options = {"maxiter": 15, "gtol": 0.1}
    best = optimize.minimize(
        objective, np.zeros(len(root)), jac=True, method="BFGS", options=options
    )
    return target.parameters(target.start + root @ best.x) if np.isfinite(best.fun) else at


def _errors(problem: Problem, at: Parameters) -> Parameters:
    law, (n, r) = FactorLaw(problem, at), at.W.shape
    fitted = law.fitted(law.factors(whitened_rows(problem, at), None))
    at = errors.redraw_cells(problem, at, fitted, None)
    squares = (
        errors.error_squares(problem, at, fitted) + r * law.signal_variances() * problem.observed
    )
    if not problem.heavy_tails:
        shape = problem.priors.sigma2_shape + n * problem.observed.sum(axis=0) / 2
        sigma2 = (problem.priors.sigma2_rate + squares.sum(axis=0) / 2) / shape
        return at._replace(sigma2=sigma2, variance=np.tile(sigma2, (len(squares), 1)))
    for _ in range(2):
        at = at._replace(variance=(at.nu * at.sigma2 + squares) / (at.nu + n * problem.observed))
        at = at._replace(sigma2=symmetries.gig_mode(*errors.sigma2_law(problem, at)))
    return at


def ascend(problem: Problem, at: Parameters, plan: Round) -> tuple[Parameters, float]:
    """One round, and the height after it."""
    if plan.polish:
        at = _quasi_newton(problem, at)
    else:
        at = _expectation_maximisation(problem, _expectation_maximisation(problem, at))
    if plan.regimes and len(at.kappa) > 1:
        at = regimes.redraw_regimes(problem, at, None)
    at = _errors(problem, at)
    at = symmetries.rescaled(at, float(symmetries.gig_mode(*symmetries.scale_law(problem, at))))

    law = FactorLaw(problem, at)
    columns = ColumnLaw(problem, at, law)
    W = spans.exchange_directions(columns.conditional, at.W, plan)
    at = at._replace(W=W, U=columns.draw_U(W, None), Psi=columns.draw_Psi(W, None))
    return at, _height(problem, at, law, columns)


def _height(problem: Problem, at: Parameters, law: FactorLaw, columns: ColumnLaw) -> float:
    n, r = at.W.shape
    total = columns.log_marginal(at) + r * law.precision.log_volume + _log_priors(problem, at)
    total -= n / 2 * np.log(at.variance[problem.observed]).sum()
    return float(total - r * len(at.Omega) / 2 * np.log(at.kappa[at.regime[1:]]).sum())


def height(problem: Problem, at: Parameters) -> float:
    law = FactorLaw(problem, at)
    return _height(problem, at, law, ColumnLaw(problem, at, law))
