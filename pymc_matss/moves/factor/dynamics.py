"""Lambda, Omega and Phi with the factors integrated out, as a function of one vector."""

from copy import copy

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.moves.curvature import dense_curvature
from pymc_matss.moves.factor.chart import Chart, Given, chart_density, unpack
from pymc_matss.moves.factor.factors import term_weights
from pymc_matss.moves.factor.problem import Parameters, Problem, is_stationary
from pymc_matss.moves.stiefel import complement, orthonormalise


def chart_around(at: Parameters) -> Chart:
    """Its axes are the factors' principal ones, strongest first.

    In other axes the strong factor's tight loadings mix with the others', by amounts that change
    from draw to draw, and no one mass matrix suits them.
    """
    axes = np.linalg.eigh(at.Omega)[1][:, ::-1]
    return Chart(at.Lambda @ axes, complement(at.Lambda).copy())


def coordinates(at: Parameters, chart: Chart) -> Array:
    G = chart.centre.T @ at.Lambda
    G_inverse = np.linalg.inv(G)
    lower = np.linalg.cholesky(G @ at.Omega @ G.T)
    below = (lower / lower.diagonal())[np.tri(len(G), k=-1, dtype=bool)]
    X = chart.outside.T @ at.Lambda @ G_inverse
    return np.concatenate([X, 2 * np.log(lower.diagonal()), below, G @ at.Phi @ G_inverse], None)


class Dynamics:
    """The conditional log density in a chart, given X, the `whitened_rows`.

    The rotation that takes the chart's loadings back to Lambda is held here; `symmetries` moves it.
    """

    def __init__(
        self, problem: Problem, at: Parameters, X: Array, chart: Chart | None = None
    ) -> None:
        self.priors, self.at, self.chart = problem.priors, at, chart or chart_around(at)
        self.start = coordinates(at, self.chart)
        self.rotation = orthonormalise(unpack(self.start, self.chart)[0])[0].T @ at.Lambda
        M = contiguous(problem.priors.Lambda @ self.rotation.T)
        self.given = Given(
            problem.window_weights, term_weights(problem, at), problem.where, X, len(at.U), M
        )

    def with_chart(self, chart: Chart) -> "Dynamics":
        """The same density in another chart. `start` no longer gives the coordinates of `at`."""
        other = copy(self)
        other.chart = chart
        return other

    def parameters(self, x: Array) -> Parameters:
        B, lower, Phi = unpack(x, self.chart)
        Q, R = orthonormalise(B)
        G = self.rotation.T @ R
        Omega = G @ lower @ (G @ lower).T
        return self.at._replace(
            Lambda=Q @ self.rotation, Omega=Omega, Phi=G @ Phi @ np.linalg.inv(G)
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        return chart_density(x, self.chart, self.priors, self.given)

    def is_stationary(self, x: Array) -> bool:
        return is_stationary(x[-self.at.Phi.size :].reshape(self.at.Phi.shape))

    def curvature(self) -> Array:
        return dense_curvature(self, self.start)
