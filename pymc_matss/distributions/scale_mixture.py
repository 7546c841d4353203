"""Variances that make errors or shocks Student-t."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import Shape
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.basic import InvGammaRV

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.draws import make_variable
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.tensors import as_float_tensor, known_value, shape_tuple
from pymc_matss.distributions.variance_uses import multiplied


class ScaleMixtureRV(InvGammaRV):
    """An inverse gamma variable in every way but its type, by which its step knows it."""

    _print_name = ("ScaleMixture", r"\operatorname{ScaleMixture}")


class ScaleMixture(pm.distributions.Continuous):
    """Random variances that make errors or shocks Student-t, so that outliers weigh less.

    Each date and variable has an independent inverse gamma (nu / 2, nu * variance / 2) variance. As
    `H_diag`, or a factor of it, it makes each row of errors multivariate Student-t. As a factor of
    the variances in `Q`, or of the idiosyncratic shocks', it does the same for shocks. `pm.sample`
    draws it from its conditional distribution.

    Parameters
    ----------
    name : str
    nu : float or (m,)
        Degrees of freedom, fixed or with a prior. Fewer give heavier tails.
    variance : float, (m,) or (dates, m), default 1
        The squared scale of the Student-t, which may be a `StochasticVolatility`.
        `H_diag=ScaleMixture(..., variance=sigma**2)` is the same model as
        `H_diag=sigma**2 * ScaleMixture(...)`, and mixes much better with many units.
    shape, dims
        (dates, m), or (dates, 1) for a variance that all rows share.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).standard_t(5, size=(40, 2, 3))
    with pm.Model():
        sigma = pm.HalfNormal("sigma", shape=2)
        h = matss.ScaleMixture("h", nu=5, variance=sigma**2, shape=(40, 2))
        matss.MatrixStateSpace("Y", Z=np.ones((2, 1)), T=[[0.5]], Q=[[1.0]], H_diag=h, observed=Y)
    ```
    """

    @classmethod
    def dist(
        cls,
        nu: TensorLike,
        variance: TensorLike = 1.0,
        *,
        shape: Shape | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """The distribution outside a model."""
        lengths = shape_tuple(shape)
        if len(lengths) != 2:
            raise ValueError(
                f"shape or dims must give (dates, variables); got {len(lengths)} axes. For one "
                "variance at each date, pass shape=(dates, 1), and scale a matrix by v[:, :, None]."
            )
        nu, variance = as_float_tensor("nu", nu), as_float_tensor("variance", variance)
        for name, tensor in (("nu", nu), ("variance", variance)):
            value = known_value(tensor)
            if value is not None and not np.all((value > 0) & np.isfinite(value)):
                raise ValueError(f"{name} must be positive and finite; got {value}.")
        op = ScaleMixtureRV(dtype="float64")  # whatever PyTensor's floatX is, as its step needs
        return make_variable(op, nu / 2, nu * variance / 2, size=lengths, rng=rng)


def is_dated_variance(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, ScaleMixtureRV | StochasticVolatilityRV)


def why_not_error_variance(
    block: Block, rv: TensorVariable, values: Mapping[str, Array]
) -> str | None:
    """None if `rv` multiplies the block's H_diag entry by entry and enters no other keyword.

    Otherwise the reason. `values` are as for `multiplied`.
    """
    use = multiplied(block, rv, values)
    if isinstance(use, str):
        return use
    if list(use.keywords) != ["H_diag"]:
        return f"it enters {', '.join(use.keywords)}"
    if use.keywords["H_diag"].tolist() != list(range(use.width)):
        return "it does not have one column for each variable, in their order"
    return None
