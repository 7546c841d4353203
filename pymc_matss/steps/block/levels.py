"""Dated variances that follow their prior's level while the filter's NUTS moves it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.distributions.variance_uses import prior_parameters
from pymc_matss.moves.volatility import prior_precision
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.likelihoods import Likelihood


class FollowingLevel(Likelihood):
    """A path or mixture keeps its ratio to its `variance`; in logarithms the Jacobian is one.

    The input is that ratio's logarithm, and `level` is the logarithm of `variance`. A mixture that
    is `non_centred` has its input in units of `spread`, which its degrees of freedom set.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable, non_centred: bool) -> None:
        value = model.rvs_to_values[rv]
        self._name, self._is_path = value.name, isinstance(rv.owner.op, StochasticVolatilityRV)
        *self._others, last = prior_parameters(rv)
        level = pt.log(last if self._is_path else last / self._others[0])
        spread = self._others[0] ** -0.5 if non_centred else pt.constant(1.0)
        self.level, self.spread = model.replace_rvs_by_values([level, spread])
        self.inputs = [value.type()]
        self.logp = pt.broadcast_to(pt.log(self.spread), self.inputs[0].shape).sum()  # the Jacobian
        self._position = point_function(model, {"level": level, "spread": spread})
        self._read = point_function(model, {str(i): x for i, x in enumerate(self._others)})

    def is_reshaped_by(self, rv: TensorVariable) -> bool:
        """Whether the ratio's distribution depends on `rv`."""
        return depends_on(self._others, rv)

    def values(self, point: Point) -> list[Array]:
        level, spread = self._position(point).values()
        return [np.ascontiguousarray((point[self._name] - level) / spread)]

    def completed(self, start: Point, end: Point) -> Point:
        (level, spread), shift = self._position(end).values(), end[self._name] - start[self._name]
        return end | {self._name: level + spread * (self.values(start)[0] + shift)}

    def curvature(self, point: Point) -> Array:
        """The prior's, along a shift of each column's logarithms."""
        parameters, shape = list(self._read(point).values()), point[self._name].shape
        if not self._is_path:
            return np.broadcast_to(parameters[0], shape).sum(axis=0)
        diagonal, before = prior_precision(parameters[0], parameters[1], shape[0])
        return (diagonal + 2 * before).sum(axis=1)

    def __getstate__(self) -> dict[str, Any]:
        graphs = ("level", "spread", "_others")
        return {k: x for k, x in super().__getstate__().items() if k not in graphs}
