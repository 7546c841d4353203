"""Pictures of results. Each takes labelled xarray and returns the axes that it drew on.

Only `plot_overview` takes a fit, which `overview_data.py` reads for it, and returns a figure.
"""

from pymc_matss.plots.backtests import plot_backtest
from pymc_matss.plots.factors import plot_factors, plot_loadings, plot_regimes
from pymc_matss.plots.news import plot_news
from pymc_matss.plots.overview import plot_overview
from pymc_matss.plots.series import plot_fit, plot_forecast

__all__ = [
    "plot_backtest",
    "plot_factors",
    "plot_fit",
    "plot_forecast",
    "plot_loadings",
    "plot_news",
    "plot_overview",
    "plot_regimes",
]
