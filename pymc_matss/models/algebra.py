"""Assembling matrices from arrays and tensors alike: arrays in, arrays out.

Tensors are set into constant matrices, never multiplied by patterns of zeros, so that the graph
shows which entries are constant.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike

from pymc_matss.distributions.tensors import ArrayOrTensor, as_float_tensor, holds_tensor, shape_of
from pymc_matss.kalman.keywords import as_real_array


def matrix(
    name: str, value: TensorLike, ndims: Sequence[int] = (2, 3)
) -> tuple[ArrayOrTensor, tuple[int, ...]]:
    """An argument as an array or a tensor, and its shape."""
    value = as_float_tensor(name, value) if holds_tensor(value) else as_real_array(name, value)
    shape = shape_of(name, value) if holds_tensor(value) else value.shape
    if value.ndim not in ndims:
        cure = "Add axes with [None]" if value.ndim < min(ndims) else "Add fewer axes with [None]"
        raise ValueError(
            f"{name} must have {' or '.join(map(str, ndims))} axes; got {value.ndim}, with shape "
            f"{shape}. {cure}, or reshape it."
        )
    if 0 in shape:
        raise ValueError(f"{name} must have no empty axis; got shape {shape}.")
    return value, shape


def square(
    name: str, value: TensorLike, ndims: Sequence[int] = (2, 3)
) -> tuple[ArrayOrTensor, tuple[int, ...]]:
    value, shape = matrix(name, value, ndims)
    if shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be square; got shape {shape}.")
    return value, shape


def check_dates(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse matrices that vary over different numbers of dates."""
    dates = {name: shape[0] for name, shape in shapes.items() if len(shape) == 3}
    if len(set(dates.values())) > 1:
        raise ValueError(
            f"{' and '.join(dates)} must have the same number of dates; got "
            f"{' and '.join(map(str, dates.values()))}. Give each one entry for every date of the "
            "panel."
        )


def library(*values: Any) -> Any:
    return pt if holds_tensor(values) else np


def join(parts: Sequence[ArrayOrTensor], axis: int) -> ArrayOrTensor:
    """Concatenate matrices along axis -1 or -2; constant ones are repeated for each date."""
    xp = library(*parts)
    if dated := [part for part in parts if part.ndim == 3]:
        parts = [xp.broadcast_to(x, (dated[0].shape[0], x.shape[-2], x.shape[-1])) for x in parts]
    return xp.concatenate(list(parts), axis=axis)


def _set(base: Any, index: tuple[Any, Any], values: Any, dated: bool) -> Any:
    """A copy of `base` with values at some rows and columns; repeated for each date of theirs."""
    if dated and base.ndim == 2:
        base = library(base, values).broadcast_to(base, (values.shape[0], *base.shape))
    if holds_tensor([base, values]):
        return pt.set_subtensor(pt.as_tensor(base)[(..., *index)], values)
    out = np.array(base)
    out[(..., *index)] = values
    return out


def place(
    base: ArrayOrTensor, rows: np.ndarray, columns: np.ndarray, values: ArrayOrTensor
) -> ArrayOrTensor:
    """A matrix with values, (entries,) or (dates, entries), at pairs of a row and a column."""
    return _set(base, (rows, columns), values, dated=values.ndim == 2)


def place_block(base: ArrayOrTensor, row: int, column: int, block: ArrayOrTensor) -> ArrayOrTensor:
    """A matrix with a block, perhaps dated, whose first entry is at this row and column."""
    height, width = matrix("a block", block)[1][-2:]
    index = slice(row, row + height), slice(column, column + width)
    return _set(base, index, block, dated=block.ndim == 3)


def diagonal(values: ArrayOrTensor, m: int, copies: int = 1) -> ArrayOrTensor:
    """The diagonal matrix of so many copies of values, which are (m,) or (dates, m)."""
    index = np.arange(copies * m)
    values = values if copies == 1 else values[..., index % m]
    return place(np.zeros((len(index), len(index))), index, index, values)


def block_diagonal(first: ArrayOrTensor, second: ArrayOrTensor) -> ArrayOrTensor:
    (a, b), (c, d) = matrix("a block", first)[1][-2:], matrix("a block", second)[1][-2:]
    out = np.zeros((a + c, b + d))
    # Arrays go in first, so that they become one constant.
    for corner in sorted([(0, 0, first), (a, b, second)], key=holds_tensor):
        out = place_block(out, *corner)
    return out


def with_zero_rows(value: ArrayOrTensor, count: int) -> ArrayOrTensor:
    """A matrix with so many rows of zeros below it."""
    return join([value, np.zeros((count, matrix("a block", value)[1][-1]))], -2)


def in_blocks(pattern: ArrayOrTensor, block: ArrayOrTensor) -> ArrayOrTensor:
    """The Kronecker product of a small pattern, given as rows of scalars, and a block."""
    return join([join([entry * block for entry in row], -1) for row in pattern], -2)


def for_each_variable(name: str, value: TensorLike, m: int) -> ArrayOrTensor:
    """(m,), from one number or one for each variable."""
    value, shape = matrix(name, value, (0, 1))
    if shape not in ((), (m,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of {m} variables; got {shape[0]}."
        )
    return value if shape else library(value).broadcast_to(value, (m,))
