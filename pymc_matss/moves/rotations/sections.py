"""Sections, on which some entries of C' B are fixed: B is the loadings, and C a matrix near them.

A point y of a section is as long as the model's vector x. It holds B with each row times a weight,
which is large where the data pin that row. So the tight rows fix the factors' basis, and the loose
ones move without disturbing them. The entries that the section fixes are spare: they move as
independent normal variables, which nothing reads.
"""

from functools import partial

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.moves.nuts import Density, Transition
from pymc_matss.moves.rotations.parts import OrthonormalLoadings, Rotations
from pymc_matss.moves.stiefel import orthonormalise

_SPARE_SPREAD = 0.02
"""The spare entries' standard deviation, relative to the loadings' columns."""

_LAG_WEIGHT = 0.3
"""That of what the factors predict, beside what they load on, in fixing their basis."""


class Section:
    """For free loadings: C' B is lower triangular."""

    def __init__(self, rotations: Rotations, weights: Array, axes: Array, size: float) -> None:
        """`axes` is C over the `weights`, and orthonormal."""
        self.rotations, self.weights, self.axes, self.size = rotations, weights, axes, size
        self._loadings = rotations.loadings

    def _spare(self, Y: Array) -> Array:
        return self.axes @ np.triu(self.axes.T @ Y, 1)

    def _B(self, y: Array) -> Array:
        Y = self._loadings.of(y)
        return (Y - self._spare(Y)) / self.weights

    def _with_fixed_basis(self, x: Array) -> Array:
        """With B in the loadings' place, and the other parts to match."""
        R = orthonormalise((self.weights * self._loadings.of(x)).T @ self.axes)[0]
        return self.rotations.rotated(x, R)

    def _in_model(self, y: Array, B: Array) -> Array:
        """The model's vector, in the section's rotation."""
        return self._loadings.replaced(y, B)

    def density_of_B(self, density: Density, y: Array) -> tuple[float, Array]:
        """Where y holds B itself, on the section or off it."""
        return density(y)

    def _log_volume(self, B: Array) -> tuple[float, Array]:
        """That of the ridge through B, where it crosses the section; and its gradient."""
        C, powers = self.weights * self.axes, np.arange(B.shape[1])[::-1]
        diagonal = (C * B).sum(axis=0)
        return powers @ np.log(np.abs(diagonal)), C * powers / diagonal

    def _through_B(
        self, y: Array, slope: Array, logp: float, gradient: Array
    ) -> tuple[float, Array]:
        """Allow for B's dependence on the other parts; `slope` is the gradient for weighted B."""
        return logp, gradient

    def _is_reached(self, y: Array) -> bool:
        """Whether `onto` ever leads there. If not, a move to it could not be reversed."""
        return bool(((self.weights * self.axes * self._B(y)).sum(axis=0) > 0).all())

    def _restored(self, end: Array, x: Array) -> Array:
        """The model's vector `end`, with whatever the section left out of the earlier x."""
        return end

    def onto(self, x: Array, rng: np.random.Generator) -> Array:
        y = self._with_fixed_basis(x)
        Y = self.weights * self._loadings.of(y)
        noise = _SPARE_SPREAD * self.size * rng.standard_normal(Y.shape)
        return self._loadings.replaced(y, Y + self._spare(noise - Y))

    def density(self, density: Density, y: Array) -> tuple[float, Array]:
        loadings, B = self._loadings, self._B(y)
        logp, gradient = self.density_of_B(density, loadings.replaced(y, B))
        if logp == -np.inf:
            return logp, gradient
        volume, slope = self._log_volume(B)
        slope = (slope + loadings.of(gradient)) / self.weights
        logp, gradient = self._through_B(y, slope, logp, gradient)
        spare = self._spare(loadings.of(y))
        prior_slope = spare / (_SPARE_SPREAD * self.size) ** 2
        logp += volume - np.vdot(prior_slope, spare) / 2
        return logp, loadings.replaced(gradient, slope - self._spare(slope) - prior_slope)

    def move(
        self, density: Density, x: Array, transition: Transition, rng: np.random.Generator
    ) -> Array:
        """A move that keeps `density`, from a `transition` that is reversible for any density."""
        known: dict[bytes, tuple[float, Array]] = {}

        def remembered(x: Array) -> tuple[float, Array]:
            if (key := x.tobytes()) not in known:
                known[key] = density(x)
            return known[key]

        start = self.onto(x, rng)
        end = transition(partial(self.density, remembered), start)
        if not self._is_reached(end):
            return x
        start, end = (self._in_model(y, self._B(y)) for y in (start, end))
        proposal = self.rotations.at_random(self._restored(end, x), rng)
        logp = partial(self.rotations.log_density, remembered)
        log_ratio = logp(proposal) - logp(end) + logp(start) - logp(x)
        return proposal if -rng.exponential() < log_ratio else x

    def recentred(self, x: Array) -> "Section":
        """As near this one as can be, with the axes in the span of x's loadings."""
        span = orthonormalise(self.weights * self._loadings.of(x))[0]
        axes = span @ linalg.polar(span.T @ self.axes)[0]
        return type(self)(self.rotations, self.weights, axes, self.size)


