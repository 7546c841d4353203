"""Autoregressions against statsmodels and against their moving average forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import signal, stats

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import scale
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.tensors import assert_tensors_match_arrays
from tests.weekly import weekly_panel

DATES, PAST = 9, 900
RNG = np.random.default_rng(0)
RHO = np.array([[0.6, -0.7, 0.0], [0.2, -0.3, 0.5], [-0.3, 0.1, 0.2]])
SHOCKS = {
    "variances": np.array([0.5, 1.0, 2.0]),
    "dated variances": RNG.uniform(0.5, 2, (DATES, 3)),
    "covariance": scale(RNG, 3),
    "dated covariance": scale(RNG, 3, dates=(DATES,)),
}
LEVEL = matss.local_level(np.zeros(3), start=0.0)  # adds nothing, but needs P1 as a matrix


def covariance_of(keywords, dates=DATES):
    """(dates, m, dates, m)."""
    m = keywords["Z"].shape[-2]
    dense = Dense(dates, 1, **keywords, H_diag=np.zeros(m))
    return dense.cov[np.ix_(dense.data.ravel(), dense.data.ravel())].reshape(dates, m, dates, m)


def from_past_shocks(rho, q, steps, weights):
    """The same from each variable's responses. Shocks up to date 1 have the q of entry 1."""
    q = q if q.shape[-2:] == (3, 3) else q[..., None] * np.eye(3)
    q = np.broadcast_to(q, (DATES, 3, 3))[np.arange(-PAST, DATES).clip(1)]
    responses = []
    for i, step in enumerate(steps):
        polynomial = np.eye(1, len(rho) * step + 1)[0]
        polynomial[step::step] = -rho[:, i]
        shocks = np.eye(PAST + DATES)
        responses.append(signal.lfilter(weights[i], polynomial, shocks)[:, PAST:])
    return np.einsum("iat,aij,jau->tiuj", responses, q, responses)


@pytest.mark.parametrize("q", SHOCKS)
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("options", "steps", "weights"),
    [
        ({}, [1, 1, 1], [[1]] * 3),
        ({"periods": [2, 3, 1]}, [2, 3, 1], [[1]] * 3),
        ({"periods": [4, 2, 2]}, [4, 2, 2], [[1]] * 3),
        (
            {"periods": [1, 3, 2], "aggregation": "growth"},
            [1, 1, 1],
            [[1], np.array([1, 2, 3, 2, 1]) / 3, [0.5, 1, 0.5]],
        ),
        ({"aggregation": [[1, 0], [0, 2], [1, 1]]}, [1, 1, 1], [[1], [0, 2], [1, 1]]),
    ],
)
def test_the_covariance_is_that_of_past_shocks(options, steps, weights, order, q):
    parts = matss.autoregression(RHO[:order], SHOCKS[q], **options)
    expected = from_past_shocks(RHO[:order], SHOCKS[q], steps, weights)
    assert_close(covariance_of(parts), expected)
    assert_close(covariance_of(parts + LEVEL), expected)
    counts = [max(order * step, len(x)) for step, x in zip(steps, weights, strict=True)]
    assert parts["T"].shape == (sum(counts), sum(counts))


def test_a_quarterly_variable_has_the_likelihood_of_its_own_quarters():
    Y = np.random.default_rng(1).normal(size=(30, 2, 1))
    Y[np.arange(30) % 3 != 2, 1] = np.nan
    rho, q = np.array([[0.5, -0.6], [0.2, -0.3]]), [0.7, 1.5]
    expected = sum(
        sm.tsa.SARIMAX(y, order=(2, 0, 0), tolerance=0).loglike(np.r_[rho[:, i], q[i]])
        for i, y in enumerate([Y[:, 0, 0], Y[2::3, 1, 0]])
    )
    system = matss.System(**matss.autoregression(rho, q, periods=[1, 3]), H_diag=[0.0, 0.0])
    assert_close(system.loglik(Y), expected)


def test_one_rho_serves_every_variable():
    np.testing.assert_equal(
        matss.autoregression(0.5, [1.0, 2.0]), matss.autoregression([[0.5, 0.5]], np.diag([1, 2]))
    )


@pytest.mark.parametrize(
    ("rho", "q", "options"),
    [
        (0.0, "dated variances", {}),
        (RHO[0], "covariance", {"periods": [1, 3, 2]}),
        (RHO, "variances", {"periods": [1, 1, 3], "aggregation": "growth"}),
        (RHO[:2], "dated covariance", {"periods": [1, 1, 2]}),
    ],
)
def test_tensors_give_what_arrays_give(rho, q, options):
    def build(rho, q):
        parts = matss.autoregression(rho, q, **options) + matss.local_level(np.ones(3))
        return parts | {"H_diag": np.ones(3)}

    Y = np.random.default_rng(2).normal(size=(DATES, 3, 2))
    assert_tensors_match_arrays(build, (rho, SHOCKS[q]), Y)


