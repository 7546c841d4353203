"""The matrix local level (the paper's Example 1), and components that add to it."""

from typing import Any

import numpy as np

from pymc_matss._checks import check_count
from pymc_matss._memory import require_memory
from pymc_matss.models.algebra import (
    block_diagonal,
    check_dates,
    in_blocks,
    library,
    matrix,
    square,
)
from pymc_matss.models.components import Component


def _diffuse(T: np.ndarray, R: np.ndarray, Q: Any, m: int) -> Component:
    """m copies of a scalar component whose first state is observed."""
    Z, T, R = (np.kron(pattern, np.eye(m)) for pattern in (np.eye(1, len(T)), T, R))
    return Component(Z=Z, T=T, R=R, Q=Q, P1=np.diag(np.full(len(T), np.inf)))


def local_level(Omega: Any) -> Component:
    """A random walk for each series, with a diffuse start.

    Components return keywords, and add up: `System(**local_level(Omega) + seasonal(Omega_s, 12),
    H=Sigma, U=U)`. Their arguments are arrays or PyTensor variables.

    Parameters
    ----------
    Omega : (m, m) or (dates, m, m)
        The left scale of the level's shocks.
    """
    Omega, shape = square("Omega", Omega)
    return _diffuse(np.eye(1), np.eye(1), Omega, shape[-1])


def local_trend(Omega: Any, Omega_slope: Any) -> Component:
    """A level whose slope is a random walk too, with a diffuse start. The levels come first.

    Parameters
    ----------
    Omega, Omega_slope : (m, m) or (dates, m, m)
        The left scales of the shocks to the level and to the slope.
    """
    Omega, shape = square("Omega", Omega)
    Omega_slope, other = square("Omega_slope", Omega_slope)
    check_dates({"Omega": shape, "Omega_slope": other})
    if shape[-1] != other[-1]:
        raise ValueError(f"Omega_slope must have the size of Omega, {shape[-1]}; got {other[-1]}.")
    return _diffuse(
        np.triu(np.ones((2, 2))), np.eye(2), block_diagonal(Omega, Omega_slope), shape[-1]
    )


def seasonal(Omega: Any, period: int) -> Component:
    """Seasonal effects whose sum over any `period` dates is a shock, with a diffuse start.

    Parameters
    ----------
    Omega : (m, m) or (dates, m, m)
        The left scale of that shock; zeros for a fixed pattern.
    period : int
    """
    Omega, shape = square("Omega", Omega)
    s = shape[-1] * (check_count("period", period, least=2) - 1)
    require_memory((s, s), "The seasonal's transition matrix", "For a long period, use `cycle`.")
    T = np.eye(period - 1, k=-1)
    T[0] = -1.0
    return _diffuse(T, np.eye(len(T), 1), Omega, shape[-1])


def cycle(Omega: Any, period: Any, damping: Any) -> Component:
    """A damped stochastic cycle, which starts from its stationary law.

    Parameters
    ----------
    Omega : (m, m)
        The left scale of its shocks.
    period : float
        Its length in dates, at least 2.
    damping : float
        In [0, 1).
    """
    Omega, (m, _) = square("Omega", Omega, (2,))
    period, damping = matrix("period", period, (0,))[0], matrix("damping", damping, (0,))[0]
    if library(damping) is np and not 0 <= damping < 1:
        raise ValueError(f"damping must be in [0, 1); got {damping}.")
    if library(period) is np and not period >= 2:
        raise ValueError(f"period must be at least 2; got {period}.")
    xp = library(period, damping)
    cosine, sine = damping * xp.cos(2 * np.pi / period), damping * xp.sin(2 * np.pi / period)
    T, Q = in_blocks([[cosine, sine], [-sine, cosine]], np.eye(m)), block_diagonal(Omega, Omega)
    return Component(Z=np.eye(m, 2 * m), T=T, R=np.eye(2 * m), Q=Q, P1=Q / (1 - damping**2))
