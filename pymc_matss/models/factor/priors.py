"""The dynamic factor model's default priors, and putting a user's own in their place."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp

from pymc_matss._types import Array
from pymc_matss.distributions.tensors import as_float_tensor, shape_of
from pymc_matss.models.factor.arguments import by_label
from pymc_matss.moves.factor.problem import Priors


def default_priors(Y: Array, Lambda: Array, W: Array, lags: int, dense_Psi: bool) -> Priors:
    """Proper priors with the fewest degrees of freedom that leave them a mean.

    U_Y is about the identity, and the left scales carry the data's units. An inverse Wishart prior
    does harm only where its scale is large beside the truth. A dense Psi's prior, having the most
    entries, sets the Kronecker scale so that Psi's harmonic mean is about 1 / degrees; U's scale is
    kept near that.
    """
    k, (n, r), squares = Lambda.shape[1], W.shape, np.nanmean(Y**2, axis=(0, 2))
    Psi_degrees, Psi_size = (n - r + 2.0, 1.0) if dense_Psi else (4.0, 2.0)
    return Priors(
        Lambda=Lambda,
        W=W,
        Omega_degrees=k + 2.0,
        Omega_size=float(np.exp(np.log(squares).mean()) / 2),
        U_degrees=r + 2.0,
        U_size=min(1.0, 4 / Psi_degrees),
        Psi_degrees=Psi_degrees,
        Psi_size=Psi_size,
        Phi_mean=0.25 * np.eye(lags)[0],
        Phi_variance=0.75 / k / np.arange(1, lags + 1),
        sigma2_shape=2.0,
        sigma2_rate=squares / 2,
        start=10.0,
    )


class Variables:
    """Creates the model's variables, each from the user's prior if there is one."""

    def __init__(self, model: pm.Model, replaced: Mapping[str, Any]) -> None:
        self.model, self.unused = model, dict(replaced)
        self.tensors: dict[str, Any] = {}
        self.defaults: dict[str, Any] = {}

    def add(self, name: str, dims: tuple[str, ...], default: Callable[..., Any] | Array) -> Any:
        """`default` makes the variable from its name and dims, or is its fixed value."""
        shape = tuple(len(self.model.coords[dim]) for dim in dims)
        if name in self.unused:
            tensor = self._from_user(name, dims, shape, self.unused.pop(name))
        elif callable(default):
            tensor = self.defaults[name] = default(name, dims=dims)
        else:
            tensor = pt.constant(default)
        self.tensors[name] = tensor
        return pt.specify_shape(tensor, shape)

    def _from_user(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], prior: Any
    ) -> Any:
        label = f"priors[{name!r}]"

        def wrong_shape(found: tuple[int, ...]) -> ValueError:
            return ValueError(f"{label} must have shape {shape}, for dims {dims}; got {found}.")

        if isinstance(prior, type):
            raise TypeError(
                f"{label} must be a distribution with its parameters, as from "
                f"{prior.__name__}.dist(...); got the class itself."
            )
        if callable(prior) and not isinstance(prior, pt.Variable):
            tensor = as_float_tensor(label, prior(name, dims))
        elif isinstance(getattr(getattr(prior, "owner", None), "op", None), MeasurableOp):
            if prior.name is not None:
                raise ValueError(
                    f"{label} must be made with .dist(), or be a function of name and dims; got "
                    f"another model's variable {prior.name!r}."
                )
            own = shape_of(label, prior)
            if any(
                size not in (1, full) for size, full in zip(own[::-1], shape[::-1], strict=False)
            ):
                raise wrong_shape(own)
            batch = shape[: len(shape) - prior.owner.op.ndim_supp]
            tensor = self.model.register_rv(change_dist_size(prior, batch), name, dims=dims)
        else:
            coords = {dim: self.model.coords[dim] for dim in dims}
            tensor = as_float_tensor(label, by_label(label, prior, coords))
        if (found := shape_of(label, tensor)) != shape:
            raise wrong_shape(found)
        return (
            tensor if name in self.model.named_vars else pm.Deterministic(name, tensor, dims=dims)
        )
