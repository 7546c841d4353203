"""Bayesian state space models for matrix-valued time series, native to PyMC."""

from pymc_matss.data import prepare, read_panel, restore, to_panel
from pymc_matss.distributions.inverse_wishart import InverseWishart
from pymc_matss.distributions.markov_chain import MarkovChain
from pymc_matss.distributions.scale_mixture import ScaleMixture
from pymc_matss.distributions.state_space import MatrixStateSpace
from pymc_matss.distributions.stationary_var import StationaryVAR
from pymc_matss.distributions.stiefel import Stiefel
from pymc_matss.kalman.system import System
from pymc_matss.models.families import bilinear_factor, companion, marma, with_regression
from pymc_matss.models.structural import cycle, local_level, local_trend, seasonal
from pymc_matss.steps import MissingCellsStep, RegimeStep, ScaleMixtureStep, StiefelStep
from pymc_matss.workflow.identification import identify
from pymc_matss.workflow.states import sample_states
