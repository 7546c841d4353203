"""The errors' and the factors' variances at each date, with their default priors."""

from functools import partial
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_matss.distributions.scale_mixture import ScaleMixture
from pymc_matss.distributions.stochastic_volatility import StochasticVolatility
from pymc_matss.models.factor.priors import Variables


def _persistence(name: str, dims: tuple[str, ...], dates: int) -> TensorVariable:
    """A path's half-life is at most a quarter of the sample, or its median is not identified."""
    fraction = pm.Beta(f"{name}_fraction", 20, 2, dims=dims)
    return pm.Deterministic(name, 0.5 ** (4 / dates) * fraction, dims=dims)


def _path(
    variables: Variables, name: str, dims: tuple[str, ...], median: TensorVariable
) -> TensorVariable:
    dates = len(variables.model.coords["time"])
    rho = variables.add(f"{name}_rho", dims, partial(_persistence, dates=dates))
    sigma = variables.add(f"{name}_sd", dims, partial(pm.Gamma, alpha=3, beta=15))
    return StochasticVolatility(name, rho, sigma, median, dims=("time", *dims))


def degrees_of_freedom(name: str, dims: tuple[str, ...]) -> TensorVariable:
    """Above 2, so that forecasts have a variance, and with a median of 9.4."""
    excess = pm.LogNormal(f"{name}_excess", 2.0, 0.8, dims=dims)
    return pm.Deterministic(name, 2 + excess, dims=dims)


def error_variances(
    variables: Variables, sigma2: TensorVariable, nu: Any, persist: bool
) -> TensorVariable:
    """(dates, m), or sigma2 itself for normal errors of constant variance."""
    scale = _path(variables, "volatility", ("variable",), sigma2) if persist else sigma2
    if nu is None:
        return scale
    variance = variables.defaults["variance"] = ScaleMixture(
        "variance", nu, scale, dims=("time", "variable")
    )
    return variance


def factor_volatility(variables: Variables, heavy_tails: bool) -> TensorVariable:
    """(dates, 1, 1): the multiple of Omega.

    Were its median fixed, a rho near one would be the path's only way to offset Omega's prior.
    """
    median = variables.add("factor_volatility_median", (), partial(pm.LogNormal, sigma=1.0))
    path = _path(variables, "factor_volatility", (), median)
    if not heavy_tails:
        return path[:, None, None]
    variables.model.add_coord("factor_shock", [0])
    nu = variables.add("factor_nu", (), degrees_of_freedom)
    variance = ScaleMixture("factor_variance", nu, path[:, None], dims=("time", "factor_shock"))
    return variance[:, 0, None, None]
