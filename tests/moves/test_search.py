"""The search for modes, on posteriors that are made up."""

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


def test_an_exchange_that_pays_only_later_is_found_though_all_starts_agree():
    """A point is a direction of W, and the number of rounds for which the rest has adapted."""

    def ascend(mode, plan, rng):
        direction, rounds = mode.point
        direction, rounds = (1 - direction, 0) if plan.forced else (direction, rounds + 1)
        return mode._replace(point=(direction, rounds), height=14 * direction - 100 / 3**rounds)

    def keywords(point):
        same = dict.fromkeys(("Z", "T", "R", "Q", "U"), np.array([[0.5]]))
        return [same | {"H": same["Q"], "W": np.eye(2)[:, [point[0]]]}]

    posterior = SimpleNamespace(
        starts=lambda count, rng: [(0, 0)] * count,
        ascend=ascend,
        keywords=keywords,
        wander=lambda point, rng: point,
        with_regimes=lambda point, other: point,
        reflections=lambda modes, rng: [],
    )
    modes = find_modes(posterior, 2, np.random.default_rng(0))
    assert [mode.point[0] for mode in modes] == [1, 0]
