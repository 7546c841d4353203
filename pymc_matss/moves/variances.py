"""Dated variances given the disturbances: Student-t mixtures, and the volatility paths under them.

Values are logarithms (dates, columns), by name. A path's prior is (rho, sigma, variance), and a
mixture's is its inverse gamma (shape, rate).
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.moves.shock_squares import (
    VARIANCE_KEYWORDS,
    effective_squares,
    standardised_squares,
)
from pymc_matss.moves.volatility import Terms, common_shift, prior_precision, update_path

Logs = Mapping[str, Array]
Priors = Mapping[str, Sequence[Array]]


def draw_variances(
    shape: Array, rate: Array, squares: Array, counts: Array, rng: np.random.Generator | None
) -> Array:
    """From an inverse gamma prior and `counts` errors whose squares add up to `squares`.

    Without `rng`, the variances whose logarithms are likeliest.
    """
    if rng is None:
        return (rate + squares / 2) / (shape + counts / 2)
    return (rate + squares / 2) / rng.standard_gamma(shape + counts / 2, squares.shape)


class Use(NamedTuple):
    """What a dated variable multiplies, date by date.

    Each array has, for each thing that may be multiplied, the variable's column that does, or -1.
    """

    name: str
    is_path: bool
    width: int  # its number of columns
    keywords: Mapping[str, Array]  # for each disturbance of a keyword
    mixtures: Mapping[str, Array]  # for each column of a mixture whose variance it multiplies
    starts: Mapping[str, Array]  # by Q, the rows of the first state that its date 1 enters


class SufficientStatistics(NamedTuple):
    """(dates, groups): half the squares, were every variable equal to 1, and half the counts."""

    half_squares: Array
    half_counts: Array


class Layout:
    """Variables that can move on one draw of the disturbances, with the mixtures integrated out.

    Disturbances are grouped: first by each mixture's columns, and then the others by the columns
    of the paths that multiply them. So correlated ones stay together, as their squares must.
    `is_valid` is false if mixtures overlap, or if a path does not act on a group as on one.
    """

    def __init__(self, uses: Sequence[Use]) -> None:
        self.uses = list(uses)
        sizes = {k: len(x) for use in uses for k, x in use.keywords.items()}
        self.keywords = [k for k in VARIANCE_KEYWORDS if k in sizes]
        self.starts: dict[str, Array] = {}
        for keyword, rows in (item for use in uses for item in use.starts.items()):
            self.starts[keyword] = np.union1d(rows, self.starts.get(keyword, rows))
        columns = {
            x.name: np.concatenate(
                [x.keywords.get(k, -np.ones(sizes[k], int)) for k in self.keywords]
            )
            for x in uses
        }
        self.mixtures: dict[str, slice] = {}
        members = np.zeros((0, sum(sizes.values())), bool)
        for use in (x for x in uses if not x.is_path):
            self.mixtures[use.name] = slice(len(members), len(members) + use.width)
            members = np.vstack([members, columns[use.name] == np.arange(use.width)[:, None]])
        self.normal = slice(len(members), None)
        kind = np.unique(list(columns.values()), axis=1, return_inverse=True)[1].ravel()
        members = np.vstack([members, kind == np.unique(kind[~members.any(axis=0)])[:, None]])
        self._members, self.groups = members.T.astype(float), len(members)
        self.is_valid = bool((members.sum(axis=0) == 1).all())

        self.direct: dict[str, Array] = {}
        """For each path, (columns, groups): 1 where it multiplies the disturbances' variances."""
        self.paths: dict[str, Array] = {}
        """The same, with the groups that it reaches through their mixture's variance."""
        for use in (x for x in uses if x.is_path):
            each = np.arange(use.width)[:, None]
            reached = (columns[use.name] == each) @ self._members
            direct = self.direct[use.name] = np.minimum(reached, 1.0)
            self.paths[use.name] = total = direct.copy()
            for mixture, under in use.mixtures.items():
                total[:, self.mixtures[mixture]] += under == each
            self.is_valid &= bool((reached == direct * members.sum(axis=1)).all())
            self.is_valid &= bool((total.sum(axis=0) <= 1).all())

    def _log_factors(self, logs: Logs) -> Array:
        """(dates, groups): by how much the variables multiply each group's variances."""
        total = np.zeros((len(logs[self.uses[0].name]), self.groups))
        for name, direct in self.direct.items():
            total += logs[name] @ direct
        for name, groups in self.mixtures.items():
            total[:, groups] += logs[name]
        return total

    def factors(self, logs: Logs) -> Array:
        """(dates, disturbances): by how much they multiply each variance of the `keywords`."""
        return np.exp(self._log_factors(logs) @ self._members.T)

    def evidence(
        self,
        matrices: Matrices,
        Y: Array,
        logs: Logs,
        rng: np.random.Generator | None,
        with_starts: bool = True,
    ) -> SufficientStatistics:
        """From a draw of the disturbances; without `rng`, for a climb."""
        starts = self.starts if with_starts else {}
        if rng is None and self.keywords != ["H_diag"]:  # errors are measured well enough
            return self.grouped(*effective_squares(matrices, Y, self.keywords, starts), logs)
        return self.grouped(*standardised_squares(matrices, Y, self.keywords, starts, rng), logs)

    def grouped(self, squares: Array, counts: Array, logs: Logs) -> SufficientStatistics:
        """From `standardised_squares` under the variables' present values."""
        half_squares = (squares @ self._members).clip(0) * np.exp(self._log_factors(logs)) / 2
        return SufficientStatistics(half_squares, (counts @ self._members).clip(0) / 2)

    def _mixture_priors(
        self, evidence: SufficientStatistics, priors: Priors
    ) -> tuple[Array, Array]:
        shapes, rates = np.zeros(evidence.half_squares.shape), np.ones(evidence.half_squares.shape)
        for name, groups in self.mixtures.items():
            shapes[:, groups], rates[:, groups] = priors[name]
        return shapes, rates

    def _relative(self, evidence: SufficientStatistics, logs: Logs) -> Array:
        """The half squares, divided by the paths that multiply their variances directly."""
        return evidence.half_squares / np.exp(sum(logs[k] @ x for k, x in self.direct.items()))

    def update_paths(
        self,
        evidence: SufficientStatistics,
        logs: Logs,
        priors: Priors,
        rng: np.random.Generator | None,
        first: int = 0,
    ) -> dict[str, Array]:
        """The paths after a move from date `first` on. The mixtures must be drawn again."""
        shapes, rates = self._mixture_priors(evidence, priors)
        half_squares, dates = self._relative(evidence, logs) / rates, len(shapes)
        means = {name: np.log(priors[name][2]).reshape(-1, 1) for name in self.paths}
        bands = {
            name: prior_precision(priors[name][0], priors[name][1], dates) for name in self.paths
        }
        paths = {name: logs[name].T - means[name] for name in self.paths}
        for name, reach in self.paths.items():
            half_squares = half_squares * np.exp(paths[name].T @ reach)
            for j, groups in enumerate(reach > 0):
                terms = Terms(*(x.T[groups] for x in (half_squares, evidence.half_counts, shapes)))
                prior = np.array([band[j] for band in bands[name]])
                paths[name][j] = update_path(paths[name][j], prior, terms, first, rng)
            half_squares = half_squares / np.exp(paths[name].T @ reach)
        for a, b in self._common_and_specific():
            shift = common_shift(paths[a], paths[b], (bands[a], bands[b]), first, rng)
            paths[a], paths[b] = paths[a] + shift, paths[b] - shift
        return {name: (path + means[name]).T for name, path in paths.items()}

    def _common_and_specific(self) -> Iterator[tuple[str, str]]:
        for (a, common), (b, specific) in permutations(self.paths.items(), 2):
            if len(common) == 1 and (common[0] == specific.sum(axis=0)).all():
                yield a, b

    def draw_mixtures(
        self,
        evidence: SufficientStatistics,
        logs: Logs,
        priors: Priors,
        rng: np.random.Generator | None,
    ) -> dict[str, Array]:
        squares, counts = 2 * self._relative(evidence, logs), 2 * evidence.half_counts
        drawn = {}
        for name, groups in self.mixtures.items():
            shape, rate = priors[name]
            new = draw_variances(shape, rate, squares[:, groups], counts[:, groups], rng)
            drawn[name] = np.log(new)
        return drawn

    def information(self, evidence: SufficientStatistics, priors: Priors) -> dict[str, Array]:
        """(columns, dates): the Fisher information about each path's logarithm."""
        shapes, counts = self._mixture_priors(evidence, priors)[0], evidence.half_counts
        each = counts * np.where(shapes > 0, shapes / (shapes + counts + 1), 1.0)
        return {name: reach @ each.T for name, reach in self.paths.items()}


def layouts_of(uses: Sequence[Use]) -> list[Layout]:
    """As few as hold the variables, each path with the mixtures whose variance it multiplies.

    A path that cannot be in one layout with those is left out.
    """
    families = [[use] for use in uses if not use.is_path]
    for path in (use for use in uses if use.is_path):
        above = [x for x in families if any(use.name in path.mixtures for use in x)]
        joined = [*(use for family in above for use in family), path]
        if Layout(joined).is_valid:
            families = [*(x for x in families if not any(x is y for y in above)), joined]
    layouts: list[Layout] = []
    for family in families:
        for index, layout in enumerate(layouts):
            if (larger := Layout([*layout.uses, *family])).is_valid:
                layouts[index] = larger
                break
        else:
            layouts.append(Layout(family))
    return layouts
