"""Joint draws of the states given the data: the simulation smoother (Proposition 4)."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.draws_as_columns import one_by_one, side_by_side
from pymc_matss.kalman.simulation import draw_deviations
from pymc_matss.kalman.whitened import Whitened


def simulation_smoother(
    data: Whitened, rng: np.random.Generator, count: int, shifts: Array | None = None
) -> tuple[Array, Array]:
    """States (count, dates, s, r) and shocks (count, dates, q, r), the shock of date 0 being NaN.

    Draw i conditions on the data plus `shifts[i]`.
    """
    matrices, model = data.matrices, data.model
    s, r = matrices.s, matrices.r
    A, shocks = draw_deviations(matrices, rng, count * r)
    noise = rng.standard_normal((*model.observed.shape, count * r))
    X = np.tile(data.X[..., :r], count) - model.Z[..., :s] @ A - np.sqrt(model.h)[..., None] * noise
    if shifts is not None:
        X += side_by_side(data.mix(shifts @ matrices.J))
    C = np.tile(matrices.C[..., :r], count)
    # The estimate of a diffuse start from these differences has the law of its posterior.
    A1 = data.best_start(X, C, np.tile(data.A1, count))
    _, correction, G = data.run(X, C, A1, smooth=True, keep_G=True)
    shocks += matrices.stacks.Q @ matrices.stacks.R.mT @ G
    shocks[0] = np.nan
    unwhiten = matrices.unwhiten
    return one_by_one(A + correction, count) @ unwhiten, one_by_one(shocks, count) @ unwhiten


def draw_states(data: Whitened, rng: np.random.Generator) -> Array:
    """One draw, (dates, s, r)."""
    return simulation_smoother(data, rng, 1)[0][0]
