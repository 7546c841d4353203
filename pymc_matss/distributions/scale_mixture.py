"""Variances that make measurement errors Student-t."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import InvGammaRV

from pymc_matss.distributions.draws import make_variable
from pymc_matss.distributions.tensors import as_float_tensor, known_value, shape_tuple


class ScaleMixtureRV(InvGammaRV):
    """An inverse gamma variable in every way but its type, by which its step knows it."""

    _print_name = ("ScaleMixture", r"\operatorname{ScaleMixture}")


class ScaleMixture(pm.distributions.Continuous):
    """A variance for each date and variable, inverse gamma (nu / 2, nu * variance / 2).

    As `H_diag`, or a factor of it, it makes each row of errors multivariate Student-t.
    `pm.sample` gives it to `ScaleMixtureStep`.

    Parameters
    ----------
    name : str
    nu : float or (m,)
        Degrees of freedom; fixed, or with a prior.
    variance : float or (m,), default 1
        The squared scale of the Student-t. `H_diag=ScaleMixture(..., variance=sigma**2)` is the
        same model as `H_diag=sigma**2 * ScaleMixture(...)`, and mixes much better with many units.
    shape, dims
        (dates, m).
    """

    @classmethod
    def dist(cls, nu: Any, variance: Any = 1.0, *, shape: Any = None, rng: Any = None) -> Any:
        """The distribution outside a model."""
        if len(lengths := shape_tuple(shape)) != 2:
            raise ValueError(
                f"shape or dims must give (dates, variables); got {len(lengths)} axes."
            )
        nu, variance = as_float_tensor("nu", nu), as_float_tensor("variance", variance)
        for name, tensor in (("nu", nu), ("variance", variance)):
            value = known_value(tensor)
            if value is not None and not np.all((value > 0) & np.isfinite(value)):
                raise ValueError(f"{name} must be positive and finite; got {value}.")
        return make_variable(ScaleMixtureRV(), nu / 2, nu * variance / 2, size=lengths, rng=rng)
