import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.moves.stiefel import orthonormalise
from tests.chains import assert_means, run
from tests.uniform import uniform_orthonormal

QUICK = {"mode": INTERPRETED}


def features(W):
    square = [np.linalg.det(W)[:, None]] if W.shape[1] == W.shape[2] else []
    return np.hstack([W.reshape(len(W), -1), (W**2).reshape(len(W), -1), *square])


@pytest.mark.parametrize("method", ["geodesic", "random_walk"])
@pytest.mark.parametrize("shape", [(4, 2), (3, 2), (2, 2), (3, 1), (1, 1)])
def test_keeps_a_bingham_von_mises_fisher_target(shape, method):
    rng = np.random.default_rng(0)
    M, B = rng.normal(size=(2, *shape))
    with pm.Model() as model:
        W = matss.Stiefel("W", M)
        pm.Potential("bingham", 2 * (B * W**2).sum())
        step = matss.StiefelStep(method=method, max_treedepth=3, rng=1, compile_kwargs=QUICK)
    trace = run([step], model.initial_point(), 1000, tune=100)["W_stiefel__"]
    uniform = uniform_orthonormal(rng, 100_000, shape)
    weights = np.exp((M * uniform + 2 * B * uniform**2).sum(axis=(1, 2)))
    found = features(np.stack([orthonormalise(X)[0] for X in trace]))
    assert_means(found, np.average(features(uniform), axis=0, weights=weights), 0.005)


def test_tunes_itself_to_columns_of_very_different_concentration():
    concentrations = np.array([1e5, 1e2])
    with pm.Model() as model:
        matss.Stiefel("W", np.eye(6, 2) * concentrations)
        step = matss.StiefelStep(rng=0, compile_kwargs=QUICK)
    trace = run([step], model.initial_point(), 500, tune=200)["W_stiefel__"]
    away = np.stack([orthonormalise(X)[0] for X in trace])[:, 2:]
    assert_means(away**2 * concentrations, 1.0, 0.02)
    assert np.abs((away[1:] * away[:-1] * concentrations).mean(axis=(0, 1))).max() < 0.6


def test_walks_where_the_model_has_no_gradient():
    with pm.Model() as model:
        W = matss.Stiefel("W", shape=(3, 1))
        pm.Potential(
            "opaque", wrap_py([pt.dmatrix], [pt.dscalar])(lambda W: np.array(5 * W[0, 0]))(W)
        )
        step = matss.StiefelStep(rng=0, compile_kwargs=QUICK)
    X = run([step], model.initial_point(), 2000, tune=100)["W_stiefel__"]
    assert_means(X[:, 0, 0] / np.linalg.norm(X, axis=(1, 2)), 1 / np.tanh(5) - 1 / 5)


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_alone_samples_the_same_target(sampler):
    with pm.Model():
        matss.Stiefel("W", 5 * np.eye(3, 1), sampler="nuts")
        idata = pm.sample(
            1500, tune=400, chains=1, nuts_sampler=sampler, random_seed=0, progressbar=False
        )
    assert "stiefel_accept" not in idata.sample_stats
    assert_means(idata.posterior["W"].values[0, :, :, 0], [1 / np.tanh(5) - 1 / 5, 0, 0])
