"""Every algorithm of System against the dense joint normal."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr

from pymc_matss.kalman.system import System
from tests.cases import CASES as COMMON_CASES
from tests.cases import OWN_CASES, random_model, scale
from tests.dense import Dense, assert_close, assert_normal

CASES = COMMON_CASES | OWN_CASES


@pytest.fixture(params=[(name, gaps) for name in CASES for gaps in ("rows", "cells")], ids=str)
def case(request):
    name, gaps = request.param
    keywords, Y = random_model(**CASES[name] | {"gaps": gaps})
    return System(**keywords), Dense(len(Y), Y.shape[2], **keywords), Y


def blocks(dense, which, Y):
    return np.stack([dense.conditional(index, Y)[1] for index in which])


def kron(scales, U):
    return np.stack([np.kron(left, U) for left in scales])


def until(Y, t):
    return np.where(np.arange(len(Y))[:, None, None] <= t, Y, np.nan)


def test_loglik(case):
    system, dense, Y = case
    assert_close(system.loglik(Y), dense.loglik(Y))


def test_filter(case):
    system, dense, Y = case
    if dense.diffuse:
        Y = np.concatenate([np.nan_to_num(Y[:2]), Y[2:]])
    result = system.filter(Y)
    for t in range(2 if dense.diffuse else 0, len(Y)):
        assert_close(result.loglik_terms[: t + 1].sum(), dense.loglik(until(Y, t)))
        moments = (
            (result.mean, result.scale, t),
            (result.predicted_mean, result.predicted_scale, t - 1),
        )
        for means, scales, last in moments:
            mean, cov = dense.conditional(dense.states[t], until(Y, last))
            assert_close(means[t], mean)
            if scales is not None:
                assert_close(np.kron(scales[t], dense.U), cov)


@pytest.mark.parametrize("method", ["backward", "two_filter"])
def test_smooth(case, method):
    system, dense, Y = case
    result = system.smooth(Y, method=method)
    assert_close(result.mean, dense.conditional(dense.states, Y)[0])
    signal = dense.conditional(dense.data, Y)[0] - dense.conditional(dense.errors, Y)[0]
    assert_close(result.signal, signal)
    if dense.own.size:
        assert_close(result.idiosyncratic, dense.conditional(dense.own, Y)[0])
    whole_rows = (np.isnan(Y).any(axis=2) == np.isnan(Y).all(axis=2)).all()
    assert (result.scale is not None) == whole_rows
    if whole_rows:
        assert_close(kron(result.scale, dense.U), blocks(dense, dense.states, Y))


def test_smooth_disturbances(case):
    system, dense, Y = case
    result = system.smooth_disturbances(Y)
    assert_close(result.errors, dense.conditional(dense.errors, Y)[0])
    assert_close(result.shocks[1:], dense.conditional(dense.shocks, Y)[0])
    if result.shock_scale is not None:
        assert_close(kron(result.shock_scale[1:], dense.U), blocks(dense, dense.shocks, Y))
        for t, cov in enumerate(blocks(dense, dense.errors, Y)):
            collapse = np.kron(
                np.eye(Y.shape[1]), dense.U @ np.linalg.solve(dense.U_Y[t], dense.W[t]).T
            )
            assert_close(np.kron(result.error_scale[t], dense.U), collapse @ cov @ collapse.T)


def test_disturbance_draws_have_the_joint_law(case):
    system, dense, Y = case
    draws = system.sample_disturbances(Y, 3000, random_seed=0)
    parts = draws.states, draws.shocks[:, 1:], draws.errors
    parts += () if draws.idiosyncratic is None else (draws.idiosyncratic,)
    which = np.concatenate([dense.states, dense.shocks, dense.errors, dense.own], axis=None)
    joint = np.hstack([part.reshape(3000, -1) for part in parts])
    assert_normal(joint, *dense.conditional(which, Y), sigmas=5.8)


def companion_model(**options):
    keywords, Y = random_model(s=6, **options)
    keywords["T"][..., 2:, :] = np.eye(4, 6)
    keywords["T"][..., :2, :] *= 0.4
    keywords["C"][..., 2:, :] = 0
    return keywords | {"R": np.eye(6, 2)}, Y


@pytest.mark.parametrize("method", ["simulation", "precision"])
@pytest.mark.parametrize("gaps", ["rows", "cells"])
@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize(
    "name", ["stationary", "dense Psi, varying", "diffuse", "partly diffuse", "many rows"]
)
def test_state_draws_have_the_joint_law(name, companion, gaps, method):
    options = CASES[name] | {"gaps": gaps}
    keywords, Y = companion_model(**options) if companion else random_model(q=3, **options)
    draws = System(**keywords).sample_states(Y, 20_000, method=method, random_seed=0)
    dense = Dense(len(Y), Y.shape[2], **keywords)
    assert draws.shape == (20_000, *dense.states.shape)
    assert_normal(draws, *dense.conditional(dense.states, Y))


@pytest.mark.parametrize(
    ("change", "needs"),
    [
        ({"Q": np.diag([1.0, 1.0, 0.0]), "R": np.eye(3)}, "shocks of full rank"),
        ({"Q": np.ones((3, 3))}, "shocks of full rank"),
        ({"H_diag": [1.0, 0.0, 1.0]}, "positive definite H"),
        ({"P1": np.ones((3, 3))}, "positive definite P1"),
    ],
)
def test_precision_sampler_refuses_what_has_no_precision(change, needs):
    keywords, Y = random_model(q=3, n=2)
    with pytest.raises(ValueError, match=f"{needs}.*simulation"):
        System(**keywords | change).sample_states(Y, method="precision")


@pytest.mark.parametrize(
    "name", ["stationary", "dense Psi, varying", "gls, varying", "singular H", "own, varying"]
)
def test_simulate_has_the_joint_law(name):
    keywords, Y = random_model(**CASES[name] | {"dates": 4})
    system, dense, rng = (
        System(**keywords),
        Dense(4, Y.shape[2], **keywords),
        np.random.default_rng(0),
    )
    draws = [system.simulate(4, random_seed=rng) for _ in range(2000)]
    joint = np.stack([np.concatenate([draw.states, draw.Y], axis=None) for draw in draws])
    size = joint.shape[1]
    assert_normal(joint, dense.mean[:size], dense.cov[:size, :size])


def test_draws_stay_tame_inside_a_long_gap():
    keywords, Y = random_model(dates=40, n=2, start="stationary")
    Y[5:35] = np.nan
    dense = Dense(40, 2, **keywords)
    draws = System(**keywords).sample_states(Y, 4000, random_seed=0)
    assert_normal(draws[:, 15:25], *dense.conditional(dense.states[15:25], Y))


def test_entry_zero_of_the_transition_is_unused():
    keywords, Y = random_model(varying=True, start="stationary")
    before = System(**keywords).loglik(Y)
    for name in "CTRQ":
        keywords[name][0] = np.nan
    assert System(**keywords).loglik(Y) == before


def test_matches_statsmodels_on_the_vectorised_model():
    keywords, Y = random_model(dates=30, varying=False, columns="dense", H="full", gaps="cells")
    k, eye = keywords, np.eye(2)
    model = sm.tsa.statespace.MLEModel(Y.reshape(30, -1), k_states=6, k_posdef=4)
    model["design"], model["obs_intercept"] = np.kron(k["Z"], k["W"]), k["D"].ravel()
    model["obs_cov"] = np.kron(k["H"], Dense(1, 4, **k).U_Y[0])
    model["transition"], model["state_intercept"] = np.kron(k["T"], eye), k["C"].ravel()
    model["selection"], model["state_cov"] = np.kron(k["R"], eye), np.kron(k["Q"], k["U"])
    model.initialize_known(k["A1"].ravel(), np.kron(k["P1"], k["U"]))
    theirs, system = model.ssm.smooth(), System(**keywords)
    assert_close(system.loglik(Y), theirs.llf)
    assert_close(system.smooth(Y).mean.reshape(30, -1), theirs.smoothed_state.T)


@pytest.mark.parametrize("trend", [False, True])
def test_diffuse_start_matches_statsmodels_on_the_nile(trend):
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    s, variances = 1 + trend, [15099.0, 1469.1, 3.0][: 2 + trend]
    model = sm.tsa.UnobservedComponents(
        flow, "lltrend" if trend else "llevel", use_exact_diffuse=True
    )
    theirs = model.smooth(variances)
    system = System(Z=np.eye(1, s), H_diag=variances[:1], T=np.triu(np.ones((s, s))),
                    Q=np.diag(variances[1:]), P1="diffuse")  # fmt: skip
    Y = flow[:, None, None]
    assert_close(system.loglik(Y), theirs.llf_obs.sum())
    smoothed, filtered = system.smooth(Y), system.filter(Y)
    assert_close(smoothed.mean[..., 0], theirs.smoothed_state.T)
    assert_close(smoothed.scale, theirs.smoothed_state_cov.transpose(2, 0, 1))
    assert_close(filtered.mean[s - 1 :, :, 0], theirs.filtered_state.T[s - 1 :])
    assert np.isinf(filtered.scale[0, -1, -1]) == trend


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_left_collapse_serves_any_rank(rank):
    from pymc_matss.kalman.whitened import Whitened

    keywords, Y = random_model(m=30, s=4, n=3, dates=5)
    rng = np.random.default_rng(1)
    keywords["Z"] = rng.normal(size=(30, rank)) @ rng.normal(size=(rank, 4))
    system, dense = System(**keywords), Dense(5, 3, **keywords)
    assert Whitened(*system._read(Y), collapse=True).model.observed[0].sum() == rank
    assert_close(system.loglik(Y), dense.loglik(Y))
    assert_close(system.smooth(Y).mean, dense.conditional(dense.states, Y)[0])


def test_five_thousand_missing_cells_are_exact():
    """With U diagonal and W the identity the units are independent, and each can go alone."""
    keywords, Y = random_model(dates=120, m=4, n=30, r=30, columns="identity", intercepts=False,
                               start="stationary", gaps="none")  # fmt: skip
    rng = np.random.default_rng(2)
    Y[rng.uniform(size=Y.shape) < 0.36] = np.nan
    assert np.isnan(Y).sum() > 5000
    variances = rng.uniform(0.5, 2, 30)
    units = [System(**keywords | {"U": [[u]]}).loglik(Y[..., [j]]) for j, u in enumerate(variances)]
    assert_close(System(**keywords | {"U": np.diag(variances)}).loglik(Y), sum(units))


@pytest.mark.parametrize("name", ["varying", "full H", "diffuse", "own seasons, varying"])
def test_concentrated_estimate_is_the_maximum(name):
    keywords, Y = random_model(**CASES[name])
    rng = np.random.default_rng(3)
    X, X_state = rng.normal(size=(2, 6, 3, 2))

    def loglik(beta):
        moved = {
            "D": keywords["D"] + X @ beta @ keywords["W"].mT,
            "C": keywords["C"] + X_state @ beta,
        }
        return Dense(6, 4, **keywords | moved).loglik(Y)

    result = System(**keywords).concentrate(Y, X, X_state)
    assert_close(result.loglik, loglik(result.coefficients))
    for step in rng.normal(size=(4, 2, 2)):
        drop = np.trace(
            np.linalg.solve(result.scale, step) @ np.linalg.solve(keywords["U"], step.T)
        )
        assert_close(loglik(result.coefficients + step), result.loglik - drop / 2)


def test_collinear_covariates_are_refused():
    level = System(Z=[[1.0]], H_diag=[1.0], T=[[1.0]], Q=[[1.0]], P1="diffuse")
    with pytest.raises(ValueError, match="linearly independent"):
        level.concentrate(np.arange(9.0).reshape(9, 1, 1), X=np.ones((1, 1)))


def test_lags_enter_the_mean_and_feed_back():
    keywords, Y = random_model(gaps="none")
    rng = np.random.default_rng(4)
    rows, columns, before = rng.normal(size=(2, 3, 3)), scale(rng, 4, dates=(2,)), Y[:2] + 1
    lagged = System(**keywords, lag_rows=rows, lag_columns=columns, presample=before)

    def term(Y):
        history = np.concatenate([before, Y])
        return rows[0] @ history[1:-1] @ columns[0].T + rows[1] @ history[:-2] @ columns[1].T

    assert_close(lagged.loglik(Y), Dense(6, 4, **keywords).loglik(Y - term(Y)))
    draw = lagged.simulate(6, random_seed=0).Y
    assert_close(draw - term(draw), System(**keywords).simulate(6, random_seed=0).Y)


def test_misplaced_dims_and_a_fractional_seed_are_refused():
    keywords, Y = random_model(dates=4)
    with pytest.raises(ValueError, match="dates first"):
        System(**keywords).loglik(xr.DataArray(Y.T, dims=("state", "variable", "time")))
    with pytest.raises(TypeError, match="random_seed must be"):
        System(**keywords).simulate(4, random_seed=0.5)
