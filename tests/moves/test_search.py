"""What the search for modes says when it cannot find one."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_matss.moves.search import find_modes


def test_climbs_that_all_end_at_a_singular_covariance_name_the_cause():
    posterior = SimpleNamespace(
        starts=lambda count, rng: range(count),
        ascend=lambda *_: np.linalg.cholesky(np.ones((2, 2))),
    )
    with pytest.raises(ValueError, match=r"singular covariance.*Raise `starts`"):
        find_modes(posterior, 2, np.random.default_rng(0))
