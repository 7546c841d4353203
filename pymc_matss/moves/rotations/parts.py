"""The variables that turn with the factors, as entries of a sampler's vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.nuts import Density
from pymc_matss.moves.stiefel import draw_uniform, orthonormalise


class Part:
    """A variable of this `shape`, at this `place` in the vector."""

    def __init__(self, place: slice, shape: tuple[int, ...]) -> None:
        self.place, self.shape = place, shape

    def of(self, x: Array) -> Array:
        return x[self.place].reshape(self.shape)

    def replaced(self, x: Array, value: Array) -> Array:
        x = x.copy()
        x[self.place] = value.ravel()
        return x

    def rotated(self, value: Array, R: Array) -> Array:
        raise NotImplementedError

    def log_jacobian(self, value: Array) -> float:
        """From a measure that rotations keep to the sampler's, up to a constant."""
        return 0.0


class Loadings(Part):
    def matrix(self, value: Array) -> Array:
        return value

    def rotated(self, value: Array, R: Array) -> Array:
        return value @ R


class OrthonormalLoadings(Loadings):
    """The Q of X = Q T, where X' X is Wishart with `extra` more degrees than X has rows."""

    def __init__(self, place: slice, shape: tuple[int, ...], extra: int) -> None:
        super().__init__(place, shape)
        self._extra = extra

    def matrix(self, value: Array) -> Array:
        return orthonormalise(value)[0]

    def rotated(self, value: Array, R: Array) -> Array:
        Q, T = orthonormalise(value)
        return Q @ R @ T

    def log_jacobian(self, value: Array) -> float:
        return (self._extra * np.linalg.slogdet(value.T @ value)[1] - np.vdot(value, value)) / 2


class Square(Part):
    """k x k matrices. Some kinds can also follow the factors to a basis that is not orthogonal."""

    def stretched(self, value: Array, G: Array) -> Array:
        """The value for the factors G F, where G is lower triangular. Its Jacobian is one."""
        return value

    def pull_back(self, value: Array, G: Array, gradient: Array) -> tuple[Array, Array]:
        """The gradients for `value` and G, from that for the `stretched` value."""
        return gradient, np.zeros(G.shape)


class Coefficients(Square):
    """One matrix, or one for each lag."""

    def rotated(self, value: Array, R: Array) -> Array:
        return R.T @ value @ R

    def stretched(self, value: Array, G: Array) -> Array:
        return G @ value @ np.linalg.inv(G)

    def pull_back(self, value: Array, G: Array, gradient: Array) -> tuple[Array, Array]:
        inverse = np.linalg.inv(G)
        Phi = G @ value @ inverse
        commutators = (gradient @ Phi.mT - Phi.mT @ gradient).reshape(-1, *G.shape)
        return G.T @ gradient @ inverse.T, commutators.sum(axis=0) @ inverse.T


class PartialAutocorrelations(Square):
    """The free variable of a `StationaryVAR`, in multiples of `unit`.

    Its map to the coefficients takes Cholesky factors, each of which turns by its own rotation.
    """

    def __init__(self, place: slice, shape: tuple[int, ...], unit: Array) -> None:
        super().__init__(place, shape)
        self._unit = unit

    def rotated(self, value: Array, R: Array) -> Array:
        def following(A: Array, rotation: Array) -> Array:
            return orthonormalise(np.linalg.cholesky(np.eye(len(A)) + A @ A.T).T @ rotation)[0]

        free, lefts = (value * self._unit).reshape(-1, *R.shape), [R]
        for A in free[::-1]:
            lefts.insert(0, following(A, lefts[0]))
        right, turned = lefts[0], []
        for A, left in zip(free, lefts[1:], strict=True):
            turned.append(left.T @ A @ right)
            right = following(A.T, right)
        return np.reshape(turned, value.shape) / self._unit


class Covariance(Square):
    """Packed as `LogCholesky` has it: twice the log of a Cholesky factor's diagonal, and below that
    each row over its diagonal entry, times sqrt(k)."""

    def __init__(self, place: slice, k: int) -> None:
        super().__init__(place, (k * (k + 1) // 2,))
        self._k, self._lower = k, np.tril_indices(k)

    def _unpacked(self, value: Array) -> Array:
        matrix = np.zeros((self._k, self._k))
        matrix[self._lower] = value
        return matrix

    def root(self, value: Array) -> Array:
        matrix = self._unpacked(value)
        unit = np.eye(self._k) + np.tril(matrix, -1) / np.sqrt(self._k)
        return np.exp(matrix.diagonal()[:, None] / 2) * unit

    def _packed(self, root: Array) -> Array:
        matrix = np.sqrt(self._k) * root / root.diagonal()[:, None]
        np.fill_diagonal(matrix, 2 * np.log(root.diagonal()))
        return matrix[self._lower]

    def rotated(self, value: Array, R: Array) -> Array:
        return self._packed(orthonormalise(self.root(value).T @ R)[1].T)

    def log_jacobian(self, value: Array) -> float:
        return (self._k + 1) / 2 * np.trace(self._unpacked(value))

    def stretched(self, value: Array, G: Array) -> Array:
        return self._packed(G @ self.root(value))

    def pull_back(self, value: Array, G: Array, gradient: Array) -> tuple[Array, Array]:
        root, slopes = self.root(value), self._unpacked(gradient)
        moved = G @ root
        by_moved = np.sqrt(self._k) * np.tril(slopes, -1) / moved.diagonal()[:, None]
        along_rows = (by_moved * moved).sum(axis=1)
        np.fill_diagonal(by_moved, (2 * slopes.diagonal() - along_rows) / moved.diagonal())
        by_root = G.T @ by_moved
        by_value = by_root * root.diagonal()[:, None] / np.sqrt(self._k)
        np.fill_diagonal(by_value, (by_root * root).sum(axis=1) / 2)
        return by_value[self._lower], by_moved @ root.T


class Rotations(NamedTuple):
    """The parts of a vector that turn together."""

    loadings: Loadings
    squares: Sequence[Square]

    @property
    def covariance(self) -> Covariance | None:
        return next((part for part in self.squares if isinstance(part, Covariance)), None)

    @property
    def coefficients(self) -> Coefficients | None:
        return next((part for part in self.squares if isinstance(part, Coefficients)), None)

    def rotated(self, x: Array, R: Array) -> Array:
        for part in (self.loadings, *self.squares):
            x = part.replaced(x, part.rotated(part.of(x), R))
        return x

    def at_random(self, x: Array, rng: np.random.Generator) -> Array:
        k = self.loadings.shape[1]
        return self.rotated(x, draw_uniform(k, k, rng))

    def log_density(self, density: Density, x: Array) -> float:
        """Relative to a measure that rotations keep."""
        parts = (self.loadings, *self.squares)
        return density(x)[0] - sum(part.log_jacobian(part.of(x)) for part in parts)
