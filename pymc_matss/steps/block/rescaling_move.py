"""NUTS that also rescales whole variables, and moves along the ridges that this opens."""

from typing import Any

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.curvature import covariance_root
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.ridges import find_ridges, move_along
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.gradient_move import GradientMove, Tuning


class RescalingMove(GradientMove):
    """Warm-up averages only the part of the curvature that is not known.

    How far a whole volatility path can shift depends on its rho and sigma, by orders of magnitude.
    Those stay fixed in this move, so the mass matrix may depend on them.
    """

    def sample(
        self, point: Point, tuning: Tuning, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        curvature = self.conditional.prior_curvature(point)
        tuning["known"] = curvature - curvature / (1 + curvature)  # the rest must not be flat
        self._set_root(tuning)
        return super().sample(point, tuning, tune, rng)

    def _adapt(self, density: Density, x: Array, tuning: Tuning, rng: np.random.Generator) -> None:
        def rest(y: Array) -> tuple[float, Array]:
            (logp, gradient), prior_slope = density(y), tuning["known"] * (y - x)
            return logp + prior_slope @ (y - x) / 2, gradient + prior_slope

        super()._adapt(rest, x, tuning, rng)
        self._set_root(tuning)
        with np.errstate(all="ignore"):
            tuning["ridges"] = find_ridges(density, x, self.conditional.factors)

    def _slice(self, density: Density, x: Array, tuning: Tuning, rng: np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            for ridge in tuning["ridges"]:
                x = move_along(density, x, self.conditional.factors, ridge, rng)
        return super()._slice(density, x, tuning, rng)

    @staticmethod
    def _set_root(tuning: Tuning) -> None:
        known = tuning["known"]
        if "curvature" in tuning and known.any():
            rest = tuning["curvature"].value()
            tuning["root"] = covariance_root(rest + (np.diag(known) if rest.ndim == 2 else known))
