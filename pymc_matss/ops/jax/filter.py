"""The matrix Kalman filter on whitened columns, in `jax.lax.scan`, and its stationary start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pymc_matss.kalman.kernels.start import _DOUBLINGS
from pymc_matss.ops.jax.scales import RANK_TOLERANCE, diagonal, log_diagonal, solve_lower, symmetric


class Rows(NamedTuple):
    """Each date's rows, in groups with independent errors: (dates, groups, rows, ...).

    A missing row is zero in X and Z, and has unit variance and no covariance in H.
    """

    X: Array
    Z: Array
    H: Array
    exact: Array  # (dates, groups, rows), boolean: whether the row may have no error of its own


class Transition(NamedTuple):
    """Stacks of one, or of `dates` with entry t leading out of date t."""

    C: Array
    T: Array
    RQR: Array


def stationary_start(C: Array, T: Array, RQR: Array) -> tuple[Array, Array, Array]:
    """Whether T is stable, and the A and P that solve A = C + T A, P = T P T' + RQR."""

    def double(sums: Any, _: None) -> tuple[Any, None]:
        A, P, power = sums
        return (A + power @ A, P + symmetric(power @ P @ power.T), power @ power), None

    (A, P, power), _ = lax.scan(double, (C, RQR, T), length=_DOUBLINGS - 1)
    return (power**2).sum() <= 1e-60, A, P


def _drop_cancelled(P: Array, explained: Array) -> Array:
    """Zero the states that exact rows have just fixed, but keep their derivatives."""
    fixed = jnp.abs(diagonal(P)) < 1e-14 * explained
    return P - lax.stop_gradient(jnp.where(fixed | fixed[:, None], P, 0.0))


def _update(state: Any, group: Any) -> tuple[Any, Any]:
    (A, P), (X, Z, H, exact, least) = state, group
    ZP = Z @ P
    lower = jnp.linalg.cholesky(ZP @ Z.T + H)
    gain, V = jnp.split(solve_lower(lower, jnp.hstack([ZP, X - Z @ A])), [len(P)], axis=1)
    valid = (diagonal(lower) ** 2 > least).all()
    P = _drop_cancelled(P - gain.T @ gain, exact @ gain**2)
    return (A + gain.T @ V, P), (valid, V, 2 * log_diagonal(lower))


def innovations(
    rows: Rows, transition: Transition, A1: Array, P1: Array
) -> tuple[Array, Array, Array]:
    """Whether the rows have a density, their standardised innovations, and the sum of log |F|."""

    def step(state: Any, date: Any) -> tuple[Any, Any]:
        (X, Z, H, exact), dated = date
        least = RANK_TOLERANCE * exact * (Z**2 @ diagonal(state[1]))
        (A, P), out = lax.scan(_update, state, (X, Z, H, exact, least))
        C, T, RQR = (
            stack[0] if x is None else x for stack, x in zip(transition, dated, strict=True)
        )
        return (C + T @ A, symmetric(T @ P @ T.T) + RQR), out

    dated = [stack if len(stack) > 1 else None for stack in transition]
    _, (valid, V, log_determinants) = lax.scan(step, (A1, P1), (rows, dated))
    return valid.all(), V.reshape(-1, V.shape[-1]), log_determinants.sum()
