"""A hidden Markov chain whose dates no state links: its law, and draws from it."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel, loop
from pymc_matss._types import Array


class Chain(NamedTuple):
    """Everything about a path's probability that needs no filter, in logs."""

    transition: Array  # (regimes, regimes)
    dates: Array  # (dates, regimes), with the first regime's law in row 0


def chain_of(P: Array, init: Array, dates: Array) -> Chain:
    """From probabilities, and each date's log weight for each regime."""
    with np.errstate(divide="ignore"):
        chain = Chain(contiguous(np.log(P)), contiguous(dates).copy())
        chain.dates[0] += np.log(init)
    return chain


@loop
def choose(log_weights: Array, uniform: float) -> int:
    """Overwrites the weights."""
    largest, total = -np.inf, 0.0
    for weight in log_weights:
        largest = max(largest, weight)
    for j in range(len(log_weights)):
        total += np.exp(log_weights[j] - largest)
        log_weights[j] = total
    for j in range(len(log_weights)):
        if uniform * total < log_weights[j]:
            return j
    raise ValueError("No regime has a positive probability at some date.")


@kernel
def _filter_hidden_path(chain: Chain) -> Array:
    dates, regimes = chain.dates.shape
    filtered = chain.dates.copy()
    for t in range(1, dates):
        for j in range(regimes):
            total = -np.inf
            for i in range(regimes):
                total = np.logaddexp(total, filtered[t - 1, i] + chain.transition[i, j])
            filtered[t, j] += total
    return filtered


@kernel
def _sample_backward(chain: Chain, uniforms: Array) -> Array:
    dates, regimes = chain.dates.shape
    filtered, weights, path = (
        _filter_hidden_path(chain),
        np.empty(regimes),
        np.empty(dates, np.int64),
    )
    for t in range(dates - 1, -1, -1):
        for j in range(regimes):
            weights[j] = filtered[t, j] + (
                chain.transition[j, path[t + 1]] if t + 1 < dates else 0.0
            )
        path[t] = choose(weights, uniforms[t])
    return path


def quantiles(dates: int, rng: np.random.Generator | None) -> Array:
    """Which quantile of its conditional each regime takes: without `rng`, the median."""
    return np.full(dates, 0.5) if rng is None else rng.uniform(size=dates)


def draw_hidden_path(chain: Chain, rng: np.random.Generator | None) -> Array:
    """A whole path at once, where no state links the dates."""
    return _sample_backward(chain, quantiles(len(chain.dates), rng))
