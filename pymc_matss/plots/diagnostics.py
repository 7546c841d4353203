"""The overview's pictures of convergence and of volatility."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss.plots import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 8
_GOOD_RHAT = 1.01
_GOOD_SIZE = 400


def draw_convergence(table: pd.DataFrame, trace: xr.DataArray, axes: np.ndarray) -> None:
    """Each quantity's `r_hat` and `ess_bulk`, the worst first, and one `trace` (chain, draw).

    It takes three axes, or two for a single chain, which has no R-hat.
    """
    *bars, lines = axes
    several_chains = trace.sizes["chain"] > 1
    if several_chains:
        shown = table.sort_values("r_hat", ascending=False).head(_MOST_SHOWN)
        _draw_bars(bars[0], shown["r_hat"], 1, _GOOD_RHAT, shown["r_hat"] > _GOOD_RHAT)
        drawing.finish(bars[0], f"R-hat, at most {table['r_hat'].max():.3f}")
    else:
        shown = table.sort_values("ess_bulk").head(_MOST_SHOWN)
    _draw_bars(bars[-1], shown["ess_bulk"], 0, _GOOD_SIZE, shown["ess_bulk"] < _GOOD_SIZE)
    drawing.finish(bars[-1], f"Effective draws, at least {table['ess_bulk'].min():.0f}")
    bars[0].set_yticks(range(len(shown)), shown.index)
    lines.plot(trace["draw"], trace.transpose("draw", "chain"), lw=0.4, alpha=0.8)
    drawing.finish(lines, "Chains of the slowest quantity")
    lines.set_xlabel(str(trace.name), fontsize="small")


def _draw_bars(ax: "Axes", values: pd.Series, base: float, good: float, poor: pd.Series) -> None:
    colors = ["C1" if x else drawing.ESTIMATE for x in poor]
    ax.barh(range(len(values)), values - base, left=base, color=colors, alpha=0.7)
    ax.axvline(good, color=drawing.DATA, lw=0.8, linestyle=":")
    ax.set(yticks=[], ylim=(len(values) - 0.4, -0.6))
    ax.locator_params(axis="x", nbins=4)


def draw_volatility(ratios: xr.DataArray, ax: "Axes") -> None:
    """From draws (chain, draw, time) of a standard deviation over its median."""
    (time,) = drawing.own_dims(ratios)
    values, dates = drawing.draws_of(ratios), drawing.dates_of(ratios, time)
    known = ~np.isnan(values).any(axis=0)
    values, dates = values[:, known], dates[known]
    drawing.draw_line(ax, dates, np.median(values, axis=0), color=drawing.ESTIMATE, lw=1)
    drawing.draw_bands(ax, dates, values, [0.9])
    ax.set_ylim(bottom=0)
    drawing.finish(ax, f"{ratios.name}: s.d. over its median", dates)
