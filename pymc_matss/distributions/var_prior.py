"""The dynamic factor model's default prior for its VAR coefficients."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_grad

from pymc_matss.distributions.draws import NumPyDraw
from pymc_matss.distributions.stationary_var import companion_matrix


class VARPriorRV(NumPyDraw):
    """Phi_j is MN(mean_j I, Omega, variance_j Omega^-1), all restricted to the stationary region.

    The paper's right scale is fixed, which makes the stationary region's probability an unknown
    function of Omega. With Omega^-1, a change of the factors' basis takes one Omega's prior to any
    other's, so that probability is a constant, which the log density omits.
    """

    name = "var_prior"
    signature = "(k,k),(p),(p)->(p,k,k)"
    dtype = "float64"
    _print_name = ("StationaryMatrixNormal", r"\operatorname{StationaryMatrixNormal}")

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        Omega, mean, variance = parameters
        lags, k, root = len(mean), len(Omega), np.linalg.cholesky(Omega)
        for size in (16, 256, *[4096] * 100):
            noise = rng.standard_normal((size, lags, k, k)) * np.sqrt(variance)[:, None, None]
            Phi = mean[:, None, None] * np.eye(k) + noise
            T = companion_matrix(Phi, lags, k, lags)
            if (stationary := np.abs(np.linalg.eigvals(T)).max(axis=1) < 1).any():
                return root @ Phi[stationary.argmax()] @ np.linalg.inv(root)
        raise ValueError(
            f"Phi's prior must leave stationary draws; got none in 400,000 with {k} factors and "
            f"{lags} lags. Pass a StationaryVAR in `priors`."
        )


@_logprob.register(VARPriorRV)
def _logp(
    op: Any, values: Any, rng: Any, size: Any, Omega: Any, mean: Any, variance: Any, **_: Any
) -> Any:
    (Phi,), lags, k = values, mean.type.shape[0], Omega.type.shape[0]
    E = Phi - mean[:, None, None] * np.eye(k)
    squares = sum(E[lag] @ Omega @ E[lag].T / variance[lag] for lag in range(lags))
    power = pt.linalg.matrix_power(companion_matrix(disconnected_grad(Phi), lags, k, lags), 2**24)
    return pt.switch(abs(power).sum() < 1, -(pt.linalg.inv(Omega) * squares).sum() / 2, -np.inf)


@_support_point.register(VARPriorRV)
def _start(op: Any, rv: Any, rng: Any, size: Any, Omega: Any, mean: Any, variance: Any) -> Any:
    return mean[:, None, None] * np.eye(Omega.type.shape[0])
