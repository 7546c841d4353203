"""Regimes given the data, with the states integrated out (Gerlach, Carter and Kohn, 2000).

A backward information filter runs once on the old path. Going forward, each date's regime is then
drawn from its full conditional, at a cost that does not grow with the number of dates. So are the
`spells` that begin there.
"""

from collections.abc import Sequence

import numpy as np

from pymc_matss._compiled.jit import loop
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import RowModel, filter_means, filter_scales, log_product
from pymc_matss.kalman.kernels.information import filter_backward
from pymc_matss.moves.regimes import spells
from pymc_matss.moves.regimes.hidden_chain import Chain, choose, quantiles
from pymc_matss.moves.regimes.running import (
    BEFORE,
    Filter,
    Running,
    Start,
    Tables,
    advance,
    copy_moments,
    running,
)
from pymc_matss.moves.regimes.spells import LEAST_GAIN, redraw_spell


def tabulate(alternatives: Sequence[Array]) -> Array:
    same = all(np.array_equal(alternatives[0], other) for other in alternatives[1:])
    return alternatives[0][None] if same else np.stack(alternatives)


def along(table: Array, path: Array) -> Array:
    """A table's entries along a path."""
    if len(table) == 1:
        return table[0]
    return table[path, np.arange(len(path)) if table.shape[1] > 1 else 0]


def model_along(
    tables: Tables, observed: Array, P1: Array, path: Array
) -> tuple[RowModel, Array, Array]:
    """The row model, the data and C."""
    Z, h, T, RQR, C, X = (along(table, path) for table in tables)
    return RowModel(Z, h, observed, T, RQR, P1), X, C


@loop
def _sweep(
    filters: tuple[Running, ...],
    chain: Chain,
    first: int,
    uniforms: Array,
    path: Array,
    by_regime: Array,
    by_spell: Array,
) -> None:
    weights, fits = by_regime[0], by_regime[1]
    for t in range(len(path)):
        for j in range(len(weights)):
            weights[j] = fits[j] = chain.dates[t, j] if t >= first or j == path[t] else -np.inf
            if t > 0:
                weights[j] += chain.transition[path[t - 1], j]
            if t + 1 < len(path):
                weights[j] += chain.transition[j, path[t + 1]]
            if weights[j] > -np.inf:
                own, later = advance(filters, t, j, BEFORE)
                weights[j] += own + later
                fits[j] += own + later
            else:
                fits[j] = -np.inf
        path[t] = choose(weights, uniforms[0, t])
        if t >= max(first, 1) and _may_begin_spell(path, t, fits):
            redraw_spell(filters, chain, path, t, uniforms[1, t], by_spell, weights)
            advance(filters, t, path[t], BEFORE)
        copy_moments(filters, BEFORE, path[t])


@loop
def _may_begin_spell(path: Array, t: int, fits: Array) -> bool:
    """If not, `redraw_spell` would have no choice. `fits` are the regimes' log-likelihoods."""
    for j in range(len(fits)):
        if j != path[t] and fits[j] - fits[path[t]] > LEAST_GAIN:
            return True
    return path[t] != path[t - 1]


def sweep(
    filters: Sequence[tuple[Filter, Start]],
    chain: Chain,
    path: Array,
    rng: np.random.Generator | None,
    first: int = 0,
) -> Array:
    """Redraw the regimes from date `first` on, none of which the starts depend on.

    Without `rng`, each choice is the median of its conditional.
    """
    path, regimes, begun = path.astype(np.int64), len(chain.transition), []
    for columns, start in filters:
        later = filter_backward(*model_along(columns.tables, columns.observed, start[1], path))
        begun.append(running(columns, start, later, regimes))
    uniforms = quantiles(2 * len(path), rng).reshape(2, -1)
    room = np.empty((2, regimes)), np.empty((spells.LONGEST + 1) * regimes)
    _sweep(tuple(begun), chain, first, uniforms, path, *room)
    return path


def log_likelihood(columns: Filter, start: Start | None, path: Array) -> float:
    """Up to a constant, from a whole pass. None stands for a start that does not exist."""
    if start is None:
        return -np.inf
    model, X, C = model_along(columns.tables, columns.observed, start[1], path)
    valid, gains = filter_scales(model)
    if not valid:
        return -np.inf
    _, squares = filter_means(model, gains, X.copy(), C, start[0])
    return -0.5 * (squares + columns.columns * log_product(gains.F, columns.observed))