class SpanSection(Section):
    """For orthonormal loadings: C' B is the identity, and B = Lambda G with G lower triangular.

    Where the factors' covariance is free, y holds it and the coefficients for the factors of B.
    The likelihood is then the same for any G, and no rescaling of the columns bends it.
    """

    def __init__(self, rotations: Rotations, weights: Array, axes: Array, size: float) -> None:
        super().__init__(rotations, weights, axes, 1.0)
        self._stretching = rotations.squares if rotations.covariance else ()

    def _spare(self, Y: Array) -> Array:
        return self.axes @ (self.axes.T @ Y)

    def _B(self, y: Array) -> Array:
        return super()._B(y) + self.axes / self.weights

    def _stretched(self, x: Array, G: Array) -> Array:
        for part in self._stretching:
            x = part.replaced(x, part.stretched(part.of(x), G))
        return x

    def _with_fixed_basis(self, x: Array) -> Array:
        Lambda = self._loadings.matrix(self._loadings.of(x))
        return self._with_loadings(x, Lambda @ np.linalg.inv((self.weights * self.axes).T @ Lambda))

    def _with_loadings(self, x: Array, B: Array) -> Array:
        """The model's vector in the basis of B, which has the span of its loadings."""
        Q, G = _with_lower_factor(B)
        turned = self.rotations.rotated(x, self._loadings.matrix(self._loadings.of(x)).T @ Q)
        return self._loadings.replaced(self._stretched(turned, np.linalg.inv(G)), B)

    def _in_model(self, y: Array, B: Array) -> Array:
        Q, G = _with_lower_factor(B)
        return self._loadings.replaced(self._stretched(y, G), Q)

    def density_of_B(self, density: Density, y: Array) -> tuple[float, Array]:
        if not np.isfinite(y).all():
            return -np.inf, np.zeros(len(y))
        Q, G = _with_lower_factor(self._loadings.of(y))
        logp, gradient = density(self._loadings.replaced(self._stretched(y, G), Q))
        by_Q, by_G = self._loadings.of(gradient), np.zeros(G.shape)
        for part in self._stretching:
            by_value, more = part.pull_back(part.of(y), G, part.of(gradient))
            gradient, by_G = part.replaced(gradient, by_value), by_G + more
        inner = Q.T @ by_Q - by_G @ G.T
        by_B = by_Q - Q @ (inner - np.triu(inner - inner.T, 1))
        return logp, self._loadings.replaced(gradient, by_B @ np.linalg.inv(G).T)

    def _log_volume(self, B: Array) -> tuple[float, Array]:
        gram = B.T @ B
        return -len(B) / 2 * np.linalg.slogdet(gram)[1], -len(B) * np.linalg.solve(gram, B.T).T

    def _is_reached(self, y: Array) -> bool:
        return True

    def _restored(self, end: Array, x: Array) -> Array:
        triangle = orthonormalise(self._loadings.of(x))[1]
        return self._loadings.replaced(end, self._loadings.of(end) @ triangle)


