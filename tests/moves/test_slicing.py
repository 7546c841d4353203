"""The slice move on its own, since in a block the NUTS that follows would hide its faults."""

import numpy as np
import pytest
from scipy import stats

from pymc_matss.moves.slicing import slice_step


class LoweringTheLevel(np.random.Generator):
    def exponential(self):
        return 3 * super().exponential()


@pytest.mark.parametrize(
    ("kind", "is_kept"), [(np.random.Generator, True), (LoweringTheLevel, False)]
)
@pytest.mark.parametrize("width", [0.2, 3.0])
def test_the_logarithm_of_a_half_normal_keeps_its_distribution(width, kind, is_kept):
    rng = kind(np.random.PCG64(0))
    before = np.log(np.abs(rng.normal(size=5000)))
    steps = [slice_step(lambda d, x=x: x + d - np.exp(2 * (x + d)) / 2, width, rng) for x in before]
    assert np.std(steps) > 0.3
    assert (stats.kstest(np.exp(before + steps), "halfnorm").pvalue > 1e-3) == is_kept
