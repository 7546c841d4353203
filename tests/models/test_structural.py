"""Structural components against statsmodels and the dense joint normal."""

import numpy as np
import pytest
import statsmodels.api as sm

import pymc_matss as matss
from tests.cases import scale
from tests.dense import Dense, assert_close
from tests.tensors import assert_tensors_match_arrays


def test_components_match_statsmodels():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    y[[9, 20, 21]] = np.nan
    model = sm.tsa.UnobservedComponents(
        y, "lltrend", seasonal=4, cycle=True, stochastic_cycle=True, damped_cycle=True
    )
    # By itself statsmodels would start the cycle diffuse too.
    start = sm.tsa.statespace.Initialization(7)
    start.set((0, 5), "diffuse")
    start.set((5, 7), "stationary")
    model.ssm.initialization, model.ssm.loglikelihood_burn = start, 0
    theirs = model.smooth([0.5, 0.3, 0.02, 0.1, 0.4, 2 * np.pi / 9, 0.8])
    parts = matss.local_trend([[0.3]], [[0.02]]) + matss.seasonal([[0.1]], 4)
    system = matss.System(**parts + matss.cycle([[0.4]], 9, 0.8), H_diag=[0.5])
    assert_close(system.loglik(y[:, None, None]), theirs.llf)
    assert_close(system.smooth(y[:, None, None]).mean[..., 0], theirs.smoothed_state.T)


@pytest.mark.parametrize(
    ("component", "filter_", "weight"),
    [
        (lambda Omega: matss.local_level(Omega), [1, -1], 1),
        (lambda Omega: matss.local_trend(0 * Omega, Omega), [1, -2, 1], 1),
        (lambda Omega: matss.local_trend(Omega, 0 * Omega), [1, -2, 1], 2),
        (lambda Omega: matss.seasonal(Omega, 2), [1, 1], 1),
        (lambda Omega: matss.seasonal(Omega, 5), [1, 1, 1, 1, 1], 1),
    ],
)
def test_the_defining_filter_leaves_the_shocks(component, filter_, weight):
    rng = np.random.default_rng(1)
    Omega, U = scale(rng, 2), scale(rng, 3)
    dense = Dense(8, 3, **component(Omega), H_diag=np.zeros(2), U=U)
    last = dense.data[-len(filter_) :].ravel()
    difference = np.kron(filter_, np.eye(6))
    found = difference @ dense.cov[np.ix_(last, last)] @ difference.T
    assert_close(found, weight * np.kron(Omega, U))


def test_a_cycle_has_a_damped_cosine_for_its_autocovariance():
    Omega = scale(np.random.default_rng(2), 2)
    dense = Dense(6, 1, **matss.cycle(Omega, 7.5, 0.9), H_diag=np.zeros(2))
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    expected = np.kron(0.9**lags * np.cos(2 * np.pi * lags / 7.5) / (1 - 0.81), Omega)
    assert_close(dense.cov[np.ix_(dense.data.ravel(), dense.data.ravel())], expected)


def test_components_add_as_independent_signals():
    rng = np.random.default_rng(3)
    level, season = scale(rng, 2, dates=(9,)), scale(rng, 2)
    parts = matss.local_level(level), matss.seasonal(season, 3), matss.cycle(season, 5, 0.7)

    def covariance(keywords):
        dense = Dense(9, 1, **keywords, H_diag=np.zeros(2))
        return dense.cov[np.ix_(dense.data.ravel(), dense.data.ravel())]

    total = parts[0] + parts[1] + parts[2]
    assert_close(covariance(total), sum(map(covariance, parts)))
    rest, Y = {"H": scale(rng, 2), "U": scale(rng, 3)}, rng.normal(size=(9, 2, 3))
    assert_close(matss.System(**total, **rest).loglik(Y), Dense(9, 3, **total, **rest).loglik(Y))


@pytest.mark.parametrize("dates", [(), (12,)])
def test_tensors_give_what_arrays_give(dates):
    def build(level, other, period, damping):
        parts = matss.local_trend(level, np.eye(2)) + matss.seasonal(other, 3)
        return parts + matss.cycle(other, period, damping) | {"H_diag": np.ones(2)}

    rng = np.random.default_rng(4)
    arguments = scale(rng, 2, dates=dates), scale(rng, 2), 6.5, 0.8
    assert_tensors_match_arrays(build, arguments, rng.normal(size=(12, 2, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matss.local_level(0.5), "Omega must have 2 or 3 axes; got 0"),
        (lambda: matss.local_level(np.ones((2, 3))), "Omega must be square"),
        (lambda: matss.local_level(np.ones((0, 0))), "Omega must have no empty axis"),
        (lambda: matss.local_level("wide"), "Omega must hold real numbers"),
        (lambda: matss.local_trend(np.eye(2), np.eye(3)), "Omega_slope must have the size"),
        (lambda: matss.local_trend(np.ones((4, 1, 1)), np.ones((1, 1, 1))), "dates; got 4 and 1"),
        (lambda: matss.seasonal(np.eye(2), 1), "period must be at least 2"),
        (lambda: matss.seasonal(np.eye(2), 4.5), "period must be an integer"),
        (lambda: matss.cycle(np.eye(2), 1.5, 0.5), "period must be at least 2"),
        (lambda: matss.cycle(np.eye(2), 8, 1.0), r"damping must be in \[0, 1\)"),
        (lambda: matss.local_level(np.eye(2)) + matss.local_level(np.eye(3)), "variables"),
        (
            lambda: matss.local_level(np.ones((4, 1, 1))) + matss.seasonal(np.ones((5, 1, 1)), 2),
            "dates; got 4 and 5",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_list_of_components_can_be_summed():
    level, season = matss.local_level(np.eye(2)), matss.seasonal(np.eye(2), 4)
    np.testing.assert_equal(sum([level, season]), level + season)
