"""Guessing, from their shapes and uses, which variables turn when the factors do, and how.

A wrong guess shows as a change in the density, and is then not used.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_matss.distributions.block import Block
from pymc_matss.distributions.inverse_wishart import LogCholesky
from pymc_matss.distributions.stationary_var import Rescaled
from pymc_matss.distributions.stiefel import Orthonormalised
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.distributions.var_prior import Stationary
from pymc_matss.moves.rotations import parts

Place = tuple[slice, tuple[int, ...]]
"""Where a variable lies in the vector, and its shape."""


def _loadings(transform: Transform, place: Place) -> parts.Loadings | None:
    shape = place[1]
    if len(shape) != 2 or not 1 < shape[1] < shape[0]:
        return None
    if isinstance(transform, Orthonormalised):
        return parts.OrthonormalLoadings(*place, transform.extra)
    return parts.Loadings(*place) if transform is None else None


def _square(transform: Transform, place: Place, k: int, is_partial: bool) -> parts.Square | None:
    shape = place[1]
    if isinstance(transform, LogCholesky) and shape == (k * (k + 1) // 2,):
        return parts.Covariance(place[0], k)
    if shape[-2:] != (k, k) or not isinstance(transform, Stationary | Rescaled | None):
        return None
    if is_partial and not isinstance(transform, Stationary):
        return parts.PartialAutocorrelations(*place, getattr(transform, "unit", np.ones(())))
    return parts.Coefficients(*place)


def guess_rotations(
    model: pm.Model, blocks: Sequence[Block], places: Mapping[Any, Place]
) -> list[parts.Rotations]:
    """For the first loadings found. A plain matrix may hold coefficients, or a `StationaryVAR`."""
    transforms = model.rvs_to_transforms

    def entering(block: Block, *names: str) -> list[TensorVariable]:
        tensors = [block.keywords[name] for name in names if name in block.keywords]
        return [rv for rv in places if depends_on(tensors, rv, model.free_RVs)]

    for block in blocks:
        found = (_loadings(transforms[rv], places[rv]) for rv in entering(block, "Z"))
        if loadings := next(filter(None, found), None):
            others, k = entering(block, "T", "R", "Q", "P1"), loadings.shape[1]
            guesses = (
                [_square(transforms[rv], places[rv], k, is_partial) for rv in others]
                for is_partial in (False, True)
            )
            return [parts.Rotations(loadings, [*filter(None, guess)]) for guess in guesses]
    return []