class PredictiveSection(SpanSection):
    """Where the factors' covariance and coefficients are both free.

    The data may know a factor far better by what it predicts than by what it loads on. Were its
    basis fixed by those loose loadings, the tight coefficients would have to follow them along a
    curved ridge. So N = C' B is not the identity here, but solves

        N + sum over the lags of M' N Phi = the same at the centre,

    where M is in proportion to the `centre`, a typical Phi.
    """

    def __init__(self, span: SpanSection, centre: Array) -> None:
        super().__init__(span.rotations, span.weights, span.axes, span.size)
        assert span.rotations.coefficients
        self._coefficients, k = span.rotations.coefficients, span.axes.shape[1]
        self._M = _LAG_WEIGHT**2 * centre.reshape(-1, k, k)
        self._target = self._lagged_sum(centre)

    def _lagged_sum(self, Phi: Array) -> Array:
        """The equation's left side, where N is the identity."""
        return np.eye(Phi.shape[-1]) + (self._M.mT @ Phi.reshape(self._M.shape)).sum(axis=0)

    def _solved(self, y: Array) -> tuple[Array, Array]:
        """N, and the equation's matrix for its entries."""
        Phi, size = self._coefficients.of(y).reshape(self._M.shape), self._target.size
        matrix = np.eye(size) + np.einsum("jac,jbd->cdab", self._M, Phi).reshape(size, size)
        N = linalg.lapack.dgesv(matrix, self._target.ravel())[2]  # which never raises
        return N.reshape(self._target.shape), matrix

    def _B(self, y: Array) -> Array:
        return Section._B(self, y) + self.axes @ self._solved(y)[0] / self.weights

    def _with_fixed_basis(self, x: Array) -> Array:
        y = super()._with_fixed_basis(x)
        N = np.linalg.solve(self._lagged_sum(self._coefficients.of(y)), self._target)
        return self._with_loadings(x, self._loadings.of(y) @ N)

    def _through_B(
        self, y: Array, slope: Array, logp: float, gradient: Array
    ) -> tuple[float, Array]:
        """Solving for N also divides the density by the matrix's determinant."""
        (N, matrix), part = self._solved(y), self._coefficients
        inverse = np.linalg.inv(matrix)
        adjoint = inverse.T @ (self.axes.T @ slope).ravel()
        by_matrix = -(np.outer(adjoint, N) + inverse.T).reshape(N.shape * 2)
        by_Phi = np.einsum("cdab,jac->jbd", by_matrix, self._M).reshape(part.shape)
        gradient = part.replaced(gradient, part.of(gradient) + by_Phi)
        return logp - np.linalg.slogdet(matrix)[1], gradient

    def recentred(self, x: Array) -> Section:
        span = SpanSection(self.rotations, self.weights, self.axes, self.size)
        return _best_kind(span.recentred(x), x)


def _best_kind(section: Section, x: Array) -> Section:
    part = section.rotations.coefficients
    if isinstance(section, SpanSection) and section.rotations.covariance and part:
        return PredictiveSection(section, part.of(section._with_fixed_basis(x)))
    return section


def _with_lower_factor(B: Array) -> tuple[Array, Array]:
    """B = Q G, with Q orthonormal and G lower triangular."""
    Q, R = orthonormalise(B[:, ::-1])
    return Q[:, ::-1], R[::-1, ::-1]


def _on_principal_axes(rotations: Rotations, x: Array, weights: Array) -> Section:
    loadings = weights * rotations.loadings.matrix(rotations.loadings.of(x))
    size = float(np.sqrt((loadings**2).sum(axis=0).mean()))
    if covariance := rotations.covariance:
        loadings = loadings @ covariance.root(covariance.of(x))
    kind = SpanSection if isinstance(rotations.loadings, OrthonormalLoadings) else Section
    return kind(rotations, weights, np.linalg.svd(loadings, full_matrices=False)[0], size)


def section_through(rotations: Rotations, density: Density, x: Array) -> Section:
    """Each row's weight is the root of the curvature in its loading on the strongest factor."""
    loadings, m = rotations.loadings, rotations.loadings.shape[0]
    even = _on_principal_axes(rotations, x, np.ones((m, 1)))
    y, step = even._with_fixed_basis(x), 1e-6 * even.size
    slopes, curvatures = even.density_of_B(density, y)[1], np.empty((m, 1))
    for row, index in enumerate(loadings.of(np.arange(len(y)))[:, 0]):
        moved = even.density_of_B(density, y + step * (np.arange(len(y)) == index))[1]
        curvatures[row] = abs(moved[index] - slopes[index]) / step + even.size**-2
    return _best_kind(_on_principal_axes(rotations, x, np.sqrt(curvatures / curvatures.mean())), x)
