"""Forecasts of the reference case against two baselines: python -m studies.backtest.

Every model is refitted at each origin and sees the same standardised panel.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import pymc_matss as matss
from studies.panels import load_panel

ORIGINS = ["2008-06", "2013-06", "2018-06", "2022-06"]
STEPS = 6
Normal = tuple[np.ndarray, np.ndarray]
"""Means and variances, (steps, variable, unit)."""


def autoregression(seen: xr.DataArray) -> Normal:
    """An AR(1) with an intercept for each series, at its own frequency, by least squares."""
    mean, variance = np.full((2, STEPS, *seen.shape[1:]), np.nan)
    for i, j in np.ndindex(seen.shape[1:]):
        series, period = seen.to_numpy()[:, i, j], int(seen["period"][i])
        dates = np.flatnonzero(~np.isnan(series))
        x = series[dates]
        slope, intercept = np.polyfit(x[:-1], x[1:], 1)
        noise, level, spread = np.var(x[1:] - intercept - slope * x[:-1], ddof=2), x[-1], 0.0
        for t in range(dates[-1] + period, len(series) + STEPS, period):
            level, spread = intercept + slope * level, slope**2 * spread + noise
            if t >= len(series):
                mean[t - len(series), i, j], variance[t - len(series), i, j] = level, spread
    return mean, variance


def vector_factor_model(seen: xr.DataArray) -> Normal:
    """statsmodels' model of the 150 monthly series: three VAR(2) factors and white noise, by EM.

    Each quarterly series would add five states, 750 in all, which puts those out of its reach.
    """
    monthly = seen["period"].to_numpy() == 1
    values, months = seen.to_numpy()[:, monthly], seen.get_index("time").to_period("M")
    frame = pd.DataFrame(values.reshape(len(seen), -1), months).rename(columns=str)
    model = DynamicFactorMQ(
        frame, factor_multiplicities=3, factor_orders=2, idiosyncratic_ar1=False
    )
    coming = model.fit(maxiter=50, tolerance=1e-4, disp=False).get_forecast(STEPS)
    mean, variance = np.full((2, STEPS, *seen.shape[1:]), np.nan)
    for out, found in ((mean, coming.predicted_mean), (variance, coming.se_mean**2)):
        out[:, monthly] = found.to_numpy().reshape(STEPS, *values.shape[1:])
    return mean, variance


def normal_scores(mean: np.ndarray, variance: np.ndarray, actual: xr.DataArray) -> xr.Dataset:
    z = (actual - mean) / np.sqrt(variance)
    crps = np.sqrt(variance) * (
        z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    )
    covered = (abs(z) <= stats.norm.ppf(0.95)).where(z.notnull())
    return xr.Dataset(
        {"forecast": 0 * actual + mean, "actual": actual, "cell_crps": crps, "covered": covered}
    )


def summary(scores: xr.Dataset) -> dict[str, float]:
    return {
        "CRPS": float(scores["cell_crps"].mean()),
        "RMSE": float(np.sqrt(((scores["forecast"] - scores["actual"]) ** 2).mean())),
        "90% coverage": float(scores["covered"].mean()),
    }


def main() -> None:
    panel = load_panel("reference")
    ours = matss.backtest(
        panel,
        partial(matss.dynamic_factor_model, row_factors=3, column_factors=11),
        ORIGINS,
        STEPS,
        fit_options={"draws": 300, "tune": 150, "chains": 1, "starts": 9},
        folder="output/backtest",
        random_seed=0,
    )
    results = {"pymc_matss, 3 x 11": ours}
    for name, method in {"AR(1)": autoregression, "DynamicFactorMQ": vector_factor_model}.items():
        forecasts = [method(panel.sel(time=slice(origin))) for origin in ORIGINS]
        results[name] = normal_scores(*np.stack(forecasts, axis=1), ours["actual"])
    for label, period in (("monthly", 1), ("quarterly", 3)):
        rows = {"variable": panel["period"].to_numpy() == period}
        table = pd.DataFrame({name: summary(scores.isel(rows)) for name, scores in results.items()})
        print(f"\n{label} series\n{table.T.round(3)}")


if __name__ == "__main__":
    main()
