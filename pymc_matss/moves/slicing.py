"""Slice sampling along a line (Neal, 2003), which needs no knowledge of the density's width."""

from collections.abc import Callable

import numpy as np

_MOST_WIDENINGS = 10
_MOST_SHRINKINGS = 100


def slice_step(logp: Callable[[float], float], width: float, rng: np.random.Generator) -> float:
    """A move from zero that keeps the density."""
    level, left = logp(0.0) - rng.exponential(), -width * rng.uniform()
    right, to_the_left = left + width, int(rng.integers(_MOST_WIDENINGS))
    for _ in range(to_the_left):
        if logp(left) <= level:
            break
        left -= width
    for _ in range(_MOST_WIDENINGS - 1 - to_the_left):
        if logp(right) <= level:
            break
        right += width
    for _ in range(_MOST_SHRINKINGS):
        x = rng.uniform(left, right)
        if logp(x) > level:
            return x
        left, right = (x, right) if x < 0 else (left, x)
    return 0.0
