"""The sums of squares through which alone the disturbances speak of their left covariances.

For disturbances e whose right covariance is V, these are e V^-1 e'. Given them, a variance has a
conditional distribution that needs no filter.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation_smoother import simulation_smoother
from pymc_matss.kalman.whitened import Whitened

_DRAWS_FOR_MEAN = 2


class Squares(NamedTuple):
    """`counts` says how many independent columns were summed: zero where nothing is observed."""

    gram: Array  # H_diag: (dates, m); a Q: (dates, q, q); a P1: (s, s)
    counts: Array  # H_diag: (dates, m); a Q: (dates,); a P1: a number


def _gram(*parts: Array) -> Array:
    """Over the columns of all parts, and averaged over the draws, which come first."""
    return np.sum([(x @ x.mT).mean(axis=0) for x in parts], axis=0)


def _of_shocks(columns: int, *parts: Array) -> Squares:
    gram = _gram(*parts)
    gram[0] = 0.0
    return Squares(gram, columns * (np.arange(len(gram)) > 0))


def _of_common_states(matrices: Matrices, states: Array, shocks: Array) -> dict[str, Squares]:
    first = states[:, 0] @ matrices.K - matrices.A1[:, : matrices.r]
    return {
        "Q": _of_shocks(matrices.r, shocks @ matrices.K),
        "P1": Squares(_gram(first), np.array(matrices.r)),
    }


def disturbance_squares(
    matrices: Matrices, Y: Array, rng: np.random.Generator | None
) -> dict[str, Squares]:
    """By keyword, for one joint draw given the data; a full H has none.

    Those of a P1 are the first state's, less its mean. Without `rng` they estimate their mean,
    from draws that are the same at every call, so that a climb is repeatable.
    """
    count, rng = (_DRAWS_FOR_MEAN, np.random.default_rng(0)) if rng is None else (1, rng)
    if matrices.own is None:
        data = Whitened(matrices, Y)
        states, shocks = simulation_smoother(data, rng, count)
        out, observed = _of_common_states(matrices, states, shocks), data.observed
        inside = data.X[..., : matrices.r] - matrices.stacks.Z @ states @ matrices.K
        squares = (inside**2).sum(axis=3).mean(axis=0)
        squares += data.data.squares * (matrices.n > matrices.r)
    else:
        both = TwoFilters(matrices, Y)
        paths, observed = both.draw_paths(rng, count), both.observed
        out = _of_common_states(matrices, paths.states, paths.shocks)
        first = paths.own[:, 0] - matrices.given.get("idiosyncratic_A1", 0.0)
        errors, shocks_parts, first_parts = (
            (both.split.inside(x), both.split.outside(x))
            for x in (paths.errors, paths.own_shocks, first)
        )
        out["idiosyncratic_Q"] = _of_shocks(matrices.n, *shocks_parts)
        out["idiosyncratic_P1"] = Squares(_gram(*first_parts), np.array(matrices.n))
        squares = np.sum([(x**2).sum(axis=3).mean(axis=0) for x in errors], axis=0)
    if not matrices.form.full_H:
        out["H_diag"] = Squares(squares * observed, matrices.n * observed)
    return out
