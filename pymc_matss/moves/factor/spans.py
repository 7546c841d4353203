"""Optimising which directions lie inside W's span, on the objective of `columns`."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, optimize

from pymc_matss._types import Array
from pymc_matss.moves.factor.columns import ColumnLaw
from pymc_matss.moves.factor.problem import complement
from pymc_matss.moves.stiefel import orthonormalise


def _principal(basis: Array, matrix: Array) -> Array:
    return basis @ np.linalg.eigh(basis.T @ matrix @ basis)[1]


def _aligned(law: ColumnLaw, W: Array) -> Array:
    """The basis of W's span that its prior likes best; the likelihood takes any."""
    return W @ linalg.polar(W.T @ law.priors.W)[0] if law.priors.W.any() else W


def local_coordinates(law: ColumnLaw, W: Array) -> tuple[Array, Array, Array]:
    """Bases of W's span and of the rest, and the widths of X in inside + outside @ X."""
    inside, outside = _principal(W, law.outside), _principal(complement(W), law.outside)
    return inside, outside, 1 / np.sqrt(np.abs(law.curvatures(inside, outside).T) + 0.2 * law.rows)


def climb_span(law: ColumnLaw, W: Array, iterations: int) -> tuple[Array, float]:
    """A better W nearby and its log density, by L-BFGS in coordinates of nearly equal curvature."""
    if law.n == law.r:
        return _aligned(law, W), law.density(_aligned(law, W))[0]
    inside, outside, spread = local_coordinates(law, W)

    def objective(x: Array) -> tuple[float, Array]:
        B = inside + outside @ (spread * x.reshape(spread.shape))
        Q = _aligned(law, B @ np.linalg.inv(np.linalg.cholesky(B.T @ B)).T)
        logp, gradient = law.density(Q)
        gradient = (gradient - Q @ (Q.T @ gradient)) @ (Q.T @ inside).T
        return -logp, -(spread * (outside.T @ gradient)).ravel()

    options = {"maxiter": iterations, "ftol": 0.0, "gtol": 1e-2}
    best = optimize.minimize(
        objective, np.zeros(spread.size), jac=True, method="L-BFGS-B", options=options
    )
    B = inside + outside @ (spread * best.x.reshape(spread.shape))
    return _aligned(law, orthonormalise(B)[0]), -best.fun


def _exchanges(law: ColumnLaw, W: Array, count: int) -> Iterator[Array]:
    """The most promising ways to add one direction to W's span and drop another."""
    outside = complement(W)
    ratio = linalg.eigh(outside.T @ law.outside @ outside, outside.T @ law.inside @ outside)[1]
    newcomers = np.hstack([outside @ ratio[:, -3:], _principal(outside, law.outside)])
    newcomers /= np.linalg.norm(newcomers, axis=0)
    inside = _principal(W, law.outside)
    # What a direction gains inside the span is about how much of it the factors explain.
    gains = [
        np.log(np.einsum("ia,ia->a", x, law.outside @ x) / np.einsum("ia,ia->a", x, law.inside @ x))
        for x in (inside, newcomers)
    ]
    options = []
    for i in np.argsort(gains[0])[:5]:
        for j in np.argsort(-gains[1])[:6]:
            options.append(inside.copy())
            options[-1][:, i] = newcomers[:, j]
    yield from sorted(options, key=lambda W: -law.density(_aligned(law, W))[0])[:count]


def exchange_directions(law: ColumnLaw, W: Array, count: int) -> Array:
    """The best of W and of `count` exchanges, each climbed: these cross between modes."""
    options = [W, *(_exchanges(law, W, count) if count and law.n > law.r else ())]
    return max(
        (climb_span(law, option, 25 if count else 10) for option in options),
        key=lambda pair: pair[1],
    )[0]
