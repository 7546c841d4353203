"""The lowering: the value, which JAX can differentiate, and the gradients that the Op wants."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.features import Feature
from pytensor.link.jax.dispatch import jax_funcify

from pymc_matss.kalman.keywords import Form, Stacks
from pymc_matss.ops.jax.likelihood import Own, log_likelihood
from pymc_matss.ops.likelihood import LogLikelihood
from pymc_matss.ops.spectral_radius import SpectralRadius, spectral_radius

Inputs = tuple[jax.Array, ...]


class NeedsLowering(Feature):
    """Does nothing to its graph. A process that unpickles it must import this module."""


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _value(form: Form, inputs: Inputs) -> jax.Array:
    """The log-likelihood, whose gradient at an invalid point is zero and not NaN."""
    Y, *stacks = inputs
    given, own = stacks[: len(Stacks._fields)], stacks[len(Stacks._fields) :]
    return log_likelihood(form, Y, Stacks(*given), Own(*own) if own else None)


def _forward(form: Form, inputs: Inputs) -> tuple[jax.Array, Any]:
    value, pull_back = jax.vjp(partial(_value.fun, form), inputs)
    return value, (value, pull_back)


def _backward(form: Form, kept: Any, cotangent: jax.Array) -> Any:
    value, pull_back = kept
    return jax.tree.map(lambda x: jnp.where(value == -jnp.inf, 0.0, x), pull_back(cotangent))


_value.defvjp(_forward, _backward)


@jax_funcify.register(LogLikelihood)
def _funcify(op: LogLikelihood, **_: object) -> Callable[..., tuple[jax.Array, ...]]:
    if not jax.config.jax_enable_x64:
        raise ValueError(
            "The log-likelihood needs JAX in double precision; got single. Leave "
            'pytensor.config.floatX at "float64".'
        )

    @jax.jit
    def outputs(*inputs: jax.Array) -> tuple[jax.Array, ...]:
        if not op.wanted:
            return _value(op.form, inputs), *(x[:0] for x in inputs)
        value, gradients = jax.value_and_grad(_value, 1)(op.form, inputs)
        named = zip(op.names, gradients, strict=True)
        return value, *(x if name in op.wanted else x[:0] for name, x in named)

    return outputs


@jax_funcify.register(SpectralRadius)
def _funcify_radius(op: SpectralRadius, **_: object) -> Callable[..., tuple[jax.Array, ...]]:
    def outputs(Phi: jax.Array) -> tuple[jax.Array, ...]:
        held = jax.lax.stop_gradient(Phi)
        shapes = tuple(jax.ShapeDtypeStruct(shape, Phi.dtype) for shape in ((), Phi.shape))
        radius, gradient = jax.pure_callback(
            lambda x: spectral_radius(np.asarray(x)), shapes, held, vmap_method="sequential"
        )
        return radius + jnp.vdot(gradient, Phi - held), gradient  # which JAX can differentiate

    return outputs
