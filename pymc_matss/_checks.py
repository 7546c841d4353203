"""Checks of plain arguments, worded alike everywhere."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from pymc_matss._types import Seed


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def as_generator(random_seed: Seed | np.random.RandomState) -> np.random.Generator:
    """A generator that can spawn others, from any seed that PyMC takes."""
    if isinstance(random_seed, np.random.RandomState):
        return np.random.default_rng(random_seed.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_seed must be a non-negative integer, a numpy.random.Generator or None; got "
            f"{random_seed!r}."
        ) from None
