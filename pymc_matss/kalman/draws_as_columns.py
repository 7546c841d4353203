"""Draws lie side by side as further columns, so that any number share one pass of the filter."""

import numpy as np

from pymc_matss._types import Array


def side_by_side(draws: Array) -> Array:
    """(draws, dates, rows, columns) as (dates, rows, draws * columns)."""
    return np.moveaxis(draws, 0, 2).reshape(*draws.shape[1:3], len(draws) * draws.shape[3])


def one_by_one(columns: Array, draws: int) -> Array:
    """The inverse of `side_by_side`."""
    return np.moveaxis(columns.reshape(*columns.shape[:2], draws, columns.shape[2] // draws), 2, 0)
