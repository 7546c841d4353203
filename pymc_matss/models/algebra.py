"""Assembling matrices from arrays and tensors alike: arrays in, arrays out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_matss.distributions.tensors import as_float_tensor, holds_tensor, shape_of
from pymc_matss.kalman.keywords import as_real_array


def matrix(name: str, value: Any, ndims: Sequence[int] = (2, 3)) -> tuple[Any, tuple[int, ...]]:
    """An argument as an array or a tensor, and its shape."""
    value = as_float_tensor(name, value) if holds_tensor(value) else as_real_array(name, value)
    if value.ndim not in ndims:
        raise ValueError(f"{name} must have {' or '.join(map(str, ndims))} axes; got {value.ndim}.")
    shape = shape_of(name, value) if holds_tensor(value) else value.shape
    if 0 in shape:
        raise ValueError(f"{name} must have no empty axis; got shape {shape}.")
    return value, shape


def square(name: str, value: Any, ndims: Sequence[int] = (2, 3)) -> tuple[Any, tuple[int, ...]]:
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
            f"{' and '.join(map(str, dates.values()))}."
        )


def library(*values: Any) -> Any:
    return pt if holds_tensor(values) else np


def join(parts: Sequence[Any], axis: int) -> Any:
    """Concatenate matrices along axis -1 or -2; constant ones are repeated for each date."""
    xp = library(*parts)
    if dated := [part for part in parts if part.ndim == 3]:
        parts = [xp.broadcast_to(x, (dated[0].shape[0], x.shape[-2], x.shape[-1])) for x in parts]
    return xp.concatenate(list(parts), axis=axis)


def block_diagonal(first: Any, second: Any) -> Any:
    (a, b), (c, d) = matrix("a block", first)[1][-2:], matrix("a block", second)[1][-2:]
    return join([join([first, np.zeros((a, d))], -1), join([np.zeros((c, b)), second], -1)], -2)


def in_blocks(pattern: Any, block: Any) -> Any:
    """The Kronecker product of a small pattern, given as rows of scalars, and a block."""
    return join([join([entry * block for entry in row], -1) for row in pattern], -2)
