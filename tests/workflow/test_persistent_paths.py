"""Forecasts and nowcasts carry volatility paths on."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_matss as matss
from pymc_matss.workflow.convergence import identified_quantities
from pymc_matss.workflow.posterior import Posterior
from tests.fits import hand_made_fit
from tests.workflow.known import repeated

QUIET = {"random_seed": 0, "progressbar": False}
NOISE = {"Z": np.zeros((2, 1)), "T": [[0.0]], "Q": [[1.0]]}
LOGS = np.array([[0.0, 0.0], [0.0, 0.0], [0.0, 0.0], [1.0, -1.0], [2.0, -2.0]])
START = {"init_dist": pm.Normal.dist()}
PATHS = {
    "volatility": (
        lambda: matss.StochasticVolatility("x", [0.5, -0.5], 0.3, shape=(5, 2)),
        np.exp(LOGS),
        [[1.0, 1.0], [0.5, -0.5]],
        1.25,
    ),
    "walk": (
        lambda: pt.exp(pm.GaussianRandomWalk("x", [0.5, 0.0], 0.3, shape=(2, 5), **START).T),
        LOGS.T,
        [[2.5, -2.0], [3.0, -2.0]],
        2.0,
    ),
    "autoregression": (
        lambda: pt.exp(pm.AR("x", [1.0, 0.5, -1.0], 0.3, constant=True, shape=(2, 5), **START).T),
        LOGS.T,
        [[1.0, 1.0], [-0.5, 3.5]],
        1.25,
    ),
}


@pytest.mark.parametrize("name", PATHS)
def test_a_forecast_carries_the_path_on(name):
    variances, past, means, growth = PATHS[name]
    with pm.Model() as model:
        matss.MatrixStateSpace(
            "Y",
            **NOISE,
            H_diag=variances(),
            W=np.eye(400, 1),
            Psi=1.0,
            observed=np.ones((5, 2, 400)),
        )
    coming = matss.forecast(hand_made_fit(model, **repeated(150, x=past)), 2, model=model, **QUIET)
    logs = np.log((coming["Y"].values[0] ** 2).mean(axis=-1))
    np.testing.assert_allclose(logs.mean(axis=0), means, atol=0.12)
    np.testing.assert_allclose(
        logs.std(axis=0).mean(axis=1), 0.31 * np.sqrt([1, growth]), rtol=0.15
    )


def volatile(keyword, draws):
    with pm.Model() as model:
        v = matss.StochasticVolatility("v", 0.5, 1.0, 2.0, shape=3)
        h = matss.ScaleMixture("h", 8, v[:, None], shape=(3, 1))
        keywords = {"Z": [[float(keyword == "Q")]], "T": [[0.0]], "Q": [[1.0]], "H_diag": [1e-6]}
        if keyword == "idiosyncratic":
            keywords[keyword] = {"Z": [[1.0]], "T": [[0.0]], "Q": h[:, :, None]}
        else:
            keywords[keyword] = h if keyword == "H_diag" else h[:, :, None]
        matss.MatrixStateSpace("Y", **keywords, observed=np.ones((3, 1, 4)))
    return model, hand_made_fit(model, **repeated(draws, v=np.full(3, 0.5), h=np.ones((3, 1))))


@pytest.mark.parametrize("keyword", ["H_diag", "Q", "idiosyncratic"])
def test_a_nowcast_updates_the_path_under_its_mixture(keyword):
    model, idata = volatile(keyword, 60)
    Y = np.concatenate([np.ones((3, 1, 4)), np.full((1, 1, 4), 6.0)])
    found = np.log(matss.nowcast(idata, Y, 1, model=model, sweeps=5, **QUIET)["v"].values[0])
    x = np.linspace(-6, 10, 400)
    weights = special.softmax(-(x**2) / 2 - 2 * x - 6 * np.log1p(144 / 8 / np.exp(x)))
    mean, spread = weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)
    assert abs(found[:, 0].mean() - mean) < 0.4 * spread
    assert abs(found[:, 0].std() / spread - 1) < 0.3
    assert abs(found[:, 1].mean() - (mean + np.log(2)) / 2) < 0.4


def test_a_calm_date_has_the_median_variance_and_convergence_looks_at_the_path():
    model, idata = volatile("H_diag", 3)
    posterior = Posterior(idata, model)
    np.testing.assert_allclose(posterior.calm_keywords(posterior.values())["H_diag"], 2.0)
    draws = posterior.dataset.copy()
    draws["v"] = draws["v"] * np.random.default_rng(0).uniform(1, 2, (1, 3, 3))
    assert {"log v, averaged over dates", "log v, relative to its average"} <= {
        *identified_quantities(draws, model)
    }
