"""The factor model that is timed, at any size, and its compiled value and gradient."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_matss as matss

Parameters = Mapping[str, Any]
"""Z, T, R, Q, P1, H_diag, W, U and Psi."""

FIXED = ("R", "P1")
"""The parameters that need no gradient."""

Likelihood = Callable[[np.ndarray, Parameters], object]
"""Adds the density of the data to the PyMC model at hand."""


class Size(NamedTuple):
    """k x r factors that follow a VAR, behind dates x m x n data."""

    dates: int
    m: int
    n: int
    k: int
    r: int
    lags: int = 1
    quarterly: int = 0
    varying: bool = True

    @property
    def s(self) -> int:
        return self.k * max(self.lags, 3 if self.quarterly else 1)

    def __str__(self) -> str:
        return f"{self.dates:,} x {self.m} x {self.n:,}, s = {self.s}, r = {self.r}"


PAPER = Size(427, 12, 50, k=3, r=11, lags=2, quarterly=3)
TINY = Size(12, 3, 4, k=1, r=2, lags=2, quarterly=1)
SIZES = (
    PAPER,
    Size(100, 4, 6, k=2, r=2),
    Size(200, 8, 1000, k=2, r=5, lags=2),
    Size(427, 12, 1, k=3, r=1, lags=2, varying=False),
)
QUICK_SIZES = (TINY, Size(12, 3, 1, k=2, r=1, varying=False))


def make_problem(size: Size) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Data and parameters. The data are noise, since no filter's time depends on their values."""
    dates, m, n, k, r, lags, quarterly, varying = size
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((dates, m, n))
    Y[np.arange(dates) % 3 != 2, m - quarterly :] = np.nan
    Phi = (0.6 * np.eye(k) + rng.uniform(-0.3, 0.3, (lags, k, k)) / k) / lags
    periods = [1] * (m - quarterly) + [3] * quarterly
    factors = matss.bilinear_factor(rng.normal(size=(m, k)), Phi, np.eye(k) + 0.2, periods=periods)
    return Y, factors | {
        "P1": np.eye(size.s),
        "H_diag": rng.uniform(0.5, 2.0, (dates, m) if varying else m),
        "W": np.linalg.qr(rng.normal(size=(n, r)))[0],
        "U": np.eye(r) + 0.2,
        "Psi": np.array(0.7),
    }


def ours(Y: np.ndarray, parameters: Parameters) -> None:
    matss.MatrixStateSpace("Y", **parameters, observed=Y)


def compile_model(
    likelihood: Likelihood, Y: np.ndarray, values: Parameters
) -> Callable[[], tuple[Any, Any]]:
    """The function that NUTS calls, for a model with flat priors, at the given values."""
    with pm.Model() as model:
        free = {
            name: pm.Flat(name, shape=x.shape) for name, x in values.items() if name not in FIXED
        }
        likelihood(Y, {**values, **free})
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([values[variable.name] for variable in model.value_vars], axis=None)
    return lambda: function(point)
