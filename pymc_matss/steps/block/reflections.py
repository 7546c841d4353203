"""Finding the modes in which one variable's loadings have the opposite sign.

Where a variable follows a factor that little else measures, it may fit as well either way, once the
dynamics have adapted. Such modes share W's span, and may differ too little for `merged` to tell
them apart. So each is climbed to on purpose, and compared in posterior standard deviations.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.invariants import response_shape, typical_keywords
from pymc_matss.moves.curvature import times
from pymc_matss.moves.search import REFLECTION_GAP, REFLECTION_ITERATIONS
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.gradient_move import GradientMove
from pymc_matss.steps.keywords import Keywords

_DISTINCT = 4.0
"""In standard deviations."""

_PROBES = 24
_SMALL_STEP = 1e-4
_ROUNDING = 1e-9


class Reflections:
    """Those of one panel's loadings at a mode, where `root` is that of `move`'s covariance."""

    def __init__(
        self,
        move: GradientMove,
        read: Keywords,
        point: Point,
        root: Array,
        rng: np.random.Generator,
    ) -> None:
        self._move, self._read, self._point, self._root = move, read, point, root
        self._x = move.conditional.vector(point)
        steps = (times(root, z) for z in rng.standard_normal((_PROBES, len(root))))
        near = [self._responses(self._at(self._x + _SMALL_STEP * step)) for step in steps]
        self._spread = np.std(near, axis=0) / _SMALL_STEP + _ROUNDING
        """The responses' standard deviations, by the delta method."""

    def _at(self, x: Array) -> Point:
        return self._move.conditional.point(self._point, x)

    def _loadings(self, x: Array) -> Array:
        return typical_keywords({"Z": self._read(self._at(x))["Z"]})["Z"]

    def _signs(self) -> Iterator[Array]:
        """For each row of Z that allows it, the signs on the vector that reverse that row alone."""
        Z, rows = self._loadings(self._x), np.full(len(self._x), -1)
        indices = np.arange(len(self._x))
        for name, (place, shape) in self._move.conditional.moving.items():
            if name not in self._read.inputs("Z"):
                continue
            if shape[:1] == Z.shape[:1]:
                rows[place] = np.indices(shape)[0].ravel()
                continue
            for index in indices[place]:
                changed = self._loadings(np.where(indices == index, -self._x, self._x))
                rows[index] = np.abs(changed - Z).sum(axis=1).argmax()
        rows[self._move.conditional.is_logarithm] = -1
        for row in np.unique(rows[rows >= 0]):
            signs, wanted = np.where(rows == row, -1.0, 1.0), Z.copy()
            wanted[row] *= -1
            if np.abs(self._loadings(signs * self._x) - wanted).max() < 0.5 * np.abs(Z[row]).max():
                yield signs

    def _responses(self, point: Point) -> Array:
        return response_shape(typical_keywords(self._read(point)))

    def is_new(self, point: Point, known: Iterable[Point]) -> bool:
        shape = self._responses(point)
        gaps = (np.abs(shape - self._responses(other)) for other in known)
        return all((gap > _DISTINCT * self._spread).any() for gap in gaps)

    def candidates(self) -> Iterator[tuple[Point, Array]]:
        """Where the climbs end that get to about this mode's height, and the root there."""
        density = self._move.conditional.density(self._point)
        least = density(self._x)[0] - REFLECTION_GAP
        likeliest = sorted(self._signs(), key=lambda signs: -density(signs * self._x)[0])
        for signs in likeliest[: self._move.effort.reflections]:
            root = (signs * self._root.T).T
            with np.errstate(all="ignore"):
                x = self._move.climbed(density, signs * self._x, root, REFLECTION_ITERATIONS)
            if density(x)[0] > least:
                yield self._at(x), root
