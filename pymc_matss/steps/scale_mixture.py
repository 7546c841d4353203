"""The step for `ScaleMixture` variables."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform

from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.tensors import depends_on, shape_of
from pymc_matss.kalman.simulation_smoother import draw_states
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.variances import draw_variances, error_squares
from pymc_matss.steps.base import Point, Step, uses_of


class ScaleMixtureStep(Step):
    """Draws all of a `ScaleMixture` at once, given a draw of the states.

    `pm.sample` assigns it by itself, and it has nothing to tune. The variable must multiply
    `H_diag` entry by entry and enter nothing else; any other use is refused.
    """

    name = "scale_mixture"
    draws = ScaleMixtureRV
    default_blocked = False

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        rv = self.own_variable(model)
        self._rv_name = rv.name
        blocks, others = uses_of(model, rv)
        if others or len(blocks) != 1:
            raise self._refusal(
                f"it enters {', '.join([*others, *(b.name for b in blocks)]) or 'no panel'}"
            )
        (self._block,) = blocks
        entered = [name for name, x in self._block.keywords.items() if depends_on([x], rv)]
        if entered != ["H_diag"]:
            raise self._refusal(f"it enters {', '.join(entered)}")
        shapes = {shape_of(rv.name, x) for x in (rv, self._block.keywords["H_diag"])}
        if shapes != {self._block.Y.shape[:2]}:
            raise self._refusal(f"it or H_diag has not the shape {self._block.Y.shape[:2]}")
        if not isinstance(model.rvs_to_transforms[rv], LogTransform):
            raise self._refusal("its transform is not the logarithm")
        self._values = point_function(model, self._block.tensors)
        shape, rate = rv.owner.op.dist_params(rv.owner)
        self._prior = point_function(model, {"shape": shape, "rate": rate})
        self._H = point_function(model, {"H": self._block.keywords["H_diag"]})

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"ScaleMixtureStep needs {self._rv_name} to multiply the H_diag of one observed "
            f"MatrixStateSpace, entry by entry, and to enter nothing else; but {reason}. "
            "pm.InverseGamma is the same prior, and NUTS samples it in any model."
        )

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        name, values = self.vars[0].name, self._values(point)
        factor = values["H_diag"] / np.exp(point[name])
        data = Whitened(*self._block.refreshed().bind(values))
        squares = error_squares(data, draw_states(data, self.rng) @ data.matrices.K)
        informative = data.observed & (factor > 0)
        squares = np.divide(squares, factor, out=np.zeros_like(squares), where=informative)
        counts = data.matrices.n * informative
        new = draw_variances(**self._prior(point), squares=squares, counts=counts, rng=self.rng)
        moved = {name: np.log(new)}
        if not np.allclose(self._H(point | moved)["H"], factor * new, rtol=1e-9, atol=0):
            raise self._refusal("H_diag is not proportional to it")
        return moved, {}
