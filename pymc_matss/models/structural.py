"""The matrix local level (the paper's Example 1), and components that add to it."""

from numbers import Integral
from typing import Any

import numpy as np
from pytensor.tensor import TensorLike
from scipy import linalg

from pymc_matss._checks import check_count
from pymc_matss._memory import require_memory
from pymc_matss.distributions.state_names import by_variable, lag_details, with_state_names
from pymc_matss.distributions.tensors import holds_tensor
from pymc_matss.models.algebra import (
    block_diagonal,
    check_dates,
    diagonal,
    for_each_variable,
    library,
    matrix,
    place,
)
from pymc_matss.models.autocovariances import Lags, stationary_covariance
from pymc_matss.models.components import Component
from pymc_matss.models.shocks import read_shocks


def local_level(Omega: TensorLike, *, start: str | TensorLike = "diffuse") -> Component:
    """A level that follows a random walk.

    Like the other components, it returns keywords to unpack into `System` or `MatrixStateSpace`, or
    to pass as `idiosyncratic=`. Components add up with `+`. Their arguments are arrays or PyTensor
    variables.

    Parameters
    ----------
    Omega : (m,), (dates, m), (m, m) or (dates, m, m)
        The variances of independent shocks, or the covariance of correlated ones. A square matrix
        is a covariance. Zeros give a fixed intercept.
    start : "diffuse", float or (m,)
        The prior variance of the first level, around zero. The default is a flat prior, which
        cannot be simulated from. The data cannot tell two diffuse levels apart, so give one of them
        a variance.

    Examples
    --------
    ```py
    walks = matss.local_level([0.1, 0.2], start=4.0)
    Y = matss.System(**walks, H_diag=[1.0, 1.0]).simulate(40, random_seed=0).Y
    intercepts = matss.System(**matss.local_level([0.0, 0.0]), H_diag=[1.0, 1.0]).smooth(Y).mean[0]
    ```
    """
    shocks = read_shocks("Omega", Omega)
    m = shocks.m
    Z = with_state_names(np.eye(m), by_variable("level", m))
    return Component(Z=Z, T=np.eye(m), R=np.eye(m), Q=shocks.covariance(), P1=_start(start, m))


def local_trend(
    Omega: TensorLike,
    Omega_slope: TensorLike,
    *,
    damping: TensorLike | None = None,
    start: str | TensorLike = "diffuse",
) -> Component:
    """A level whose slope is a random walk too, or is damped. The levels come first in the state.

    Parameters
    ----------
    Omega, Omega_slope : (m,), (dates, m), (m, m) or (dates, m, m)
        The variances or the covariance of the shocks to the level and to the slope, as in
        `local_level`. Zeros for both, with no damping, give a fixed linear trend.
    damping : float or (m,), optional
        In [0, 1): the share of the slope that lasts to the next date. A damped slope starts from
        its stationary distribution, around zero, so that long forecasts level off.
    start : "diffuse", float or (m,)
        The variance of the first level, and of the first slope unless that is damped.

    Examples
    --------
    ```py
    trend = matss.local_trend([0.1, 0.1], [0.01, 0.02], damping=0.9, start=1.0)
    system = matss.System(**trend, H_diag=[1.0, 1.0])
    slopes = system.smooth(system.simulate(40, random_seed=0).Y).mean[:, 2:]
    ```
    """
    level, slope = read_shocks("Omega", Omega), read_shocks("Omega_slope", Omega_slope)
    check_dates({"Omega": level.shape, "Omega_slope": slope.shape})
    m = level.m
    if slope.m != m:
        raise ValueError(f"Omega_slope must have the size of Omega, {m}; got {slope.m}.")
    T = np.eye(2 * m) + np.eye(2 * m, k=m)
    if damping is None:
        P1 = _start(start, m, blocks=2)
    else:
        damping, slopes = for_each_variable("damping", damping, m), np.arange(m, 2 * m)
        _check_damping(damping, " For a slope that is a random walk, leave damping out.")
        T, lags = place(T, slopes, slopes, damping), Lags.of(1, np.ones(m, int))
        stationary = stationary_covariance(damping[None], slope, lags, valid=damping >= 0)
        P1 = block_diagonal(_start(start, m), stationary)
    Z = with_state_names(np.eye(m, 2 * m), by_variable("trend", m, ["", ", slope"]))
    Q = block_diagonal(level.covariance(), slope.covariance())
    return Component(Z=Z, T=T, R=np.eye(2 * m), Q=Q, P1=P1)


