"""Padded matrices, and arithmetic on their rows in SIMD lanes.

The filter multiplies matrices of about ten rows, where a BLAS call or a compiler's vectorised loop
spends longer on its preamble than on arithmetic. So the kernels keep their matrices *padded*: the
last axis is filled with zeros to a multiple of `LANES`, and the loops below have no remainder.

An argument called `weights` is read one number at a time and need not be padded.
"""

from typing import Any

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel
from pymc_matss._compiled.simd import (
    LANES,
    load,
    load_plain,
    nan_lanes,
    prefetch,
    store,
    sum_lanes,
    used_lanes,
    zero,
)
from pymc_matss._compiled.simd import at as at
from pymc_matss._types import Array


@kernel
def blank(count: int, rows: int, columns: int) -> Array:
    """Unset room for `count` padded matrices, starting on a cache line's boundary."""
    width = -(-columns // LANES) * LANES
    size = count * rows * width
    room = np.empty(size + 8)
    offset = -(np.intp(room.ctypes.data) // 8) % 8
    return room[offset : offset + size].reshape((count, rows, width))


@kernel
def zeros(count: int, rows: int, columns: int) -> Array:
    """`count` padded matrices of zeros."""
    out = blank(count, rows, columns)
    out.fill(0.0)
    return out


@kernel
def scratch(rows: int, columns: int) -> Array:
    """One padded matrix of zeros."""
    return zeros(1, rows, columns)[0]


@kernel
def padded(matrices: Array) -> Array:
    """A padded copy of a stack of matrices."""
    count, rows, columns = matrices.shape
    out = zeros(count, rows, columns)
    for t in range(count):
        for i in range(rows):
            for j in range(columns):
                out[t, i, j] = matrices[t, i, j]
    return out


@inlined
def prefetch_row(matrix: Array, i: int) -> None:
    """Ask early for the start of row i, counted on into the matrices beside this one in a stack."""
    prefetch(matrix, i * matrix.shape[1])


@inlined
def prefetch_date(stack: Array, t: int) -> None:
    """Ask early for a stack's matrix of date t, which may lie outside it."""
    size = stack.shape[1] * stack.shape[2]
    for j in range((size + 15) // 16):
        prefetch(stack, t * size + 16 * j)


@inlined
def clear(out: Array) -> None:
    """out = 0"""
    for j in range(out.size // LANES):
        store(out, j * LANES, zero())


@inlined
def assign(out: Array, factor: float, x: Array) -> None:
    """out = factor * x"""
    for j in range(out.size // LANES):
        store(out, j * LANES, factor * load(x, j * LANES))


@inlined
def add(out: Array, factor: float, x: Array) -> None:
    """out += factor * x"""
    for j in range(out.size // LANES):
        store(out, j * LANES, load(out, j * LANES) + factor * load(x, j * LANES))


@inlined
def add_entrywise(out: Array, factor: float, x: Array, y: Array) -> None:
    """out += factor * x * y"""
    for j in range(out.size // LANES):
        start = j * LANES
        store(out, start, load(out, start) + factor * load(x, start) * load(y, start))


@inlined
def assign_plain(out: Array, x: Array) -> float:
    """out = x, where x is not padded. Returns the sum of the squares."""
    squares = zero()
    for j in range(len(out) // LANES):
        value = load_plain(x, j * LANES)
        store(out, j * LANES, value)
        squares += value * value
    return sum_lanes(squares)


@inlined
def subtract_plain(out: Array, x: Array, y: Array) -> float:
    """out = x - y, where x and y are not padded. Returns the sum of the squares."""
    squares = zero()
    for j in range(len(out) // LANES):
        value = load_plain(x, j * LANES) - load_plain(y, j * LANES)
        store(out, j * LANES, value)
        squares += value * value
    return sum_lanes(squares)


@inlined
def dot(x: Array, y: Array) -> float:
    """The sum of x * y."""
    total = zero()
    for j in range(x.size // LANES):
        total += load(x, j * LANES) * load(y, j * LANES)
    return sum_lanes(total)


@inlined
def weighted_squares(x: Array, factors: Array) -> float:
    """The sum of factors * x * x."""
    total = zero()
    for j in range(x.size // LANES):
        total += load(factors, j * LANES) * load(x, j * LANES) * load(x, j * LANES)
    return sum_lanes(total)


@inlined
def _weigh(weights: Array, matrix: Array, rows: int, start: int) -> Any:
    total = zero()
    for k in range(rows):
        total += weights[k] * load(matrix, k * matrix.shape[1] + start)
    return total


@inlined
def _spread(matrix: Array, weights: Array, rows: int, start: int, lanes: Any) -> None:
    for k in range(rows):
        offset = k * matrix.shape[1] + start
        store(matrix, offset, load(matrix, offset) + weights[k] * lanes)


@inlined
def add_rows(out: Array, factor: float, weights: Array, matrix: Array, rows: int) -> None:
    """out += factor * weights[:rows] @ matrix[:rows]"""
    for j in range(matrix.shape[1] // LANES):
        start = j * LANES
        store(out, start, load(out, start) + factor * _weigh(weights, matrix, rows, start))


@inlined
def quadratic_form(out: Array, x: Array, matrix: Array, rows: int) -> float:
    """out = x[:rows] @ matrix[:rows]. Returns out @ x."""
    total = zero()
    for j in range(matrix.shape[1] // LANES):
        value = _weigh(x, matrix, rows, j * LANES)
        store(out, j * LANES, value)
        total += value * load(x, j * LANES)
    return sum_lanes(total)


@inlined
def add_outer(matrix: Array, factor: float, weights: Array, x: Array, rows: int) -> None:
    """matrix[:rows] += factor * outer(weights[:rows], x)"""
    for j in range(matrix.shape[1] // LANES):
        _spread(matrix, weights, rows, j * LANES, factor * load(x, j * LANES))


@inlined
def feed_back(
    matrix: Array, x: Array, factor: float, reads: Array, read: int, writes: Array, written: int
) -> float:
    """x = factor * x - reads @ matrix, then matrix += outer(writes, x). Returns x @ x.

    Only the first `read` and the first `written` rows take part.
    """
    squares = zero()
    for j in range(matrix.shape[1] // LANES):
        start = j * LANES
        value = factor * load(x, start) - _weigh(reads, matrix, read, start)
        store(x, start, value)
        _spread(matrix, writes, written, start, value)
        squares += value * value
    return sum_lanes(squares)


@inlined
def add_border(matrix: Array, x: Array, corner: float, y: Array, used: int) -> None:
    """matrix += corner x x' - x y' - y x', where x is zero after its first `used` entries."""
    for j in range(matrix.shape[1] // LANES):
        start = j * LANES
        along = load(x, start)
        _spread(matrix, y, len(matrix), start, -1.0 * along)
        _spread(matrix, x, used, start, corner * along - load(y, start))


@inlined
def count_nan(x: Array) -> int:
    """How many entries are NaN; x need not be padded."""
    count = 0
    for j in range((len(x) + LANES - 1) // LANES):
        count += nan_lanes(load_plain(x, j * LANES))
    return count


@inlined
def in_use(x: Array) -> int:
    """How many entries come before the trailing zeros, which a companion form has many of."""
    count = 0
    for j in range(len(x) // LANES):
        used = used_lanes(load(x, j * LANES))
        count = j * LANES + used if used > 0 else count
    return count
