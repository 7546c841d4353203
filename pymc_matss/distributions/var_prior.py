"""The dynamic factor model's default prior for its VAR coefficients."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.draws import NumPyDraw
from pymc_matss.distributions.tensors import ArrayOrTensor
from pymc_matss.kalman.transitions import companion_matrix, is_stationary
from pymc_matss.ops.spectral_radius import SpectralRadius, spectral_radius

_UNCHANGED_BELOW = 0.95


class VARPriorRV(NumPyDraw):
    """Phi_j is MN(mean_j I, Omega, variance_j Omega^-1), all restricted to the stationary region.

    The paper's column covariance is fixed, which makes the stationary region's probability an
    unknown function of Omega. With Omega^-1, a change of the factors' basis takes one Omega's prior
    to any other's, so that probability is a constant, which the log density omits.
    """

    name = "var_prior"
    signature = "(k,k),(p),(p)->(p,k,k)"
    dtype = "float64"
    _print_name = ("StationaryMatrixNormal", r"\operatorname{StationaryMatrixNormal}")

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        Omega, mean, variance = parameters
        lags, k, root = len(mean), len(Omega), np.linalg.cholesky(Omega)
        for size in (16, 256, *[4096] * 100):
            noise = rng.standard_normal((size, lags, k, k)) * np.sqrt(variance)[:, None, None]
            Phi = mean[:, None, None] * np.eye(k) + noise
            T = companion_matrix(Phi, lags, k, lags)
            stationary = is_stationary(T)
            if stationary.any():
                return root @ Phi[stationary.argmax()] @ np.linalg.inv(root)
        raise ValueError(
            f"Phi's prior must leave stationary draws; got none in 400,000 with {k} factors and "
            f"{lags} lags. Use fewer of either, or give Phi a StationaryVAR in `priors`."
        )


class Stationary(Transform):
    """Any coefficients become stationary ones, so that no sampler or optimiser meets an edge.

    Multiplying lag j by c^j multiplies every root by c. Up to a largest modulus of 0.95 nothing
    changes, and all the moduli beyond are squeezed smoothly below 1.
    """

    name = "stationary"
    ndim_supp = 3

    def __init__(self, lags: int, k: int) -> None:
        self._powers, self._k = np.arange(1.0, lags + 1)[:, None, None], k

    def _rescaled(
        self, Phi: ArrayOrTensor, radius: float | TensorVariable, sign: int
    ) -> tuple[ArrayOrTensor, float | TensorVariable, float | TensorVariable]:
        """For arrays and tensors: the result, c, and the new modulus's slope in the old one."""
        room = 1 - _UNCHANGED_BELOW
        excess = (radius > _UNCHANGED_BELOW) * (radius - _UNCHANGED_BELOW) / room
        squeeze = (1 + sign * excess**2) ** -0.5
        c = (_UNCHANGED_BELOW + room * excess * squeeze) / (_UNCHANGED_BELOW + room * excess)
        return Phi * c**self._powers, c, squeeze**3

    def unconstrain(self, Phi: Array) -> Array:
        """`forward`, for an array."""
        return self._rescaled(Phi, spectral_radius(Phi)[0], -1)[0]

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._rescaled(value, SpectralRadius()(value)[0], -1)[0]

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._rescaled(value, SpectralRadius()(value)[0], 1)[0]

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        _, c, slope = self._rescaled(value, SpectralRadius()(value)[0], 1)
        return (self._k**2 * self._powers.sum() - 1) * pt.log(c) + pt.log(slope)


@_default_transform.register(VARPriorRV)
def _transform(op: Op, rv: TensorVariable) -> Stationary:
    return Stationary(*rv.type.shape[:2])


@_logprob.register(VARPriorRV)
def _logp(
    op: Op,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    Omega: TensorVariable,
    mean: TensorVariable,
    variance: TensorVariable,
    **_: object,
) -> TensorVariable:
    (Phi,), lags, k = values, mean.type.shape[0], Omega.type.shape[0]
    E = Phi - mean[:, None, None] * np.eye(k)
    squares = sum(E[lag] @ Omega @ E[lag].T / variance[lag] for lag in range(lags))
    logp = -(pt.linalg.inv(Omega) * squares).sum() / 2
    return pt.switch(SpectralRadius()(Phi)[0] < 1, logp, -np.inf)


@_support_point.register(VARPriorRV)
def _start(
    op: Op,
    rv: TensorVariable,
    rng: Variable,
    size: Variable,
    Omega: TensorVariable,
    mean: TensorVariable,
    variance: TensorVariable,
) -> TensorVariable:
    return mean[:, None, None] * np.eye(Omega.type.shape[0])
