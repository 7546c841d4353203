"""Fewer states for the regime sweep, whose cost is cubic in their number.

Long blocks of own states, such as seasonals, are drawn first and subtracted from the data.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from pymc_matss._types import Array
from pymc_matss.kalman.conditioning import states_given
from pymc_matss.kalman.keywords import OWN, common_part
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.moves.regimes.from_keywords import Keywords

_MOST_STATES = 40
"""Up to so many own states are all integrated out, which mixes best."""

_MOST_LINKED = 4
"""Otherwise, only those in independent sets up to this size."""


def _in_long_sets(matrices: Matrices, has_errors: Array) -> Array:
    """A mask of own states; of none, if a row would be left with no noise."""
    assert matrices.own is not None
    Z, T, R, Q = ((x != 0).any(axis=0) for x in matrices.own)
    shocks = R @ Q @ R.T
    sets = csgraph.connected_components(T | shocks | (matrices.own_start[0] != 0), directed=False)[
        1
    ]
    long = np.bincount(sets)[sets] > _MOST_LINKED
    has_own_shocks = (Z & (Z.sum(axis=0) == 1) & shocks.diagonal() & ~long).any(axis=1)
    return long & (has_errors | has_own_shocks).all()


def _with_only(given: Keywords, states: Array) -> Keywords:
    if not len(states):
        return common_part(given)
    square = (..., states[:, None], states)
    indices = {"Z": (..., states), "T": square, "R": (..., states, slice(None)), "P1": square}
    given = {f"{OWN}R": np.eye(given[f"{OWN}T"].shape[-1]), **given}
    return {**given, **{OWN + k: given[OWN + k][x] for k, x in indices.items() if OWN + k in given}}


def with_fewer_states(
    keywords: Sequence[Keywords],
    current: Keywords,
    kind: str,
    Y: Array,
    rng: np.random.Generator | None,
) -> tuple[Sequence[Keywords], Array]:
    """The keywords under each regime, and the data. `current` has those of the present path."""
    names = [name for name in current if name.startswith(OWN)]
    if not names or current[f"{OWN}T"].shape[-1] <= _MOST_STATES:
        return keywords, Y
    if any(not np.array_equal(x[name], current[name]) for x in keywords for name in names):
        return keywords, Y
    matrices = Matrices(current, kind, Y.shape)
    errors = [x.get("H_diag", np.zeros(matrices.m)).reshape(-1, matrices.m) for x in keywords]
    long = _in_long_sets(matrices, (np.vstack(errors) > 0).all(axis=0))
    if not long.any():
        return keywords, Y
    own = states_given(matrices, Y, rng).own
    assert own is not None
    rest = Y - current[f"{OWN}Z"][..., long] @ own[:, long]
    return [_with_only(given, np.flatnonzero(~long)) for given in keywords], rest
