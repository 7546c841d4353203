"""Optimising which directions lie inside W's span."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, optimize

from pymc_matss._types import Array
from pymc_matss.moves.columns.conditional import ColumnConditional
from pymc_matss.moves.columns.covariances import FixedU
from pymc_matss.moves.search import Round
from pymc_matss.moves.stiefel import complement, draw_uniform, orthonormalise


def unit_moments(Y: Array) -> Array:
    """(m, n, n): each variable's second moments between the units, with each row standardised."""
    Y = np.nan_to_num(Y)
    squares = (Y**2).mean(axis=2)
    variances = squares + 0.05 * squares.mean(axis=0)
    standardised = (Y / np.sqrt(np.where(variances > 0, variances, 1.0))[..., None]).swapaxes(0, 1)
    return standardised.mT @ standardised


def start_span(moments: Array, r: int, index: int, rng: np.random.Generator) -> Array:
    """W for the search's start number `index`, from the `unit_moments`.

    Principal components are a good start on some panels and a trap on others. So after them come,
    in turn, those of random blends of the variables, and random spans.
    """
    m, n, _ = moments.shape
    if index % 3 == 2:
        return draw_uniform(n, r, rng)
    blend = rng.dirichlet(np.full(m, 0.3)) if index else np.ones(m)
    return np.linalg.eigh(np.tensordot(blend, moments, 1))[1][:, -r:]


def _principal(basis: Array, matrix: Array) -> Array:
    return basis @ np.linalg.eigh(basis.T @ matrix @ basis)[1]


def matched(squares: Array, U: Array) -> Array:
    """The rotation R for which R' squares R has the axes of U, in the same order of size."""
    return np.linalg.eigh(squares)[1] @ np.linalg.eigh(U)[1].T


def _aligned(conditional: ColumnConditional, W: Array) -> Array:
    """The best basis of W's span: for a fixed U, or else for W's prior."""
    if conditional.has_mean:
        return W
    if isinstance(conditional.U, FixedU):
        W = W @ matched(conditional.U.squares(W)[0], conditional.U.value)
        axes = np.linalg.eigh(conditional.U.value)[1]
        return (
            W
            @ (axes * np.where((W @ axes * (conditional.M @ axes)).sum(axis=0) < 0, -1, 1))
            @ axes.T
        )
    return W @ linalg.polar(W.T @ conditional.M)[0] if conditional.M.any() else W


def local_coordinates(conditional: ColumnConditional, W: Array) -> tuple[Array, Array, Array]:
    """Bases of W's span and of the rest, and the widths of X in inside + outside @ X."""
    inside, outside = (
        _principal(W, conditional.errors),
        _principal(complement(W), conditional.errors),
    )
    return (
        inside,
        outside,
        1 / np.sqrt(np.abs(conditional.curvatures(inside, outside).T) + 0.2 * conditional.rows),
    )


def scattered_span(
    conditional: ColumnConditional, W: Array, spread: float, rng: np.random.Generator
) -> Array:
    """A draw around W, `spread` times as wide as its conditional there."""
    inside, outside, widths = local_coordinates(conditional, W)
    moved = inside + outside @ (spread * widths * rng.standard_normal(widths.shape))
    return orthonormalise(moved @ inside.T @ W)[0]


def climb_span(conditional: ColumnConditional, W: Array, iterations: int) -> tuple[Array, float]:
    """A better W nearby and its log density, by L-BFGS in coordinates of nearly equal curvature."""
    if conditional.n == conditional.r:
        W = _aligned(conditional, W)
        return W, conditional.density(W)[0]
    inside, outside, spread = local_coordinates(conditional, W)
    basis = inside.T @ W

    def objective(x: Array) -> tuple[float, Array]:
        B = inside + outside @ (spread * x.reshape(spread.shape))
        Q = _aligned(conditional, B @ np.linalg.inv(np.linalg.cholesky(B.T @ B)).T @ basis)
        logp, gradient = conditional.density(Q)
        gradient = (gradient - Q @ (Q.T @ gradient)) @ (Q.T @ inside)
        return -logp, -(spread * (outside.T @ gradient)).ravel()

    options = {"maxiter": iterations, "ftol": 0.0, "gtol": 1e-2}
    best = optimize.minimize(
        objective, np.zeros(spread.size), jac=True, method="L-BFGS-B", options=options
    )
    B = inside + outside @ (spread * best.x.reshape(spread.shape))
    return _aligned(conditional, orthonormalise(orthonormalise(B)[0] @ basis)[0]), -best.fun


def _exchanges(conditional: ColumnConditional, W: Array, count: int) -> Iterator[Array]:
    """The most promising ways to add one direction to W's span and drop another."""
    outside = complement(W)
    ratio = linalg.eigh(
        outside.T @ conditional.errors @ outside, outside.T @ conditional.innovations @ outside
    )[1]
    newcomers = np.hstack([outside @ ratio[:, -3:], _principal(outside, conditional.errors)])
    newcomers /= np.linalg.norm(newcomers, axis=0)
    inside = _principal(W, conditional.errors)
    # What a direction gains inside the span is about how much of it the factors explain.
    gains = [
        np.log(
            np.einsum("ia,ia->a", x, conditional.errors @ x)
            / np.einsum("ia,ia->a", x, conditional.innovations @ x)
        )
        for x in (inside, newcomers)
    ]
    options = []
    for i in np.argsort(gains[0])[:5]:
        for j in np.argsort(-gains[1])[:6]:
            options.append(inside.copy())
            options[-1][:, i] = newcomers[:, j]
    yield from sorted(options, key=lambda W: -conditional.density(_aligned(conditional, W))[0])[
        :count
    ]


def exchange_directions(conditional: ColumnConditional, W: Array, plan: Round) -> Array:
    """The best of W and of some exchanges, each climbed: these cross between modes."""
    count = plan.exchanges
    options = [
        W,
        *(_exchanges(conditional, W, count) if count and conditional.n > conditional.r else ()),
    ]
    options = options[-1:] if plan.forced else options
    return max(
        (climb_span(conditional, option, 25 if count else 10) for option in options),
        key=lambda pair: pair[1],
    )[0]
