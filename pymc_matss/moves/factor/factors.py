"""The factors given the parameters: their likelihood, moments and draws, in the precision form."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel
from pymc_matss._compiled.linalg import (
    add_block,
    cholesky,
    invert_lower,
    log_diagonal,
    product,
    symmetric,
    transposed,
)
from pymc_matss._compiled.padded import scratch, zeros
from pymc_matss._compiled.products import add_product
from pymc_matss._types import Array
from pymc_matss.kalman.kernels import banded
from pymc_matss.kalman.kernels.banded import Equations, factorise, weighted_moments
from pymc_matss.moves.factor.problem import Parameters, Problem, whitener


class Precision(NamedTuple):
    """The whitened factors' posterior precision. Its terms are the rows, the VAR and the start."""

    equations: Equations
    Z: Array  # (m, window)
    factor: Array
    Omega_inverse: Array
    log_volume: float  # half the log of the prior's determinant over this one's, but for kappa


class Statistics(NamedTuple):
    """All that Lambda, Omega and Phi need of the factors, whitened by U and summed over dates."""

    loading_squares: Array  # (m, k, k): of each row's aggregated factors, over its variance
    loading_cross: Array  # (m, k): of those factors with the row's data
    dynamics: Array  # ((lags + 1) k,) * 2: of F_t, F_{t-1}, ..., over kappa
    start: Array  # (k, k): of the first window's factors, over the prior's `start`


@kernel
def shock_map(Phi: Array) -> Array:
    """[I, -Phi_1, -Phi_2, ...], which takes F_t, F_{t-1}, ... to the shock."""
    lags, k, _ = Phi.shape
    out = np.zeros((k, (lags + 1) * k))
    for a in range(k):
        out[a, a] = 1.0
        for lag in range(lags):
            for b in range(k):
                out[a, (lag + 1) * k + b] = -Phi[lag, a, b]
    return out


