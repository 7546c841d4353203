"""A loading z and a log variance v, of which the data pin z^2 exp(v) alone."""

import numpy as np
import pytest
from scipy import stats

from pymc_matss.moves.ridges import Factors, find_ridges, move_along

FACTORS = Factors(np.array([[0.0, 0.0], [0.0, 1.0]]), np.array([[1.0, 0.0], [0.0, 0.0]]))


def density(x, width=0.01):
    """z is half-normal, and v is normal around -2 log z."""
    z, v = x
    error = (v + 2 * np.log(z)) / width
    return -(z**2 + error**2) / 2, np.array([-z - 2 * error / width / z, -error / width])


def test_the_ridge_is_found():
    (ridge,) = find_ridges(density, np.array([0.7, 0.72]), FACTORS)
    np.testing.assert_allclose(ridge[1] / ridge[0], -2, rtol=1e-3)
    assert 0.3 < abs(ridge[0]) < 1.5


def test_there_is_none_where_the_data_say_little():
    assert not len(find_ridges(lambda x: density(x, 2.0), np.array([0.7, 0.72]), FACTORS))


class WithoutJacobian(Factors):
    def density(self, density, x, logs):
        return density(self.applied(x, logs))


@pytest.mark.parametrize(("kind", "is_kept"), [(Factors, True), (WithoutJacobian, False)])
def test_the_move_keeps_its_target(kind, is_kept):
    rng = np.random.default_rng(0)
    z = np.abs(rng.normal(size=2000))
    before = np.stack([z, 0.01 * rng.normal(size=len(z)) - 2 * np.log(z)], axis=1)
    ridge = np.array([0.7, -1.4])
    after = np.array([move_along(density, x, kind(*FACTORS), ridge, rng) for x in before])
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] < 0.5
    assert (stats.kstest(after[:, 0], "halfnorm").pvalue > 1e-3) == is_kept
