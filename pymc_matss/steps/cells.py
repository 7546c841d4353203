"""The step for the missing cells of an observed `MatrixStateSpace`."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.util import RandomGenerator

from pymc_matss.distributions.state_space import MissingCellsRV
from pymc_matss.moves.cells import impute
from pymc_matss.steps.base import Point, Step, Variables, uses_of
from pymc_matss.steps.keywords import keywords_of


class MissingCellsStep(Step):
    """Draws the cells missing from partly observed rows from their conditional normal law.

    It has nothing to tune. `StateSpaceStep` includes this move.
    """

    name = "missing_cells"
    draws = MissingCellsRV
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
        rv = self.own_variable(model)
        blocks, others = uses_of(model, rv)
        if len(blocks) != 1 or others:
            raise ValueError(
                f"{rv.name} must enter only its own panel to be drawn conjugately; got a model in "
                f"which it enters more. Pass step=pm.NUTS([model[{rv.name!r}]])."
            )
        self._block, self._values = blocks[0], keywords_of(model, blocks[0])

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        return self.redraw(point, self.rng), {}

    def redraw(self, point: Point, rng: np.random.Generator | None) -> Point:
        """Without `rng`, the cells' conditional means."""
        matrices, Y = self._block.refreshed().bind(self._values(point))
        return {self.vars[0].name: impute(matrices, Y, self._block.cells, rng)}