@pytest.mark.parametrize(
    ("order", "q", "level"),
    [(1, [1.0, 0.0], True), (1, np.eye(2), True), (2, [1.0, 1.0], True), (2, np.eye(2), True),
     (2, [1.0, 1.0], False)],
)  # fmt: skip
def test_a_rho_that_is_not_stationary_has_no_density(order, q, level):
    rho, Y = pt.tensor(shape=(order, 2)), np.random.default_rng(3).normal(size=(DATES, 2, 2))
    parts = matss.autoregression(rho, q, periods=[1, 2])
    parts = parts + matss.local_level([1.0, 1.0]) if level else parts
    logp = pm.logp(matss.MatrixStateSpace.dist(**parts, H=np.eye(2), shape=Y.shape), Y)
    function = pytensor.function([rho], [logp, pytensor.grad(logp, rho)], mode=INTERPRETED)
    invalid = [[1.0], [-1.0], [-30.0]] if order == 1 else [[0.5, 0.5], [0, -1], [2.5, -1.5]]
    for coefficients in invalid:
        value, gradient = function(np.column_stack([np.zeros(order), coefficients]))
        assert value == -np.inf and not gradient.any(), coefficients
    value, gradient = function(np.full((order, 2), 0.9999 / order))
    assert np.isfinite(value) and np.isfinite(gradient).all()


def test_a_sum_starts_from_the_keywords_as_they_are_when_it_is_made():
    rho, q = RHO[0].copy(), np.ones(3)
    parts = matss.autoregression(rho, q)
    rho[:], q[:] = 0.0, 5.0
    variances = 1 / (1 - RHO[0] ** 2)
    assert_close(np.diag((parts + LEVEL)["P1"])[:3], variances)
    assert_close(np.diag(((parts | {"T": np.zeros((3, 3))}) + LEVEL)["P1"])[:3], np.ones(3))
    parts["Q"] *= 2
    assert_close(np.diag((parts + LEVEL)["P1"])[:3], 2 * variances)


@pytest.mark.parametrize("order", [1, 2])
def test_months_and_quarters_of_a_weekly_panel_follow_the_calendar(order):
    panel = weekly_panel("2021-10") - 50
    q = np.random.default_rng(4).uniform(0.5, 2, panel.shape[:2])
    rho, expected = RHO[:order] + 0.05, 0.0
    for i in range(3):
        own = panel[:, i, 0].notnull().values
        q[own.argmax(), i] = q[1, i]  # so that the first observation is stationary
        variances = np.r_[1.0, q[own, i]][:, None]  # with a date before it
        alone = covariance_of(matss.autoregression(rho[:, [i]], variances), len(variances))
        normal = stats.multivariate_normal(cov=alone[1:, 0, 1:, 0])
        expected += normal.logpdf(panel.values[own, i].T).sum()
    parts = matss.autoregression(rho, q, periods=panel)
    assert parts["Z"].shape == (3, 3 * order)
    assert_close(matss.System(**parts, H_diag=np.zeros(3)).loglik(panel), expected)


@pytest.mark.parametrize("aggregation", ["average", "growth"])
def test_calendar_weights_are_those_of_factors(aggregation):
    panel = weekly_panel() - 50
    options, q = {"periods": panel, "aggregation": aggregation}, SHOCKS["covariance"]
    found, expected = (
        matss.System(**parts, H_diag=np.ones(3)).loglik(panel)
        for parts in (
            matss.autoregression(RHO[0], q, **options),
            matss.bilinear_factor(np.eye(3), np.diag(RHO[0]), q, **options),
        )
    )
    assert_close(found, expected)


@pytest.mark.parametrize("aggregation", [None, "average"])
def test_a_forecast_carries_the_calendar_on(aggregation):
    whole = weekly_panel("2022-01") - 50
    panel, q, h = whole[:39], np.full(3, 1e-12), np.full(3, 1e-12)
    rho = np.array([0.9, -0.8, 0.95])
    with pm.Model() as model:
        variable = pm.Uniform("rho", -1, 1, shape=3)
        parts = matss.autoregression(variable, q, periods=panel, aggregation=aggregation)
        dims = ("time", "variable", "unit")
        matss.MatrixStateSpace("Y", **parts, H_diag=h, observed=panel, dims=dims)
    fit = hand_made_fit(model, rho=rho[None, None])
    found = matss.forecast(fit, 14, model=model, random_seed=0, progressbar=False)["Y"][0, 0]

    parts = matss.autoregression(rho, q, periods=whole, aggregation=aggregation)
    unseen = whole.where(whole.time <= panel.time[-1])
    expected = matss.System(**parts, H_diag=h).smooth(unseen).signal[39:]
    own = whole[39:].notnull().values
    np.testing.assert_allclose(found.values[own], expected[own], atol=1e-4)


@pytest.mark.parametrize(
    ("rho", "q", "options", "message"),
    [
        ([0.5, 1.0], [1, 1], {}, r"stationary .* got \[1.0\] for variable 1"),
        ([[0.5], [0.5]], [1], {}, r"stationary .* got \[0.5, 0.5\] for variable 0"),
        (np.nan, [1], {}, "stationary"),
        ([0.5, 0.2], [1, 1, 1], {}, r"shape \(3,\) or \(lags, 3\)"),
        (0.5, [1, -2], {}, "non-negative; got -2"),
        (0.5, [1, 1], {"periods": [1, 1, 3]}, "one entry for each of 2 rows"),
        (0.5, [1, 1], {"aggregation": "sum"}, "aggregation must be one of"),
        (0.5, np.ones((5, 3)), {"periods": weekly_panel()}, "same number of dates"),
    ],
)
def test_bad_arguments_are_named(rho, q, options, message):
    with pytest.raises(ValueError, match=message):
        matss.autoregression(rho, q, **options)
