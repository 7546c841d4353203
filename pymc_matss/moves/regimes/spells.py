"""Beginning or ending a whole spell of another regime.

Where regimes persist, a spell of one date costs two unlikely transitions and gains little. So a
sweep of single dates moves the ends of spells, but seldom adds or removes one. This Gibbs step
chooses between no spell at a date, and the spells of two dates or more that begin there and end
in the regime that they left. It finds those from the path without the spell, so that all of them
lead to the same choice.
"""

import numpy as np

from pymc_matss._compiled.jit import loop
from pymc_matss._types import Array
from pymc_matss.moves.regimes.hidden_chain import Chain, choose
from pymc_matss.moves.regimes.running import BEFORE, SPARE, Running, advance, copy_moments, relabel

LONGEST = 12

LEAST_GAIN = -2.0
"""A spell is not made longer once it has lowered the log-likelihood by so much."""


@loop
def _weigh(
    filters: tuple[Running, ...], chain: Chain, path: Array, t: int, weights: Array, sums: Array
) -> None:
    """Each spell's log odds against `path`, which has none at t."""
    usual, P, regimes = path[t - 1], chain.transition, len(sums)
    for j in range(regimes):
        sums[j] = 0.0 if P[usual, j] + P[j, usual] > -np.inf else -np.inf
        copy_moments(filters, j, BEFORE)
    for length in range(1, min(len(weights) // regimes, len(path) - t + 1)):
        last, is_growing = t + length - 1, False
        returns = last + 1 < len(path)
        if returns and path[last + 1] != usual:
            return
        copy_moments(filters, SPARE, usual)
        own, later = advance(filters, last, usual, SPARE)
        sums[usual] += own + chain.dates[last, usual]
        without = sums[usual] + later
        if without == -np.inf:
            return
        for j in range(regimes):
            if j != usual and sums[j] > -np.inf:
                copy_moments(filters, SPARE, j)
                own, later = advance(filters, last, j, SPARE)
                sums[j] += own + chain.dates[last, j]
                gain = sums[j] + later - without
                if length > 1:
                    prior = P[usual, j] + (length - 1) * P[j, j] - length * P[usual, usual]
                    prior += returns * (P[j, usual] - P[usual, usual])
                    weights[length * regimes + j] = gain + prior
                if gain > LEAST_GAIN:
                    is_growing = True
                else:
                    sums[j] = -np.inf
        if not is_growing:
            return


@loop
def redraw_spell(
    filters: tuple[Running, ...],
    chain: Chain,
    path: Array,
    t: int,
    uniform: float,
    weights: Array,
    sums: Array,
) -> None:
    """The last two are scratch: for each length from zero and each regime, and for each regime."""
    usual, regime, length, regimes = path[t - 1], path[t], 0, len(sums)
    while regime != usual and t + length < len(path) and path[t + length] == regime:
        length += 1
        if length * regimes == len(weights):
            return
    if length == 1 or (t + length < len(path) and path[t + length] != usual):
        return
    weights[:] = -np.inf
    weights[usual] = 0.0
    if relabel(filters, path, t, t + length, usual):
        _weigh(filters, chain, path, t, weights, sums)
    if weights[length * regimes + regime] > -np.inf:
        length, regime = divmod(choose(weights, uniform), regimes)
    relabel(filters, path, t, t + length, regime)
