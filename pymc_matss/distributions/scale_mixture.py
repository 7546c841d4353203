"""Variances that make measurement errors Student-t."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import InvGammaRV

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, draw_function
from pymc_matss.distributions.draws import make_variable
from pymc_matss.distributions.tensors import as_float_tensor, depends_on, known_value, shape_tuple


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
        op = ScaleMixtureRV(dtype="float64")  # whatever PyTensor's floatX is, as its step needs
        return make_variable(op, nu / 2, nu * variance / 2, size=lengths, rng=rng)


def why_not_error_variance(block: Block, rv: Any, values: Mapping[str, Array]) -> str | None:
    """None if `rv` multiplies the block's H_diag entry by entry and enters no other keyword.

    Otherwise the reason, as a clause such as "it enters Q". Proportion is tried at `values`, any
    valid values of the model's free variables, by name and untransformed.
    """
    free, shape = block.model.free_RVs, block.Y.shape[:2]
    entered = [name for name, x in block.keywords.items() if depends_on([x], rv, free)]
    if entered != ["H_diag"]:
        return f"it enters {', '.join(entered) or 'no keyword'}"
    read = draw_function(block.model, {"H_diag": block.keywords["H_diag"]})
    variances, before = values[rv.name], read(values)["H_diag"]
    if variances.shape != shape or before.shape != shape:
        return f"it or H_diag has not the shape {shape}"
    factors = 2 + np.cos(np.arange(variances.size)).reshape(shape)
    after = read({**values, rv.name: variances * factors})["H_diag"]
    if not np.allclose(after, before * factors, rtol=1e-9, atol=0):
        return "H_diag is not proportional to it"
    return None
