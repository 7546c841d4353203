"""Splitting a panel's signal into the parts that its named components add."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.kalman.conditioning import States
from pymc_matss.kalman.matrices import Matrices


class Components:
    """Its `labels` are "mean" for D, "lags" for `lag_rows`, and the families' own.

    Those of each series' own states begin with "own", as in "own level".
    """

    def __init__(self, block: Block) -> None:
        self._masks = [
            {
                prefix + x.component: np.array([y.component == x.component for y in names])
                for x in names
            }
            for prefix, names in zip(("", "own "), block.state_names, strict=True)
        ]
        others = [x for name, x in (("D", "mean"), ("lag_rows", "lags")) if name in block.keywords]
        self.labels = [*self._masks[0], *self._masks[1], *others]

    def of(self, matrices: Matrices, states: States, lags: Array) -> Array:
        """(components, dates, m, n), where `lags` is what the data's own lags add."""
        stacks, (common, own) = matrices.stacks, self._masks
        parts = {k: stacks.Z[..., x] @ states.common[:, x] @ stacks.W.mT for k, x in common.items()}
        if matrices.own is not None and states.own is not None:
            parts |= {k: matrices.own.Z[..., x] @ states.own[:, x] for k, x in own.items()}
        parts |= {"mean": stacks.D, "lags": lags}
        return np.stack([np.broadcast_to(parts[label], lags.shape) for label in self.labels])
