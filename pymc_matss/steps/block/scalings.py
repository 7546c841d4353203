"""Further coordinates that multiply a whole variable by a factor.

The data pin products such as H times U far better than either. If U moved only in a step of its
own, a chain would crawl along that ridge. So NUTS gets the factor's logarithm as one more
coordinate, which starts at zero in every iteration (Liu and Sabatti, 2000).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.inverse_wishart import LogCholesky
from pymc_matss.distributions.scale_mixture import is_dated_variance
from pymc_matss.distributions.tensors import ArrayOrTensor
from pymc_matss.moves.ridges import Factors


class Scaling(NamedTuple):
    """In a transformed variable, logarithms are shifted and plain entries are multiplied."""

    logarithms: Array  # 1 or 0, broadcast against the variable
    plain: Array
    size: int  # one factor, or one for each entry of the last axis

    def apply(self, value: ArrayOrTensor, log_factor: ArrayOrTensor) -> ArrayOrTensor:
        """For arrays and tensors alike."""
        if self.plain.any():
            value = value * np.exp(self.plain * log_factor)
        return value + self.logarithms * log_factor

    def log_jacobian(self, log_factor: TensorVariable) -> TensorVariable:
        return self.plain.sum() * log_factor.sum()


OF_LOGARITHMS = Scaling(np.ones(()), np.zeros(()), 1)


def factors_of(size: int, variables: Sequence[tuple[slice, Scaling | None]]) -> Factors:
    """One for each variable that has a scaling, given its place in a vector of this size."""
    scalable = [(place, scaling) for place, scaling in variables if scaling]
    factors = Factors(*np.zeros((2, len(scalable), size)))
    for index, (place, scaling) in enumerate(scalable):
        factors.logarithms[index, place] = scaling.logarithms.ravel()
        factors.plain[index, place] = scaling.plain.ravel()
    return factors


def scaling_of(model: pm.Model, rv: TensorVariable, shape: tuple[int, ...]) -> Scaling | None:
    """None under a transform that has no notion of size, such as a correlation's."""
    transform, zero = model.rvs_to_transforms[rv], np.zeros(())
    if isinstance(transform, LogTransform):
        by_variable = is_dated_variance(rv) and len(shape) == 2
        return OF_LOGARITHMS._replace(size=shape[-1] if by_variable else 1)
    if transform is None:
        return Scaling(zero, np.ones(shape), 1)
    if isinstance(transform, LogCholesky | CholeskyCovPacked):
        rows, columns = np.tril_indices(int(np.sqrt(2 * shape[-1])))
        diagonal = np.broadcast_to(rows == columns, shape).astype(float)
        return Scaling(diagonal, zero if isinstance(transform, LogCholesky) else 1 - diagonal, 1)
    return None
