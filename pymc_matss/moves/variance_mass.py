"""A mass matrix for all of a `Layout`'s paths and mixtures, with the states integrated out.

It is the precision of a normal approximation: the priors' own, plus the data's *information* on
each group's log variance at each date. Given the paths, the mixtures are then independent.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.moves.variances import Layout, Logs, Priors
from pymc_matss.moves.volatility import prior_precision


def squared_scores(layout: Layout, logs: Logs, priors: Priors, gradient: Logs) -> dict[str, Array]:
    """By variable, estimates of the information, from the log posterior's gradient.

    A path has only that of the normal disturbances which it multiplies.
    """
    scores, pulls = {}, np.zeros((len(next(iter(logs.values()))), layout.groups))
    of_mixtures = pulls.copy()
    for name, groups in layout.mixtures.items():
        shape, rate = priors[name]
        pulls[:, groups] = rate * np.exp(-logs[name]) - shape
        scores[name] = of_mixtures[:, groups] = gradient[name] - pulls[:, groups]
    for name, reach in layout.paths.items():
        rho, sigma, variance = priors[name]
        direct, path = layout.direct[name], (logs[name] - np.log(variance)).T
        scores[name] = gradient[name] + prior_precision(rho, sigma, len(pulls)).times(path).T
        scores[name] += pulls @ (reach - direct).T - of_mixtures @ direct.T
    return {name: x**2 for name, x in scores.items()}


class VarianceRoot:
    """A root of the inverse mass. It takes (dates, columns) by name to the same."""

    def __init__(self, layout: Layout, priors: Priors, information: Mapping[str, Array]) -> None:
        self._layout, dates = layout, len(next(iter(information.values())))
        shapes, known = np.ones((dates, layout.groups)), np.zeros((dates, layout.groups))
        for name, groups in layout.mixtures.items():
            shapes[:, groups], known[:, groups] = priors[name][0], information[name]
        self._widths = (shapes + known) ** -0.5
        self._pinned = known / (shapes + known)
        """How far the data hold a variance in place while its paths move."""
        self._factors = {}
        for name, reach in layout.paths.items():
            diagonal, before = prior_precision(priors[name][0], priors[name][1], dates)
            diagonal += (information[name] + shapes * self._pinned @ reach.T).T
            self._factors[name] = linalg.cholesky_banded([before.ravel(), diagonal.ravel()])

    def _solve(self, name: str, x: Array, transpose: str) -> Array:
        solved = linalg.lapack.dtbtrs(self._factors[name], x.T.ravel(), trans=transpose)[0]
        return solved.reshape(x.shape[::-1]).T

    def times(self, z: Logs) -> dict[str, Array]:
        layout, following = self._layout, np.zeros(self._widths.shape)
        out = {name: self._solve(name, z[name], "N") for name in layout.paths}
        for name, reach in layout.paths.items():
            following += out[name] @ reach * (1 - self._pinned) - out[name] @ layout.direct[name]
        for name, groups in layout.mixtures.items():
            out[name] = z[name] * self._widths[:, groups] + following[:, groups]
        return out

    def transposed_times(self, gradient: Logs) -> dict[str, Array]:
        layout, of_groups, out = self._layout, np.zeros(self._widths.shape), {}
        for name, groups in layout.mixtures.items():
            of_groups[:, groups], out[name] = (
                gradient[name],
                gradient[name] * self._widths[:, groups],
            )
        for name, reach in layout.paths.items():
            more = of_groups * (1 - self._pinned) @ reach.T - of_groups @ layout.direct[name].T
            out[name] = self._solve(name, gradient[name] + more, "T")
        return out
