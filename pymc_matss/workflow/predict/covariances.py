"""The covariance of a tail's cells, which is a sum of a few Kronecker products."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.cells import fill_cells
from pymc_matss.kalman.conditioning import with_missing_rows
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_loadings, outside_model
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.simulation import feed_back_lags, propagate
from pymc_matss.workflow.predict.last_dates import LAGS, Tail

MEANS = ("A1", "C", "D", "idiosyncratic_A1")


def _left_root(matrices: Matrices) -> Array:
    """(dates, m, sources): the signal's slope in the start and in each date's shocks."""
    dates, s, q, stacks = matrices.dates, matrices.s, matrices.q, matrices.stacks
    inputs = np.zeros((dates, s, s + dates * q))
    inputs[0, :, :s] = root(matrices.P1[:, :s])
    shocks = np.broadcast_to(stacks.R @ matrices.shock_root, (dates, s, q))
    for t in range(1, dates):
        inputs[t, :, s + t * q : s + (t + 1) * q] = shocks[t]
    return stacks.Z @ propagate(matrices, inputs)


def covariance_roots(
    matrices: Matrices, first: int
) -> tuple[list[tuple[Array, Array]], Array, Array]:
    """From date `first` on: the left and right roots of the signal's parts, H and U_Y."""
    U_Y = np.linalg.inv([matrices.right_precision(t) for t in range(len(matrices.J))])
    parts = [(matrices, matrices.stacks.W @ matrices.unwhiten.T)]
    if matrices.own is not None:
        no_data = np.zeros((matrices.dates, matrices.m, matrices.n))
        parts = [(inside_model(matrices, no_data)[0], parts[0][1])]
        if matrices.n > matrices.r:
            parts.append((outside_model(matrices, no_data)[0], outside_loadings(matrices).T[None]))

    def later(x: Array) -> Array:
        return np.broadcast_to(x, (matrices.dates, *x.shape[1:]))[first:]

    roots = [(later(_left_root(part)), later(right)) for part, right in parts]
    return roots, later(matrices.H), later(U_Y)


def covariance_times(
    weights: Array, roots: Sequence[tuple[Array, Array]], H: Array, U_Y: Array
) -> Array:
    """(dates, m, n): the cells' covariance times `weights`, given the roots of the states' part."""
    out = H @ weights @ U_Y
    for left, right in roots:
        out += left @ np.tensordot(left, weights @ right, axes=([0, 1], [0, 1])) @ right.mT
    return out


class Covariance:
    """That of the cells from date `first` on, given those that the tail has.

    `given` holds the model's own lags, if it has any.
    """

    def __init__(self, tail: Tail, given: Mapping[str, Array], first: int) -> None:
        centred = {name: x for name, x in tail.given.items() if name not in MEANS}
        self._matrices = tail._replace(given=centred).matrices()
        if self._matrices.is_diffuse:
            raise ValueError(
                "totals needs earlier dates that determine the diffuse start; got too few. Pass a "
                "later since=, or give the model a finite P1."
            )
        self._roots, self._missing = covariance_roots(self._matrices, 0), np.isnan(tail.Y)
        self._lags = {name: given[name] for name in LAGS[:2] if name in given}
        self._first = first - tail.offset

    def times(self, weights: Array) -> Array:
        """Each cell's covariance with one weighted sum of cells; both are (dates, m, n)."""
        (roots, H, U_Y), multipliers = self._roots, np.zeros(self._missing.shape)
        dates = slice(self._first, self._first + len(weights))
        multipliers[dates] = weights
        multipliers = feed_back_lags(multipliers[::-1], {k: x.mT for k, x in self._lags.items()})[
            ::-1
        ]
        multipliers = multipliers * self._missing
        out = covariance_times(multipliers, roots, H, U_Y)
        if not self._missing.all():  # less the regression on the observed cells
            filled, _ = fill_cells(self._matrices, np.where(self._missing, np.nan, out))
            out -= with_missing_rows(self._matrices, filled, None)
        return feed_back_lags(out, self._lags)[dates]
