"""Scores of forecast draws, and the test of whether two forecasts score alike."""

import numpy as np
from scipy import special, stats

from pymc_matss._types import Array

_KERNEL_DEGREES = 5.0


def score_draws(draws: Array, actual: Array, level: float) -> dict[str, Array]:
    """Each cell's mean, CRPS, log score and PIT, and whether the central interval covered it.

    The draws are along the first axis. The scores are NaN where `actual` is.
    """
    ordered, count = np.sort(draws, axis=0), len(draws)
    spread = np.tensordot(2 * np.arange(count) + 1 - count, ordered, 1) / (
        count * max(count - 1, 1)
    )
    low, high, *quartiles = np.quantile(ordered, [(1 - level) / 2, (1 + level) / 2, 0.25, 0.75], 0)
    crps = np.abs(draws - actual).mean(axis=0) - spread
    scores = {
        "cell_crps": crps,
        "cell_log_score": _log_density(draws, actual, quartiles[1] - quartiles[0]),
        "covered": (low <= actual) & (actual <= high),
        "pit": (draws < actual).mean(axis=0) + (draws == actual).mean(axis=0) / 2,
    }
    scores = {name: np.where(np.isnan(crps), np.nan, x) for name, x in scores.items()}
    return {"forecast": draws.mean(axis=0), "actual": actual, **scores}


def _log_density(draws: Array, actual: Array, interquartile: Array) -> Array:
    """A kernel estimate with Silverman's bandwidth; NaN if all draws are equal.

    The kernel is a Student-t. Under a normal one, a value beyond the last draw would be scored by
    the bandwidth alone, and a single such value would decide an average.
    """
    spread = draws.std(axis=0)
    spread = np.where(interquartile > 0, np.minimum(spread, interquartile / 1.34), spread)
    width = np.where(spread > 0, 0.9 * spread * len(draws) ** -0.2, np.nan)
    nu = _KERNEL_DEGREES
    kernel = (1 + ((draws - actual) / width) ** 2 / nu) ** (-(nu + 1) / 2)
    with np.errstate(divide="ignore"):
        return np.log(kernel.mean(axis=0) / (width * np.sqrt(nu) * special.beta(nu / 2, 0.5)))


def diebold_mariano(differences: Array, origins: Array, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean difference in loss of zero.

    It has Harvey, Leybourne and Newbold's correction for small samples. `origins` are positions
    among the dates, and a forecast's error depends on `overlap` dates, so the errors of origins
    closer than that overlap, and their autocovariances count. If these make the variance negative,
    they get Bartlett's weights. Both results are NaN if the origins are too few.
    """
    order = np.argsort(origins)
    origins, centred, n = origins[order], (differences - differences.mean())[order], len(order)
    h = int((np.searchsorted(origins, origins + max(overlap, 1)) - np.arange(n)).max())
    if n <= h or not centred.any():
        return np.nan, np.nan
    lags = np.arange(h)
    terms = np.array([centred[k:] @ centred[: n - k] for k in lags]) * np.where(lags, 2, 1) / n
    variance = terms.sum() if terms.sum() > 0 else terms @ (1 - lags / h)
    correction = np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    statistic = correction * differences.mean() / np.sqrt(variance / n)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1))
