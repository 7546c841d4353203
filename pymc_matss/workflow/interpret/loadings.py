"""Recovering Lambda from Z, whose row i holds Lambda's row i times a weight for each date back.

Z alone leaves the size of a slower variable's loadings open: weights (1, 1, 1) on Lambda give the
same Z as their average on 3 Lambda. So Lambda is looked for in the graph that built Z.
"""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import draw_function
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.models.aggregation import aggregation_weights
from pymc_matss.workflow.posterior import Posterior


def source_of(posterior: Posterior, shape: tuple[int, int]) -> Any | None:
    """`bilinear_factor`'s Lambda, or else the last tensor of `shape` on which alone Z depends."""
    model, Z = posterior.model, posterior.block.keywords["Z"]
    inputs = {*model.free_RVs, *model.data_vars}

    def is_only_way_in(x: TensorVariable) -> bool:
        others = set(ancestors([Z], blockers={x, *inputs})) - {x}
        return not others & inputs

    reached = list(ancestors([Z], blockers=inputs))
    if not inputs.intersection(reached):
        return None
    matrices = [x for x in reached if hasattr(x.tag, "is_loadings")]
    matrices += [x for x in reached if getattr(x, "ndim", None) == 2 and is_only_way_in(x)]
    numbered = {str(i): x for i, x in enumerate(matrices)}
    values = draw_function(model, numbered)(posterior.values())
    found = [x for key, x in numbered.items() if values[key].shape == shape]
    return next((x for x in found if all(depends_on([x], other) for other in found)), None)


def loadings_of(blocks: Array, source: Array | None) -> Array:
    """Lambda (draws, m, k), from Z's blocks (draws, m, dates back, k) and their `source_of`.

    Without a source that fits, the weights are taken to add up to one, unless they have the
    pattern of `aggregation="growth"`.
    """
    if source is not None:
        weights = _weights(blocks, source)
        current_only = weights[~weights[:, 1:].any(axis=1), 0]
        fits = np.allclose(blocks, weights[:, :, None] * source[:, :, None], rtol=1e-9, atol=0)
        if fits and np.allclose(current_only[current_only != 0], 1):
            return source
    total = blocks.sum(axis=2)
    return total / np.array(list(map(_sum_of_weights, _weights(blocks, total))))[:, None]


def _weights(blocks: Array, loadings: Array) -> Array:
    """(m, dates back): the multiples of each row of the loadings that come nearest the blocks."""
    squares = np.einsum("dik,dik->i", loadings, loadings)
    return np.einsum("dibk,dik->ib", blocks, loadings) / np.where(squares > 0, squares, 1)[:, None]


def _sum_of_weights(shares: Array) -> int:
    """From one row's weights as shares of their sum. Those for growth add up to the period."""
    shares = np.trim_zeros(shares, "b")
    if len(shares) % 2 == 0:
        return 1
    period = (len(shares) + 1) // 2
    growth = aggregation_weights(period, "growth", 1)[0]
    return period if np.allclose(shares * period, growth) else 1
