"""The step for `ScaleMixture` variables, and what it shares with the move of volatility paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, blocks_of, point_function
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.variance_uses import is_scaled, prior_parameters
from pymc_matss.moves.variances import Layout, SufficientStatistics, Use
from pymc_matss.steps.base import Point, Step, Variables, initial_point_of
from pymc_matss.steps.keywords import keywords_of
from pymc_matss.steps.movable_variances import find_uses


def variance_uses(
    model: pm.Model, block: Block, rvs: Sequence[TensorVariable], point: Point
) -> dict[TensorVariable, Use | str]:
    """What each of `rvs` multiplies in the block, or the reason why its move cannot serve it."""
    # A start has zeros and identities, at which a use could seem simpler than it is.
    rng = np.random.default_rng(0)
    near = {
        name: (x + rng.uniform(-0.01, 0.01, x.shape)).astype(x.dtype) if x.dtype.kind == "f" else x
        for name, x in point.items()
    }
    refused: dict[Any, Use | str] = {}
    for rv in rvs:
        if not isinstance(model.rvs_to_transforms[rv], LogTransform):
            refused[rv] = "its transform is not the logarithm"
    if not (rest := [rv for rv in rvs if rv not in refused]):
        return refused
    values = point_function(model, {x.name: x for x in model.free_RVs})(near)
    return refused | find_uses(block, rest, values)


class DatedVariances:
    """Reads and writes the variables of a `Layout` in a sampler's point."""

    def __init__(self, model: pm.Model, block: Block, layout: Layout) -> None:
        self.layout, self._block, self._keywords = layout, block, keywords_of(model, block)
        self.names = {x.name: model.rvs_to_values[model[x.name]].name for x in layout.uses}
        self._priors = {
            name: point_function(
                model, dict(zip("abc", prior_parameters(model[name]), strict=False))
            )
            for name in self.names
        }

    def logs(self, point: Point) -> dict[str, Array]:
        return {name: point[key].reshape(len(point[key]), -1) for name, key in self.names.items()}

    def priors(self, point: Point) -> dict[str, list[Array]]:
        return {name: list(read(point).values()) for name, read in self._priors.items()}

    def with_logs(self, point: Point, logs: Mapping[str, Array]) -> Point:
        keys = {self.names[name]: x for name, x in logs.items()}
        return point | {k: np.ascontiguousarray(x.reshape(point[k].shape)) for k, x in keys.items()}

    def evidence(self, point: Point, rng: np.random.Generator | None) -> SufficientStatistics:
        matrices, Y = self._block.refreshed().bind(self._keywords(point))
        return self.layout.evidence(matrices, Y, self.logs(point), rng)

    def with_mixtures(
        self,
        start: Point,
        point: Point,
        evidence: SufficientStatistics,
        rng: np.random.Generator | None,
    ) -> Point:
        """The end of a move from `start`: the point, with its mixtures drawn again."""
        layout, before = self.layout, self._keywords(start)
        drawn = layout.draw_mixtures(evidence, self.logs(point), self.priors(point), rng)
        point = self.with_logs(point, drawn)
        after = self._keywords(point)
        factors = layout.factors(self.logs(point)) / layout.factors(self.logs(start))
        for name in layout.keywords:
            mine, factors = np.hsplit(factors, [before[name].shape[1]])
            if not is_scaled(before[name], after[name], mine):
                raise self._not_proportional(name)
        self._check_rates(start, point)
        return point

    def _check_rates(self, start: Point, point: Point) -> None:
        """That each mixture's variance has followed the paths under it."""
        old, new = self.logs(start), self.logs(point)
        for name in self.layout.mixtures:
            under = {x.name: x.mixtures[name] for x in self.layout.uses if name in x.mixtures}
            if not under:
                continue
            change = sum((new[k] - old[k])[:, x] * (x >= 0) for k, x in under.items())
            before, after = (
                np.broadcast_to(self._priors[name](x)["b"], new[name].shape)  # the rate
                for x in (self.with_logs(point, old), point)
            )
            if not is_scaled(before, after, np.exp(change)):
                raise self._not_proportional(f"The variance of {name}")

    def _not_proportional(self, what: str) -> ValueError:
        return ValueError(
            f"{what} is not proportional to {' and '.join(self.names)} here, though it was at the "
            "start, so their move is not valid. Give them default_transform=None, or pass "
            "step=pm.NUTS(), to leave them to NUTS."
        )


class ScaleMixtureStep(Step):
    """Draws all of a `ScaleMixture` at once, given a draw of the errors and shocks.

    It has nothing to tune. Date by date, the variable must multiply variances in `H_diag`, in `Q`
    or of the idiosyncratic shocks, and enter nothing else; any other use is refused.
    `StateSpaceStep` does the same, so you need this step only when you choose all the steps
    yourself.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).standard_t(5, size=(20, 2, 3))
    with pm.Model():
        h = matss.ScaleMixture("h", nu=5, shape=(20, 2))
        matss.MatrixStateSpace("Y", Z=np.ones((2, 1)), T=[[0.5]], Q=[[1.0]], H_diag=h, observed=Y)
        idata = pm.sample(step=matss.ScaleMixtureStep([h]))
    ```
    """

    name = "scale_mixture"
    draws = ScaleMixtureRV
    default_blocked = False

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        **_: object,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        rv, point = self.own_variable(model), initial_point_of(model)
        found = {x: variance_uses(model, x, [rv], point)[rv] for x in blocks_of(model)}
        for block, use in found.items():
            if isinstance(use, Use):
                self._variances = DatedVariances(model, block, Layout([use]))
                return
        raise ValueError(
            f"ScaleMixtureStep needs {rv.name} to multiply variances of one observed "
            "MatrixStateSpace, date by date, and to enter nothing else; but "
            f"{next(iter(found.values()), 'it enters no panel')}. pm.InverseGamma is the same "
            "prior, and NUTS samples it in any model."
        )

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        evidence, name = self._variances.evidence(point, self.rng), self.vars[0].name
        return {name: self._variances.with_mixtures(point, point, evidence, self.rng)[name]}, {}
