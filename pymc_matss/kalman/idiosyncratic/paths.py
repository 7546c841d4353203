"""Whole paths of the states and disturbances, and drawing them before any conditioning."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded
from pymc_matss._types import Array
from pymc_matss.kalman.draws_as_columns import one_by_one, side_by_side
from pymc_matss.kalman.idiosyncratic.columns import ColumnSplit
from pymc_matss.kalman.idiosyncratic.systems import entries_of
from pymc_matss.kalman.kernels import sparse_rows
from pymc_matss.kalman.matrices import Matrices, root


class Paths(NamedTuple):
    """Each has (draws, dates) in front. The shocks of date 0 mean nothing."""

    states: Array  # (s, r)
    own: Array  # (s°, n)
    errors: Array  # (m, n)
    shocks: Array  # (q, r)
    own_shocks: Array  # (q°, n)


def propagate(T: Array, inputs: Array) -> Array:
    """A_t = T_t A_{t-1} + inputs_t from the first of `inputs` (draws, dates, s, columns)."""
    columns = side_by_side(inputs)
    A = padded(contiguous(columns))
    sparse_rows.propagate(entries_of(T), A)
    return one_by_one(A[..., : columns.shape[2]], len(inputs))


def _first_deviations(
    matrices: Matrices, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """The first common and own states, less their means."""
    s, (own_P1, _) = matrices.s, matrices.own_start
    noise = rng.standard_normal((count, 1, len(own_P1), matrices.n))
    own = root(own_P1) @ matrices.with_right_scale(noise)[:, 0]
    stacked = matrices.given.get("stacked_P1", matrices.P1[:, :s])
    inside = root(stacked) @ rng.standard_normal((count, len(stacked), matrices.r))
    if len(stacked) > s:
        split = ColumnSplit(matrices)
        own = split.joined(inside[:, s:], split.outside(own))
    return inside[:, :s] @ matrices.unwhiten, own


def draw_paths(matrices: Matrices, rng: np.random.Generator, count: int) -> Paths:
    """From the model. A diffuse row of the start is drawn around its A1, with a finite variance."""
    assert matrices.own is not None
    stacks, own, front = matrices.stacks, matrices.own, (count, matrices.dates)
    noise = rng.standard_normal((*front, matrices.q, matrices.r))
    shocks = matrices.shock_root @ noise @ matrices.unwhiten
    noise = rng.standard_normal((*front, own.Q.shape[1], matrices.n))
    own_shocks = root(own.Q) @ matrices.with_right_scale(noise)
    A, B = stacks.C + stacks.R @ shocks, own.R @ own_shocks
    A[:, 0], B[:, 0] = _first_deviations(matrices, rng, count)
    A[:, 0] += matrices.A1[:, : matrices.r] @ matrices.unwhiten
    B[:, 0] += matrices.given.get("idiosyncratic_A1", 0.0)
    errors = matrices.draw_errors(rng, count)
    return Paths(propagate(stacks.T, A), propagate(own.T, B), errors, shocks, own_shocks)
