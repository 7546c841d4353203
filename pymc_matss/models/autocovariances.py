"""The stationary covariance of autoregressions, in closed form wherever there is one."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_matss.distributions.tensors import ArrayOrTensor
from pymc_matss.models.algebra import library, place
from pymc_matss.models.shocks import Shocks


class Lags(NamedTuple):
    """The layout of a state whose rows are lags of m autoregressions, the current values first."""

    order: int
    steps: np.ndarray  # (m,): the dates from one lag of an autoregression to the next
    variable: np.ndarray  # (s,): whose value each row holds
    back: np.ndarray  # (s,): and from how many dates ago

    @classmethod
    def of(cls, order: int, steps: np.ndarray, at_least: Any = 1) -> "Lags":
        """The fewest rows that hold each variable's lags, and `at_least` so many of its dates."""
        counts = np.maximum(order * steps, at_least)
        back, variable = np.nonzero(np.arange(counts.max())[:, None] < counts)
        return cls(order, steps, variable, back)

    def pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T without its coefficients, and the row and the column of each in `rho.ravel()`."""
        m, s = len(self.steps), len(self.variable)
        row_of = np.zeros((self.back.max() + 1, m), int)
        row_of[self.back, self.variable] = range(s)
        shifts = np.zeros((s, s))
        shifts[range(m, s), row_of[self.back[m:] - 1, self.variable[m:]]] = 1.0
        lag, rows = np.divmod(np.arange(self.order * m), m)
        return shifts, rows, row_of[(lag + 1) * self.steps[rows] - 1, rows]

    def transition(self, rho: ArrayOrTensor) -> ArrayOrTensor:
        return place(*self.pattern(), rho.ravel())


def durbin_levinson(
    rho: ArrayOrTensor, order: int
) -> tuple[ArrayOrTensor, list[list[ArrayOrTensor]]]:
    """Which columns of rho (order, m) are stationary, and the best predictors from 1, 2, ... lags.

    Each predictor's last coefficient is a partial autocorrelation. Where that is not inside
    (-1, 1), zero stands in for it, so that all numbers and gradients stay finite.
    """
    xp, coefficients = library(rho), [rho[lag] for lag in range(order)]
    stationary, predictors = np.array(True), []
    while coefficients:
        *earlier, partial = coefficients
        inside = abs(partial) < 1
        stationary, partial = inside & stationary, xp.where(inside, partial, 0.0)
        predictors.append([*earlier, partial])
        pairs = zip(earlier, earlier[::-1], strict=True)
        coefficients = [(x + partial * mirror) / (1 - partial**2) for x, mirror in pairs]
    return stationary, predictors[::-1]


def stationary_covariance(
    rho: ArrayOrTensor, shocks: Shocks, lags: Lags, valid: ArrayOrTensor = np.True_
) -> ArrayOrTensor:
    """The state's (s, s), for rho (order, m).

    If rho is not stationary, or `valid` is false, the result is indefinite, so that a model which
    starts from it has a log density of -inf.
    """
    shocks, s = shocks.first(), len(lags.variable)
    xp = library(rho, shocks.values)
    stationary, predictors = durbin_levinson(rho, lags.order)
    valid = library(rho).all(stationary & valid)
    if shocks.independent:
        rows, columns, values = _independent(predictors, shocks.values, lags)
    elif lags.order == 1:
        rows, columns, values = _first_order(predictors[0][0], shocks.values, lags)
    else:
        T, R = lags.transition(library(rho).where(valid, rho, 0.0)), np.eye(s, shocks.m)
        solvers = linalg if xp is np else pt.linalg
        return xp.where(valid, solvers.solve_discrete_lyapunov(T, R @ shocks.values @ R.T), -1.0)
    return place(np.zeros((s, s)), rows, columns, xp.where(valid, values, -1.0))


def _independent(
    predictors: list[list[ArrayOrTensor]], variances: ArrayOrTensor, lags: Lags
) -> tuple[ArrayOrTensor, ArrayOrTensor, ArrayOrTensor]:
    """The rows, columns and values of the entries that are not zero."""
    apart, between = np.divmod(abs(lags.back[:, None] - lags.back), lags.steps[lags.variable])
    rows, columns = np.nonzero((lags.variable[:, None] == lags.variable) & (between == 0))
    apart = apart[rows, columns]
    autocovariances = [variances / math.prod(1 - x[-1] ** 2 for x in predictors)]
    for lag in range(apart.max()):
        pairs = zip(predictors[min(lag, lags.order - 1)], autocovariances[::-1], strict=False)
        autocovariances.append(sum(x * earlier for x, earlier in pairs))
    flat = library(*autocovariances).concatenate(autocovariances)
    return rows, columns, flat[apart * len(lags.steps) + lags.variable[rows]]


def _first_order(
    rho: ArrayOrTensor, covariance: ArrayOrTensor, lags: Lags
) -> tuple[ArrayOrTensor, ArrayOrTensor, ArrayOrTensor]:
    """Likewise with correlated shocks: a geometric series over the dates that shock both rows."""
    steps, back = lags.steps[lags.variable], lags.back
    entries = []
    for a, b in itertools.product(range(len(back)), repeat=2):
        cycle, latest = math.lcm(steps[a], steps[b]), max(back[a], back[b])
        dates = range(latest + (back[a] - latest) % steps[a], latest + cycle, steps[a])
        entries += [(a, b, t, cycle) for t in dates if (t - back[b]) % steps[b] == 0]
    rows, columns, shared, cycles = np.transpose(entries)

    def decay(states: np.ndarray, dates: np.ndarray) -> ArrayOrTensor:
        count = dates // steps[states]  # the gradient of 0 ** 0 would be NaN
        return library(rho).where(count, rho[lags.variable[states]] ** np.maximum(count, 1.0), 1.0)

    first = decay(rows, shared - back[rows]) * decay(columns, shared - back[columns])
    ratio = decay(rows, cycles) * decay(columns, cycles)
    return (
        rows,
        columns,
        covariance[lags.variable[rows], lags.variable[columns]] * first / (1 - ratio),
    )
