"""Stacks of scale matrices: the tests of `_compiled.linalg`, as booleans that JAX can trace."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE, DEFINITENESS_TOLERANCE

RANK_TOLERANCE = 1e-13
"""The share of its variance below which a row counts as fixed by the others."""


def diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def symmetric(matrices: Array) -> Array:
    return 0.5 * (matrices + matrices.mT)


def log_diagonal(triangles: Array) -> Array:
    return jnp.log(diagonal(triangles)).sum(-1)


def solve_lower(lower: Array, right: Array) -> Array:
    """lower^-1 right, with leading axes that broadcast."""
    leading = jnp.broadcast_shapes(lower.shape[:-2], right.shape[:-2])
    lower, right = (jnp.broadcast_to(x, (*leading, *x.shape[-2:])) for x in (lower, right))
    return solve_triangular(lower, right, lower=True)


def are_symmetric(scales: Array) -> Array:
    largest = jnp.abs(diagonal(scales)).max(-1)[..., None, None]
    return (jnp.abs(scales - scales.mT) <= CONSTRAINT_TOLERANCE * largest).all()


def are_semidefinite(scales: Array) -> Array:
    largest = jnp.abs(scales).max((-2, -1))[..., None]
    room = DEFINITENESS_TOLERANCE * diagonal(scales) + jnp.where(largest > 0, 1e-14 * largest, 1.0)
    lower = jnp.linalg.cholesky(scales + room[..., None] * jnp.eye(scales.shape[-1]))
    return are_symmetric(scales) & jnp.isfinite(lower).all()


def are_orthonormal(W: Array) -> Array:
    return (jnp.abs(W.mT @ W - jnp.eye(W.shape[-1])) <= CONSTRAINT_TOLERANCE).all()
