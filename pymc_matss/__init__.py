"""Bayesian state space models for matrix-valued time series, native to PyMC."""

from pymc_matss.data import describe, prepare, read_panel, restore, to_panel
from pymc_matss.data.totals import totals
from pymc_matss.distributions.inverse_wishart import InverseWishart
from pymc_matss.distributions.markov_chain import MarkovChain
from pymc_matss.distributions.scale_mixture import ScaleMixture
from pymc_matss.distributions.state_space import MatrixStateSpace
from pymc_matss.distributions.stationary_var import StationaryVAR
from pymc_matss.distributions.stiefel import Stiefel
from pymc_matss.distributions.stochastic_volatility import StochasticVolatility
from pymc_matss.kalman.system import System
from pymc_matss.models.automatic.model import auto_model
from pymc_matss.models.autoregression import autoregression
from pymc_matss.models.factor.model import dynamic_factor_model
from pymc_matss.models.families import bilinear_factor, companion, marma
from pymc_matss.models.regression import with_regression
from pymc_matss.models.structural import cycle, local_level, local_trend, seasonal
from pymc_matss.plots import (
    plot_backtest,
    plot_factors,
    plot_fit,
    plot_forecast,
    plot_loadings,
    plot_news,
    plot_overview,
    plot_regimes,
)
from pymc_matss.steps import (
    MissingCellsStep,
    RegimeStep,
    ScaleMixtureStep,
    StateSpaceStep,
    StiefelStep,
)
from pymc_matss.steps.factor import FactorGibbs, FactorNUTS
from pymc_matss.workflow.batch.backtests import backtest
from pymc_matss.workflow.batch.grid import concentration_ratio, factor_grid
from pymc_matss.workflow.batch.tables import backtest_table
from pymc_matss.workflow.check.criteria import loo, waic
from pymc_matss.workflow.check.gaps import drop_gaps
from pymc_matss.workflow.check.pointwise import compute_log_likelihood
from pymc_matss.workflow.check.replicates import replicate
from pymc_matss.workflow.check.residuals import residuals
from pymc_matss.workflow.fitting import fit
from pymc_matss.workflow.interpret.identification import identify
from pymc_matss.workflow.interpret.impulses import impulse_responses, variance_decomposition
from pymc_matss.workflow.interpret.imputed import imputed_cells
from pymc_matss.workflow.interpret.shares import variance_shares
from pymc_matss.workflow.interpret.states import sample_states
from pymc_matss.workflow.interpret.summaries import convergence_table, summary
from pymc_matss.workflow.modes import find_mode
from pymc_matss.workflow.predict.forecasts import forecast
from pymc_matss.workflow.predict.news import news
from pymc_matss.workflow.predict.nowcasts import nowcast
from pymc_matss.workflow.saving import load, save

__version__ = "0.1.0"

__all__ = [
    "FactorGibbs",
    "FactorNUTS",
    "InverseWishart",
    "MarkovChain",
    "MatrixStateSpace",
    "MissingCellsStep",
    "RegimeStep",
    "ScaleMixture",
    "ScaleMixtureStep",
    "StateSpaceStep",
    "StationaryVAR",
    "Stiefel",
    "StiefelStep",
    "StochasticVolatility",
    "System",
    "auto_model",
    "autoregression",
    "backtest",
    "backtest_table",
    "bilinear_factor",
    "companion",
    "compute_log_likelihood",
    "concentration_ratio",
    "convergence_table",
    "cycle",
    "describe",
    "drop_gaps",
    "dynamic_factor_model",
    "factor_grid",
    "find_mode",
    "fit",
    "forecast",
    "identify",
    "impulse_responses",
    "imputed_cells",
    "load",
    "local_level",
    "local_trend",
    "loo",
    "marma",
    "news",
    "nowcast",
    "plot_backtest",
    "plot_factors",
    "plot_fit",
    "plot_forecast",
    "plot_loadings",
    "plot_news",
    "plot_overview",
    "plot_regimes",
    "prepare",
    "read_panel",
    "replicate",
    "residuals",
    "restore",
    "sample_states",
    "save",
    "seasonal",
    "summary",
    "to_panel",
    "totals",
    "variance_decomposition",
    "variance_shares",
    "waic",
    "with_regression",
]
