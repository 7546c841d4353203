"""An autoregression for each variable, at its own frequency or at the panel's."""

from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor import TensorLike

from pymc_matss._memory import require_memory
from pymc_matss.distributions.state_names import StateName, lag_details, with_state_names
from pymc_matss.distributions.tensors import holds_tensor
from pymc_matss.models.aggregation import (
    Aggregation,
    Calendar,
    aggregation_weights,
    as_calendar_tensor,
    period_ends,
    read_periods,
    weighted_dates,
)
from pymc_matss.models.algebra import check_dates, library, matrix, place
from pymc_matss.models.autocovariances import Lags, durbin_levinson, stationary_covariance
from pymc_matss.models.components import Component, stationary_component
from pymc_matss.models.shocks import Shocks, read_shocks


def autoregression(
    rho: TensorLike,
    q: TensorLike,
    *,
    periods: Any = 1,
    aggregation: Aggregation | None = None,
) -> Component:
    """An autoregression for each variable, which starts from its stationary distribution.

    Variable i follows `x[t] = rho[0, i] x[t - 1] + rho[1, i] x[t - 2] + ... + e[t]` in every unit.
    Pass it as `idiosyncratic=` for autocorrelated errors. The first m rows of the state are the
    current values, and the rest are lags. rho and q are arrays or PyTensor variables. A rho that is
    not stationary is refused if it is an array, and has log density -inf if it is a variable.

    Parameters
    ----------
    rho : float, (m,) or (lags, m)
    q : (m,), (dates, m), (m, m) or (dates, m, m)
        The variances of independent shocks, or the covariance of correlated ones. A square matrix
        is a covariance. If q varies by date, its entry 1 sets the first state's covariance.
    periods : int, (m,) ints or a panel
        How many dates each variable's observations span, as in `bilinear_factor`.
    aggregation : None, "average", "growth", (m, dates back) or (dates, m, dates back)
        By default a slower variable runs at its own frequency: for a quarterly one, `rho[0]` is
        the coefficient on the quarter before, and a quarter's shock has the q of the date at which
        it is observed. Otherwise it runs at the panel's frequency, and is aggregated as the factors
        of `bilinear_factor` are (Mariano and Murasawa).

    Examples
    --------
    ```py
    monthly_and_quarterly = matss.autoregression([0.8, -0.3], [1.0, 0.5], periods=[1, 3])
    Y = matss.System(**monthly_and_quarterly, H_diag=[0.1, 0.1]).simulate(60, random_seed=0).Y

    with pm.Model():
        rho, q = pm.Uniform("rho", -1, 1, shape=2), pm.HalfNormal("q", shape=2)
        parts = matss.autoregression(rho, q, periods=[1, 3])
        matss.MatrixStateSpace("Y", **parts, H_diag=[0.1, 0.1], observed=Y)
    ```
    """
    shocks = read_shocks("q", q)
    m, tensors = shocks.m, holds_tensor([rho, q])
    rho, order = _read_rho(rho, m)
    if aggregation is None:
        steps, calendar = read_periods(periods, m)
        if calendar is not None:
            return _by_calendar(rho, order, shocks, calendar, periods.sizes["time"])
        lags = _lags(order, steps)
        Z = np.eye(m, len(lags.back))
    else:
        weights = aggregation_weights(periods, aggregation, m)
        check_dates({"q": shocks.shape, "the weights of aggregation": weights.shape})
        used = weighted_dates(weights, periods, aggregation)
        lags = _lags(order, np.ones(m, int), (used * np.arange(1, used.shape[1] + 1)).max(axis=1))
        weights = as_calendar_tensor(weights, periods, aggregation) if tensors else weights
        (states,) = np.nonzero(lags.back < used.shape[1])
        rows = lags.variable[states]
        Z = place(
            np.zeros((m, len(lags.back))), rows, states, weights[..., rows, lags.back[states]]
        )
    return stationary_component(
        partial(stationary_covariance, rho, shocks, lags),
        Z=_named(Z, lags),
        T=lags.transition(rho),
        R=np.eye(len(lags.back), m),
        Q=shocks.covariance(),
    )


def _read_rho(rho: Any, m: int) -> tuple[Any, int]:
    """rho as (lags, m), and the number of lags."""
    rho, shape = matrix("rho", rho, (0, 1, 2))
    if shape and shape[-1] != m:
        raise ValueError(
            f"rho must be a number, or have shape ({m},) or (lags, {m}) for the {m} variables of "
            f"q; got shape {shape}. Give each lag a row and each variable a column."
        )
    order = shape[0] if len(shape) == 2 else 1
    if len(shape) < 2:
        rho = library(rho).broadcast_to(rho, (1, m))
    if library(rho) is not np:
        return rho, order
    stationary = durbin_levinson(rho, order)[0]
    if not stationary.all():
        i = stationary.argmin()
        raise ValueError(
            f"rho must give a stationary autoregression (with one lag, -1 < rho < 1); got "
            f"{rho[:, i].tolist()} for variable {i}. For a unit root, use local_level."
        )
    return rho.copy(), order


def _lags(order: int, steps: np.ndarray, at_least: Any = 1) -> Lags:
    lags = Lags.of(order, steps, at_least)
    s = len(lags.back)
    require_memory((s, s), "The autoregression's transition matrix", "Use fewer lags.")
    return lags


def _named(Z: Any, lags: Lags) -> Any:
    pairs = zip(lags.variable, lag_details(lags.back), strict=True)
    return with_state_names(
        Z, (StateName("autoregression", f"autoregression[{i}]{lag}") for i, lag in pairs)
    )


def _by_calendar(rho: Any, order: int, shocks: Shocks, calendar: Calendar, dates: int) -> Component:
    """In a weekly panel a month has no fixed length, so its states stand still until it ends."""
    check_dates({"q": shocks.shape, "the panel": (dates, 1, 1)})
    m, months = shocks.m, np.array(calendar.months)
    lags = _lags(order, np.where(months, 1, calendar.periods))
    s, (slow,) = len(lags.back), np.nonzero(months)
    ends = period_ends(calendar, dates, as_tensor=holds_tensor([rho, shocks.values]))

    T, (entries, rows, columns) = lags.transition(rho), lags.pattern()
    entries[rows, columns] = 1.0
    rows, columns = np.nonzero((entries + np.eye(s)) * months[lags.variable, None])
    moves = ends[:, lags.variable[rows]]
    T = place(T, rows, columns, moves * T[rows, columns] + (1 - moves) * (rows == columns))

    # Across frequencies the covariance changes from week to week. It starts at zero.
    rows, columns = np.nonzero(months[lags.variable, None] != months[lags.variable])
    P1 = place(stationary_covariance(rho, shocks, lags), rows, columns, np.zeros(len(rows)))
    R = place(np.eye(s, m), slow, slow, ends[:, slow])
    return Component(Z=_named(np.eye(m, s), lags), T=T, R=R, Q=shocks.covariance(), P1=P1)
