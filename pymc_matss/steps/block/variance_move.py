"""The move of volatility paths and Student-t mixtures, and of their priors' parameters.

One draw of the disturbances serves all of them. The mixtures are integrated out while the paths
move, and while NUTS moves the parameters with the paths' standardised errors held fixed. The
mixtures are drawn again last.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_matss._types import Array
from pymc_matss.distributions.variance_uses import prior_parameters
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.variances import Layout, SufficientStatistics
from pymc_matss.moves.volatility import Surrogate
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.conditional import Conditional
from pymc_matss.steps.block.gradient_move import GradientMove, NutsOptions
from pymc_matss.steps.block.likelihoods import Likelihood
from pymc_matss.steps.block.structure import Structure, Variances
from pymc_matss.steps.scale_mixture import DatedVariances

_EVIDENCE, _SURROGATE = "the disturbances' squares", "the paths' surrogate"
"""Under these keys a point carries what NUTS holds fixed beside the model's variables."""


class GivenSquares(Likelihood):
    """The disturbances' density, with the mixtures integrated out."""

    def __init__(self, model: pm.Model, layout: Layout) -> None:
        self.inputs = half_squares, degrees = [pt.dmatrix(), pt.dmatrix()]
        self.logp = pt.constant(0.0, dtype="float64")
        for name, direct in layout.direct.items():
            if direct.any():
                logs = model.rvs_to_values[model[name]].reshape(
                    (half_squares.shape[0], len(direct))
                )
                logs = logs[:, direct.argmax(axis=0)] * direct.any(axis=0)
                half_squares = half_squares * pt.exp(-logs)
                self.logp -= (degrees * logs).sum()
        self.logp -= half_squares[:, layout.normal].sum()
        for name, groups in layout.mixtures.items():
            shape, rate = model.replace_rvs_by_values(prior_parameters(model[name]))
            more = degrees[:, groups]
            terms = pt.gammaln(shape + more) - pt.gammaln(shape) - more * pt.log(rate)
            terms -= (shape + more) * pt.log1p(half_squares[:, groups] / rate)
            self.logp += pt.switch((shape > 0) & (rate > 0), terms, -np.inf).sum()

    def values(self, point: Point) -> list[Array]:
        return list(point[_EVIDENCE])


