import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_matss as matss
from pymc_matss._compat import groups_of
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.workflow.check.gaps import drop_gaps
from pymc_matss.workflow.check.replicates import replicate
from tests.cases import random_model
from tests.dense import Dense, assert_close, assert_normal
from tests.fits import hand_made_fit
from tests.workflow.known import known_fit


def replicates_of(idata, options, **more):
    found = replicate(idata, extend_inferencedata=False, random_seed=0, **options, **more)
    return found["Y"].values[0]


@pytest.fixture(scope="module", params=[None, "given"])
def case(request):
    keywords, Y = random_model(
        varying=True, H="full", columns="gls", dates=5, n=3, own=request.param
    )
    return Y, ~np.isnan(Y), Dense(5, 3, **keywords), known_fit(keywords, Y, 500)


def test_fresh_replicates_follow_the_model_and_have_its_gaps(case):
    _, seen, dense, fit = case
    found, index = replicates_of(*fit), dense.data[seen]
    assert (np.isnan(found) == ~seen).all()
    assert_normal(found[:, seen], dense.mean[index], dense.cov[np.ix_(index, index)])


def test_smoothed_replicates_are_the_signal_plus_new_errors(case):
    Y, seen, dense, fit = case
    mean, cov = dense.conditional(index := dense.errors[seen], Y)
    found = replicates_of(*fit, states="smoothed")[:, seen]
    assert_normal(found, Y[seen] - mean, cov + dense.cov[np.ix_(index, index)])


def test_left_out_replicates_follow_each_date_given_the_rest(case):
    Y, seen, dense, fit = case
    found = replicates_of(*fit, states="leave_out")
    for t in (0, 1, 4):
        rest = np.where(np.arange(5)[:, None, None] == t, np.nan, Y)
        assert_normal(found[:, t, seen[t]], *dense.conditional(dense.data[t, seen[t]], rest))


def test_a_diffuse_start_begins_from_its_posterior():
    keywords, Y = random_model(start="diffuse", gaps="none", n=1, r=1, columns="identity")
    dense = Dense(len(Y), 1, **keywords)
    A1, cov = dense.conditional(dense.states[0], Y)
    proper = Dense(len(Y), 1, **keywords | {"A1": A1, "P1": cov / keywords["U"]})
    index = proper.data.ravel()
    found = replicates_of(*known_fit(keywords, Y, 400))
    assert_normal(found, proper.mean[index], proper.cov[np.ix_(index, index)])


def test_diffuse_own_levels_begin_from_their_posterior():
    keywords, Y = random_model(gaps="none")
    levels = 100 * np.arange(12).reshape(3, 4)
    keywords["idiosyncratic"] = matss.local_level(0.01 * np.eye(3))
    found = replicates_of(*known_fit(keywords, Y + levels, 20))
    assert np.abs(found.mean(axis=(0, 1)) - levels).max() < 10


def test_own_lags_feed_back_in_fresh_replicates_only():
    keywords = matss.marma(1e-20 * np.eye(1), Phi=[[0.5]], presample=np.full((1, 1, 1), 8.0))
    fit = known_fit(keywords | {"H_diag": [1e-16]}, np.array([1.0, 6, 2]).reshape(3, 1, 1))
    assert_close(replicates_of(*fit).ravel(), [4, 2, 1], 1e-3)
    assert_close(replicates_of(*fit, states="smoothed").ravel(), [4, 0.5, 3], 1e-3)
    with pytest.raises(ValueError, match='Use states="fresh"'):
        replicates_of(*fit, states="leave_out")


@pytest.mark.parametrize(("fresh", "law"), [(True, stats.t(3, scale=2)), (False, stats.norm(0, 7))])
def test_variances_are_drawn_anew_or_kept(fresh, law):
    with pm.Model() as model:
        h = matss.ScaleMixture("h", 3, 4.0, shape=(4000, 1))
        zero, Y = np.zeros((1, 1)), np.zeros((4000, 1, 1))
        matss.MatrixStateSpace("Y", Z=zero, T=zero, Q=zero + 1, H_diag=h, observed=Y)
    idata = hand_made_fit(model, h=np.full((1, 1, 4000, 1), 49.0))
    found = replicates_of(idata, {"model": model, "progressbar": False}, fresh_variances=fresh)
    assert stats.kstest(found.ravel(), law.cdf).pvalue > 0.001


def test_too_many_replicates_are_refused_at_once(monkeypatch, case):
    monkeypatch.setattr("pymc_matss._memory.memory_limit", lambda: 10_000)
    with pytest.raises(MemoryError, match=r"1 x 500 x 5 x 3 x 3 numbers.*thin=10"):
        replicates_of(*case[3])


@pytest.fixture
def gappy():
    keywords, _ = random_model(s=2)
    Y = matss.System(**keywords).simulate(40, random_seed=0).Y
    Y[::2, 0] = Y[7] = np.nan
    with pm.Model() as model:
        h = pm.HalfNormal("h") * keywords["H_diag"]
        dims = ("time", "variable", "unit")
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": h}, observed=Y, dims=dims)
        yield hand_made_fit(model, h=np.random.default_rng(0).lognormal(0, 0.03, (2, 60))), Y
    plt.close("all")


def test_loo_pit_is_uniform_and_arviz_plots_read_the_groups(gappy):
    idata, Y = gappy
    matss.compute_log_likelihood(idata, progressbar=False)
    assert replicate(idata, states="leave_out", thin=2, random_seed=0, progressbar=False) is idata
    flat = drop_gaps(idata)
    assert_close(flat.observed_data["Y"].values, Y[~np.isnan(Y)])
    dates = np.nonzero(~np.isnan(Y))[0]
    terms = idata.log_likelihood["Y"].sel(time=dates).values[:, ::2]
    assert_close(flat.log_likelihood["Y"].values, terms)
    old = hasattr(az, "plot_ppc")
    pit = az.loo_pit(flat, y="Y") if old else az.loo_pit(flat)["Y"].values
    assert abs(pit.mean() - 0.5) < 0.06 and abs(pit.std() - 12**-0.5) < 0.025
    (az.plot_ppc if old else az.plot_ppc_dist)(idata)


def test_drops_gaps_after_pymc_has_sampled(gappy):
    idata, Y = gappy
    with pytest.raises(ValueError, match=r"matss\.replicate adds it"):
        drop_gaps(idata)
    quiet = {"progressbar": False, "compile_kwargs": {"mode": INTERPRETED}}
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=0, **quiet)
    flat, seen = groups_of(drop_gaps(idata, by="variable")), ~np.isnan(Y[:, 0])
    assert set(flat) == {"posterior", "observed_data", "posterior_predictive"}
    assert list(flat["observed_data"]) == ["0", "1", "2"]
    whole = idata.posterior_predictive["Y"].values[:, :, :, 0]
    assert_close(flat["posterior_predictive"]["0"].values, whole[:, :, seen])
