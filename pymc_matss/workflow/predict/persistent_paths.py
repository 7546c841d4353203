"""Carrying on a random path whose next value depends on its last ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_matss._types import Array
from pymc_matss.distributions.markov_chain import MarkovChainRV, draw_path
from pymc_matss.distributions.stochastic_volatility import (
    StochasticVolatilityRV,
    continue_volatility,
)


def axis_of_dates(x: TensorVariable) -> int | None:
    """The axis along which a variable is a path that can be carried on; None if there is none."""
    op = x.owner and x.owner.op
    if isinstance(op, StochasticVolatilityRV) or (isinstance(op, MarkovChainRV) and x.ndim == 1):
        return 0
    if isinstance(op, AutoRegressiveRV):
        return int(x.ndim) - 1
    if isinstance(op, RandomWalkRV) and isinstance(x.owner.inputs[1].owner.op, RandomVariable):
        step = x.owner.inputs[1].owner
        if all(parameter.broadcastable[0] for parameter in step.op.dist_params(step)):
            return int(x.ndim - 1 - step.op.ndim_supp)
    return None


def path_parameters(x: TensorVariable) -> list[Any]:
    """Those that carrying it on needs; none has an axis of dates."""
    if isinstance(x.owner.op, AutoRegressiveRV):
        return list(x.owner.inputs[:2])
    node = x.owner.inputs[1].owner if isinstance(x.owner.op, RandomWalkRV) else x.owner
    return list(node.op.dist_params(node))


def continue_path(
    x: TensorVariable,
    parameters: Sequence[Array],
    past: Array,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """The values at the `steps` dates after `past`. Dates come first in both."""
    op = x.owner.op
    if isinstance(op, MarkovChainRV):
        P = parameters[0]
        return draw_path(rng, P, P[past[-1]], steps)
    if isinstance(op, StochasticVolatilityRV):
        rho, sigma, variance, _ = parameters
        return continue_volatility(rng, rho, sigma, variance, past, steps)
    if isinstance(op, RandomWalkRV):
        step = x.owner.inputs[1].owner.op
        size = (steps, *past.shape[1 : past.ndim - step.ndim_supp])
        return past[-1] + step.rng_fn(rng, *parameters, size).cumsum(axis=0)
    coefficients, sigma = parameters
    constant = coefficients[..., 0] if op.constant_term else 0.0
    lags = coefficients[..., 1:] if op.constant_term else coefficients
    path = list(past)
    for shock in sigma * rng.standard_normal((steps, *past.shape[1:])):
        recent = path[::-1][: op.ar_order]
        path.append(constant + shock + sum(lags[..., i] * y for i, y in enumerate(recent)))
    return np.array(path[len(past) :])
