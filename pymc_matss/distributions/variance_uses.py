"""Finding which disturbances' variances a ScaleMixture or a StochasticVolatility multiplies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, draw_function
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.tensors import depends_on, shape_of
from pymc_matss.moves.shock_squares import VARIANCE_KEYWORDS, start_by_shock, state_equation
from pymc_matss.moves.variances import Use

Values = Mapping[str, Array]


def prior_parameters(rv: Any) -> list[Any]:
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


def _stationary_rows(trials: Sequence[tuple[Values, Values]], keyword: str) -> Array | None:
    """The rows of P1 that changed, and all joined to them; None unless these are stationary."""
    name = keyword.removesuffix("Q") + "P1"
    every = [given for pair in trials for given in pair]
    joined = sum((x[name] != 0) | (state_equation(x, keyword)[1][:2][-1] != 0) for x in every)
    labels = connected_components(joined, directed=False)[1]
    changed = sum((before[name] != after[name]).any(axis=1) for before, after in trials)
    rows = np.flatnonzero(np.isin(labels, labels[np.flatnonzero(changed)]))
    for given in every if len(rows) else ():
        P1, expected = given[name][np.ix_(rows, rows)], start_by_shock(given, keyword, rows).sum(0)
        sizes = np.sqrt(np.abs(expected.diagonal()))
        tolerance = 1e-7 * np.outer(sizes, sizes) + 1e-13 * sizes.max() ** 2
        if not (np.isfinite(expected).all() and (np.abs(P1 - expected) <= tolerance).all()):
            return None
    return rows


def _in_each_regime(block: Block, values: Values) -> list[Values]:
    chains = [rv for rv in block.model.free_RVs if isinstance(rv.owner.op, MarkovChainRV)]
    return [values] + [
        {**values, rv.name: np.full_like(values[rv.name], regime)}
        for rv in chains
        if rv.name in values
        for regime in range(shape_of("P", rv.owner.op.dist_params(rv.owner)[0])[-1])
    ]


def find_use(block: Block, rv: Any, values: Values, mixtures: Sequence[Any] = ()) -> Use | str:
    """What `rv` multiplies in a block, or else the reason, as a clause such as "it enters Psi".

    A path may also multiply the variance of `mixtures`. Proportion is tried in each regime at
    `values`, any valid values of the free variables, by name and untransformed.
    """
    free, dates = block.model.free_RVs, len(block.Y)
    entered = [name for name, x in block.keywords.items() if depends_on([x], rv, free)]
    scaled = [name for name in entered if name in VARIANCE_KEYWORDS]
    allowed = [*scaled, *(name.removesuffix("Q") + "P1" for name in scaled)]
    above = [x for x in mixtures if depends_on(prior_parameters(x), rv, free)]
    if set(entered) - set(allowed) or not (entered or above):
        return f"it enters {', '.join(entered) or 'no keyword'}"
    if len(value := values[rv.name]) != dates or (dates < 2 and set(scaled) - {"H_diag"}):
        return f"it has not a row for each of the {dates} dates, or these are too few"
    if any(depends_on(prior_parameters(x)[:1], rv, free) for x in above):
        return "it enters degrees of freedom"
    factors = np.exp(2 * np.cos(1 + np.arange(value.size))).reshape(value.shape)
    settings, factors = _in_each_regime(block, values), factors.reshape(dates, -1)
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
    starts = {}
    for name in (name for name in scaled if name != "H_diag"):
        P1, states = name.removesuffix("Q") + "P1", state_equation(trials[0][0], name)[1].shape[-1]
        if P1 in entered:
            if (rows := _stationary_rows(trials, name)) is None:
                return f"it enters {P1} otherwise than as a stationary covariance"
            starts |= {name: rows} if len(rows) else {}
        elif P1 not in block.keywords and (name != "Q" or block.start == "stationary"):
            starts[name] = np.arange(states)
    return Use(
        rv.name,
        isinstance(rv.owner.op, StochasticVolatilityRV),
        factors.shape[1],
        {name: found[name] for name in scaled},
        {x.name: found[f"rate of {x.name}"] for x in above},
        starts,
    )


def find_uses(block: Block, rvs: Sequence[Any], values: Values) -> dict[Any, Use | str]:
    """`find_use` for each of `rvs`, which must enter no other term than the block's or theirs."""
    model = block.model
    terms = [x for x in model.basic_RVs if x not in (block.rv, block.missing)]  # other panels too
    found: dict[Any, Use | str] = {}
    for rv in sorted(rvs, key=lambda x: isinstance(x.owner.op, StochasticVolatilityRV)):
        is_path = isinstance(rv.owner.op, StochasticVolatilityRV)
        served = [x for x, use in found.items() if isinstance(use, Use) and not use.is_path]
        mixtures = served if is_path else []
        others = [x for x in terms if depends_on(x.owner.inputs, rv, model.basic_RVs)]
        others += [x for x in model.potentials if depends_on([x], rv, model.basic_RVs)]
        names = [x.name for x in others if x not in mixtures]
        found[rv] = (
            f"it enters {', '.join(names)}" if names else find_use(block, rv, values, mixtures)
        )
    return found
