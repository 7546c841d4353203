"""W, and U and Psi where they are conjugate, moved on the column statistics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.stiefel import StiefelRV
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.kalman.column_statistics import ColumnStatistics, column_statistics
from pymc_matss.moves.columns import spans, turns
from pymc_matss.moves.columns.conditional import ColumnConditional
from pymc_matss.moves.columns.covariances import (
    ConjugateDensePsi,
    ConjugateU,
    InverseWishartPrior,
)
from pymc_matss.moves.search import Round
from pymc_matss.moves.stiefel import orthonormalise, tuned_walk_sizes
from pymc_matss.moves.tuning import StepSize
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.structure import Columns, has_dense_Psi
from pymc_matss.steps.keywords import keywords_of


def _parameters(rv: TensorVariable) -> dict[str, Any]:
    names = ("M",) if isinstance(rv.owner.op, StiefelRV) else InverseWishartPrior._fields
    return dict(zip(names, rv.owner.op.dist_params(rv.owner), strict=True))


class ColumnMove:
    """One pass of the filter serves a whole trajectory of W, and the draws of U and Psi."""

    def __init__(
        self, model: pm.Model, columns: Columns, by_nuts: Sequence[TensorVariable]
    ) -> None:
        self.block = columns.block
        U = [self.block.keywords["U"]] if "U" in self.block.keywords else []
        self._U_moves = any(depends_on(U, rv, model.free_RVs) for rv in by_nuts)
        rvs = {name: rv for name in ("W", "U", "Psi") if (rv := getattr(columns, name)) is not None}
        self._names = {name: model.rvs_to_values[rv].name for name, rv in rvs.items()}
        self._transforms = {name: model.rvs_to_transforms[rv] for name, rv in rvs.items()}
        self._keywords = keywords_of(model, self.block)
        self._priors = {name: point_function(model, _parameters(rv)) for name, rv in rvs.items()}
        self._dense, self.moves_W = has_dense_Psi(self.block), "W" in rvs

    def _read(self, point: Point) -> tuple[ColumnStatistics, dict[str, Any], Array]:
        """The statistics, the other arguments of `ColumnConditional`, and W."""
        block, given = self.block.refreshed(), self._keywords(point)
        n, r = block.sizes["n"], block.sizes["r"]
        statistics = column_statistics(given, block.start, block.filled(given), r)
        arguments: dict[str, Any] = {
            "M": np.zeros((n, r)),
            "U": given.get("U", np.eye(r)),
            "Psi": given["Psi"] if self._dense else None,
        }
        for name, read in self._priors.items():
            prior = read(point)
            if name == "W":
                arguments["M"] = prior["M"]
            else:
                arguments[name] = InverseWishartPrior(float(prior["degrees"]), prior["scale"])
        return statistics, arguments, given.get("W", np.eye(n))

    def _conditional(self, point: Point) -> tuple[ColumnConditional, Array]:
        statistics, arguments, W = self._read(point)
        return ColumnConditional(statistics, **arguments), W

    def with_W(self, point: Point, W: Array) -> Point:
        name = self._names["W"]
        return point | {name: W @ orthonormalise(point[name])[1]}

    def _written(
        self,
        point: Point,
        conditional: ColumnConditional,
        W: Array,
        rng: np.random.Generator | None,
    ) -> Point:
        """The point with this W, and with U and Psi drawn given it, or at central values."""
        point = self.with_W(point, W) if self.moves_W else dict(point)
        for name, part in (("U", conditional.U), ("Psi", conditional.Psi)):
            if name in self._names and isinstance(part, ConjugateU | ConjugateDensePsi):
                point[self._names[name]] = self._transforms[name].unconstrain(part.draw(W, rng))
        return point

    def sample(
        self, point: Point, tuning: dict[str, Any], tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        conditional, W = self._conditional(point)
        if not self.moves_W:
            return self._written(point, conditional, W, rng), {}
        step = tuning.setdefault("step", StepSize(0.3, largest=1.0))
        sizes = tuning.setdefault("sizes", np.full((2, conditional.r), 0.1))
        W, path = turns.turn(
            conditional.density, W, *turns.planes(conditional), step.size(tune), rng
        )
        W, acceptance = turns.rotate_within_span(conditional, W, sizes, rng)
        if tune:
            tuning["sizes"] = tuned_walk_sizes(sizes, acceptance, step.count_so_far)
            tuning["step"] = step.updated(path.acceptance)
        statistics = {"W_accept": path.acceptance, "W_steps": path.steps}
        return self._written(point, conditional, W, rng), statistics | {"diverging": path.diverging}

    def climb(self, point: Point, plan: Round) -> Point:
        """Improve W, perhaps by exchanges of a direction in its span for one outside.

        A U that is not conjugate would count against every new direction, whose variance it has
        not yet learnt. So exchanges see it integrated out under a weak prior.
        """
        statistics, arguments, W = self._read(point)
        conditional = guide = ColumnConditional(statistics, **arguments)
        if not self.moves_W:
            return self._written(point, conditional, W, None)
        U = arguments["U"]
        if self._U_moves and plan.exchanges:
            size = np.trace(guide.innovations) / (guide.n * guide.rows)
            weak = InverseWishartPrior(len(U) + 2.0, size * np.eye(len(U)))
            guide = ColumnConditional(statistics, arguments["M"], weak, arguments["Psi"])
        W = spans.exchange_directions(guide, W, plan)
        if guide is not conditional:
            W = W @ spans.matched(guide.U.squares(W)[0], U)
        return self._written(point, conditional, W, None)

    def settle(self, point: Point) -> Point:
        """U and Psi at their central values, for W as it is."""
        return self._written(point, *self._conditional(point), None)

    def scatter(self, point: Point, spread: float, rng: np.random.Generator) -> Point:
        conditional, W = self._conditional(point)
        if self.moves_W:
            W = spans.scattered_span(conditional, W, spread, rng)
        return self._written(point, conditional, W, rng)

    def log_marginal(self, point: Point) -> float:
        """The log-likelihood with the conjugate variables integrated out, plus W's log prior."""
        statistics, arguments, W = self._read(point)
        return statistics.log_constant + ColumnConditional(statistics, **arguments).density(W)[0]
