"""Variances whose logarithms persist over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import Shape
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.draws import NumPyDraw, make_variable
from pymc_matss.distributions.tensors import (
    as_float_tensor,
    known_value,
    shape_of,
    shape_tuple,
    whole_numbers,
)


def continue_volatility(
    rng: np.random.Generator, rho: Array, sigma: Array, variance: Array, past: Array, steps: int
) -> Array:
    """The variances at the `steps` dates after `past`; a stationary path if that is empty."""
    if not np.all((np.abs(rho) < 1) & (sigma > 0) & (variance > 0)):
        raise ValueError(
            "StochasticVolatility needs rho between -1 and 1, and a positive sigma and variance; "
            f"got {rho}, {sigma} and {variance}. Give them priors that keep to those ranges."
        )
    path = sigma * rng.standard_normal((steps, *past.shape[1:]))
    if len(past):
        path[0] += rho * np.log(past[-1] / variance)
    else:
        path[0] /= np.sqrt(1 - rho**2)
    for t in range(1, steps):
        path[t] += rho * path[t - 1]
    return variance * np.exp(path)


class StochasticVolatilityRV(NumPyDraw):
    """Its parameters rho, sigma and variance have the shape of one date's value."""

    name = "stochastic_volatility"
    dtype = "float64"
    _print_name = ("StochasticVolatility", r"\operatorname{StochasticVolatility}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        shape = dist_params[0].shape if param_shapes is None else param_shapes[0]
        return (pt.squeeze(dist_params[3]), *([shape[-1]] if self.ndim_supp == 2 else []))

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        rho, sigma, variance, dates = parameters
        past = np.empty((0, *np.shape(rho)))
        return continue_volatility(rng, rho, sigma, variance, past, int(dates))


class StochasticVolatility(pm.distributions.Continuous):
    """Volatility that persists: a variance for each date, whose logarithm is a stationary AR(1).

    log v[t] = log variance + rho (log v[t - 1] - log variance) + sigma e[t], with standard normal
    e[t]. The columns of a (dates, k) variable are independent paths. Where it multiplies `H_diag`,
    the variances in `Q` or those of the idiosyncratic shocks, or is the `variance` of a
    `ScaleMixture` that does, `StateSpaceStep` samples it quickly. Anywhere else it is left to NUTS,
    which is much slower. `forecast` and `nowcast` continue it from its last value.

    Parameters
    ----------
    name : str
    rho : float or (k,)
        The persistence, strictly between -1 and 1. Like the next two, fixed or with any prior.
    sigma : float or (k,)
        The standard deviation of the log variance's shocks.
    variance : float or (k,), default 1
        The median of v.
    shape, dims
        (dates,) or (dates, k).

    Examples
    --------
    ```python
    Y = np.random.default_rng(0).normal(size=(40, 2, 3))
    with pm.Model():
        rho, sigma = pm.Beta("rho", 20, 2), pm.HalfNormal("sigma", 0.3)
        v = matss.StochasticVolatility("v", rho, sigma, shape=(40, 2))
        matss.MatrixStateSpace("Y", Z=np.ones((2, 1)), T=[[0.5]], Q=[[1.0]], H_diag=v, observed=Y)
        prior = pm.sample_prior_predictive(10)
    ```
    """

    rv_type = StochasticVolatilityRV

    @classmethod
    def dist(
        cls,
        rho: TensorLike,
        sigma: TensorLike,
        variance: TensorLike = 1.0,
        *,
        shape: Shape | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """The distribution outside a model."""
        lengths = whole_numbers("shape", shape_tuple(shape))
        if len(lengths) not in (1, 2) or 0 in lengths:
            raise ValueError(f"shape or dims must give (dates,) or (dates, k); got {lengths}.")
        dates, each, parameters = lengths[0], lengths[1:], []
        for name, given in (("rho", rho), ("sigma", sigma), ("variance", variance)):
            tensor = as_float_tensor(name, given)
            found = shape_of(name, tensor)
            if found not in ((), each):
                raise ValueError(
                    f"{name} must be a number, or one for each column of a (dates, k) path; got "
                    f"shape {found} for a path of shape {lengths}."
                )
            value = known_value(tensor)
            if value is not None:
                _check_range(name, value)
            parameters.append(pt.broadcast_to(tensor, each))
        signature = "(k),(k),(k),()->(dates,k)" if each else "(),(),(),()->(dates)"
        op = StochasticVolatilityRV(signature=signature)
        return make_variable(op, *parameters, pt.constant(dates, dtype="int64"), rng=rng)


def _check_range(name: str, value: Array) -> None:
    if name == "rho" and not np.all(np.abs(value) < 1):
        raise ValueError(
            f"rho must be strictly between -1 and 1, or the path is not stationary; got {value}. "
            "For a random walk, use the exponential of pm.GaussianRandomWalk."
        )
    if name != "rho" and not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"{name} must be positive and finite; got {value}.")


class _LogOfPath(LogTransform):
    """The logarithm, with one Jacobian for the whole path."""

    def __init__(self, ndim_supp: int) -> None:
        self.ndim_supp = ndim_supp

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return value.sum(tuple(range(-self.ndim_supp, 0)))


@_default_transform.register(StochasticVolatilityRV)
def _transform(op: Op, rv: TensorVariable) -> LogTransform:
    return _LogOfPath(op.ndim_supp)


@_logprob.register(StochasticVolatilityRV)
def _logp(
    op: Op,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    *parameters: TensorVariable,
    **_: object,
) -> TensorVariable:
    rho, sigma, variance, dates = parameters
    value = values[0] if op.ndim_supp == 1 else pt.swapaxes(values[0], -1, -2)  # dates last
    logs = pt.log(value)
    path = logs - pt.log(variance)[..., None]
    squares = ((path[..., 1:] - rho[..., None] * path[..., :-1]) ** 2).sum(-1)
    squares += (1 - rho**2) * path[..., 0] ** 2
    logp = (pt.log1p(-(rho**2)) - squares / sigma**2) / 2 - logs.sum(-1)
    logp -= dates * pt.log(np.sqrt(2 * np.pi) * sigma)
    logp = pt.switch((value > 0).all(-1), logp, -np.inf)
    conditions = abs(rho) < 1, sigma > 0, variance > 0
    logp = logp if op.ndim_supp == 1 else logp.sum(-1)
    return check_parameters(logp, *conditions, msg="|rho| < 1, sigma > 0, variance > 0")


@_support_point.register(StochasticVolatilityRV)
def _start(
    op: Op, rv: TensorVariable, rng: Variable, size: Variable, *parameters: TensorVariable
) -> TensorVariable:
    return pt.broadcast_to(pt.expand_dims(parameters[2], -op.ndim_supp), rv.shape)
