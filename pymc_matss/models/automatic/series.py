"""What one variable's series need, judged at their own frequency and pooled over the units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_matss._types import Array
from pymc_matss.models.factor.extensions import seasonal_waves

MOST_LAGS = 4

_FEWEST_DATES = 12
"""With fewer, a variable gets nothing of its own."""

_WINSOR = 5.0
"""Changes beyond so many robust standard deviations count as that many."""


class Needs(NamedTuple):
    seasons: tuple[bool, ...]  # for each period
    level: bool
    trend: bool
    lags: int
    residuals: Array  # (dates, n): standardised one-step errors, NaN where there is none


def _lagged(x: Array, lag: int) -> Array:
    return np.concatenate([np.full_like(x[:lag], np.nan), x[:-lag]]) if lag else x


def _mean(x: Array, axis: int | None = 0) -> Array:
    """Over the values that there are, and zero if there are none."""
    return np.nansum(x, axis=axis) / np.maximum(np.isfinite(x).sum(axis=axis), 1)


def winsorised(x: Array) -> Array:
    size = (
        np.median(np.abs(x[np.isfinite(x)])) / stats.norm.ppf(0.75) if np.isfinite(x).any() else 0
    )
    return x.clip(-_WINSOR * size, _WINSOR * size) if size > 0 else x


def _pooled_regression(y: Array, regressors: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Coefficients, their t statistics with errors clustered by date, and residuals like y."""
    X = np.stack(regressors, axis=-1)
    used = np.isfinite(y) & np.isfinite(X).all(axis=-1)
    X, y = np.where(used[..., None], X, 0.0), np.where(used, y, 0.0)
    inverse = np.linalg.pinv(np.einsum("tja,tjb->ab", X, X))
    coefficients = inverse @ np.einsum("tja,tj->a", X, y)
    residuals = y - X @ coefficients
    errors = np.linalg.norm(np.einsum("tja,tj->ta", X, residuals) @ inverse, axis=0)
    t = coefficients / np.where(errors > 0, errors, np.inf)
    return coefficients, t, np.where(used, residuals, np.nan)


def _coefficients(x: Array, design: Array) -> Array:
    """(regressors, n): each series' own, by least squares; zeros for a series with no values."""
    seen = np.isfinite(x)
    return np.stack(
        [np.linalg.lstsq(design[at], y[at])[0] for y, at in zip(x.T, seen.T, strict=True)], axis=1
    )


def _has_season(x: Array, period: float) -> bool:
    """Whether the series have fixed patterns, by an F test once their persistence is removed."""
    if not 2 <= period <= len(x) / 2:
        return False
    rho = _pooled_regression(x, [_lagged(x, 1)])[0].clip(0, 1)[0]
    z = x - rho * _lagged(x, 1)
    z, waves = z - _mean(z), seasonal_waves(len(x), period)
    count, spare = waves.shape[1], np.isfinite(z).sum(axis=0) - waves.shape[1] - 1
    total, rest = (np.nansum(e**2, axis=0) for e in (z, z - waves @ _coefficients(z, waves)))
    if not (usable := (spare > count) & (total > 0)).any():
        return False
    with np.errstate(divide="ignore"):
        F = (total - rest)[usable] / count / (rest / spare)[usable]
    degrees = count * np.sqrt(len(F))  # the units are correlated, and so worth fewer
    return bool(stats.f.sf(F.clip(None, 10).mean(), degrees, np.median(spare[usable])) < 0.01)


def _without_seasons(x: Array, periods: Sequence[float]) -> Array:
    """The pattern is fitted to the changes, where no trend can pass for it."""
    if not periods:
        return x
    waves = np.column_stack(
        [np.arange(len(x)), *(seasonal_waves(len(x), period) for period in periods)]
    )
    x = x - waves[:, 1:] @ _coefficients(np.diff(x, axis=0), np.diff(waves, axis=0))[1:]
    return x - _mean(x)


def _distant_past(x: Array, lags: int) -> Array:
    """A mean of the values more than `lags` back; its weights halve in a tenth of the dates."""
    kept, out = 0.5 ** (10 / len(x)), np.zeros(x.shape)
    for t in range(1, len(x)):
        out[t] = kept * out[t - 1] + (1 - kept) * np.nan_to_num(x[t])
    return _lagged(out, lags + 1)


def _best_order(x: Array, most: int) -> int:
    """By Schwarz's criterion, as if the units were worth a few independent series."""
    lags = [_lagged(x, lag) for lag in range(1, most + 1)]
    y = np.where(np.isfinite(lags).all(axis=0), x, np.nan)
    size = np.isfinite(y).sum() / np.sqrt(x.shape[1])
    errors = [y, *(_pooled_regression(y, lags[:order])[2] for order in range(1, most + 1))]
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = [size * np.log(_mean(e**2, None)) + i * np.log(size) for i, e in enumerate(errors)]
    return int(np.argmin(scores))


def needs_of(x: Array, periods: Sequence[float], is_differenced: bool) -> Needs:
    """For a variable's series (own dates, n), and seasons' periods in those dates."""
    x = x - _mean(x)
    x = x / np.sqrt(np.where((squares := _mean(x**2)) > 0, squares, 1.0))
    if np.isfinite(x).any(axis=1).sum() < _FEWEST_DATES:
        return Needs((False,) * len(periods), False, False, 0, x)
    seasons = tuple(_has_season(winsorised(x), period) for period in periods)
    x = winsorised(_without_seasons(x, [p for p, on in zip(periods, seasons, strict=True) if on]))
    x = x - _mean(x)  # outliers had shifted the mean, which would pass for a level
    most = min(MOST_LAGS, len(x) // _FEWEST_DATES)
    lags = [_lagged(x, lag) for lag in range(1, most + 1)]
    coefficients, t, residuals = _pooled_regression(x, [*lags, _distant_past(x, most)])
    # Around its own mean, a random walk's coefficients fall short of one by about 5 / dates.
    least = 0.95 if is_differenced else min(0.95, 1 - 8 / len(x))
    wanders = coefficients[:-1].sum() > least

    changes = np.diff(x, axis=0)
    counts = np.isfinite(changes).sum(axis=0)
    drifts = np.abs(_mean(changes)) * np.sqrt(counts) > np.sqrt(_mean(changes**2))
    smooth = _pooled_regression(changes, [_lagged(changes, 1)])[0][0] > 0.3
    trend = wanders and (smooth or drifts[counts > 0].mean() > 0.5)
    # Data in levels get one on slight evidence, for their mean seldom stays where it was.
    level = wanders or t[-1] > 2 or (not is_differenced and coefficients[1:].sum() > 0.1)
    order = min(_best_order(changes, most), 1) if wanders else _best_order(x, most)
    return Needs(seasons, bool(level), bool(trend), order, residuals)
