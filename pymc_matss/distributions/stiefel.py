"""Priors for matrices with orthonormal columns."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import Shape
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from scipy import linalg, special, stats

from pymc_matss._checks import check_choice
from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE
from pymc_matss.distributions.draws import NumPyDraw, make_variable, require_double_precision
from pymc_matss.distributions.tensors import (
    as_float_tensor,
    is_random,
    known_value,
    shape_of,
    shape_tuple,
    whole_numbers,
)


def _log_sphere_average(concentration: float, dimension: int) -> float:
    """log E exp(concentration * x[0]) for a uniform unit vector x of length `dimension`."""
    order = dimension / 2 - 1
    if concentration**2 < 1000 * dimension:
        terms = np.arange(2000)
        series = special.xlogy(terms, concentration**2 / 4) - special.gammaln(terms + 1)
        return special.logsumexp(series - special.gammaln(terms + order + 1)) + special.gammaln(
            order + 1
        )
    bessel = np.log(special.ive(order, concentration)) + concentration
    return special.gammaln(order + 1) + bessel - order * np.log(concentration / 2)


def _draw_direction(rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
    """A unit vector x with density proportional to exp(theta' x)."""
    concentration = np.linalg.norm(theta)
    if len(theta) == 1:
        return np.where(rng.uniform() < special.expit(2 * theta), 1.0, -1.0)
    if concentration < 1e-9:
        return stats.uniform_direction.rvs(len(theta), random_state=rng)
    return stats.vonmises_fisher.rvs(theta / concentration, concentration, random_state=rng)[0]


def draw_stiefel(rng: np.random.Generator, M: np.ndarray) -> np.ndarray:
    """An exact draw with density proportional to exp(tr(M' W)), by Hoff's (2009) rejection."""
    n, r = M.shape
    if not M.any():
        Q, R = np.linalg.qr(rng.standard_normal((n, r)))
        return Q * np.sign(np.diag(R))
    left, concentrations, right = np.linalg.svd(M, full_matrices=False)
    for _ in range(100_000):
        W, log_margin = np.empty((n, r)), rng.exponential()
        for j in range(r):
            free = linalg.null_space(W[:, :j].T) if j else np.eye(n)
            theta = concentrations[j] * free.T @ left[:, j]
            log_margin += _log_sphere_average(float(np.linalg.norm(theta)), n - j)
            log_margin -= _log_sphere_average(concentrations[j], n - j)
            if j and log_margin < 0:
                break
            W[:, j] = free @ _draw_direction(rng, theta)
        else:
            return W @ right
    raise ValueError(
        f"M must allow exact draws by rejection; got none in 100,000 tries with {r} concentrated "
        "columns. Use a smaller M, or sample this prior with pm.sample, which has no such limit."
    )


class StiefelRV(NumPyDraw):
    __props__ = (*NumPyDraw.__props__, "sampler")
    name = "stiefel"
    signature = "(n,r)->(n,r)"
    dtype = "float64"
    _print_name = ("Stiefel", r"\operatorname{Stiefel}")

    def __init__(self, sampler: str, **rest: Any) -> None:
        self.sampler = sampler
        super().__init__(**rest)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return draw_stiefel(rng, parameters[0])


class Orthonormalised(Transform):
    """W is the Q factor of a free matrix X, whose R factor gets a distribution of its own.

    Every W is reached, with either determinant, and no chart's edge cuts through a posterior.
    X'X is Wishart. Where W is not square, extra degrees of freedom keep X well away from losing
    rank; a square X must be able to, since that is how its determinant changes sign.
    """

    name = "stiefel"
    ndim_supp = 2

    def __init__(self, n: int, r: int) -> None:
        self.n, self.r = n, r
        self.extra = 20 if n > r else 0
        self.radius = np.sqrt(n + self.extra)

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self.radius * value

    def _lower(self, value: TensorVariable) -> TensorVariable:
        if self.r == 1:  # PyTensor would take the Cholesky factor of x x to be x, whatever its sign
            return pt.sqrt((value**2).sum(-2, keepdims=True))
        return pt.linalg.cholesky(value.mT @ value)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.linalg.solve_triangular(self._lower(value), value.mT, lower=True).mT

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        n, r, extra = self.n, self.r, self.extra
        constant = special.multigammaln(n / 2, r) - special.multigammaln((n + extra) / 2, r)
        constant -= r * (n * np.log(2 * np.pi) + extra * np.log(2)) / 2
        diagonal = pt.diagonal(self._lower(value), axis1=-2, axis2=-1)
        return constant + extra * pt.log(diagonal).sum(-1) - 0.5 * (value**2).sum((-2, -1))


class Stiefel(pm.distributions.Continuous):
    """A prior for loadings: an n x r matrix W with orthonormal columns, so that W'W = I.

    Columns of length one leave the size of the factors to their covariance. The prior is uniform,
    or matrix von Mises-Fisher, with density proportional to exp(tr(M' W)). The log density omits
    the normalising constant, which is why M cannot be random.

    Parameters
    ----------
    name : str
    M : (n, r), optional
        A guess at W times a concentration: the larger, the tighter. By default W is uniform.
    sampler : {"geodesic", "nuts"}
        By default W is sampled by this package's steps. With "nuts", a model that has only
        continuous variables can use PyMC's NUTS, nutpie or NumPyro.
    shape, dims : optional
        (n, r), with r <= n. Required without M.

    Examples
    --------
    ```py
    with pm.Model():
        W = matss.Stiefel("W", shape=(50, 4))  # 50 units load on 4 column factors
        Lambda = matss.Stiefel("Lambda", M=20 * np.full((4, 1), 0.5))  # near equal loadings
    ```
    """

    rv_type = StiefelRV

    @classmethod
    def dist(
        cls,
        M: TensorLike | None = None,
        *,
        sampler: Literal["geodesic", "nuts"] = "geodesic",
        shape: Shape | None = None,
        size: Shape | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """The distribution outside a model."""
        check_choice("sampler", sampler, ("geodesic", "nuts"))
        lengths = whole_numbers("shape", shape_tuple(shape))
        if M is not None:
            M = as_float_tensor("M", M)
            if is_random(M):
                raise ValueError(
                    "M must be fixed, because the density's normalising constant depends on M and "
                    "is not computed; got a random M. Pass an array, or leave M out for a uniform "
                    "prior."
                )
            found = shape_of("M", M)
            if len(found) != 2 or lengths[-2:] not in ((), found):
                raise ValueError(f"M must have shape {lengths[-2:] or '(n, r)'}; got {found}.")
            value = known_value(M)
            if value is not None and not np.isfinite(value).all():
                raise ValueError("M must be finite; got NaN or infinity.")
            lengths, M = lengths or found, pt.specify_shape(M, found)
        if len(lengths) < 2 or not 1 <= lengths[-1] <= lengths[-2]:
            raise ValueError(
                f"shape must be (n, r) with 1 <= r <= n; got {lengths or None}. Put the long side "
                "first, as in shape=(units, column_factors)."
            )
        M = np.zeros(lengths[-2:]) if M is None else M
        return make_variable(StiefelRV(sampler), M, size=lengths[:-2] or size, rng=rng)


@_logprob.register(StiefelRV)
def _logp(
    op: StiefelRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    M: TensorVariable,
    **_: object,
) -> TensorVariable:
    (W,) = values
    error = ((W.mT @ W - np.eye(M.type.shape[-1])) ** 2).sum((-2, -1))
    return pt.switch(error < CONSTRAINT_TOLERANCE**2, (M * W).sum((-2, -1)), -np.inf)


@_support_point.register(StiefelRV)
def _start(
    op: StiefelRV, rv: TensorVariable, rng: Variable, size: Variable, M: TensorVariable
) -> TensorVariable:
    # Cosines, whose first column weighs all rows alike, decide where M does not.
    n, r = M.type.shape[-2:]
    cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(r)) / n)
    cosines /= np.linalg.norm(cosines, axis=0)
    value = known_value(M)
    centre = cosines if value is None else linalg.polar(value.reshape(n, r) + 1e-3 * cosines)[0]
    return pt.broadcast_to(centre, rv.shape)


@_default_transform.register(StiefelRV)
def _transform(op: StiefelRV, rv: TensorVariable) -> Orthonormalised:
    require_double_precision("Stiefel")
    return Orthonormalised(*rv.type.shape[-2:])
