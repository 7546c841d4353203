"""One pass over the data for both filters of a model with own states, and its gradient's sums."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.padded import assign, blank, clear, prefetch_date, scratch
from pymc_matss._compiled.products import add_product, multiply
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.columns import is_missing, residual


class Split(NamedTuple):
    """The inside of rows E is E J. The outside is E rest, or factor (E - inside rest)."""

    J: Array  # padded
    rest: Array  # padded
    factor: float


class SplitRows(NamedTuple):
    """Padded stacks, with zeros in the missing rows."""

    observed: Array  # (dates, m), boolean
    inside: Array
    outside: Array


@loop
def _split_rows(Y: Array, D: Array, split: Split, out: SplitRows, E: Array) -> None:
    J, rest, factor = split
    for t in range(len(Y)):
        prefetch_date(out.outside, t)
        for i in range(len(E)):
            squares = residual(E[i], Y[t, i], D, t, i)
            out.observed[t, i] = not (np.isnan(squares) and is_missing(Y[t, i]))
            if not out.observed[t, i]:
                clear(E[i])
        prefetch_date(Y, t + 1)
        multiply(out.inside[t], E, J)
        prefetch_date(out.inside, t + 1)
        if factor:
            assign(out.outside[t], factor, E)
            add_product(out.outside[t], -factor, out.inside[t], rest)
        else:
            multiply(out.outside[t], E, rest)


@kernel
def split_rows(Y: Array, D: Array, split: Split) -> SplitRows:
    """Those of Y - D."""
    dates, m, n = Y.shape
    observed, inside = np.empty((dates, m), np.bool_), blank(dates, m, split.J.shape[1])
    out = SplitRows(observed, inside, blank(dates, m, split.rest.shape[1]))
    _split_rows(Y, D, split, out, scratch(m, n))
    return out


@loop
def _add_cross(out: Array, first: Array, second: Array) -> None:
    for start in range(0, len(first), 48):  # so many rows stay in the nearest cache
        add_product(out, 1.0, first[start : start + 48].T, second[start : start + 48])


@kernel
def cross(first: Array, count: int, second: Array) -> Array:
    """first' second over all rows of two padded stacks, for `count` columns of the first."""
    out, rows = scratch(count, second.shape[2]), first.shape[0] * first.shape[1]
    _add_cross(out, first.reshape((rows, first.shape[2])), second.reshape((rows, second.shape[2])))
    return out
