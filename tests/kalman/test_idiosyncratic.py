"""States of each series' own, beyond the cases that the other tests hold to the dense normal."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import linalg

import pymc_matss as matss
from pymc_matss.distributions.sparsity import varying_entries
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.kalman.idiosyncratic import group
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.idiosyncratic.gradient import loglik_and_gradients
from pymc_matss.kalman.squares import disturbance_squares
from tests.cases import CASES, random_model
from tests.dense import Dense, assert_close


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_autocorrelated_errors_match_statsmodels_on_the_vectorised_model(noise):
    keywords, Y = random_model(start="stationary", intercepts=False, dates=60, gaps="cells")
    rho, q = np.array([0.8, -0.4, 0.3]), np.array([1.0, 0.5, 2.0])
    own = {"Z": np.eye(3), "T": np.diag(rho), "Q": np.diag(q)}
    system = matss.System(**keywords | {"H_diag": np.full(3, noise)}, idiosyncratic=own)

    Z, T, R, Q, W, U = (keywords[name] for name in "ZTRQWU")
    U_Y = Dense(1, 4, **keywords).U_Y[0]
    theirs = sm.tsa.statespace.MLEModel(Y.reshape(60, -1), k_states=18, initialization="stationary")
    theirs["design"] = np.hstack([np.kron(Z, W), np.eye(12)])
    theirs["transition"] = linalg.block_diag(np.kron(T, np.eye(2)), np.kron(own["T"], np.eye(4)))
    theirs["selection"] = np.eye(18)
    theirs["state_cov"] = linalg.block_diag(np.kron(R @ Q @ R.T, U), np.kron(own["Q"], U_Y))
    theirs["obs_cov"] = noise * np.kron(np.eye(3), U_Y)
    theirs.ssm.tolerance = 0.0
    expected = theirs.ssm.smooth()
    assert_close(system.loglik(Y), expected.llf)
    signal = (theirs["design"] @ expected.smoothed_state).T.reshape(Y.shape)
    assert_close(system.smooth(Y).signal, signal)


def test_a_long_seasonal_panel_matches_the_model_with_its_states_stacked():
    """With n = r the own states are common ones, which the dense filter takes."""
    rng = np.random.default_rng(0)
    keywords, _ = random_model(m=4, n=2, columns="identity", intercepts=False, start="stationary")
    own = matss.local_trend(0.1 * np.eye(4), 1e-4 * np.eye(4)) + matss.seasonal(
        1e-3 * np.eye(4), 12
    )
    Y = 50 + rng.normal(size=(400, 4, 2)).cumsum(axis=0)
    Y[rng.uniform(size=(400, 4)) < 0.1] = np.nan
    ours, stacked = matss.System(**keywords, idiosyncratic=own), matss.System(**keywords + own)
    assert_close(ours.loglik(Y), stacked.loglik(Y))
    assert_close(ours.smooth(Y).signal, stacked.smooth(Y).signal)


@pytest.mark.parametrize("name", ["own seasons", "own seasons, varying", "own, gls"])
def test_dropping_the_diffuse_columns_after_the_first_dates_changes_nothing(name, monkeypatch):
    keywords, Y = random_model(**CASES[name] | {"dates": 20})
    for part in (keywords, keywords["idiosyncratic"]):
        part["Z"] = part["Z"][0] if part["Z"].ndim == 3 else part["Z"]
    Y[8, 1] = np.nan
    matrices, Y = matss.System(**keywords)._read(Y)
    varying = {k: np.ones(x.shape[-2:], bool) for k, x in matrices.given.items() if x.ndim > 1}

    def results():
        data = TwoFilters(matrices, Y, varying)
        value, gradients = loglik_and_gradients(data, ["W", "Y"])
        found = gradients | data.mean_paths()._asdict() | data.last_state()
        found |= {"value": value, "loglik": data.loglik(), "u": data.precision_times_data()}
        return found, [x._tail is not None for x in data.inside._groups]

    expected, was_split = results()
    monkeypatch.setattr(group, "_MANY_DIFFUSE", 0)
    monkeypatch.setattr(group, "_HEAD", 0.4)
    found, is_split = results()
    assert all(is_split)
    assert not any(was_split)
    for key, value in expected.items():
        assert_close(found[key], value)


def test_many_diffuse_states_that_are_first_seen_late_keep_their_columns():
    keywords, Y = random_model(**CASES["own seasons"] | {"m": 33, "n": 2, "r": 1, "dates": 16})
    Y[:4, 0] = np.nan
    assert_close(matss.System(**keywords).loglik(Y), Dense(16, 2, **keywords).loglik(Y))


@pytest.mark.parametrize("name", ["varying", "own, gls"])
def test_squares_of_the_disturbances_have_the_dense_normal_mean(name):
    keywords, Y = random_model(**CASES[name] | {"start": "given"})
    dense, rng = Dense(len(Y), Y.shape[2], **keywords), np.random.default_rng(0)
    bound = matss.System(**keywords)._read(Y)
    draws = [disturbance_squares(*bound, rng) for _ in range(400)]

    means = disturbance_squares(*bound, None)

    def check(name, index, which, right, centre=0.0):
        mean, cov = dense.conditional(which, Y)
        second = cov + np.outer(mean - centre, mean - centre)
        expected = np.einsum("iajb,ab->ij", second.reshape(which.shape * 2), np.linalg.inv(right))
        assert_close(means[name].gram[index].ravel(), expected.ravel())
        found = np.reshape([x[name].gram[index] for x in draws], (400, -1))
        assert (np.abs(found.mean(axis=0) - expected.ravel()) < 4.5 * found.std(axis=0) / 20).all()

    check("Q", 2, dense.shocks[1], dense.U)
    check("P1", (), dense.states[0], dense.U, keywords["A1"])
    check("H_diag", (2, 1), dense.errors[2, 1:2], dense.U_Y[2])
    if dense.own.size:
        check("idiosyncratic_P1", (), dense.own[0], dense.U_Y[0])


def test_only_entries_that_can_change_count_as_varying():
    with pm.Model():
        x, regime = pm.Normal("x", shape=2), pm.Bernoulli("regime", 0.5, shape=5)
    table = pt.as_tensor([np.zeros((2, 2)), np.eye(2)])
    given = {
        "Z": pt.concatenate([pt.diag(x), pt.ones((2, 1))], axis=1),
        "T": pt.zeros((5, 2, 2))[3, 0, 1].set(x[0]) + np.eye(2),
        "Q": pt.exp(x)[:, None] * np.eye(2),
        "H": table[regime],
        "R": pt.as_tensor(np.eye(2)),
    }
    found = {name: mask.astype(int).tolist() for name, mask in varying_entries(given).items()}
    assert found == {
        "Z": [[1, 0, 0], [0, 1, 0]],
        "T": [[0, 1], [0, 0]],
        "Q": [[1, 0], [0, 1]],
        "H": [[1, 1], [1, 1]],
    }


def test_a_parameter_has_its_gradient_where_it_is_zero_or_one():
    keywords, Y = random_model(start="stationary")
    x = pt.vector(shape=(3,))
    T = pt.as_tensor(np.diag([0.5, 0.0, 0.0]) + np.eye(3, k=-2))[[1, 0], [1, 2]].set(x[:2])
    Q = pt.eye(3)[[1, 2], [2, 1]].set(x[2])
    own = {"Z": np.eye(3), "T": T, "Q": Q, "P1": np.eye(3)}
    logp = pm.logp(matss.MatrixStateSpace.dist(**keywords, idiosyncratic=own, shape=Y.shape), Y)
    function = pytensor.function([x], [logp, pytensor.grad(logp, x)], mode=INTERPRETED)
    at = np.array([1.0, 0.0, 0.0])
    slopes = [(function(at + e)[0] - function(at - e)[0]) / 2e-6 for e in 1e-6 * np.eye(3)]
    assert np.abs(slopes).min() > 0.01
    np.testing.assert_allclose(function(at)[1], slopes, rtol=1e-6)


AR = {"Z": np.eye(3), "T": 0.5 * np.eye(3), "Q": np.eye(3)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"idiosyncratic": [AR]}, "must be a mapping"),
        ({"idiosyncratic": AR | {"A1": np.ones((3, 4))}}, "mean in D"),
        ({"idiosyncratic": {"Z": np.eye(3), "T": np.eye(3)}}, "needs Q"),
        ({"idiosyncratic": AR | {"Z": np.eye(2, 3)}}, "idiosyncratic_Z must have shape"),
        ({"idiosyncratic": AR | {"T": np.eye(3)}}, "idiosyncratic's T inside the unit circle"),
        ({"idiosyncratic": AR | {"Q": -np.eye(3)}}, "idiosyncratic_Q must be positive semi"),
        ({"idiosyncratic": AR, "Psi": np.ones(6)}, "Psi must be constant"),
    ],
)
def test_bad_own_states_are_refused(change, message):
    keywords, Y = random_model()
    with pytest.raises((TypeError, ValueError), match=message):
        matss.System(**keywords | change)
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        matss.MatrixStateSpace("Y", **keywords | change, observed=Y)


def test_a_start_that_the_data_leave_open_is_refused():
    keywords, Y = random_model()
    level = matss.local_level(np.eye(3))
    rest = {name: keywords[name] for name in ("W", "U", "Psi", "H_diag")}
    with pytest.raises(ValueError, match="common level beside each series' own"):
        matss.System(**level, **rest, idiosyncratic=level).loglik(Y)
    Y[:, 0, 0] = np.nan
    with pytest.raises(ValueError, match="a series with too few values"):
        matss.System(**keywords, idiosyncratic=level).loglik(Y)
