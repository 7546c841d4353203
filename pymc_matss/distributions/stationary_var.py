"""VAR coefficients that are stationary by construction."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import Dims, Shape, convert_dims, shape_from_dims
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss.distributions.tensors import (
    as_float_tensor,
    known_value,
    shape_tuple,
    whole_numbers,
)

_MOST_VARIANCE_FROM_JITTER = 3e4
"""In units of the shocks'. A hundred times more, and rounding spoils the stationary covariance."""

_LEAST_SIGMA_FOR_JITTER = 0.01


def _scalar_coefficients(free: TensorVariable, lags: int) -> list[TensorVariable]:
    """Durbin and Levinson's recursion, which Whittle's is for one series.

    PyTensor would expand Whittle's products of 1 x 1 matrices, in a time exponential in the lags.
    """
    x = pt.as_tensor(free).reshape((lags,))
    partial = x / pt.sqrt(1 + x**2)
    phi = partial[:1]
    for lag in range(1, lags):
        phi = pt.concatenate([phi - partial[lag] * phi[::-1], partial[lag : lag + 1]])
    return [phi[lag, None, None] for lag in range(lags)]


def stationary_coefficients(free: TensorVariable, lags: int, k: int) -> list[TensorVariable]:
    """Map any `lags` matrices, one to one, onto a stationary VAR's (Ansley and Kohn, 1986).

    Each matrix A becomes a partial autocorrelation G^-1 A, with G G' = I + A A'. Whittle's
    recursion turns these into forward and backward coefficients. The roots of the forward and
    backward prediction errors' covariances are kept together with their inverses.
    """
    eye = np.eye(k)
    forward: list[Any] = []
    backward: list[Any] = []
    forward_root = forward_inverse = backward_root = backward_inverse = eye

    def factors(A: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        lower = pt.linalg.cholesky(eye + A @ A.T)
        return lower, pt.linalg.solve_triangular(lower, eye, lower=True)

    if lags == 1:
        return [free[0] @ factors(free[0])[1]]
    if k == 1:
        return _scalar_coefficients(free, lags)
    for lag in range(lags):
        (G, G_inverse), (B, B_inverse) = factors(free[lag]), factors(free[lag].T)
        partial = G_inverse @ free[lag]
        last = forward_root @ partial @ backward_inverse
        last_back = backward_root @ partial.T @ forward_inverse
        forward, backward = (
            [*(f - last @ b for f, b in zip(forward, backward[::-1], strict=True)), last],
            [*(b - last_back @ f for b, f in zip(backward, forward[::-1], strict=True)), last_back],
        )
        forward_root, forward_inverse = forward_root @ G_inverse, G @ forward_inverse
        backward_root, backward_inverse = backward_root @ B_inverse.T, B.T @ backward_inverse
    return [forward_inverse @ coefficient @ forward_root for coefficient in forward]


class Rescaled(Transform):
    """A variable as a multiple of `unit`, which is then the reach of PyMC's jitter."""

    name = "rescaled"

    def __init__(self, unit: Any) -> None:
        self.unit = np.asarray(unit, pytensor.config.floatX)

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return value / self.unit

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return value * self.unit

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.zeros_like(value) + np.log(self.unit)


def _jitter_transform(lags: int, k: int, sigma: np.ndarray | None) -> Rescaled | None:
    """None where a jitter of up to 1 on each free number is harmless.

    Each lag's jitter multiplies the variance of the series by about 1 + k / 3.
    """
    is_large = lags * np.log1p(k / 3) > np.log(_MOST_VARIANCE_FROM_JITTER)
    unit = 1 / np.sqrt(lags * k)
    if sigma is not None and sigma.min() < _LEAST_SIGMA_FOR_JITTER:
        return Rescaled(np.minimum(unit, sigma))
    return Rescaled(unit) if is_large else None


def StationaryVAR(
    name: str,
    mu: TensorLike = 0.0,
    sigma: TensorLike = 0.5,
    *,
    shape: Shape | None = None,
    dims: Dims | None = None,
) -> TensorVariable:
    """A prior for the coefficients of a VAR that is always stationary.

    A normal variable, `<name>_free`, is mapped one to one onto the stationary region through
    partial autocorrelations. For a single series and lag the coefficient is x / sqrt(1 + x^2). With
    many lags of many series, or a `sigma` below 0.01, samplers see that variable in smaller units,
    so that PyMC's jitter still gives a sound start.

    Parameters
    ----------
    name : str
    mu, sigma : float or array
        Mean and standard deviation of the free variable. The defaults centre the coefficients on
        zero; `mu=np.eye(k)` favours persistence.
    shape, dims
        (k, k) for one lag, ready to pass as T; or (lags, k, k), for `bilinear_factor` or
        `companion`.

    Returns
    -------
    The coefficients, as a `pm.Deterministic`.

    Examples
    --------
    ```py
    with pm.Model():
        Phi = matss.StationaryVAR("Phi", shape=(2, 3, 3))  # two lags of three factors
        factors = matss.bilinear_factor(matss.Stiefel("Lambda", shape=(6, 3)), Phi, np.eye(3))
    ```
    """
    if shape is None and dims is not None:
        shape = shape_from_dims(convert_dims(dims), pm.modelcontext(None))
    lengths = whole_numbers("shape", shape_tuple(shape))
    if len(lengths) not in (2, 3) or lengths[-1] != lengths[-2] or 0 in lengths:
        raise ValueError(
            f"shape or dims must give (k, k) or (lags, k, k); got {lengths or None}. Here k is "
            "the number of factors, as in shape=(2, 2)."
        )
    known = known_value(as_float_tensor("sigma", sigma))
    if known is not None and not (known > 0).all():
        raise ValueError(f"sigma must be positive; got {known.min()}.")
    lags, k = lengths[0] if len(lengths) == 3 else 1, lengths[-1]
    transform = _jitter_transform(lags, k, known)
    free = pm.Normal(
        f"{name}_free", mu, sigma, shape=lengths, dims=dims, default_transform=transform
    )
    if len(lengths) == 2:
        (coefficients,) = stationary_coefficients([free], 1, k)
    else:
        coefficients = pt.stack(stationary_coefficients(free, lags, k))
    return pm.Deterministic(name, coefficients, dims=dims)
