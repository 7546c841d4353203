"""What a transition matrix T says of a model: is it a VAR's companion form, is it stationary?"""

from typing import Any

import numpy as np

from pymc_matss._types import Array

_LARGEST_STATIONARY_MODULUS = 1 - 1e-11
"""Nearer to the unit circle, the kernels' sum for the stationary covariance does not converge."""


def companion_matrix(Phi: Any, lags: int, k: int, blocks: int) -> Any:
    """T for a state of `blocks` dates, from an array or tensor (..., lags, k, k)."""
    s, top = blocks * k, Phi.swapaxes(-3, -2).reshape((*tuple(Phi.shape)[:-3], k, lags * k))
    return np.eye(s, k) @ top @ np.eye(lags * k, s) + np.eye(s, k=-k)


def is_companion(T: Array, k: int) -> bool:
    """Whether all rows of T (..., s, s) after the first k only move the state's rows down by k."""
    s = T.shape[-1]
    return k <= s and bool(np.allclose(T[..., k:, :], np.eye(s - k, s), rtol=0, atol=1e-14))


def largest_modulus(T: Array) -> Array:
    """That of the eigenvalues of each T in (..., s, s)."""
    return np.abs(np.linalg.eigvals(T)).max(axis=-1)


def is_stationary(T: Array) -> Array:
    """For each T in (..., s, s), whether a stationary start exists."""
    return largest_modulus(T) <= _LARGEST_STATIONARY_MODULUS


def unstable(T: Array, whose: str = "") -> ValueError:
    """The error for a stationary start with a T that is not `is_stationary`."""
    return ValueError(
        f'P1="stationary", the default, needs the eigenvalues of {whose}T inside the unit circle; '
        f'got one of modulus {largest_modulus(T):.6g}. Pass P1="diffuse", or a matrix P1'
        f"{'' if whose else ' with A1 as its mean'}."
    )
