"""Lambda, Omega and Phi with the factors integrated out, in coordinates that suit NUTS.

The likelihood is the same for Lambda G^-1, G Omega G' and G Phi G^-1, a curved ridge that would
take NUTS hundreds of steps. A chart fixes G instead: its loadings are `centre + outside @ X`. The
rotation that takes them back to Lambda is held during the move, and moved by `symmetries`.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss.kalman.compiling import Array
from pymc_matss.moves.factor.factors import FactorLaw, Statistics, term_weights, whitened_rows
from pymc_matss.moves.factor.problem import Parameters, Problem, complement, is_stationary
from pymc_matss.moves.stiefel import orthonormalise


class Chart(NamedTuple):
    centre: Array  # (m, k), orthonormal
    outside: Array  # (m, m - k)

    @classmethod
    def around(cls, Lambda: Array) -> "Chart":
        return cls(Lambda, complement(Lambda))


def shock_squares(statistics: Statistics, Phi: Array) -> Array:
    """(k, k): the sum of squares that Omega scales, the first window's included."""
    residual = np.hstack([np.eye(Phi.shape[1]), *-Phi])
    return residual @ statistics.dynamics @ residual.T + statistics.start


class Dynamics:
    """The conditional log density, as a function of one vector.

    It holds X, then Omega = L D L' as log D and L's lower triangle, then Phi.
    """

    def __init__(self, problem: Problem, at: Parameters, chart: Chart) -> None:
        self.problem, self.at, self.chart = problem, at, chart
        self.X = whitened_rows(problem, at)
        self.weights = term_weights(problem, at)
        self.k = k = len(at.Omega)
        self.below = np.tril_indices(k, -1)
        G = chart.centre.T @ at.Lambda
        G_inverse = np.linalg.inv(G)
        self.rotation = orthonormalise(at.Lambda @ G_inverse)[0].T @ at.Lambda
        lower = np.linalg.cholesky(G @ at.Omega @ G.T)
        diagonal = np.diag(lower)
        parts = (
            chart.outside.T @ at.Lambda @ G_inverse,
            2 * np.log(diagonal),
            (lower / diagonal)[self.below],
        )
        self.start = np.concatenate([*parts, G @ at.Phi @ G_inverse], axis=None)
        self._edges = np.cumsum([part.size for part in parts])

    def _unpack(self, x: Array) -> tuple[Array, Array, Array, Array]:
        X, log_D, below, Phi = np.split(x, self._edges)
        L = np.eye(self.k)
        L[self.below] = below
        loadings = self.chart.centre + self.chart.outside @ X.reshape(-1, self.k)
        return loadings, L, np.exp(log_D), Phi.reshape(-1, self.k, self.k)

    def parameters(self, x: Array) -> Parameters:
        loadings, L, D, Phi = self._unpack(x)
        Q, R = orthonormalise(loadings)
        G = self.rotation.T @ R
        Omega = G @ (L * D) @ (G @ L).T
        return self.at._replace(
            Lambda=Q @ self.rotation, Omega=Omega, Phi=G @ Phi @ np.linalg.inv(G)
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="raise", under="ignore"):
                return self._density(*self._unpack(x))
        except (np.linalg.LinAlgError, FloatingPointError):
            return -np.inf, np.zeros_like(x)

    def _density(self, B: Array, L: Array, D: Array, Phi: Array) -> tuple[float, Array]:
        priors, (m, k), r = self.problem.priors, B.shape, len(self.at.U)
        Omega = (L * D) @ L.T
        law = FactorLaw(self.problem, self.weights, B, Omega, Phi)
        if not (is_stationary(Phi) and np.isfinite(law.log_volume)):
            return -np.inf, np.zeros_like(self.start)
        precision = law.root @ law.root.T

        # The likelihood. Its gradient is the expected gradient given the factors.
        explained = law.explained(self.X)
        logp = 0.5 * np.vdot(explained, explained) + r * law.log_volume
        F = law.solve(explained)
        sums = law.statistics(self.X, F, law.moments(F, r))
        dB = sums.loading_cross - np.einsum("ikl,il->ik", sums.loading_squares, B)
        dPhi = precision @ (sums.dynamics[:k, k:] - np.hstack(list(Phi)) @ sums.dynamics[k:, k:])
        dPhi = dPhi.reshape(k, -1, k).transpose(1, 0, 2)
        squares, count = shock_squares(sums, Phi), r * len(law.factor) / k

        # Phi's prior is the same in every basis.
        E = Phi - priors.Phi_mean[:, None, None] * np.eye(k)
        scaled = E / priors.Phi_variance[:, None, None]
        Phi_squares = (scaled @ Omega @ E.mT).sum(axis=0)
        logp -= 0.5 * np.vdot(precision, Phi_squares)
        dPhi = dPhi - precision @ scaled @ Omega
        dOmega = -0.5 * (scaled.mT @ precision @ E).sum(axis=0)

        # Omega's prior, the uniform law of Lambda's span, and their Jacobians.
        gram = B.T @ B
        gram_inverse, power = np.linalg.inv(gram), priors.Omega_degrees + m
        logp -= 0.5 * (
            power * np.linalg.slogdet(gram)[1]
            + priors.Omega_size * np.vdot(precision, gram_inverse)
        )
        dB += B @ (priors.Omega_size * gram_inverse @ precision - power * np.eye(k)) @ gram_inverse
        squares += Phi_squares + priors.Omega_size * gram_inverse
        dOmega += 0.5 * precision @ squares @ precision
        exponents = k - np.arange(k) - (priors.Omega_degrees + k + 1) / 2
        logp += exponents @ np.log(D)
        d_log_D = D * np.einsum("ia,ij,ja->a", L, dOmega, L) + exponents - count / 2

        if priors.Lambda.any():
            (Q, R), pull = orthonormalise(B), priors.Lambda @ self.rotation.T
            logp += np.vdot(pull, Q)
            inner = np.tril(pull.T @ Q)
            dB += (pull - Q @ (inner + np.tril(inner, -1).T)) @ np.linalg.inv(R).T
        parts = self.chart.outside.T @ dB, d_log_D, (2 * dOmega @ L * D)[self.below], dPhi
        return float(logp), np.concatenate(parts, axis=None)

    def covariance_root(self) -> Array:
        """A root of the inverse curvature at the start, by differences of the gradient."""
        x, step = self.start, 1e-5
        gradient = self(x)[1]
        curvature = np.empty((len(x), len(x)))
        for row, direction in zip(curvature, np.eye(len(x)), strict=True):
            logp, moved = self(x + step * direction)
            # At the edge of the stationary region, step the other way.
            row[:] = (
                gradient - moved if logp > -np.inf else self(x - step * direction)[1] - gradient
            )
        curvature = (curvature + curvature.T) / (2 * step)
        # Away from a mode the curvature can have either sign, or none: only its size is used.
        size = np.sqrt(np.abs(np.diag(curvature)) + 1.0)
        values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
        floor = ((vectors / size[:, None]) ** 2).sum(axis=0)
        return vectors / size[:, None] / np.sqrt(np.abs(values) + floor)
