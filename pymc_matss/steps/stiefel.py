"""The step for `Stiefel` variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_matss._checks import check_choice, check_count
from pymc_matss._types import Array
from pymc_matss.distributions.stiefel import Orthonormalised, StiefelRV
from pymc_matss.moves import stiefel as moves
from pymc_matss.moves.tuning import StepSize
from pymc_matss.steps.base import Point, Step, Variables

_LEAST_MASS = 4.0
"""The mass of a direction along which the density is flat: half a radian in unit time."""


class StiefelStep(Step):
    """Moves orthonormal matrices along their manifold, in any model.

    `pm.sample` assigns it to the `Stiefel` variables that `StateSpaceStep` does not take. In
    warm-up it tunes its step size, and a mass for each column and each pair of columns.

    Parameters
    ----------
    vars : list of Stiefel variables, optional
        They move jointly. By default, all in the model but those with `sampler="nuts"`.
    method : {"geodesic", "random_walk"}
        Hamiltonian moves with a no-U-turn rule, or the paper's column-wise random walk, which needs
        no gradient. By default the first, if the model has a gradient.
    target_accept : float
    max_treedepth : int
        A trajectory has fewer than `2**max_treedepth` steps.

    Notes
    -----
    Its sampler statistics are `stiefel_accept`, `stiefel_step_size`, `stiefel_steps` and
    `stiefel_diverging`.
    """

    name = "stiefel"
    draws = StiefelRV
    statistics: ClassVar[Mapping[str, type]] = {
        "stiefel_accept": np.float64,
        "stiefel_step_size": np.float64,
        "stiefel_steps": np.int64,
        "stiefel_diverging": bool,
    }

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        method: Literal["geodesic", "random_walk"] | None = None,
        target_accept: float = 0.8,
        max_treedepth: int = 6,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        if method is not None:
            check_choice("method", method, ("geodesic", "random_walk"))
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1; got {target_accept}.")
        self._target_accept = target_accept
        self._depth = check_count("max_treedepth", max_treedepth)
        for rv in self.own_variables(model):
            if not isinstance(model.rvs_to_transforms[rv], Orthonormalised | None):
                raise ValueError(f"{rv.name} must have its default transform or none; got another.")
        options = {"initial_point": initial_point, "ravel_inputs": True, **(compile_kwargs or {})}
        self._geodesic = method != "random_walk"
        try:
            self._density = model.logp_dlogp_function(
                self.vars, compute_grads=self._geodesic, **options
            )
        except (NotImplementedError, TypeError):  # PyTensor's ways to say that there is no gradient
            if method is not None:
                raise
            self._geodesic = False
            self._density = model.logp_dlogp_function(self.vars, compute_grads=False, **options)

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        if getattr(var.owner.op, "sampler", None) == "nuts" and has_grad:
            return Competence.INCOMPATIBLE
        return super().competence(var, has_grad)

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        self._density.set_extra_values(point)
        # Each value is W R, where the triangular R is independent of all else, and stays.
        values = [x for var in self.vars for x in point[var.name].reshape(-1, *var.type.shape[-2:])]
        matrices, triangles = map(list, zip(*map(moves.orthonormalise, values), strict=True))
        edges = np.cumsum([value.size for value in values])[:-1]

        def flatten(Ws: Sequence[Array]) -> Array:
            return np.concatenate(list(map(np.matmul, Ws, triangles)), axis=None)

        def target(Ws: Sequence[Array]) -> tuple[float, list[Array]]:
            logp, gradient = self._density(flatten(Ws))
            parts = zip(np.split(gradient, edges), triangles, strict=True)
            return float(logp), [part.reshape(-1, len(R)) @ R.T for part, R in parts]

        def logp_of(index: int) -> Callable[[Array], float]:
            return lambda W: float(
                self._density(flatten([*matrices[:index], W, *matrices[index + 1 :]]))[0]
            )

        if self._geodesic:
            matrices, statistics = self._hamiltonian(target, matrices)
        else:
            statistics = self._walk(logp_of, matrices)
        for index, W in enumerate(matrices):
            if len(W) == W.shape[1]:
                matrices[index] = moves.reflect(logp_of(index), W, self.rng)
        self.tuning["iteration"] = self.tuning.get("iteration", 0) + 1

        parts = np.split(flatten(matrices), np.cumsum([point[var.name].size for var in self.vars]))
        moved = {
            var.name: x.reshape(point[var.name].shape)
            for var, x in zip(self.vars, parts, strict=False)
        }
        return moved, dict(zip(self.statistics, statistics, strict=True))

    def _hamiltonian(
        self, target: Any, matrices: list[Array]
    ) -> tuple[list[Array], tuple[Any, ...]]:
        tuning = self.tuning
        if not tuning:
            tuning["step"] = StepSize(0.3, self._target_accept, largest=2.0)
            forces = list(map(moves.force, matrices, target(matrices)[1]))
            tuning["squares"] = [_squares(force) for force in forces]
        masses = [
            moves.Tangent(*(x + _LEAST_MASS for x in squares)) for squares in tuning["squares"]
        ]
        size = tuning["step"].size(self.tune)
        matrices, forces, path = moves.geodesic_nuts(
            target, matrices, masses, size, self._depth, self.rng
        )
        if self.tune:
            # At equilibrium the mean squared force is the mean curvature. Early ones, from far
            # away, are many times too large, and must be forgotten quickly.
            rate = 1 / (2 + tuning.get("iteration", 0) / 12)
            tuning["step"] = tuning["step"].updated(path.acceptance)
            tuning["squares"] = [
                [
                    old + rate * (new - old)
                    for old, new in zip(squares, _squares(force), strict=True)
                ]
                for squares, force in zip(tuning["squares"], forces, strict=True)
            ]
        return matrices, (path.acceptance, size, path.steps, path.diverging)

    def _walk(
        self, logp_of: Callable[[int], Callable[[Array], float]], matrices: list[Array]
    ) -> tuple[Any, ...]:
        sizes = self.tuning.setdefault("sizes", [np.full((2, W.shape[1]), 0.1) for W in matrices])
        rates: list[float] = []
        for index, W in enumerate(matrices):
            matrices[index], acceptance = moves.column_walk(
                logp_of(index), W, sizes[index], self.rng
            )
            rates.extend(acceptance[~np.isnan(acceptance)])
            if self.tune:
                iteration = self.tuning.get("iteration", 0)
                sizes[index] = moves.tuned_walk_sizes(sizes[index], acceptance, iteration)
        return np.mean(rates or 1.0), np.concatenate(sizes, axis=None).mean(), len(rates), False


def _squares(force: moves.Tangent) -> list[Array]:
    n, r = force.away.shape
    return [force.within**2, (force.away**2).sum(axis=0) / max(n - r, 1)]
