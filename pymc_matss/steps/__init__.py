"""PyMC step methods. Importing them lets `pm.sample` assign them by itself."""

from pymc.step_methods import STEP_METHODS

from pymc_matss.steps.block.step import StateSpaceStep
from pymc_matss.steps.cells import MissingCellsStep
from pymc_matss.steps.regime import RegimeStep
from pymc_matss.steps.scale_mixture import ScaleMixtureStep
from pymc_matss.steps.stiefel import StiefelStep

__all__ = ["MissingCellsStep", "RegimeStep", "ScaleMixtureStep", "StateSpaceStep", "StiefelStep"]

# At the front, because a tie in competence goes to the earlier entry.
STEP_METHODS[:0] = [StateSpaceStep, MissingCellsStep, RegimeStep, ScaleMixtureStep, StiefelStep]
