"""Finding which disturbances' variances a ScaleMixture or a StochasticVolatility multiplies."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, draw_function
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.tensors import depends_on, shape_of

Values = Mapping[str, Array]


class Multiplied(NamedTuple):
    """For each variance, the variable's column that multiplies it, or -1."""

    width: int  # the variable's number of columns
    keywords: dict[str, Array]
    mixtures: dict[str, Array]
    trials: list[tuple[Values, Values]]  # all keywords, before and after the variable changed


def prior_parameters(rv: TensorVariable) -> list[TensorVariable]:
    """A mixture's shape and rate, or a path's rho, sigma and variance."""
    return list(rv.owner.op.dist_params(rv.owner))[:3]


def is_scaled(before: Array, after: Array, factors: Array) -> bool:
    """Whether variances (dates, k), or the rows of covariances, were multiplied by `factors`.

    A covariance's entry 0 is unused.
    """
    if before.ndim == 2:
        return bool((np.abs(after - before * factors) <= 1e-9 * np.abs(after)).all())
    sizes = np.sqrt(np.abs(np.diagonal(after[1:], axis1=1, axis2=2)))
    error = np.abs(after[1:] - before[1:] * factors[1:, :, None])
    return bool((error <= 1e-9 * sizes[:, :, None] * sizes[:, None]).all())


def _columns(trials: Sequence[tuple[Array, Array]], factors: Array) -> Array | None:
    """For each variance in the pairs (before, after), the column of `factors` that multiplied it.

    -1 where none did, and None if anything else happened.
    """
    choices = np.hstack([np.ones((len(factors), 1)), factors])
    pairs = np.array(trials)
    if pairs.ndim < 4 or pairs.shape[2] != len(factors):
        return None
    used = slice(1 if pairs.ndim == 5 else 0, None)
    variances = np.diagonal(pairs, axis1=3, axis2=4) if pairs.ndim == 5 else pairs
    before, after = variances[:, 0, used, :, None], variances[:, 1, used, :, None]
    errors = [np.abs(after - before * x[used, None, None]).sum((0, 1, 3)) for x in choices.T]
    best = np.argmin(errors, axis=0)
    return best - 1 if all(is_scaled(*pair, choices[:, best]) for pair in trials) else None


def _in_each_regime(block: Block, values: Values) -> list[Values]:
    chains = [rv for rv in block.model.free_RVs if isinstance(rv.owner.op, MarkovChainRV)]
    return [values] + [
        {**values, rv.name: np.full_like(values[rv.name], regime)}
        for rv in chains
        if rv.name in values
        for regime in range(shape_of("P", rv.owner.op.dist_params(rv.owner)[0])[-1])
    ]


def multiplied(
    block: Block, rv: TensorVariable, values: Values, mixtures: Sequence[TensorVariable] = ()
) -> Multiplied | str:
    """What `rv` multiplies in a block, or else the reason, as a clause such as "it enters Psi".

    A path may also multiply the variance of `mixtures`. Proportion is tried in each regime at
    `values`, any valid values of the free variables, by name and untransformed.
    """
    free, dates = block.model.free_RVs, len(block.Y)
    entered = [name for name, x in block.keywords.items() if depends_on([x], rv, free)]
    scaled = [name for name in entered if name == "H_diag" or name.endswith("Q")]
    allowed = [*scaled, *(name.removesuffix("Q") + "P1" for name in scaled)]
    above = [x for x in mixtures if depends_on(prior_parameters(x), rv, free)]
    if set(entered) - set(allowed) or not (entered or above):
        return f"it enters {', '.join(entered) or 'no keyword'}"
    value = values[rv.name]
    if len(value) != dates or (dates < 2 and set(scaled) - {"H_diag"}):
        return f"it does not have a row for each of the {dates} dates, or the dates are too few"
    if any(depends_on(prior_parameters(x)[:1], rv, free) for x in above):
        return "it enters degrees of freedom"
    factors = np.exp(2 * np.cos(1 + np.arange(value.size))).reshape(dates, -1)
    settings = _in_each_regime(block, values)
    changed = {rv.name: value * factors.reshape(value.shape)}

    def tried(read: Callable[[Values], Values]) -> list[tuple[Values, Values]]:
        return [(read(x), read({**x, **changed})) for x in settings]

    rates = {f"rate of {x.name}": prior_parameters(x)[1] + 0 * x for x in above}
    trials = tried(draw_function(block.model, block.keywords | rates))
    found = {}
    for name in (*scaled, *rates):
        columns = _columns([(before[name], after[name]) for before, after in trials], factors)
        if columns is None or (name.endswith("Q") and block.keywords[name].ndim < 3):
            return f"{name} is not proportional to it, date by date"
        found[name] = columns
    return Multiplied(
        factors.shape[1],
        {name: found[name] for name in scaled},
        {x.name: found[f"rate of {x.name}"] for x in above},
        trials,
    )
