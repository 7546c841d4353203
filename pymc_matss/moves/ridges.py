"""Moves that multiply several variables by powers of one factor (Liu and Sabatti, 2000).

The likelihood is the same if Z and H grow while U and Psi shrink. Where loadings are sampled as
they are and variances as logarithms, that ridge is curved, and NUTS crawls along it. In the
logarithms of a factor for each variable it is a straight line.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.curvature import dense_curvature
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.slicing import slice_step

_FLAT = 0.01
"""A ridge bends less than this fraction of how much each of its variables does alone."""

_SLICE_WIDTH = 4.0


class Factors(NamedTuple):
    """(variables, entries of the vector): 1 where a variable's factor acts."""

    logarithms: Array  # these entries are shifted
    plain: Array  # and these multiplied

    def applied(self, x: Array, logs: Array) -> Array:
        return x * np.exp(logs @ self.plain) + logs @ self.logarithms

    def density(self, density: Density, x: Array, logs: Array) -> tuple[float, Array]:
        """Of the factors' logarithms, Jacobian included."""
        logp, gradient = density(moved := self.applied(x, logs))
        slopes = self.plain @ (gradient * moved + 1) + self.logarithms @ gradient
        return logp + (logs @ self.plain).sum(), slopes


def find_ridges(density: Density, x: Array, factors: Factors) -> Array:
    """(ridges, variables): the log factors of one standard deviation along each curved ridge."""
    is_plain = factors.plain.any(axis=1)
    if not is_plain.any():
        return np.empty((0, len(is_plain)))
    curvature = dense_curvature(partial(factors.density, density, x), np.zeros(len(is_plain)))
    widths = curvature.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(widths, widths))
    is_curved = (values < _FLAT) & ((vectors[is_plain] ** 2).sum(axis=0) > values)
    return vectors.T[is_curved] * widths / np.sqrt(values[is_curved, None].clip(1e-14))


def move_along(
    density: Density, x: Array, factors: Factors, ridge: Array, rng: np.random.Generator
) -> Array:
    """One step of slice sampling. It keeps the density whether or not the ridge is one."""

    def logp(distance: float) -> float:
        return factors.density(density, x, distance * ridge)[0]

    return factors.applied(x, slice_step(logp, _SLICE_WIDTH, rng) * ridge)
