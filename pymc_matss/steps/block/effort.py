"""How much work an iteration and a round of the search spend on the filter.

Where a gradient is cheap, that work buys good mixing in each iteration, whatever the posterior's
shape. Where it takes a tenth of a second, more draws are the better buy. The choice goes by the
model's sizes and not by the clock, so that a seed gives the same draws on a busy machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_matss.distributions.block import Block
from pymc_matss.moves.nuts import PATIENCE

_MANY_OPERATIONS = 1e8
"""In one pass over the states' covariances."""


class Effort(NamedTuple):
    patience: float  # see `no_u_turn`
    slice_chance: float  # that each of two loose scales also moves alone in an iteration
    alternations: int  # further turns of W and of the cells of absent series
    early_curvatures: tuple[int, ...]  # the iterations of warm-up that measure it, after the first
    curvature_spacing: float  # the iterations between later ones, for each number that NUTS moves
    most_for_rough: int  # the largest dimension with a dense curvature in a search's first rounds
    remeasures: bool  # whether its last rounds measure that more than once
    reflections: int  # how many variables' loadings it then tries with the opposite sign


AMPLE = Effort(
    patience=PATIENCE,
    slice_chance=1.0,
    alternations=4,
    early_curvatures=(4, 10),
    curvature_spacing=0.5,
    most_for_rough=100,
    remeasures=True,
    reflections=16,
)
SPARING = Effort(
    patience=PATIENCE / 2,
    slice_chance=0.1,
    alternations=1,
    early_curvatures=(10, 30),
    curvature_spacing=2.0,
    most_for_rough=0,
    remeasures=False,
    reflections=1,
)


def effort_for(blocks: Sequence[Block]) -> Effort:
    operations = sum(
        len(x.Y) * x.sizes["m"] * (x.sizes["s"] + x.sizes.get("b", 0)) ** 2 for x in blocks
    )
    return SPARING if operations > _MANY_OPERATIONS else AMPLE
