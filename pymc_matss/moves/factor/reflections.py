"""Jumps between modes of the dynamics in which a variable's loadings have opposite signs.

Where a variable follows a factor that little else measures, it may fit as well with the opposite
sign, once Phi has adapted. Each mode has its own chart, with that variable's row reflected. In
those charts the modes lie close together and have about one shape, so one mass matrix serves all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.curvature import climb, standardised
from pymc_matss.moves.factor.chart import Chart
from pymc_matss.moves.factor.dynamics import Dynamics, coordinates
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.search import REFLECTION_GAP, REFLECTION_ITERATIONS

_DISTINCT = 3.0
"""In standard deviations."""

_MOST_TRIED = 16
_BRIDGE_STEPS = 24
"""So many steps cannot bridge more standard deviations than that."""


class Reflection(NamedTuple):
    chart: Chart
    top: Array  # the mode, in that chart


def _distance(mode: Reflection, at: Parameters, root: Array) -> float:
    return float(np.linalg.norm(np.linalg.solve(root, coordinates(at, mode.chart) - mode.top)))


def nearest(modes: Sequence[Reflection], at: Parameters, root: Array) -> int:
    return int(np.argmin([_distance(x, at, root) for x in modes])) if len(modes) > 1 else 0


def find_reflections(target: Dynamics, root: Array) -> list[Reflection]:
    """The present mode, and others of about its height, each by the reflection that lands best."""
    signs = 1 - 2 * np.eye(len(target.at.Lambda))[..., None]
    others = [target.with_chart(Chart(*(row * x for x in target.chart))) for row in signs]
    with np.errstate(all="ignore"):
        first = climb(target, target.start, root, REFLECTION_ITERATIONS)
        modes, least = [Reflection(target.chart, first)], target(first)[0] - REFLECTION_GAP
        for other in sorted(others, key=lambda x: -x(first)[0])[:_MOST_TRIED]:
            top = climb(other, first, root, REFLECTION_ITERATIONS)
            is_near = np.linalg.norm(np.linalg.solve(root, top - first)) < _BRIDGE_STEPS
            if is_near and other(top)[0] > least and other.is_stationary(top):
                at = other.parameters(top)
                if min(_distance(x, at, root) for x in modes) > _DISTINCT:
                    modes.append(Reflection(other.chart, top))
    return modes


def bridge(
    first: Density, second: Density, size: int, step: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """A Hamiltonian trajectory from zero, along which one density turns into the other.

    Returns its end, and the logarithm of Metropolis's ratio (Nilmeier and others, 2011).
    """
    z, momentum = np.zeros(size), rng.standard_normal(size)
    energy = momentum @ momentum / 2 - first(z)[0]
    for share in (np.arange(_BRIDGE_STEPS) + 0.5) / _BRIDGE_STEPS:
        z = z + step / 2 * momentum
        momentum = momentum + step * ((1 - share) * first(z)[1] + share * second(z)[1])
        z = z + step / 2 * momentum
    return z, float(energy - momentum @ momentum / 2 + second(z)[0])


def jump(
    target: Dynamics,
    here: int,
    modes: Sequence[Reflection],
    root: Array,
    step: float,
    rng: np.random.Generator,
) -> Parameters:
    """From `target`, in the chart of the `nearest` mode, `here`. It is exact for any modes."""
    there = (here + int(rng.integers(1, len(modes)))) % len(modes)
    other = target.with_chart(modes[there].chart)
    shifted = target.start + modes[there].top - modes[here].top
    densities = standardised(target, target.start, root), standardised(other, shifted, root)
    with np.errstate(all="ignore"):
        z, log_ratio = bridge(*densities, len(root), step, rng)
    if -rng.exponential() < log_ratio and other.is_stationary(end := shifted + root @ z):
        proposal = other.parameters(end)
        if nearest(modes, proposal, root) == there:
            return proposal
    return target.at
