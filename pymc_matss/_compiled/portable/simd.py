"""A single lane, which is a plain number. Nothing is padded, and loops are left to the compiler."""

import numpy as np

from pymc_matss._compiled.portable.jit import inlined
from pymc_matss._types import Array

LANES = 1


@inlined
def at(stack: Array, t: int) -> Array:
    """The entry in force at date `t`: a constant matrix is a stack of one."""
    return stack[t if len(stack) > 1 else 0]


@inlined
def zero() -> float:
    return np.float64(0.0)


@inlined
def load(array: Array, offset: int) -> float:
    return array.flat[offset]


load_plain = load


@inlined
def store(array: Array, offset: int, value: float) -> None:
    array.flat[offset] = value


@inlined
def prefetch(array: Array, offset: int) -> None:
    """Plain Numba has no way to ask for memory early."""


@inlined
def sum_lanes(value: float) -> float:
    return value


@inlined
def used_lanes(value: float) -> int:
    return 0 if value == 0.0 else 1


@inlined
def nan_lanes(value: float) -> int:
    return 1 if np.isnan(value) else 0
