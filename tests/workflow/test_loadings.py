"""What `identify` takes for Lambda, and what follows from it, whatever variables are called."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_matss as matss
from tests.cases import orthonormal
from tests.dense import assert_close
from tests.fits import hand_made_fit

Y = np.random.default_rng(0).normal(size=(8, 3, 2))
LAMBDA = np.array([[2.0], [1.0], [2.0]]) / 3
REST = {"H_diag": np.ones(3), "observed": Y}
PHI = [[[0.5]], [[0.2]]]
QUIET = {"progressbar": False}


def test_each_panel_has_its_own_loadings():
    other = LAMBDA[[1, 0, 2]]
    with pm.Model() as model:
        for panel, name in {"prices": "Lambda", "jobs": "Lambda_jobs"}.items():
            loadings = matss.Stiefel(name, shape=(3, 1))
            matss.MatrixStateSpace(panel, **matss.bilinear_factor(loadings, PHI, [[1.0]]), **REST)
    idata = hand_made_fit(model, Lambda=[[other]], Lambda_jobs=[[LAMBDA]])
    options = {"model": model, "var_name": "jobs", **QUIET}
    states = matss.sample_states(idata, random_seed=0, **options)
    with pytest.warns(UserWarning, match="column factors 0 and 1"):
        one = matss.identify(idata, states=states, **options).isel(chain=0, draw=0)
    assert_close(one["Lambda"].values, LAMBDA)
    signal = one["Lambda"].values @ one["factors"].values @ one["W"].values.T
    assert_close(signal, states["signal"].values[0, 0])


def identified(Z_and_rest, name="rows"):
    """Lambda, and the variance of the factor's shocks, which grows with Lambda's square."""
    with pm.Model(coords={"series": range(3), "factor": range(1)}) as model:
        loadings = pm.Normal(name, dims=("series", "factor"))
        matss.MatrixStateSpace("Y", **Z_and_rest(loadings), **REST, U=np.diag([4.0, 1.0]))
    found = matss.identify(hand_made_fit(model, **{name: [[LAMBDA, -LAMBDA]]}), model=model)
    return found["Lambda"].values[0], found["U"].values[0, :, 0] / 4


GROWTH = {"periods": [1, 1, 3], "aggregation": "growth"}
SUMS = {"aggregation": [[1, 0, 0], [1, 0, 0], [1, 1, 1]]}
DIFFERENCES = {"aggregation": [[1, 0], [1, 0], [1, -1]]}


@pytest.mark.parametrize("name", ["Lambda", "rows"])
@pytest.mark.parametrize("weights", [GROWTH, SUMS, DIFFERENCES, {"periods": [1, 1, 3]}])
def test_loadings_are_those_given_to_bilinear_factor(name, weights):
    Lambda, size = identified(lambda x: matss.bilinear_factor(2 * x, PHI, [[1.0]], **weights), name)
    assert_close(Lambda, [LAMBDA] * 2)
    assert_close(size, [4, 4])


def test_fixed_loadings_are_recovered_from_the_weights_for_growth():
    Lambda, _ = identified(lambda x: matss.bilinear_factor(LAMBDA, PHI, [[1.0]], **GROWTH))
    assert_close(Lambda, [LAMBDA] * 2)


def test_a_Z_that_is_rescaled_or_written_by_hand_gives_its_own_loadings():
    def rescaled(x):
        keywords = matss.bilinear_factor(x, PHI, [[1.0]], **GROWTH)
        return keywords | {"Z": 2 * keywords["Z"]}

    def by_hand(x):
        blocks = [2 * x * column[:, None] for column in np.transpose(SUMS["aggregation"])]
        return matss.bilinear_factor(x, PHI, [[1.0]], **SUMS) | {"Z": pt.concatenate(blocks, 1)}

    Lambda, size = identified(rescaled, "Lambda")
    assert_close(Lambda, [LAMBDA] * 2)
    assert_close(size, [4, 4])
    assert_close(identified(by_hand)[0], [LAMBDA * [[1], [1], [3]] / np.sqrt(41 / 9)] * 2)


def test_a_regime_named_like_a_result_does_not_replace_it():
    with pm.Model() as model:
        regime = matss.MarkovChain("W", [[0.9, 0.1], [0.5, 0.5]], shape=8)
        keywords = matss.bilinear_factor(LAMBDA, PHI, (1.0 + regime)[:, None, None])
        matss.MatrixStateSpace("Y", **keywords, **REST, U=np.diag([4.0, 1.0]))
    found = matss.identify(hand_made_fit(model, W=np.ones((1, 1, 8), int)), model=model)
    assert found["W"].dims[2:] == ("unit", "column_factor")
    assert found["W_regime"].dims[2:] == ("time",)


def test_thinned_responses_have_the_signs_of_identify():
    """The largest loading is the first in the whole posterior, and the second in the kept draws."""
    first = np.where(np.arange(20) % 10, 0.72, 0.68)
    draws = np.stack([first, -np.sqrt(1 - first**2), 0 * first], axis=1)[None, :, :, None]
    with pm.Model() as model:
        keywords = matss.bilinear_factor(matss.Stiefel("rows", shape=(3, 1)), PHI, [[1.0]])
        matss.MatrixStateSpace("Y", **keywords, **REST, U=np.diag([4.0, 1.0]))
    idata = hand_made_fit(model, rows=draws)
    whole, thinned = (
        matss.impulse_responses(idata, 1, model=model, thin=thin, **QUIET) for thin in (1, 10)
    )
    xr.testing.assert_allclose(thinned, whole.sel(draw=[0, 10]))
    expected = 2 * matss.identify(idata, model=model)["Lambda"].values[0, ::10, :, 0]
    assert_close(thinned.values[0, :, 0, :, 0], expected)


@pytest.mark.parametrize(
    "function", [matss.impulse_responses, matss.variance_decomposition, matss.variance_shares]
)
def test_whatever_orders_factors_warns_of_ties(function):
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        Omega = pt.diag(pm.HalfNormal("variances", shape=2))
        keywords = matss.bilinear_factor(orthonormal(rng, 3, 2), 0.5 * np.eye(2), Omega)
        matss.MatrixStateSpace("Y", **keywords, **REST, U=np.diag([4.0, 1.0]))
    idata = hand_made_fit(model, variances=rng.lognormal(0, 0.1, (1, 40, 2)))
    with pytest.warns(UserWarning, match="row factors 0 and 1 are nearly tied") as caught:
        function(idata, model=model, thin=40, **QUIET)
    assert caught[0].filename == __file__
