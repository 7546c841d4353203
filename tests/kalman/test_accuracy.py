"""Hard cases against a filter in 100 digits.

The filter subtracts from variances, so it loses as many digits as separate the largest predicted
variance from the smallest conditional one. Each case states that ratio, and is held to it.
"""

import mpmath
import numpy as np
import pytest

from pymc_matss.kalman.system import System
from tests.ops.test_likelihood import value_and_gradients
from tests.precise import exact, precise

PLAIN = {
    "Z": [[1.0, 0.5], [0.3, -1.0]],
    "T": [[0.9, 0.2], [-0.1, 0.7]],
    "Q": [[1.0, 0.3], [0.3, 0.5]],
    "H_diag": [0.5, 1.0],
    "W": [[0.6], [0.8]],
    "U": [[1.3]],
    "Psi": 0.7,
}
TREND = {
    "Z": [[1.0, 0.0]],
    "T": [[1.0, 1.0], [0.0, 1.0]],
    "Q": np.diag([0.1, 1e-2]),
    "H_diag": [1.0],
    "P1": np.diag([np.inf, np.inf]),
}


def twins(gap):
    return [[1.0, 1.0 - gap], [1.0 - gap, 1.0]]


def double_root(gap):
    T = [[2 * (1 - gap), -((1 - gap) ** 2)], [1.0, 0.0]]
    return {"Z": [[1.0, 0.0]], "T": T, "Q": np.diag([1.0, 0.0]), "H_diag": [1.0]}


def simulate(keywords, dates=30):
    start = {"P1": np.eye(2)} if "P1" in keywords else {}
    return System(**keywords | start).simulate(dates, random_seed=0).Y


def assert_accurate(keywords, Y, ratio=1.0):
    """The log-likelihood, absolutely, and the first and last states, in standard deviations."""
    rounding = np.finfo(float).eps * ratio
    tolerance, summed = 1e-11 + 10 * rounding, 1e-11 + np.isfinite(Y).sum() * rounding
    system, truth = System(**keywords), precise(Y, **keywords)
    smoothed, U = system.smooth(Y), np.diag(keywords.get("U", [[1.0]]))
    np.testing.assert_allclose(system.loglik(Y), float(truth.loglik), rtol=1e-13, atol=summed)
    variances = np.outer(np.diag(smoothed.scale[0]), U)
    np.testing.assert_allclose(variances, truth.first_variances, rtol=tolerance)
    errors = (smoothed.mean[[0, -1]] - [truth.first, truth.last]) / np.sqrt(variances)
    assert np.abs(errors).max() < tolerance


def assert_accurate_gradient(keywords, Y, rtol):
    """The slope along the first entry of each matrix, against a difference in high precision."""
    values, function = value_and_gradients(keywords, Y)
    gradients, centre = (
        dict(zip(values, function(**values)[1:], strict=True)),
        precise(Y, **keywords),
    )
    for name in ("Z", "T", "Q", "H_diag"):
        with mpmath.workdps(100):
            moved, step = exact(values[name]), mpmath.mpf(10) ** -30
            moved.flat[0] += step
            slope = (precise(Y, **keywords | {name: moved}).loglik - centre.loglik) / step
        np.testing.assert_allclose(gradients[name].flat[0], float(slope), rtol=rtol, err_msg=name)


def test_rounding_does_not_build_up_over_a_long_series():
    keywords = {"Z": [[1.0]], "T": [[0.999]], "Q": [[0.01]], "H_diag": [1.0]}
    assert_accurate(keywords, simulate(keywords, 3000))


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_a_root_near_one(gap):
    keywords = PLAIN | {"T": [[1 - gap, 0.2], [0.0, 0.7]]}
    assert_accurate(keywords, simulate(keywords), ratio=2 / gap)


def test_two_roots_near_one():
    keywords = double_root(1e-4)
    assert_accurate(keywords, simulate(keywords), ratio=0.25 / 1e-4**3)


def test_a_trend_with_a_long_gap():
    Y = simulate(TREND, 520)
    Y[5:505] = np.nan
    assert_accurate(TREND, Y, ratio=1e-2 * 500**3 / 3)


def test_a_diffuse_level_far_from_zero():
    assert_accurate(TREND, simulate(TREND) + 1e8, ratio=1e8)  # the data's own rounding


@pytest.mark.parametrize("variance", [1e4, 1e8])
def test_a_wide_start(variance):
    keywords = PLAIN | {"P1": variance * np.eye(2)}
    assert_accurate(keywords, simulate(keywords), ratio=4 * variance)


@pytest.mark.parametrize(
    ("name", "gap", "ratio"),
    [
        *((name, gap, 1 / gap) for name in ("H", "U", "Psi") for gap in (1e-4, 1e-8)),
        ("Psi", 1e-14, 1e7),  # beyond that ratio, the distance from W's span is found directly
        ("Q", 1e-14, 1.0),
    ],
)
def test_a_nearly_singular_scale(name, gap, ratio):
    changes = {
        "H": {"H_diag": None, "H": twins(gap)},
        "Q": {"Q": twins(gap)},
        "U": {"W": None, "U": twins(gap)},
        "Psi": {"Psi": gap},
    }
    keywords = PLAIN | changes[name]
    assert_accurate(keywords, simulate(keywords), ratio)


@pytest.mark.parametrize("variance", [1e-4, 1e-8])
def test_more_precise_rows_than_state_rows(variance):
    keywords = {"Z": [[1.0], [0.7], [0.3]], "T": [[0.8]], "Q": [[1.0]], "H_diag": [variance] * 3}
    assert_accurate(keywords, simulate(keywords), ratio=3 / variance)


def test_a_thirty_sigma_fall_and_rebound():
    Y = simulate(PLAIN)
    Y[15:17] += np.multiply.outer([-30, 15], Y.std(axis=0))
    assert_accurate(PLAIN, Y)
    assert_accurate_gradient(PLAIN, Y, rtol=1e-12)


def test_the_gradient_near_a_unit_root():
    keywords = PLAIN | {"T": [[1 - 1e-7, 0.2], [0.0, 0.7]]}
    assert_accurate_gradient(keywords, simulate(keywords), rtol=10 * np.finfo(float).eps * 2e7)


@pytest.mark.parametrize("P1", [1.0, 1.1])
def test_a_row_that_earlier_dates_fix_exactly_has_no_density(P1):
    system = System(Z=[[0.3]], T=[[0.7]], Q=[[0.0]], H_diag=[0.0], P1=[[P1]])
    with pytest.raises(ValueError, match="no density"):
        system.loglik(np.reshape([1.0, 0.7], (2, 1, 1)))
