"""The No-U-Turn transition, multinomial, for any reversible and volume-preserving integrator.

PyMC's own is tied to straight lines in a model's value variables; this one also follows curves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_matss._types import Array

Density = Callable[[Array], tuple[float, Array]]
"""A log density and its gradient."""

Transition = Callable[[Density, Array], Array]
"""From a point to the next, for any density."""


MAX_ENERGY_ERROR = 1000.0
"""Beyond this a trajectory has diverged, as in PyMC."""

PATIENCE = 1.5 * np.pi
"""With masses near the curvature, a duration of pi is half an oscillation."""


class Phase(NamedTuple):
    """A point of a trajectory."""

    position: Any
    energy: float
    momentum: Array  # flat
    velocity: Array  # flat
    carried: Any  # whatever else the integrator keeps
    allowed: bool = True  # if not, a trajectory may pass through it but not end on it


class Trajectory(NamedTuple):
    """How a transition went."""

    acceptance: float
    steps: int
    diverging: bool


Leapfrog = Callable[[Phase, float], Phase]


class _Tree(NamedTuple):
    near: Phase
    far: Phase
    choice: Phase
    log_weight: float
    momentum: Array


def _turns(first: _Tree, second: _Tree) -> bool:
    """Whether the joined trees, or either with the other's nearest point, have turned back."""
    spans = (
        (first.near, second.far, first.momentum + second.momentum),
        (first.near, second.near, first.momentum + second.near.momentum),
        (first.far, second.far, first.far.momentum + second.momentum),
    )
    return any(min(a.velocity @ total, b.velocity @ total) <= 0 for a, b, total in spans)


def _momentum_reversed(first: _Tree, second: _Tree) -> bool:
    """Whether the momentum has reversed, on the whole, along either tree or both.

    A few flat directions, such as a factor model's rotations, never turn back. They can hide the
    U-turn of all the others, and a trajectory would go on for hundreds of steps to no purpose.
    """
    ends = (first.near, first.far), (second.near, second.far), (first.near, second.far)
    return any(a.velocity @ b.momentum < 0 for a, b in ends)


def no_u_turn(
    start: Phase,
    leapfrog: Leapfrog,
    step: float,
    max_depth: int,
    rng: np.random.Generator,
    patience: float = PATIENCE,
) -> tuple[Phase, Trajectory]:
    """A trajectory that has lasted longer than `patience` also ends if `_momentum_reversed`."""
    errors: list[float] = []

    def ends(first: _Tree, second: _Tree, depth: int) -> bool:
        return _turns(first, second) or (
            step * 2**depth > patience and _momentum_reversed(first, second)
        )

    def join(first: _Tree, second: _Tree, favour_second: bool) -> _Tree:
        total = np.logaddexp(first.log_weight, second.log_weight)
        against = first.log_weight if favour_second else total
        choice = second.choice if against - rng.exponential() < second.log_weight else first.choice
        return _Tree(first.near, second.far, choice, total, first.momentum + second.momentum)

    def grow(edge: Phase, signed_step: float, depth: int) -> _Tree | None:
        if depth == 0:
            point = leapfrog(edge, signed_step)
            errors.append(point.energy - start.energy if np.isfinite(point.energy) else np.inf)
            weight = -errors[-1] if point.allowed else -np.inf
            return (
                _Tree(point, point, point, weight, point.momentum)
                if errors[-1] < MAX_ENERGY_ERROR
                else None
            )
        first = grow(edge, signed_step, depth - 1)
        second = None if first is None else grow(first.far, signed_step, depth - 1)
        if first is None or second is None or ends(first, second, depth):
            return None
        return join(first, second, favour_second=False)

    tree, direction = _Tree(start, start, start, 0.0, start.momentum), 1.0
    for depth in range(max_depth):
        if rng.uniform() < 0.5:
            tree, direction = tree._replace(near=tree.far, far=tree.near), -direction
        extension = grow(tree.far, direction * step, depth)
        if extension is None:
            break
        turned, tree = ends(tree, extension, depth + 1), join(tree, extension, favour_second=True)
        if turned:
            break
    acceptance = float(np.exp(-np.maximum(errors, 0.0)).mean())
    return tree.choice, Trajectory(acceptance, len(errors), errors[-1] >= MAX_ENERGY_ERROR)


def straight_nuts(
    density: Density,
    x: Array,
    step: float,
    max_depth: int,
    rng: np.random.Generator,
    allowed: Callable[[Array], bool] = lambda x: True,
    patience: float = PATIENCE,
) -> tuple[Phase, Trajectory]:
    """One transition in flat space, with unit masses.

    It keeps the density's restriction to what is `allowed`. Trajectories cross that border and come
    back, where a wall would end them.
    """

    def phase(x: Array, logp: float, gradient: Array, momentum: Array) -> Phase:
        return Phase(x, 0.5 * momentum @ momentum - logp, momentum, momentum, gradient, allowed(x))

    def leapfrog(start: Phase, step: float) -> Phase:
        momentum = start.momentum + 0.5 * step * start.carried
        x = start.position + step * momentum
        logp, gradient = density(x)
        return phase(x, logp, gradient, momentum + 0.5 * step * gradient)

    with np.errstate(all="ignore"):  # a diverging trajectory may overflow, and is rejected
        start = phase(x, *density(x), rng.standard_normal(len(x)))
        return no_u_turn(start, leapfrog, step, max_depth, rng, patience)
