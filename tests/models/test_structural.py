"""Structural components against statsmodels and the dense joint normal."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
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


FAMILIES = {
    "level": matss.local_level,
    "trend": lambda Omega: matss.local_trend(Omega, Omega, damping=[0.5, 0.9]),
    "seasonal": lambda Omega: matss.seasonal(Omega, 3),
    "Fourier": lambda Omega: matss.seasonal(Omega, 4, harmonics=2),
    "cycle": lambda Omega: matss.cycle(Omega, 5, 0.7),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dates", [(), (5,)])
def test_variances_stand_for_a_diagonal_covariance(family, dates):
    variances = np.random.default_rng(5).uniform(size=(*dates, 2))
    np.testing.assert_equal(
        FAMILIES[family](variances), FAMILIES[family](variances[..., None] * np.eye(2))
    )


def test_zero_variances_give_a_regression_on_a_trend_and_seasons():
    Y, dates = np.random.default_rng(6).normal(size=(20, 1, 1)), np.arange(20)
    angles = 2 * np.pi * np.outer(dates, [1, 2]) / 7.3
    X = np.column_stack([dates, np.eye(3)[dates % 3], np.cos(angles), np.sin(angles)])
    parts = matss.local_trend([0], [0]) + matss.seasonal([0], 3)
    system = matss.System(**parts + matss.seasonal([0], 7.3, harmonics=2), H_diag=[1.0])
    assert_close(system.smooth(Y).signal.ravel(), X @ np.linalg.lstsq(X, Y.ravel())[0])


def test_fourier_seasonals_match_statsmodels():
    y = np.random.default_rng(7).normal(size=40)
    waves = [{"period": 7.5, "harmonics": 3}]
    model = sm.tsa.UnobservedComponents(y, irregular=True, freq_seasonal=waves)
    model.ssm.initialize_known(np.zeros(6), 2 * np.eye(6))
    model.ssm.loglikelihood_burn = 0
    theirs = model.smooth([0.5, 0.1])
    system = matss.System(**matss.seasonal([0.1], 7.5, harmonics=3, start=2.0), H_diag=[0.5])
    assert_close(system.loglik(y[:, None, None]), theirs.llf)
    assert_close(system.smooth(y[:, None, None]).mean[..., 0], theirs.smoothed_state.T)


@pytest.mark.parametrize("period", [2, 5, 6])
def test_all_harmonics_span_the_seasons_with_as_many_states(period):
    Y = np.random.default_rng(8).normal(size=(15, 2, 1))
    waves, seasons = (
        matss.System(**matss.seasonal([0, 0], period, harmonics=x), H_diag=[1, 2]).smooth(Y)
        for x in (period // 2, None)
    )
    assert waves.mean.shape == seasons.mean.shape
    assert_close(waves.signal, seasons.signal)


def test_a_damped_slope_is_a_stationary_autoregression_under_a_diffuse_level():
    rng = np.random.default_rng(9)
    Omega, damping, Y = scale(rng, 2), np.array([0.0, 0.8]), rng.normal(size=(8, 2, 3))
    trend = matss.local_trend([0.3, 0.5], Omega, damping=damping)
    changes = Dense(7, 3, Z=np.eye(2), T=np.diag(damping), Q=Omega, H_diag=[0.3, 0.5])
    expected = changes.loglik(np.diff(Y, axis=0)) - 3 * np.log(2 * np.pi)
    assert_close(matss.System(**trend, H_diag=[0, 0]).loglik(Y), expected)


def test_a_start_is_the_variance_of_each_state_that_would_be_diffuse():
    start, one = [2.0, 3.0], np.ones(2)
    for family, expected in (
        (matss.local_level(one, start=start), start),
        (matss.local_trend(one, one, start=start), start * 2),
        (matss.local_trend(one, one, damping=0.5, start=start), [*start, 4 / 3, 4 / 3]),
        (matss.seasonal(one, 4, start=2.0), [2.0] * 6),
    ):
        assert_close(family["P1"], np.diag(expected))


@pytest.mark.parametrize("shape", [(2,), (12, 2), (12, 2, 2)])
def test_tensors_as_variances_dampings_and_starts(shape):
    def build(Omega, damping, start):
        parts = matss.local_trend(np.ones(2), Omega, damping=damping)
        parts += matss.seasonal(Omega, 4, harmonics=2, start=start) + matss.cycle(Omega, 5, 0.5)
        return parts + matss.local_level(Omega, start=start[0]) | {"H_diag": np.ones(2)}

    rng = np.random.default_rng(10)
    Omega = scale(rng, 2, dates=(12,)) if len(shape) == 3 else rng.uniform(0.5, 1, shape)
    assert_tensors_match_arrays(build, (Omega, [0.3, 0.8], [1, 2]), rng.normal(size=(12, 2, 2)))


def test_a_damping_or_a_start_out_of_range_has_no_density():
    damping, start, Y = pt.scalar(), pt.scalar(), np.ones((5, 1, 1))
    trend = matss.local_trend([1.0], [1.0], damping=damping, start=start)
    logp = pm.logp(matss.MatrixStateSpace.dist(**trend, H_diag=[1.0], shape=Y.shape), Y)
    outputs = [logp, pytensor.grad(logp, damping)]
    function = pytensor.function([damping, start], outputs, mode=INTERPRETED)
    assert np.isfinite(function(0.0, 1.0)).all()
    for point in ((1.0, 1.0), (1.5, 1.0), (-0.1, 1.0), (0.5, -1.0)):
        assert function(*point) == [-np.inf, 0.0], point


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matss.local_level([1, -1]), "variances, which must be .* non-negative; got -1"),
        (lambda: matss.local_level([1], start="flat"), 'start must be "diffuse" or a variance'),
        (lambda: matss.local_level([1], start=-1), "non-negative variance"),
        (lambda: matss.local_level([1], start=[1, 1]), "one entry for each of 1 variables"),
        (lambda: matss.local_trend([1], [1], damping=1), "leave damping out"),
        (lambda: matss.seasonal([1], 365.25), "as in harmonics=3"),
        (lambda: matss.seasonal([1], 7, harmonics=4), "harmonics must be at most 3"),
        (lambda: matss.seasonal([1], 7, harmonics=0), "harmonics must be at least 1"),
        (lambda: matss.seasonal([1], pt.scalar(), harmonics=1), "To estimate it, use cycle"),
        (lambda: matss.local_level(0.5), "Omega must have 1 or 2 or 3 axes; got 0"),
        (lambda: matss.local_level(np.ones((4, 2, 3))), "Omega must be square"),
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
