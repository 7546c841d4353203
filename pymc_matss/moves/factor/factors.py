"""The factors given the parameters: their likelihood, moments and draws, in the precision form."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pymc_matss.kalman import banded
from pymc_matss.kalman.compiling import Array
from pymc_matss.kalman.lanes import padded
from pymc_matss.moves.factor.problem import Parameters, Problem, whitener


class Statistics(NamedTuple):
    """All that Lambda, Omega and Phi need of the factors, whitened by U and summed over dates."""

    loading_squares: Array  # (m, k, k): of each row's aggregated factors, over its variance
    loading_cross: Array  # (m, k): of those factors with the row's data
    dynamics: Array  # ((lags + 1) k,) * 2: of F_t, F_{t-1}, ..., over kappa
    start: Array  # (k, k): of the first window's factors, over the prior's `start`


@cache
def _band_indices(window: int) -> tuple[Array, Array, Array]:
    rows, columns = np.triu_indices(window)
    return rows, columns, columns - rows


def pad(matrix: Array) -> Array:
    return padded(np.ascontiguousarray(matrix)[None])[0]


def whitened_rows(problem: Problem, at: Parameters) -> Array:
    """(rows, r), padded: the data's collapsed columns."""
    return pad(problem.rows(at.cells) @ (at.W @ whitener(at.U)))


def term_weights(problem: Problem, at: Parameters) -> Array:
    """(dates, m + 2): the precision of each row, of the VAR's shock and of the start."""
    weights = np.zeros((len(problem.Y), len(at.sigma2) + 2))
    weights[:, :-2] = problem.observed / at.variance
    weights[1:, -2] = 1 / at.kappa[at.regime[1:]]
    weights[0, -1] = 1 / problem.priors.start
    return weights


class FactorLaw:
    """The whitened factors' posterior. Lambda need not be orthonormal."""

    def __init__(
        self, problem: Problem, weights: Array, Lambda: Array, Omega: Array, Phi: Array
    ) -> None:
        self.problem, (m, k) = problem, Lambda.shape
        aggregation = problem.window_weights
        self.k, self.lags, self.window = k, len(Phi), k * aggregation.shape[1]
        self.Z = (aggregation[:, :, None] * Lambda[:, None]).reshape(m, -1)
        shock = np.zeros((k, self.window))
        shock[:, -(self.lags + 1) * k :] = np.hstack([*-Phi[::-1], np.eye(k)])
        self.root = whitener(Omega)
        shock, precision = self.root.T @ shock, self.root @ self.root.T

        terms = np.zeros((m + 2, self.window, self.window))
        terms[:m], terms[m] = self.Z[:, :, None] * self.Z[:, None], shock.T @ shock
        for first in range(0, self.window, k):
            terms[m + 1, first : first + k, first : first + k] = precision
        rows, columns, offsets = _band_indices(self.window)
        skewed = np.zeros_like(terms)
        skewed[:, rows, offsets] = terms[:, rows, columns]
        firsts = np.append(k * (aggregation != 0).argmax(axis=1), [0, 0])
        self.equations = banded.Equations(padded(skewed), firsts, weights, k)
        self.factor, self._log_determinant = banded.factorise(self.equations)

    @classmethod
    def at(cls, problem: Problem, at: Parameters) -> "FactorLaw":
        return cls(problem, term_weights(problem, at), at.Lambda, at.Omega, at.Phi)

    @cached_property
    def log_volume(self) -> float:
        """Half the log of the prior precision's determinant over the posterior's, but for kappa."""
        blocks = len(self.factor) // self.k
        return blocks * np.log(np.diag(self.root)).sum() - self._log_determinant / 2

    def explained(self, X: Array) -> Array:
        return banded.explained(self.equations, self.factor, self.Z, self.problem.where, X)

    def solve(self, explained: Array) -> Array:
        """The stacked factors' mean, padded; overwrites its argument."""
        banded.solve_upper(self.factor, self.window, explained)
        return explained

    def draw(self, X: Array, r: int, rng: np.random.Generator) -> Array:
        explained = self.explained(X)
        explained[:, :r] += rng.standard_normal((len(explained), r))
        return self.solve(explained)

    def moments(self, F: Array, spread: int) -> Array:
        """The band of F F' for a draw (`spread` 0), or of its expectation around the mean (r)."""
        return banded.second_moments(self.factor, self.window, F, float(spread))

    def _unskew(self, bands: Array) -> Array:
        rows, columns, offsets = _band_indices(self.window)
        out = np.empty((len(bands), self.window, self.window))
        out[:, rows, columns] = out[:, columns, rows] = bands[:, rows, offsets]
        return out

    def statistics(self, X: Array, F: Array, moments: Array) -> Statistics:
        squares, cross = banded.weighted_moments(self.equations, moments, F, self.problem.where, X)
        aggregation, k, order = self.problem.window_weights, self.k, self.lags + 1
        m, blocks = aggregation.shape
        squares = self._unskew(squares).reshape(m + 2, blocks, k, blocks, k)
        return Statistics(
            np.einsum("ia,iakbl,ib->ikl", aggregation, squares[:m], aggregation),
            np.einsum("ia,iak->ik", aggregation, cross[:m].sum(axis=2).reshape(m, blocks, k)),
            squares[m, ::-1, :, ::-1][:order, :, :order].reshape(order * k, -1),
            np.einsum("akal->kl", squares[m + 1]),
        )

    def _windows(self, stack: Array) -> Array:
        """(dates, window, columns)"""
        return np.lib.stride_tricks.sliding_window_view(stack, self.window, axis=0)[:: self.k].mT

    def fitted(self, F: Array, r: int) -> Array:
        """(rows, r): the whitened signal of the observed rows."""
        return (self.Z @ self._windows(F[:, :r]))[self.problem.observed]

    def signal_variances(self) -> Array:
        """(dates, m): the posterior variance of each entry of the whitened signal."""
        moments = self.moments(pad(np.zeros((len(self.factor), 1))), 1)
        outer = (self.Z[:, :, None] * self.Z[:, None]).reshape(len(self.Z), -1)
        return self._unskew(self._windows(moments)).reshape(-1, self.window**2) @ outer.T
