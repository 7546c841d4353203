"""NUTS with the factors' rotation held fixed, where the posterior hardly depends on it."""

from functools import partial

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.nuts import Density, Transition
from pymc_matss.moves.rotations.parts import Rotations
from pymc_matss.moves.rotations.sections import section_through
from pymc_matss.steps.block.gradient_move import Tuning
from pymc_matss.steps.block.rescaling_move import RescalingMove

_PROBES = 5

_MOST_CHANGE = 0.7
"""The standard deviation of the log density over rotations, up to which most are accepted."""

_SETTLED = 30
"""Before this iteration a section is chosen afresh, since the factors' order may still change."""


class RotatingMove(RescalingMove):
    def _symmetry(self, density: Density, x: Array, rng: np.random.Generator) -> Rotations | None:
        """The guess under which rotations change the density least, if that is little."""

        def change(rotations: Rotations) -> float:
            loadings = rotations.loadings.of(x)
            if np.linalg.matrix_rank(loadings) < loadings.shape[1]:
                return np.inf  # no section passes through these, such as a start at zero
            turned = [x, *(rotations.at_random(x, rng) for _ in range(_PROBES))]
            spread = np.std([rotations.log_density(density, y) for y in turned])
            return float(np.nan_to_num(spread, nan=np.inf))

        changes = [change(rotations) for rotations in self.conditional.rotations]
        if min(changes, default=np.inf) > _MOST_CHANGE:
            return None
        return self.conditional.rotations[int(np.argmin(changes))]

    def _adapt(self, density: Density, x: Array, tuning: Tuning, rng: np.random.Generator) -> None:
        section, is_early = tuning.get("section"), tuning.get("iteration", 0) < _SETTLED
        with np.errstate(all="ignore"):
            rotations = self._symmetry(density, x, rng) if is_early or section else None
            if rotations and section and not is_early:
                section = section.recentred(x)
            elif rotations or section:
                section = rotations and section_through(rotations, density, x)
                tuning.pop("curvature", None)  # it was measured in other coordinates
        tuning["section"] = section
        if section:
            density, x = partial(section.density, density), section.onto(x, rng)
        super()._adapt(density, x, tuning, rng)

    def _transition(
        self, density: Density, x: Array, nuts: Transition, tuning: Tuning, rng: np.random.Generator
    ) -> Array:
        if section := tuning["section"]:
            with np.errstate(all="ignore"):
                return section.move(density, x, nuts, rng)
        return nuts(density, x)
