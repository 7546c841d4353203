"""Measuring how sharply a log density bends, for NUTS's mass matrix and for climbing.

A curvature is a positive definite matrix, or the vector of a diagonal one. Unlike a covariance of
draws, it can be had at once, at any point, and along a ridge that no chain has yet travelled.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pymc_matss._types import Array
from pymc_matss.moves.nuts import Density

_PROBES = 16
_HALVINGS = 40


def _slope_change(density: Density, x: Array, gradient: Array, step: Array) -> Array:
    """Minus the Hessian times a small step, from the other side if the density ends on this one."""
    for sign in (1, -1):
        logp, moved = density(x + sign * step)
        if np.isfinite(logp) and np.isfinite(moved).all():
            return sign * (gradient - moved)
    return np.zeros(len(x))


def _widths(diagonal: Array, x: Array) -> Array:
    """The standard deviations that these curvatures suggest; finite where the density is flat."""
    return 1 / np.sqrt(np.abs(diagonal) + 1e-12 / (1 + x**2))


def dense_curvature(density: Density, x: Array) -> Array:
    """Minus the Hessian, with its eigenvalues made positive.

    A ridge that is flat at x may curve away beside it. So an eigenvalue is also raised until the
    density one standard deviation away is about where a normal one would be.
    """
    (logp, gradient), steps = density(x), 1e-6 * (1 + np.abs(x))
    rows = np.array([_slope_change(density, x, gradient, e) for e in np.diag(steps)])
    rows /= steps[:, None]
    widths = _widths(rows.diagonal(), x)
    values, vectors = np.linalg.eigh((rows + rows.T) / 2 * np.outer(widths, widths))
    values = np.abs(values).clip(1e-10)
    for index, direction in enumerate(vectors.T * widths):
        uphill = direction if gradient @ direction > 0 else -direction
        for _ in range(_HALVINGS):
            step = uphill / np.sqrt(values[index])
            if density(x + step)[0] - logp - gradient @ step > -2:
                break
            values[index] *= 4
    scaled = vectors / widths[:, None]
    return (scaled * values) @ scaled.T


def diagonal_curvature(density: Density, x: Array, rng: np.random.Generator) -> Array:
    """The diagonal that brings all rows of the Hessian to about one length, from random probes."""
    gradient, widths = density(x)[1], 1 + np.abs(x)
    for count in (2, 2, _PROBES):  # the first two rounds only find each entry's order of magnitude
        steps = 1e-6 * widths * rng.choice([-1.0, 1.0], (count, len(x)))
        changes = np.array([_slope_change(density, x, gradient, step) for step in steps])
        widths = _widths(np.sqrt((changes**2).mean(axis=0)) / (1e-6 * widths), x)
    return widths**-2


def covariance_root(curvature: Array) -> Array:
    """A root of the inverse."""
    if curvature.ndim == 1:
        return curvature**-0.5
    widths = curvature.diagonal() ** -0.5
    values, vectors = linalg.eigh(curvature * np.outer(widths, widths), check_finite=False)
    return widths[:, None] * vectors / np.sqrt(values.clip(1e-14))


def times(root: Array, z: Array) -> Array:
    return root @ z if root.ndim == 2 else root * z


def standardised(density: Density, x: Array, root: Array) -> Density:
    """The density as a function of z, at x + root z."""

    def of_z(z: Array) -> tuple[float, Array]:
        logp, gradient = density(x + times(root, z))
        return logp, times(root.T, gradient)

    return of_z


def climb(density: Density, x: Array, root: Array, iterations: int) -> Array:
    """A point no lower than x, by L-BFGS."""
    of_z, start = standardised(density, x, root), density(x)[0]

    def objective(z: Array) -> tuple[float, Array]:
        logp, gradient = of_z(z)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return start - logp, -gradient
        return 1.0, np.zeros(len(z))  # SciPy backs off from a worse value, but stops at infinity

    options = {"maxiter": iterations, "maxfun": 3 * iterations, "ftol": 0.0, "gtol": 0.05}
    best = optimize.minimize(
        objective, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options
    )
    return x + times(root, best.x) if best.fun < 0 else x


class RecentMean(NamedTuple):
    """The mean over about the later half of those added so far; the early ones are from far off."""

    seen: int = 0
    older: Array | float = 0.0  # sums
    newer: Array | float = 0.0
    counts: tuple[int, int] = (0, 0)

    def added(self, value: Array) -> "RecentMean":
        seen, (older, newer) = self.seen + 1, self.counts
        if newer >= max(1, seen // 3):
            return RecentMean(seen, self.newer, value, (newer, 1))
        return RecentMean(seen, self.older, self.newer + value, (older, newer + 1))

    def value(self) -> Array:
        return np.asarray((self.older + self.newer) / sum(self.counts))