@kernel
def _in_window(index: int, k: int, window: int) -> int:
    """Where an entry of F_t, F_{t-1}, ... lies in a window, which has the oldest date first."""
    return window - (index // k + 1) * k + index % k


@kernel
def precision_of(
    aggregation: Array, weights: Array, Lambda: Array, Omega: Array, Phi: Array
) -> Precision:
    """Its log volume is NaN unless Omega is positive definite. Lambda need not be orthonormal."""
    (m, k), window = Lambda.shape, Lambda.shape[1] * aggregation.shape[1]
    Z, terms, firsts = np.zeros((m, window)), zeros(m + 2, window, window), np.zeros(m + 2, np.intp)
    for i in range(m):
        for a in range(window - 1, -1, -1):
            if aggregation[i, a // k] != 0.0:
                Z[i, a], firsts[i] = aggregation[i, a // k] * Lambda[i, a % k], a
            for b in range(a, window):
                terms[i, a, b - a] = Z[i, a] * Z[i, b]
    lower = symmetric(Omega)
    valid = cholesky(lower)
    root = invert_lower(lower)
    inverse, shock = product(transposed(root), root), product(root, shock_map(Phi))
    squares = product(transposed(shock), shock)
    for i in range(len(squares)):
        for j in range(len(squares)):
            a, b = _in_window(i, k, window), _in_window(j, k, window)
            if a <= b:
                terms[m, a, b - a] = squares[i, j]
    for a in range(window):
        for b in range(a % k, k):
            terms[m + 1, a, b - a % k] = inverse[a % k, b]
    equations = Equations(terms, firsts, weights, k)
    factor, log_determinant = factorise(equations)
    log_volume = -(len(factor) // k) * log_diagonal(lower) - log_determinant / 2
    return Precision(equations, Z, factor, inverse, log_volume if valid else np.nan)


@kernel
def statistics_of(
    precision: Precision,
    aggregation: Array,
    lags: int,
    where: Array,
    X: Array,
    F: Array,
    moments: Array,
) -> Statistics:
    squares, cross = weighted_moments(precision.equations, moments, F, where, X)
    (m, window), k = precision.Z.shape, precision.equations.step
    size = (lags + 1) * k
    out = Statistics(
        np.zeros((m, k, k)), np.zeros((m, k)), np.empty((size, size)), np.zeros((k, k))
    )
    for a in range(window):
        for i in range(m):
            for value in cross[i, a]:
                out.loading_cross[i, a % k] += aggregation[i, a // k] * value
        for b in range(window):
            low, offset = min(a, b), abs(a - b)
            for i in range(m):
                weight = aggregation[i, a // k] * aggregation[i, b // k]
                out.loading_squares[i, a % k, b % k] += weight * squares[i, low, offset]
            if a // k == b // k:
                out.start[a % k, b % k] += squares[m + 1, low, offset]
    for i in range(size):
        for j in range(size):
            a, b = _in_window(i, k, window), _in_window(j, k, window)
            out.dynamics[i, j] = squares[m, min(a, b), abs(a - b)]
    return out


@kernel
def _times_padded(left: Array, right: Array) -> Array:
    wide, out = scratch(right.shape[0], right.shape[1]), scratch(len(left), right.shape[1])
    add_block(wide, 1.0, right)
    for first in range(0, len(left), 64):
        add_product(out[first : first + 64], 1.0, left[first : first + 64], wide)
    return out


def whitened_rows(problem: Problem, at: Parameters) -> Array:
    """(rows, r), padded: the data's collapsed columns."""
    return _times_padded(problem.rows(at.cells), at.W @ whitener(at.U))


def term_weights(problem: Problem, at: Parameters) -> Array:
    """(dates, m + 2): the precision of each row, of the VAR's shock and of the start."""
    weights = np.zeros((len(problem.Y), len(at.sigma2) + 2))
    weights[:, :-2] = problem.observed / at.variance
    weights[1:, -2] = 1 / at.kappa[at.regime[1:]]
    weights[0, -1] = 1 / problem.priors.start
    return weights


class FactorLaw:
    """The whitened factors' posterior; stacks of factors and of rows are padded."""

    def __init__(self, problem: Problem, at: Parameters) -> None:
        self.problem, self.lags, self.r = problem, len(at.Phi), len(at.U)
        dynamics = map(contiguous, (at.Lambda, at.Omega, at.Phi))
        self.precision = precision_of(problem.window_weights, term_weights(problem, at), *dynamics)
        self._equations, self._Z, self._factor = self.precision[:3]
        self._window = self._Z.shape[1]

    def explained(self, X: Array) -> Array:
        return banded.explained(self._equations, self._factor, self._Z, self.problem.where, X)

    def factors(self, X: Array, rng: np.random.Generator | None) -> Array:
        """A draw, or without `rng` the mean."""
        F = self.explained(X)
        if rng is not None:
            F[:, : self.r] += rng.standard_normal((len(F), self.r))
        banded.solve_upper(self._factor, self._window, F)
        return F

    def statistics(self, X: Array, F: Array, *, expected: bool) -> Statistics:
        """Of a draw F, or their expectation if F is the mean."""
        problem = self.problem
        moments = banded.second_moments(self._factor, self._window, F, float(self.r * expected))
        return statistics_of(
            self.precision, problem.window_weights, self.lags, problem.where, X, F, moments
        )

    def _windows(self, stack: Array) -> Array:
        """(dates, window, columns)"""
        windows = np.lib.stride_tricks.sliding_window_view(stack, self._window, axis=0)
        return windows[:: self._equations.step].mT

    def fitted(self, F: Array) -> Array:
        """(rows, r): the whitened signal of the observed rows."""
        return (self._Z @ self._windows(F[:, : self.r]))[self.problem.observed]

    def signal_variances(self) -> Array:
        """(dates, m): the posterior variance of each entry of the whitened signal."""
        band = banded.second_moments(self._factor, self._window, scratch(len(self._factor), 1), 1.0)
        terms = self._equations.terms[:-2] * (1 + (np.arange(band.shape[1]) > 0))
        return (
            self._windows(band).reshape(len(self.problem.Y), -1) @ terms.reshape(len(terms), -1).T
        )
