"""Whether a backtest's model beat its baseline, when, and how well its intervals held."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss.plots.drawing import (
    DATA,
    ESTIMATE,
    GivenAxes,
    dates_of,
    finish,
    lay_out,
    pick,
    select,
)

_BINS = 10


def _losses(scores: xr.Dataset) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    """The model's and the baseline's CRPS by (origin, horizon), over the cells that both have."""
    pairs = {"series": (scores["cell_crps"], scores["baseline_cell_crps"])}
    for name in pd.unique(scores["total_name"].to_numpy()) if "total" in scores.dims else ():
        part = scores.isel(total=scores["total_name"].to_numpy() == name)
        pairs[name] = part["total_cell_crps"], part["baseline_total_cell_crps"]
    for name, (own, rival) in pairs.items():
        both = own.notnull() & rival.notnull()
        series = [dim for dim in own.dims if dim not in ("origin", "horizon")]
        yield name, own.where(both).sum(series), rival.where(both).sum(series)


def plot_backtest(
    scores: xr.Dataset, baseline: str | None = None, *, axes: GivenAxes = None
) -> np.ndarray:
    """A backtest's CRPS over its baseline's, by horizon and by origin, and its calibration.

    Below the line at 1, the model wins. The histogram is of the probability that the model gave to
    values below the actual one. It is flat if the forecasts are calibrated, high at both ends if
    the intervals are too narrow, and humped if they are too wide.

    Parameters
    ----------
    scores : xarray.Dataset
        From `backtest`, or a selection from it such as ``scores.sel(horizon=[1, 2])``.
    baseline : str, optional
        By default the one with the lowest CRPS.
    axes : three matplotlib axes, optional

    Returns
    -------
    array of matplotlib axes

    Examples
    --------
    ```py
    from functools import partial

    panel = matss.read_panel("states.csv")[:, :3, :4]
    build = partial(matss.dynamic_factor_model, row_factors=1, column_factors=1)
    scores = matss.backtest(panel, build, panel.time[-5:-3], 3, refit=None, prepare={})
    matss.plot_backtest(scores)
    ```
    """
    if not isinstance(scores, xr.Dataset):
        raise TypeError(f"scores must be what backtest returns; got a {type(scores).__name__}.")
    rivals = pick("scores", scores, "baseline_cell_crps", "a backtest with baselines")
    if rivals.isnull().all() or not {"baseline", "origin", "horizon"} <= set(rivals.dims):
        raise ValueError(
            "scores must have a baseline's scores, with the dims baseline, origin and horizon. "
            "Select with lists, and train on more dates than the baseline's lags and the horizon."
        )
    if baseline is None:
        baseline = rivals.mean(set(rivals.dims) - {"baseline"}).to_series().idxmin()
    scores = select(scores, {"baseline": baseline}).sortby("dates_seen")  # type: ignore[arg-type, assignment]
    by_horizon, by_origin, calibration = flat = lay_out(axes, 3, 3, (3.6, 2.8))
    horizons, dates = scores["horizon"].to_numpy(), dates_of(scores["pit"], "origin")
    for name, own, rival in _losses(scores):
        for ax, x, over in ((by_horizon, horizons, "origin"), (by_origin, dates, "horizon")):
            ratio = own.sum(over) / rival.sum(over).where(lambda total: total > 0)
            scored = ratio.notnull().to_numpy()
            ax.plot(x[scored], ratio.to_numpy()[scored], marker="o", markersize=3, label=name)
    for ax in (by_horizon, by_origin):
        ax.axhline(1, color=DATA, linewidth=0.8)
    by_horizon.set_ylabel(f"over the {str(baseline).replace('_', ' ')}'s", fontsize="small")
    by_horizon.legend(frameon=False, fontsize="small")
    finish(by_horizon, "CRPS ratio by horizon", horizons)
    finish(by_origin, "CRPS ratio by origin", dates)

    pit = scores["pit"].to_numpy()
    calibration.hist(
        pit[~np.isnan(pit)], bins=_BINS, range=(0, 1), density=True, color=ESTIMATE, rwidth=0.9
    )
    calibration.axhline(1, color=DATA, linewidth=0.8)
    level = f"{scores.attrs['level']:.0%} " if "level" in scores.attrs else ""
    finish(calibration, f"PIT; {level}intervals cover {scores['covered'].mean().item():.0%}")
    return flat
