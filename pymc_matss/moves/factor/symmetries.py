"""Moves along which the likelihood is constant, and only the priors have a say.

These are the parameter expansion of the paper's sampler. The paper then normalises each draw, which
keeps the target only under priors that the normalisation leaves alone; here the draws stay in the
expanded space, and `identify` normalises them afterwards.
"""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.factor.omega_prior import Omega_scaling
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.stiefel import column_walk, complement, draw_uniform, reflect

_T_DEGREES = 20
"""Of the Student-t that proposes log x."""


def gig_mode(power: Array, a: Array, b: Array) -> Array:
    """Where x^power exp(-(a x + b / x) / 2), a generalised inverse Gaussian in log x, peaks."""
    root = np.sqrt(power**2 + a * b) + np.abs(power)
    return np.where(power > 0, root / a, b / root)


def move_gig(x: Array, power: Array, a: Array, b: Array, rng: np.random.Generator) -> Array:
    """An independence Metropolis move for log x, of density x^power exp(-(a x + b / x) / 2)."""
    spread, mode = np.sqrt(power**2 + a * b), gig_mode(power, a, b)

    def log_weight(x: Array) -> Array:
        distance = np.log(x / mode) ** 2 * spread
        proposal_density = -(_T_DEGREES + 1) / 2 * np.log1p(distance / _T_DEGREES)
        return power * np.log(x) - (a * x + b / x) / 2 - proposal_density

    proposal = mode * np.exp(rng.standard_t(_T_DEGREES, np.shape(x)) / np.sqrt(spread))
    accept = -rng.exponential(size=np.shape(x)) < log_weight(proposal) - log_weight(x)
    return np.where(accept, proposal, x)


def scale_law(problem: Problem, at: Parameters) -> tuple[Array, Array, Array]:
    """The arguments of `move_gig` for c in `rescaled`, given only Psi's complement block."""
    priors, (n, r) = problem.priors, at.W.shape
    power, a = Omega_scaling(priors, at.Omega)
    power += len(at.sigma2) * priors.sigma2_shape - r * priors.U_degrees / 2
    a += 2 * (priors.sigma2_rate / at.sigma2).sum()
    b = priors.U_size * np.trace(np.linalg.inv(at.U))
    if n > r:
        basis = complement(at.W)
        block = basis.T @ at.Psi @ basis if at.Psi.ndim else at.Psi.reshape(1, 1)
        power -= len(block) * priors.Psi_degrees / 2
        b += priors.Psi_size * np.trace(np.linalg.inv(block))
    return np.asarray(power), np.asarray(a), b


def rescaled(at: Parameters, c: float) -> Parameters:
    """Move a factor c from the left scales to the right ones."""
    left = {name: getattr(at, name) / c for name in ("Omega", "sigma2", "variance")}
    return at._replace(U=at.U * c, Psi=np.asarray(at.Psi * c), **left)


def rescale(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    return rescaled(at, float(move_gig(np.ones(()), *scale_law(problem, at), rng)))


def _rotation(M: Array, rng: np.random.Generator) -> Array:
    """A move from the identity that keeps the density exp(tr(M' R)) of an orthogonal R."""
    size = len(M)
    if not M.any():
        return draw_uniform(size, size, rng)

    def logp(R: Array) -> float:
        return float(np.vdot(M, R))

    R, angle = np.eye(size), min(2.0, 2 / np.sqrt(np.linalg.norm(M) / np.sqrt(size)))
    for _ in range(3):
        R = reflect(logp, column_walk(logp, R, np.full((2, size), angle), rng)[0], rng)
    return R


def rotated_rows(at: Parameters, R: Array) -> Parameters:
    return at._replace(Lambda=at.Lambda @ R, Omega=R.T @ at.Omega @ R, Phi=R.T @ at.Phi @ R)


def rotated_columns(at: Parameters, R: Array) -> Parameters:
    return at._replace(W=at.W @ R, U=R.T @ at.U @ R)


def rotate_rows(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    return rotated_rows(at, _rotation(at.Lambda.T @ problem.priors.Lambda, rng))


def rotate_columns(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    return rotated_columns(at, _rotation(at.W.T @ problem.priors.W, rng))
