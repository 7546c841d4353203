"""Which volatility paths and mixtures can move given the disturbances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.distributions.variance_uses import Values, multiplied
from pymc_matss.moves.shock_squares import start_by_shock, state_equation
from pymc_matss.moves.variances import Use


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


def _find_use(
    block: Block, rv: TensorVariable, values: Values, mixtures: Sequence[TensorVariable]
) -> Use | str:
    if isinstance(found := multiplied(block, rv, values, mixtures), str):
        return found
    trials = found.trials
    starts: dict[str, Array] = {}
    for name in (name for name in found.keywords if name != "H_diag"):
        P1, states = name.removesuffix("Q") + "P1", state_equation(trials[0][0], name)[1].shape[-1]
        if P1 in block.keywords and depends_on([block.keywords[P1]], rv, block.model.free_RVs):
            if (rows := _stationary_rows(trials, name)) is None:
                return f"it enters {P1} otherwise than as a stationary covariance"
            starts |= {name: rows} if len(rows) else {}
        elif P1 not in block.keywords and (name != "Q" or block.start == "stationary"):
            starts[name] = np.arange(states)
    is_path = isinstance(rv.owner.op, StochasticVolatilityRV)
    return Use(rv.name, is_path, found.width, found.keywords, found.mixtures, starts)


def find_uses(
    block: Block, rvs: Sequence[TensorVariable], values: Values
) -> dict[TensorVariable, Use | str]:
    """What each of `rvs` multiplies in the block, or else why it cannot have the move."""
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
            f"it enters {', '.join(names)}" if names else _find_use(block, rv, values, mixtures)
        )
    return found
