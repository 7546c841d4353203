"""The step for `ScaleMixture` variables."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform

from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV, why_not_error_variance
from pymc_matss.kalman.simulation_smoother import draw_states
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.variances import draw_variances, error_squares, expected_squares
from pymc_matss.steps.base import Point, Step, initial_point_of, uses_of
from pymc_matss.steps.keywords import keywords_of


def why_not_conjugate(model: Any, rv: Any, point: Point) -> str | None:
    """None if `ScaleMixtureStep` can draw this ScaleMixture, and otherwise the reason."""
    blocks, others = uses_of(model, rv)
    if others or len(blocks) != 1:
        return f"it enters {', '.join([*others, *(x.name for x in blocks)]) or 'no panel'}"
    if not isinstance(model.rvs_to_transforms[rv], LogTransform):
        return "its transform is not the logarithm"
    values = point_function(model, {x.name: x for x in model.free_RVs})(point)
    return why_not_error_variance(blocks[0], rv, values)


class ScaleMixtureStep(Step):
    """Draws all of a `ScaleMixture` at once, given a draw of the states.

    It has nothing to tune. The variable must multiply `H_diag` entry by entry and enter nothing
    else; any other use is refused. `StateSpaceStep` includes this move.
    """

    name = "scale_mixture"
    draws = ScaleMixtureRV
    default_blocked = False

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        rv = self.own_variable(model)
        self._rv_name = rv.name
        if reason := why_not_conjugate(model, rv, initial_point_of(model)):
            raise self._refusal(reason)
        (self._block,) = uses_of(model, rv)[0]
        self._values = keywords_of(model, self._block)
        shape, rate = rv.owner.op.dist_params(rv.owner)
        self._prior = point_function(model, {"shape": shape, "rate": rate})

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"ScaleMixtureStep needs {self._rv_name} to multiply the H_diag of one observed "
            f"MatrixStateSpace, entry by entry, and to enter nothing else; but {reason}. "
            "pm.InverseGamma is the same prior, and NUTS samples it in any model."
        )

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        return self.redraw(point, self.rng), {}

    def redraw(self, point: Point, rng: np.random.Generator | None) -> Point:
        """Without `rng`, one step of expectation-maximisation."""
        name, values = self.vars[0].name, self._values(point)
        factor = values["H_diag"] / np.exp(point[name])
        data = Whitened(*self._block.refreshed().bind(values))
        if rng is None:
            squares = expected_squares(data)
        else:
            squares = error_squares(data, draw_states(data, rng) @ data.matrices.K)
        informative = data.observed & (factor > 0)
        squares = np.divide(squares, factor, out=np.zeros_like(squares), where=informative)
        counts = data.matrices.n * informative
        new = draw_variances(**self._prior(point), squares=squares, counts=counts, rng=rng)
        moved = {name: np.log(new)}
        if not np.allclose(self._values(point | moved)["H_diag"], factor * new, rtol=1e-9, atol=0):
            raise self._refusal("H_diag is not proportional to it")
        return moved
