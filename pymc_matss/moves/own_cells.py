"""Imputing many cells where each series has states of its own.

Given a draw of those states, a cell could hardly move, and nor could they. So only the common
states are drawn. The rest is matrix normal: one unit's column, less its regression on the others,
follows the own states' model alone, and its missing dates are drawn together.
"""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.cells import Cells
from pymc_matss.kalman.conditioning import states_given
from pymc_matss.kalman.idiosyncratic.group import Data
from pymc_matss.kalman.idiosyncratic.paths import propagate
from pymc_matss.kalman.idiosyncratic.sparse import SparseFilter
from pymc_matss.kalman.idiosyncratic.systems import Systems
from pymc_matss.kalman.matrices import Matrices, root


def _draw_columns(matrices: Matrices, rng: np.random.Generator, count: int) -> Array:
    """(dates, m, count): independent draws of Z° B + E, with unit variance on the right."""
    assert matrices.own is not None
    own, P1 = matrices.own, matrices.own_start[0]
    inputs = own.R @ (root(own.Q) @ rng.standard_normal((matrices.dates, own.Q.shape[1], count)))
    inputs[0] = root(P1) @ rng.standard_normal((len(P1), count))
    errors = matrices.with_left_scale(rng.standard_normal((matrices.dates, matrices.m, count)))
    return own.Z @ propagate(own.T, inputs[None])[0] + errors


def impute_by_unit(
    matrices: Matrices, Y: Array, cells: Cells, rng: np.random.Generator | None
) -> Array:
    """As `impute`.

    Under a diffuse start, a series with too few values has directions in which the posterior is
    flat, such as its level. They do not touch any other variable, and start from zero.
    """
    assert matrices.own is not None
    observed, missing = ~np.isnan(Y[..., 0]), np.zeros(Y.shape, bool)
    missing[cells] = True
    signal = matrices.common().signal(states_given(matrices, Y, rng).common)
    E, system = np.nan_to_num(Y - signal), Systems(matrices, {}).outside
    precision, units = matrices.right_precision(0), np.unique(cells[2])
    shape = (*observed.shape, len(units))
    fresh = np.zeros(shape) if rng is None else _draw_columns(matrices, rng, len(units))
    for place, j in enumerate(units):
        gaps, drawn = missing[..., j], fresh[..., place] / np.sqrt(precision[j, j])
        rest = (E @ precision[j] / precision[j, j] - drawn)[..., None]
        unit = SparseFilter(system, observed & ~gaps, strict=False, rows=gaps.any(axis=0))
        u, _, states = unit.smooth(Data(rest))
        expected = matrices.own.Z @ states + matrices.H @ u
        E[gaps, j] += (expected - rest)[gaps, 0]
    return (E + signal)[cells]
