"""The inverse Wishart prior for covariance matrices."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import Shape
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable
from scipy import stats

from pymc_matss.distributions.draws import NumPyDraw, make_variable
from pymc_matss.distributions.tensors import (
    as_float_tensor,
    known_value,
    shape_of,
    shape_tuple,
    whole_numbers,
)


class InverseWishartRV(NumPyDraw):
    name = "inverse_wishart"
    signature = "(),(k,k)->(k,k)"
    dtype = "floatX"
    _print_name = ("InverseWishart", r"\operatorname{InverseWishart}")

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        nu, scale = parameters
        return np.atleast_2d(stats.invwishart.rvs(float(nu), scale, random_state=rng))


class LogCholesky(Transform):
    """X = D^1/2 L L' D^1/2, with D diagonal and L unit lower triangular, packed row by row.

    The diagonal holds log D, and the entries below it are those of L times sqrt(size). A change of
    any series' units only shifts log D. Without the root of the size, PyMC's jitter would make the
    inverse of L grow exponentially with the size.
    """

    name = "logcholesky"
    ndim_supp = 2

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows, self.columns = np.tril_indices(size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def unconstrain(self, matrix: np.ndarray) -> np.ndarray:
        """`forward`, for an array."""
        packed = np.linalg.cholesky(matrix)[..., self.rows, self.columns]
        roots = packed[..., self.diagonal]
        free = np.sqrt(self.size) * packed / roots[..., self.rows]
        free[..., self.diagonal] = 2 * np.log(roots)
        return free

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        packed = pt.linalg.cholesky(value)[..., self.rows, self.columns]
        roots = packed[..., self.diagonal]
        free = np.sqrt(self.size) * packed / roots[..., self.rows]
        free = pt.set_subtensor(free[..., self.diagonal], 2 * pt.log(roots))
        return free.astype(value.dtype)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        place = np.zeros((self.size, self.size), "int64")
        place[self.rows, self.columns] = np.arange(len(self.rows))
        below = np.tri(self.size, k=-1) / np.sqrt(self.size)
        roots = pt.exp(value[..., self.diagonal] / 2)
        lower = roots[..., None] * (np.eye(self.size) + below * value[..., place])
        return (lower @ lower.mT).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        k = self.size
        return (k + 1) / 2 * value[..., self.diagonal].sum(-1) - k * (k - 1) / 4 * np.log(k)


class InverseWishart(pm.distributions.Continuous):
    """A prior for a k x k covariance matrix, and the fastest choice for U and for a full Psi.

    The density of X is proportional to |X|^-(nu+k+1)/2 exp(-tr(scale X^-1) / 2), as in
    `scipy.stats.invwishart`. Its mean is scale / (nu - k - 1) where nu > k + 1. Passed directly as
    U or Psi, and used nowhere else, it is drawn exactly from its conditional posterior.

    Parameters
    ----------
    name : str
    nu : float
        Degrees of freedom, above k - 1. With k + 2 the prior is weak, and its mean is `scale`.
    scale : (k, k)
        Positive definite. If in doubt keep it small: one far above the true covariance pulls the
        posterior up.

    Examples
    --------
    ```py
    with pm.Model():
        U = matss.InverseWishart("U", nu=4, scale=np.eye(2))  # its mean is the identity
    ```
    """

    rv_type = InverseWishartRV

    @classmethod
    def dist(
        cls,
        nu: TensorLike,
        scale: TensorLike,
        *,
        shape: Shape | None = None,
        size: Shape | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """The distribution outside a model."""
        nu, scale = as_float_tensor("nu", nu), as_float_tensor("scale", scale)
        found, lengths = shape_of("scale", scale), whole_numbers("shape", shape_tuple(shape))
        if len(found) != 2 or found[0] != found[1] or lengths[-2:] not in ((), found):
            raise ValueError(
                f"scale must have shape {lengths[-2:] or '(k, k)'}; got {found}. Pass a square "
                "matrix, such as np.eye(k)."
            )
        value = known_value(nu)
        if value is not None and not np.all(value > found[0] - 1):
            raise ValueError(
                f"nu must be above k - 1 = {found[0] - 1}; got {value}. A weak prior with a "
                "finite mean has nu = k + 2."
            )
        value = known_value(scale)
        if value is not None and not (
            np.allclose(value, value.T) and np.linalg.eigvalsh(value)[0] > 0
        ):
            raise ValueError(f"scale must be symmetric and positive definite; got {value}.")
        scale = pt.specify_shape(scale, found)
        return make_variable(InverseWishartRV(), nu, scale, size=lengths[:-2] or size, rng=rng)


@_logprob.register(InverseWishartRV)
def _logp(
    op: Op,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    nu: TensorVariable,
    scale: TensorVariable,
    **_: object,
) -> TensorVariable:
    k = scale.type.shape[-1]
    lower, scale_root = (pt.linalg.cholesky(x) for x in (values[0], scale))

    def log_root(factor: TensorVariable) -> TensorVariable:
        return pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)

    squares = (pt.linalg.solve_triangular(lower, scale_root, lower=True) ** 2).sum((-2, -1))
    constant = k * nu / 2 * np.log(2) + k * (k - 1) / 4 * np.log(np.pi)
    constant += pt.gammaln((nu[..., None] - np.arange(k)) / 2).sum(-1)
    logp = nu * log_root(scale_root) - (nu + k + 1) * log_root(lower) - squares / 2 - constant
    return check_parameters(pt.switch(pt.isnan(logp), -np.inf, logp), nu > k - 1, msg="nu > k - 1")


@_support_point.register(InverseWishartRV)
def _start(
    op: Op,
    rv: TensorVariable,
    rng: Variable,
    size: Variable,
    nu: TensorVariable,
    scale: TensorVariable,
) -> TensorVariable:
    return pt.broadcast_to(scale / nu[..., None, None], rv.shape)


@_default_transform.register(InverseWishartRV)
def _transform(op: Op, rv: TensorVariable) -> LogCholesky:
    return LogCholesky(rv.type.shape[-1])
