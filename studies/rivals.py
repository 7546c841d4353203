"""Other libraries' forecasts, for `studies.forecasts`."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

PROBABILITIES = (np.arange(100) + 0.5) / 100


def crps_of_quantiles(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss; the last axis of `quantiles` goes over PROBABILITIES."""
    errors = actual[..., None] - quantiles
    return 2 * (errors * (PROBABILITIES - (errors < 0))).mean(axis=-1)


def normal_quantiles(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return mean[..., None] + deviation[..., None] * stats.norm.ppf(PROBABILITIES)


def auto_ets(panel: xr.DataArray, seen: list[int], steps: int) -> np.ndarray:
    """Quantiles, (origin, horizon, variable, unit, probability), of a monthly panel's series.

    Each series is fitted at the first origin, from its last gap on, and keeps those parameters.
    One with less than three years of data then is NaN, as is one at the origins after a new gap.
    """
    from statsforecast.models import AutoETS

    levels = list(range(1, 100, 2))
    names = [f"lo-{x}" for x in reversed(levels)] + [f"hi-{x}" for x in levels]
    out = np.full((len(seen), steps, *panel.shape[1:], len(names)), np.nan)
    for i, j in np.ndindex(panel.shape[1:]):
        series = panel.to_numpy()[:, i, j]
        start = np.flatnonzero(np.isnan(series[: seen[0]])).max(initial=-1) + 1
        if seen[0] - start < 36:
            continue
        fitted = AutoETS(season_length=12).fit(series[start : seen[0]])
        for origin, end in enumerate(seen):
            if not np.isnan(series[start:end]).any():
                coming = fitted.forward(series[start:end], steps, level=levels)
                out[origin, :, i, j] = np.stack([coming[name] for name in names], axis=-1)
    return out


def dynamic_factor_mq(
    training: xr.DataArray, vintages: list[xr.DataArray], target: str, factors: int
) -> np.ndarray:
    """Quantiles, (vintage, probability), of a quarterly variable at each vintage's last date.

    The panels are one unit's, (time, variable), and standardised. All else is at its default,
    AR(1) errors included.
    """
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    present = training.notnull().any("time").to_numpy()
    monthly = training["period"].to_numpy() == 1
    order = [*np.flatnonzero(present & monthly), *np.flatnonzero(present & ~monthly)]

    def frame(panel: xr.DataArray) -> pd.DataFrame:
        return panel[:, order].to_pandas().to_period("M")

    options = {"k_endog_monthly": int((present & monthly).sum())}
    model = DynamicFactorMQ(frame(training), **options, factors=factors, standardize=False)
    fitted, moments = model.fit(disp=False), []
    for vintage in vintages:
        now = fitted.apply(frame(vintage), **options).get_prediction(
            start=len(vintage) - 1, information_set="smoothed"
        )
        moments.append((now.predicted_mean[target].item(), now.se_mean[target].item()))
    return normal_quantiles(*np.transpose(moments))
