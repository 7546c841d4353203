"""NUTS on the shocks' dated variances, with the states integrated out.

A draw of the shocks can say far more about their variances than the data do: before a series
starts, say, or for a weak factor. Moves given that draw then take tiny steps, unlike this one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_matss._types import Array
from pymc_matss.moves.curvature import RecentMean
from pymc_matss.moves.nuts import straight_nuts
from pymc_matss.moves.tuning import StepSize
from pymc_matss.moves.variance_mass import VarianceRoot, squared_scores
from pymc_matss.moves.variances import Logs
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.conditional import Conditional
from pymc_matss.steps.block.gradient_move import NutsOptions, Tuning
from pymc_matss.steps.block.structure import Structure, Variances
from pymc_matss.steps.scale_mixture import DatedVariances

_DURATION = 1.4
"""A trajectory stops once it is this long, which is about a quarter of an oscillation."""

_MOST_DEPTH = 5

_INFORMATION_ITERATIONS = 10
"""For so many iterations it only gathers the information."""


class MarginalVarianceMove:
    def __init__(
        self,
        model: pm.Model,
        structure: Structure,
        variances: Variances,
        point: Point,
        options: NutsOptions,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self._variances = DatedVariances(model, variances.block, variances.layout)
        self._options, self._layout = options, variances.layout
        moving = [model[name] for name in self._variances.names]
        self.conditional = Conditional(model, structure, moving, [], point, compile_kwargs)

    def _by_name(self, x: Array) -> dict[str, Array]:
        places = zip(self._variances.names, self.conditional.moving.values(), strict=True)
        return {name: x[place].reshape(shape[0], -1) for name, (place, shape) in places}

    def _vector(self, parts: Logs) -> Array:
        return np.concatenate([parts[name] for name in self._variances.names], axis=None)

    def sample(
        self, point: Point, tuning: Tuning, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        density, x = self.conditional.density(point), self.conditional.vector(point)
        priors, information = self._variances.priors(point), tuning.get("information", RecentMean())
        if tune:
            gradient = self._by_name(density(x)[1])
            squares = squared_scores(self._layout, self._by_name(x), priors, gradient)
            information = tuning["information"] = information.added(self._vector(squares))
        if information.seen < _INFORMATION_ITERATIONS:
            return point, {}
        root = VarianceRoot(self._layout, priors, self._by_name(information.value()))

        def moved(z: Array) -> Array:
            return x + self._vector(root.times(self._by_name(z)))

        def of_z(z: Array) -> tuple[float, Array]:
            logp, gradient = density(moved(z))
            return logp, self._vector(root.transposed_times(self._by_name(gradient)))

        step = tuning.setdefault("step", StepSize(0.15, self._options.target_accept, largest=1.0))
        size = step.size(tune)
        depth = int(np.clip(np.ceil(np.log2(_DURATION / size)), 1, _MOST_DEPTH))
        end, path = straight_nuts(of_z, np.zeros(len(x)), size, depth, rng)
        if tune:
            tuning["step"] = step.updated(path.acceptance)
        return self.conditional.point(point, moved(end.position)), {"diverging": path.diverging}
