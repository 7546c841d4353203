"""What U and Psi add to W's log density: held fixed, or integrated out under a conjugate prior.

Each `density` returns its share of the log-likelihood, and the gradient for W.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_matss._types import Array
from pymc_matss.moves.stiefel import complement


class InverseWishartPrior(NamedTuple):
    degrees: float
    scale: Array

    @property
    def is_isotropic(self) -> bool:
        return np.array_equal(self.scale, self.scale[0, 0] * np.eye(len(self.scale)))


def draw_inverse_wishart(degrees: float, scale: Array, rng: np.random.Generator | None) -> Array:
    """By Bartlett's decomposition, ten times faster than SciPy; without `rng`, a central value."""
    if rng is None:
        return scale / degrees
    size = len(scale)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett[np.diag_indices(size)] = np.sqrt(rng.chisquare(degrees - np.arange(size)))
    root = linalg.solve_triangular(
        bartlett, np.linalg.cholesky(scale).T, lower=True, check_finite=False
    )
    return root.T @ root


def _log_determinant(inner: Array, product: Array) -> tuple[float, Array]:
    """log |inner| and 2 product inner^-1: its gradient, if inner is W' G W and product is G W."""
    lower, solved, failed = linalg.lapack.dposv(inner, product.T, lower=True)
    return np.inf if failed else 2 * np.log(lower.diagonal()).sum(), 2 * solved.T


def _inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse of a positive definite matrix, and the matrix's log determinant."""
    lower = np.linalg.cholesky(matrix)
    root = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
    return root.T @ root, 2 * np.log(lower.diagonal()).sum()


def _log_gamma_ratio(degrees: float, rows: int, size: int) -> float:
    """What integrating an inverse Wishart matrix out leaves beside the determinants."""
    halves = (degrees - np.arange(size)) / 2
    ratios = special.gammaln(halves + rows / 2) - special.gammaln(halves)
    return float(ratios.sum() + rows * size / 2 * np.log(2))


class _OnSpan:
    """The innovations of the r columns Y W, whose covariance is U."""

    def __init__(self, innovations: Array, n: int, rows: int) -> None:
        self.rows = rows
        self._data, self._cross = innovations[:n, :n].copy(), innovations[:n, n:].copy()
        self._mean = innovations[n:, n:].copy()

    def squares(self, W: Array) -> tuple[Array, Array]:
        """(r, r): their sum of squares; and half its derivative in W."""
        product = self._data @ W + self._cross
        return W.T @ product + self._cross.T @ W + self._mean, product


class FixedU(_OnSpan):
    def __init__(self, innovations: Array, n: int, rows: int, U: Array) -> None:
        super().__init__(innovations, n, rows)
        self.value = U
        self._precision, self._log_U = _inverse(U)

    def density(self, W: Array) -> tuple[float, Array]:
        squares, product = self.squares(W)
        deviance = np.vdot(self._precision, squares) + self.rows * self._log_U
        return -deviance / 2, -product @ self._precision


class ConjugateU(_OnSpan):
    def __init__(self, innovations: Array, n: int, rows: int, prior: InverseWishartPrior) -> None:
        super().__init__(innovations, n, rows)
        self.prior, self._degrees = prior, prior.degrees + rows
        self._constant = prior.degrees / 2 * np.linalg.slogdet(prior.scale)[1]
        self._constant += _log_gamma_ratio(prior.degrees, rows, len(prior.scale))

    def density(self, W: Array) -> tuple[float, Array]:
        squares, product = self.squares(W)
        value, slope = _log_determinant(squares + self.prior.scale, product)
        return self._constant - self._degrees / 2 * value, -self._degrees / 2 * slope

    def draw(self, W: Array, rng: np.random.Generator | None) -> Array:
        return draw_inverse_wishart(self._degrees, self.squares(W)[0] + self.prior.scale, rng)


class FixedScalarPsi:
    """The errors' statistic has been divided by it."""

    def __init__(self, errors: Array) -> None:
        self._errors, self._trace = errors, np.trace(errors)

    def density(self, W: Array) -> tuple[float, Array]:
        product = self._errors @ W
        return (np.vdot(W, product) - self._trace) / 2, product


class FixedDensePsi:
    """With P = Psi^-1, the precision off W's span is P - P W (W' P W)^-1 W' P."""

    def __init__(self, errors: Array, rows: int, Psi: Array) -> None:
        self._precision, log_Psi = _inverse(Psi)
        self._weighted, self._rows = self._precision @ errors @ self._precision, rows
        self._deviance = rows * log_Psi + np.vdot(self._precision, errors)

    def density(self, W: Array) -> tuple[float, Array]:
        PW, GW = self._precision @ W, self._weighted @ W
        inverse, log_inner = _inverse(W.T @ PW)
        explained = W.T @ GW @ inverse
        deviance = self._deviance + self._rows * log_inner - np.trace(explained)
        return -deviance / 2, (GW - self._rows * PW - PW @ explained.T) @ inverse


class ConjugateDensePsi:
    """The data see only Psi's block off W's span, which is inverse Wishart with r degrees fewer.

    For any M, that block's determinant is |M| |W' M^-1 W|.
    """

    def __init__(self, errors: Array, rows: int, r: int, prior: InverseWishartPrior) -> None:
        self.prior, self._scale = prior, errors + prior.scale
        self._prior_degrees, self._degrees = prior.degrees - r, prior.degrees - r + rows
        self._inverse, log_scale = _inverse(self._scale)
        self._constant = _log_gamma_ratio(self._prior_degrees, rows, len(errors) - r)
        self._constant -= self._degrees / 2 * log_scale
        self._prior_inverse = None
        if prior.is_isotropic:
            log_prior_scale = (len(errors) - r) * np.log(prior.scale[0, 0])
        else:
            self._prior_inverse, log_prior_scale = _inverse(prior.scale)
        self._constant += self._prior_degrees / 2 * log_prior_scale

    def density(self, W: Array) -> tuple[float, Array]:
        logp, gradient = self._constant, np.zeros_like(W)
        for power, inverse in (
            (-self._degrees / 2, self._inverse),
            (self._prior_degrees / 2, self._prior_inverse),
        ):
            if inverse is not None:
                product = inverse @ W
                value, slope = _log_determinant(W.T @ product, product)
                logp, gradient = logp + power * value, gradient + power * slope
        return logp, gradient

    def draw(self, W: Array, rng: np.random.Generator | None) -> Array:
        basis = complement(W)
        block = draw_inverse_wishart(self._degrees, basis.T @ self._scale @ basis, rng)
        return completed(self.prior, W, basis, block, rng)


def completed(
    prior: InverseWishartPrior,
    W: Array,
    basis: Array,
    block: Array,
    rng: np.random.Generator | None,
) -> Array:
    """A dense Psi with this block in a `basis` off W's span, and the rest drawn from its prior."""
    (n, r), (degrees, scale) = W.shape, prior
    lower = np.linalg.cholesky(basis.T @ scale @ basis)
    slopes = linalg.solve_triangular(lower, basis.T @ scale @ W, lower=True, check_finite=False)
    residual = W.T @ scale @ W - slopes.T @ slopes
    if rng is None:  # the further degrees stand for the slopes' spread, which is left out
        within = residual / (degrees + n - r)
    else:
        within = draw_inverse_wishart(degrees, residual, rng)
        slopes += rng.standard_normal((n - r, r)) @ np.linalg.cholesky(within).T
    tilted = basis + W @ linalg.solve_triangular(lower.T, slopes, check_finite=False).T
    return tilted @ block @ tilted.T + W @ within @ W.T
