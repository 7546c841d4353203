"""Factorisations and products of plain matrices, which report failure and never raise."""

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._types import Array

DEFINITENESS_TOLERANCE = 1e-9
"""How far below zero an eigenvalue of a scale's correlation matrix may be rounded."""

CONSTRAINT_TOLERANCE = 1e-4
"""How far from symmetric or orthonormal a sampled matrix may be: room for finite differences."""


@kernel
def block(matrix: Array, rows: int, columns: int) -> Array:
    """A copy of the top left corner, such as a padded matrix without its padding."""
    out = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            out[i, j] = matrix[i, j]
    return out


@loop
def add_block(out: Array, factor: float, matrix: Array) -> None:
    """out += factor * matrix, on the top left corner that both have."""
    for i in range(min(out.shape[0], matrix.shape[0])):
        for j in range(min(out.shape[1], matrix.shape[1])):
            out[i, j] += factor * matrix[i, j]


@kernel
def transposed(matrix: Array) -> Array:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@kernel
def symmetric(matrix: Array) -> Array:
    """The symmetric part, through which a scale matrix enters the likelihood."""
    out = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            out[i, j] = 0.5 * (matrix[i, j] + matrix[j, i])
    return out


@kernel
def identity(size: int) -> Array:
    out = np.zeros((size, size))
    for i in range(size):
        out[i, i] = 1.0
    return out


@kernel
def product(left: Array, right: Array) -> Array:
    return np.dot(left, right)


@kernel
def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer', exactly symmetric."""
    return symmetric(product(product(outer, inner), transposed(outer)))


@loop
def cholesky(matrix: Array) -> bool:
    """Overwrite a matrix with its lower Cholesky factor; False unless it is positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
                matrix[j, i] = 0.0
            elif 0.0 < rest < np.inf:
                matrix[i, i] = np.sqrt(rest)
            else:
                return False
    return True


@loop
def log_diagonal(matrix: Array) -> float:
    """The log determinant of a triangular matrix."""
    total = 0.0
    for i in range(len(matrix)):
        total += np.log(matrix[i, i])
    return total


@kernel
def invert_lower(lower: Array) -> Array:
    out = identity(len(lower))
    for i in range(len(lower)):
        for k in range(i):
            for j in range(k + 1):
                out[i, j] -= lower[i, k] * out[k, j]
        for j in range(i + 1):
            out[i, j] /= lower[i, i]
    return out


@loop
def is_symmetric(matrix: Array) -> bool:
    largest = 0.0
    for i in range(len(matrix)):
        largest = max(largest, abs(matrix[i, i]))
    for i in range(len(matrix)):
        for j in range(i):
            if not abs(matrix[i, j] - matrix[j, i]) <= CONSTRAINT_TOLERANCE * largest:
                return False
    return True


@kernel
def first_indefinite(scales: Array, first: int) -> int:
    """The first of `scales[first:]` that is not positive semidefinite, or `len(scales)`."""
    size = scales.shape[1]
    trial = np.empty((size, size))
    for t in range(first, len(scales)):
        largest = 0.0
        for i in range(size):
            for j in range(size):
                trial[i, j] = 0.5 * (scales[t, i, j] + scales[t, j, i])
                largest = max(largest, abs(trial[i, j]))
        # A zero variance may have been rounded at the size of the others, or all may be zero.
        rounding = 1e-14 * largest if largest > 0.0 else 1.0
        for i in range(size):
            trial[i, i] += DEFINITENESS_TOLERANCE * trial[i, i] + rounding
        if not (is_symmetric(scales[t]) and cholesky(trial)):
            return t
    return len(scales)
