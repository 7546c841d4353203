"""NUTS, climbing and scattering on a `Conditional`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves import curvature as curvatures
from pymc_matss.moves.nuts import Density, Phase, Trajectory, Transition, straight_nuts
from pymc_matss.moves.slicing import slice_step
from pymc_matss.moves.tuning import StepSize
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.conditional import Conditional
from pymc_matss.steps.block.effort import AMPLE, Effort

_MOST_FOR_DENSE = 800
"""With more numbers than this the mass matrix is diagonal."""

_LOOSE = 0.2
"""The posterior standard deviation, in transformed units, above which a direction is loose."""

_MOST_SLICED = 2
_SLICE_WIDTH = 3.0

_EARLY = 200
"""The iterations of warm-up to which `early_max_treedepth` applies, as in PyMC."""


Tuning = dict[str, Any]
"""What one chain's warm-up has learnt about one move."""


class NutsOptions(NamedTuple):
    target_accept: float
    max_treedepth: int
    early_max_treedepth: int


def _along(density: Density, x: Array, direction: Array, distance: float) -> float:
    return density(x + distance * direction)[0]


class GradientMove:
    """Its mass matrix is the mean curvature over the later part of warm-up."""

    def __init__(
        self, conditional: Conditional, options: NutsOptions, effort: Effort = AMPLE
    ) -> None:
        self.conditional, self._options, self.effort = conditional, options, effort

    def _curvature(
        self, density: Density, x: Array, rng: np.random.Generator, most: int = _MOST_FOR_DENSE
    ) -> Array:
        with np.errstate(all="ignore"):
            if len(x) > most:
                return curvatures.diagonal_curvature(density, x, rng)
            return curvatures.dense_curvature(density, x)

    def _adapt(self, density: Density, x: Array, tuning: Tuning, rng: np.random.Generator) -> None:
        curvature = self._curvature(density, x, rng)
        diagonal = curvature.diagonal() if curvature.ndim == 2 else curvature
        for name, value in (("curvature", curvature), ("variances", 1 / diagonal)):
            tuning[name] = tuning.get(name, curvatures.RecentMean()).added(value)
        tuning["root"] = curvatures.covariance_root(tuning["curvature"].value())
        is_loose = tuning["variances"].value() > _LOOSE**2
        tuning["sliced"] = np.flatnonzero(is_loose & self.conditional.is_logarithm)

    def _slice(self, density: Density, x: Array, tuning: Tuning, rng: np.random.Generator) -> Array:
        """The logarithm of a scale that may be zero has a long tail, and a steep wall opposite.

        No one mass suits both, so some of these coordinates also move alone in each iteration.
        """
        count = rng.binomial(_MOST_SLICED, self.effort.slice_chance)
        for index in rng.permutation(tuning["sliced"])[:count]:
            axis = np.arange(len(x)) == index
            with np.errstate(all="ignore"):
                x = x + axis * slice_step(partial(_along, density, x, axis), _SLICE_WIDTH, rng)
        return x

    def _transition(
        self, density: Density, x: Array, nuts: Transition, tuning: Tuning, rng: np.random.Generator
    ) -> Array:
        return nuts(density, x)

    def sample(
        self, point: Point, tuning: Tuning, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        density, x = self.conditional.density(point), self.conditional.vector(point)
        options, iteration = self._options, tuning.get("iteration", 0)
        # A dense curvature takes two gradients for each number, which sets how often it pays.
        spacing = int(self.effort.curvature_spacing * len(x)) if len(x) <= _MOST_FOR_DENSE else 0
        every = max(20 if iteration < _EARLY else 40, spacing)
        is_due = iteration % every == 0 or iteration in self.effort.early_curvatures
        if "root" not in tuning or (tune and is_due):
            self._adapt(density, x, tuning, rng)
        x = self._slice(density, x, tuning, rng)
        step = tuning.setdefault("step", StepSize(0.4, options.target_accept, largest=1.5))
        root, size, depth = tuning["root"], step.size(tune), options.max_treedepth
        if tune and iteration < _EARLY:
            depth = min(depth, options.early_max_treedepth)
        ends: list[tuple[Phase, Trajectory]] = []

        def nuts(target: Density, start: Array) -> Array:
            of_z = curvatures.standardised(target, start, root)
            z, patience = np.zeros(len(start)), self.effort.patience
            ends.append(straight_nuts(of_z, z, size, depth, rng, patience=patience))
            return start + curvatures.times(root, ends[-1][0].position)

        x = self._transition(density, x, nuts, tuning, rng)
        ((end, path),) = ends
        if tune:
            tuning |= {"step": step.updated(path.acceptance), "iteration": iteration + 1}
        statistics = {
            "acceptance_rate": path.acceptance,
            "step_size": size,
            "n_steps": path.steps,
            "tree_depth": path.steps.bit_length(),
            "reached_max_treedepth": path.steps == 2**depth - 1,
            "diverging": path.diverging,
            "energy": end.energy,
        }
        return self.conditional.point(point, x), statistics

    def root_at(self, point: Point, rng: np.random.Generator, rough: bool = False) -> Array:
        """A root of about the covariance there. A `rough` one is diagonal unless it is small."""
        most = self.effort.most_for_rough if rough else _MOST_FOR_DENSE
        density, x = self.conditional.density(point), self.conditional.vector(point)
        return curvatures.covariance_root(self._curvature(density, x, rng, most))

    def climbed(self, density: Density, x: Array, root: Array, iterations: int) -> Array:
        held = self.conditional.is_held_in_search
        root = np.where(held[:, None] if root.ndim == 2 else held, 0.0, root)
        return curvatures.climb(density, x, root, iterations)

    def climb(self, point: Point, root: Array, iterations: int) -> Point:
        density, x = self.conditional.density(point), self.conditional.vector(point)
        with np.errstate(all="ignore"):
            return self.conditional.point(point, self.climbed(density, x, root, iterations))

    def restart_loose_part(
        self, point: Point, root: Array, start: Array, rng: np.random.Generator
    ) -> tuple[Point, float]:
        """Move to `start` in the directions that the data leave loose, and climb; keep the higher.

        A factor whose variance has collapsed has loadings and dynamics that nothing pins, and no
        gradient leads them to a better use. This gives them another, and keeps what fits well.
        Also returns the gain in log density.
        """
        density, x = self.conditional.density(point), self.conditional.vector(point)
        gap = start - x
        if root.ndim == 1:
            other = x + gap * root**2 / (root**2 + _LOOSE**2)
        else:
            covariance = root @ root.T
            other = x + covariance @ np.linalg.solve(covariance + _LOOSE**2 * np.eye(len(x)), gap)
        other = np.where(self.conditional.is_held_in_search, x, other)
        with np.errstate(all="ignore"):
            if np.abs(other - x).max() < _LOOSE or density(other)[0] == -np.inf:
                return point, 0.0
            root = curvatures.covariance_root(curvatures.diagonal_curvature(density, other, rng))
            other = self.climbed(density, other, root, 40)
            gain = density(other)[0] - density(x)[0]
        return (self.conditional.point(point, other), gain) if gain > 0 else (point, 0.0)

    def displaced(self, point: Point, step: Array, most_fall: float = np.inf) -> Point:
        """The point moved by `step`, halved until the density has fallen by less than the most."""
        density, x = self.conditional.density(point), self.conditional.vector(point)
        with np.errstate(all="ignore"):
            least = density(x)[0] - most_fall
            for halvings in range(30):
                if density(moved := x + step / 2**halvings)[0] > least:
                    return self.conditional.point(point, moved)
        return point