class SurrogateConditional:
    """A `Conditional` of the parameters alone, which the paths follow as their `Surrogate` says."""

    def __init__(
        self,
        model: pm.Model,
        structure: Structure,
        variances: Variances,
        point: Point,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        layout, own = variances.layout, variances.parameters
        paths, mixtures = ([model[name] for name in x] for x in (layout.paths, layout.mixtures))
        self._joint = joint = Conditional(
            model, structure, [*own, *paths], [], point, compile_kwargs,
            instead=(GivenSquares(model, layout), mixtures),
        )  # fmt: skip
        self.moving = dict(list(joint.moving.items())[: len(own)])
        self._paths = list(joint.moving.values())[len(own) :]
        self.size = list(self.moving.values())[-1][0].stop
        self.is_logarithm = joint.is_logarithm[: self.size]
        self.is_held_in_search = joint.is_held_in_search[: self.size]
        if paths:
            rows = zip(*map(prior_parameters, paths), strict=True)
            rho, sigma, variance = (pt.concatenate([x.ravel() for x in row]) for row in rows)
            (stacked,) = model.replace_rvs_by_values([pt.stack([rho, sigma, pt.log(variance)])])
            weights, values = pt.dmatrix(), [model.rvs_to_values[rv] for rv in own]
            slopes = pytensor.grad((weights * stacked).sum(), values, disconnected_inputs="ignore")
            self._inputs = [(x.name, x.dtype) for x in model.value_vars]
            self._parameters = pm.compile(
                [weights, *model.value_vars],
                [stacked, pt.concatenate([x.ravel() for x in slopes])],
                on_unused_input="ignore",
                **compile_kwargs,
            )
            self._parameters.trust_input = True

    def vector(self, point: Point) -> Array:
        return self._joint.vector(point)[: self.size]

    def _parameters_at(self, point: Point, x: Array, weights: Array) -> list[Array]:
        """The paths' rho, sigma and mean, and the gradient for x of their weighted sum."""
        point = point | {
            name: x[place].reshape(shape) for name, (place, shape) in self.moving.items()
        }
        values = (np.asarray(point[name], dtype, order="C") for name, dtype in self._inputs)
        return list(self._parameters(weights, *values))

    def _with_paths(self, x: Array, logs: Array) -> Array:
        widths = [int(np.prod(shape[1:])) for _, shape in self._paths]
        return np.concatenate([x, *(y.T for y in np.split(logs, np.cumsum(widths)))], axis=None)

    def point(self, point: Point, x: Array) -> Point:
        if self._paths:
            surrogate = cast(Surrogate, point[_SURROGATE][0])
            parameters = self._parameters_at(point, x, np.zeros((3, len(surrogate.errors))))[0]
            x = self._with_paths(x, surrogate.paths(parameters)[0])
        return self._joint.point(point, x)

    def density(self, point: Point) -> Density:
        joint = self._joint.density(point)
        if not self._paths:
            return joint
        surrogate, is_drawn = cast(tuple[Surrogate, bool], point[_SURROGATE])
        nothing, dates = np.zeros((3, len(surrogate.errors))), surrogate.errors.shape[1]
        if not is_drawn:
            # The search climbs the variational bound, estimated from one fixed draw of the paths.
            # Around their mode alone the disturbances would seem to have no tails.
            errors = np.random.default_rng(1).standard_normal(surrogate.errors.shape)
            surrogate = surrogate._replace(errors=errors)

        def density(x: Array) -> tuple[float, Array]:
            parameters = self._parameters_at(point, x, nothing)[0]
            if not ((np.abs(parameters[0]) < 1) & (parameters[1] > 0)).all():
                return -np.inf, np.zeros(len(x))
            with np.errstate(all="ignore"):
                logs, jacobians = at = surrogate.paths(parameters)
                logp, gradient = joint(self._with_paths(x, logs))
                of_paths = np.vstack([gradient[y].reshape(dates, -1).T for y, _ in self._paths])
                if is_drawn:
                    measured, slope = surrogate.log_density(logs)
                    logp, of_paths = logp + measured, of_paths + slope
                weights = surrogate.pull_back(parameters, at, of_paths)
                gradient = gradient[: len(x)] + self._parameters_at(point, x, weights)[1]
                logp += jacobians.sum()
            return logp if np.isfinite(logp) else -np.inf, gradient

        return density


class VarianceMove:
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
        self._layout, self._first_priors = variances.layout, self._variances.priors(point)
        self.parameters = None
        if variances.parameters:
            conditional = SurrogateConditional(model, structure, variances, point, compile_kwargs)
            self.parameters = GradientMove(cast(Conditional, conditional), options)

    def _surrogate(
        self, point: Point, information: Mapping[str, Array], rng: np.random.Generator | None
    ) -> tuple[Surrogate, Array]:
        """That of all paths together, and their parameters."""
        logs, priors = self._variances.logs(point), self._variances.priors(point)
        rows = zip(*(priors[name] for name in information), strict=True)
        rho, sigma, variance = (np.concatenate(row, axis=None) for row in rows)
        parameters = np.array([rho, sigma, np.log(variance)])
        paths = np.vstack([logs[name].T for name in information])
        precision = np.vstack(list(information.values()))
        return Surrogate.around(paths, parameters, precision, rng), parameters

    def _with_paths_moved(
        self, point: Point, rng: np.random.Generator | None
    ) -> tuple[Point, SufficientStatistics]:
        variances = self._variances
        evidence = variances.evidence(point, rng)
        if self._layout.paths:
            logs, priors = variances.logs(point), variances.priors(point)
            point = variances.with_logs(
                point, self._layout.update_paths(evidence, logs, priors, rng)
            )
        return point, evidence

    def _carrying(
        self,
        point: Point,
        evidence: SufficientStatistics,
        priors: Any,
        rng: np.random.Generator | None,
    ) -> Point:
        held: dict[str, Any] = {_EVIDENCE: evidence}
        if self._layout.paths:
            surrogate = self._surrogate(point, self._layout.information(evidence, priors), rng)[0]
            held[_SURROGATE] = surrogate, rng is not None
        return point | held

    def sample(
        self, point: Point, tuning: dict[str, Any], tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        moved, evidence = self._with_paths_moved(point, rng)
        statistics: dict[str, Any] = {}
        if self.parameters:
            if tune:  # the surrogate's precision must not depend on what NUTS moves
                tuning["priors"] = self._variances.priors(moved)
            moved = self._carrying(moved, evidence, tuning.get("priors", self._first_priors), rng)
            moved, statistics = self.parameters.sample(moved, tuning, tune, rng)
            moved = {name: moved[name] for name in point}
        return self._variances.with_mixtures(point, moved, evidence, rng), statistics

    def redraw(self, point: Point, rng: np.random.Generator | None) -> Point:
        """The paths and mixtures alone. Without `rng`, a step towards their mode."""
        return self._variances.with_mixtures(point, *self._with_paths_moved(point, rng), rng)

    def climb(
        self, point: Point, root: Array | None, rng: np.random.Generator
    ) -> tuple[Point, Array | None]:
        """The same step, in which the parameters climb with paths and mixtures integrated out.

        The joint mode would have every sigma at zero. `root` is from an earlier climb, if any.
        """
        moved, evidence = self._with_paths_moved(point, None)
        if self.parameters:
            moved = self._carrying(moved, evidence, self._variances.priors(moved), None)
            root = self.parameters.root_at(moved, rng, rough=True) if root is None else root
            moved = self.parameters.climb(moved, root, 6)
            moved = {name: moved[name] for name in point}
        return self._variances.with_mixtures(point, moved, evidence, None), root

    def log_volume(self, point: Point) -> float:
        """What integrating out the paths and mixtures adds to the log density at their mode."""
        evidence, priors = self._variances.evidence(point, None), self._variances.priors(point)
        total = 0.0
        for name, groups in self._layout.mixtures.items():
            total -= np.log(priors[name][0] + evidence.half_counts[:, groups]).sum() / 2
        if information := self._layout.information(evidence, priors):
            surrogate, parameters = self._surrogate(point, information, None)
            total += surrogate.paths(parameters)[1].sum()
        return float(total)
