"""The missing cells and the errors' variances, given `fitted`, the rows' whitened signal."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.cells import draw_given_errors
from pymc_matss.moves.factor.problem import Parameters, Problem, whitener
from pymc_matss.moves.factor.symmetries import move_gig
from pymc_matss.moves.stiefel import complement
from pymc_matss.moves.variances import draw_variances


def _right_root(at: Parameters) -> Array:
    """J with J J' = U_Y^-1."""
    basis = complement(at.W)
    outside = basis @ whitener(basis.T @ at.Psi @ basis) if at.Psi.ndim else basis / np.sqrt(at.Psi)
    return np.hstack([at.W @ whitener(at.U), outside])


def redraw_cells(
    problem: Problem, at: Parameters, fitted: Array, rng: np.random.Generator | None
) -> Parameters:
    """Draw the missing cells, or without `rng` set them to their means."""
    if not len(at.cells):
        return at
    errors, J = np.zeros(problem.Y.shape), _right_root(at)
    errors[problem.observed] = problem.rows(at.cells) - fitted @ (at.W @ np.linalg.cholesky(at.U)).T
    left = (problem.observed / at.variance)[:, None]
    noise = np.zeros_like(at.cells) if rng is None else rng.standard_normal(len(at.cells))
    return at._replace(
        cells=at.cells + draw_given_errors(errors, problem.cells, left, (J @ J.T)[None], noise)
    )


def error_squares(problem: Problem, at: Parameters, fitted: Array) -> Array:
    """(dates, m): e U_Y^-1 e' for each row of errors; 0 where it is missing."""
    errors, squares = problem.rows(at.cells) @ _right_root(at), np.zeros(at.variance.shape)
    errors[:, : fitted.shape[1]] -= fitted
    squares[problem.observed] = np.einsum("ij,ij->i", errors, errors)
    return squares


def redraw_sigma2(
    problem: Problem, at: Parameters, squares: Array, rng: np.random.Generator
) -> Parameters:
    """The paper's step 8: sigma2 given the multipliers h = variance / sigma2."""
    priors, h = problem.priors, at.variance / at.sigma2
    counts = len(at.W) * problem.observed.sum(axis=0)
    sigma2 = draw_variances(
        np.asarray(priors.sigma2_shape), priors.sigma2_rate, (squares / h).sum(axis=0), counts, rng
    )
    return at._replace(sigma2=sigma2, variance=h * sigma2)


def redraw_variances(
    problem: Problem, at: Parameters, squares: Array, rng: np.random.Generator
) -> Parameters:
    """The paper's step 9."""
    counts = len(at.W) * problem.observed
    return at._replace(
        variance=draw_variances(at.nu / 2, at.nu * at.sigma2 / 2, squares, counts, rng)
    )


def sigma2_law(problem: Problem, at: Parameters) -> tuple[Array, Array, Array]:
    """The arguments of `move_gig` for sigma2 given the observed rows' variances."""
    power = problem.observed.sum(axis=0) * at.nu / 2 - problem.priors.sigma2_shape
    return (
        power,
        at.nu * (problem.observed / at.variance).sum(axis=0),
        2 * problem.priors.sigma2_rate,
    )


def recentre_sigma2(problem: Problem, at: Parameters, rng: np.random.Generator) -> Parameters:
    """sigma2 given the variances. With many units the data pin these, and step 8 barely moves."""
    sigma2 = move_gig(at.sigma2, *sigma2_law(problem, at), rng)
    variance = np.where(problem.observed, at.variance, at.variance * sigma2 / at.sigma2)
    return at._replace(sigma2=sigma2, variance=variance)