def seasonal(
    Omega: TensorLike,
    period: float,
    *,
    harmonics: int | None = None,
    start: str | TensorLike = "diffuse",
) -> Component:
    """Seasonal effects: one for each season, or a few waves whose amplitudes and phases drift.

    Parameters
    ----------
    Omega : (m,), (dates, m), (m, m) or (dates, m, m)
        The variances or the covariance of the shocks, as in `local_level`. A shock is the sum of
        the effects over `period` dates; with harmonics, each state has such a shock of its own.
        Zeros give a fixed pattern.
    period : int or float
        The number of dates in which the pattern repeats. Without harmonics it is an integer, and a
        variable has `period - 1` states.
    harmonics : int, optional
        How many Fourier waves to use, at most `period / 2`. Wave j repeats j times in a period, and
        has two states for a variable, or one if j is `period / 2`.
    start : "diffuse", float or (m,)
        The variance of each state at the first date, around zero.

    Examples
    --------
    ```py
    weekly = matss.seasonal([0.01, 0.01], 7, start=1.0)
    yearly = matss.seasonal([0.0, 0.0], 365.25, harmonics=3, start=1.0)
    daily = matss.System(**weekly + yearly, H_diag=[1.0, 1.0]).simulate(730, random_seed=0).Y
    ```
    """
    shocks = read_shocks("Omega", Omega)
    m = shocks.m
    size = _seasonal_states(period, harmonics)
    require_memory(
        (size * m, size * m),
        "The seasonal's transition matrix",
        "Pass a small number as harmonics.",
    )
    if harmonics is None:
        Z, T, R = np.eye(1, size), np.eye(size, k=-1), np.eye(size, 1)
        T[0], details = -1.0, lag_details(range(size))
    else:
        waves = range(1, harmonics + 1)
        # A wave that alternates in sign never shows its second state, which is the last.
        T = linalg.block_diag(*(_rotation(2 * np.pi * j / period) for j in waves))[:size, :size]
        Z, R = np.tile([1.0, 0.0], (1, harmonics))[:, :size], np.eye(size)
        details = [f", harmonic {j}{x}" for j in waves for x in ("", ", conjugate")][:size]
    Q = shocks.covariance(copies=R.shape[1])
    eye, P1 = np.eye(m), _start(start, m, blocks=size)
    named = with_state_names(np.kron(Z, eye), by_variable("seasonal", m, details))
    return Component(Z=named, T=np.kron(T, eye), R=np.kron(R, eye), Q=Q, P1=P1)


def cycle(Omega: TensorLike, period: TensorLike, damping: TensorLike) -> Component:
    """A damped stochastic cycle, which starts from its stationary distribution.

    Parameters
    ----------
    Omega : (m,), (dates, m), (m, m) or (dates, m, m)
        The variances or the covariance of its shocks, as in `local_level`. If they vary by date,
        entry 1 sets the first state's covariance.
    period : float
        Its length in dates, at least 2.
    damping : float
        In [0, 1): the share of its amplitude that lasts to the next date.

    Examples
    --------
    ```py
    business_cycle = matss.cycle([0.2, 0.1], period=24, damping=0.9)
    Y = matss.System(**business_cycle, H_diag=[0.1, 0.1]).simulate(100, random_seed=0).Y
    ```
    """
    shocks = read_shocks("Omega", Omega)
    m = shocks.m
    period, damping = matrix("period", period, (0,))[0], matrix("damping", damping, (0,))[0]
    _check_damping(damping, " For a cycle that never dies out, use seasonal with harmonics=1.")
    if library(period) is np and not period >= 2:
        raise ValueError(f"period must be at least 2; got {period}.")
    rows, columns = np.nonzero(np.tile(np.eye(m), (2, 2)))
    turn = damping * _rotation(2 * np.pi / period)
    T = place(np.zeros((2 * m, 2 * m)), rows, columns, turn[rows // m, columns // m])
    first = shocks.first()
    P1 = first._replace(values=first.values / (1 - damping**2)).covariance(copies=2)
    Z = with_state_names(np.eye(m, 2 * m), by_variable("cycle", m, ["", ", conjugate"]))
    return Component(Z=Z, T=T, R=np.eye(2 * m), Q=shocks.covariance(copies=2), P1=P1)


def _rotation(angle: Any) -> Any:
    xp = library(angle)
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


def _seasonal_states(period: Any, harmonics: Any) -> int:
    """How many a variable has."""
    if holds_tensor(period):
        raise TypeError(
            "period must be a number; got a PyTensor variable. To estimate it, use cycle."
        )
    if harmonics is None:
        if not isinstance(period, Integral):
            raise TypeError(
                f"period must be an integer; got {period!r}. For any other period, pass the number "
                "of Fourier waves, as in harmonics=3."
            )
        return check_count("period", period, least=2) - 1
    period = matrix("period", period, (0,))[0]
    if not 2 <= period < np.inf:
        raise ValueError(f"period must be at least 2, and finite; got {period}.")
    if 2 * check_count("harmonics", harmonics) > period:
        raise ValueError(
            f"harmonics must be at most {int(period // 2)}, half the period, because faster waves "
            f"look like slower ones; got {harmonics}."
        )
    return int(2 * harmonics - 1 if 2 * harmonics == period else 2 * harmonics)


def _check_damping(damping: Any, cure: str) -> None:
    if library(damping) is np and not np.all((damping >= 0) & (damping < 1)):
        raise ValueError(f"damping must be in [0, 1); got {damping}.{cure}")


def _start(start: str | TensorLike, m: int, blocks: int = 1) -> Any:
    """P1 for so many blocks of m states."""
    if isinstance(start, str):
        if start != "diffuse":
            raise ValueError(f'start must be "diffuse" or a variance, such as 1.0; got {start!r}.')
        start = np.inf
    variances = for_each_variable("start", start, m)
    if library(variances) is np and not (variances >= 0).all():
        raise ValueError(f'start must be "diffuse" or a non-negative variance; got {start}.')
    return diagonal(variances, m, blocks)
