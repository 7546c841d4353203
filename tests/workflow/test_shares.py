import numpy as np
import pymc as pm

import pymc_matss as matss
from pymc_matss.workflow.interpret.shares import variance_shares
from tests.dense import assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import known_model
from tests.workflow.test_identification import Y, disguised_fit


def test_shares_follow_from_the_normalised_factors():
    idata, model = disguised_fit(gls=True)
    options = {"model": model, "random_seed": 0, "progressbar": False}
    shares = variance_shares(idata, **options).isel(chain=1, draw=2)
    states = matss.sample_states(idata, **options)
    one = matss.identify(idata, model=model, states=states).isel(chain=1, draw=2)

    series = Y - Y.mean(axis=0)
    series /= (series**2).sum(axis=0)
    parts = np.einsum("ik,tkl,jl,tij->ijkl", one["Lambda"], one["factors"], one["W"], series)
    assert_close(shares["factors"].values[:3], parts[:3], 1e-7)  # the monthly rows
    noise = ((Y - states["signal"].values[1, 2]) * series).sum(axis=0)
    assert_close(shares["noise"].values, noise, 1e-7)


def test_a_long_sample_with_gaps_gives_the_population_shares():
    Lambda, W, U = np.array([[0.6, 0.8], [0.8, -0.6]]), np.eye(3)[:, [2, 0]], np.diag([2.0, 1])
    keywords = matss.bilinear_factor(Lambda, np.diag([0.5, 0]), np.diag([3.0, 1]))
    keywords |= {"W": W, "U": U, "Psi": 1.0, "D": np.full((2, 3), 5.0)}
    data = matss.System(**keywords, H_diag=np.ones(2)).simulate(20_000, random_seed=0).Y
    data[::2, 1] = np.nan
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, H_diag=pm.Flat("h", shape=2), observed=data)
        idata = hand_made_fit(model, h=np.ones((1, 1, 2)))
        found = variance_shares(idata, random_seed=1)  # the data's seed would repeat their shocks
    variances = Lambda**2 * [4, 1]
    by_row = variances / (1 + variances.sum(axis=1, keepdims=True))
    expected = np.einsum("ik,jl->ijkl", by_row, W)
    np.testing.assert_allclose(found["factors"][0, 0], expected, atol=0.02)


def test_own_states_take_their_share():
    keywords = matss.bilinear_factor(np.ones((1, 1)), np.zeros((1, 1)), np.eye(1))
    own = {"Z": np.eye(1), "T": 0.5 * np.eye(1), "Q": 1.5 * np.eye(1)}
    keywords |= {"W": np.eye(2, 1), "Psi": 1.0, "H_diag": np.ones(1), "idiosyncratic": own}
    model, idata = known_model(
        keywords, matss.System(**keywords).simulate(20_000, random_seed=0).Y, 1
    )
    found = variance_shares(idata, model=model, random_seed=1).squeeze()
    np.testing.assert_allclose(found["idiosyncratic"], [2 / 4, 2 / 3], atol=0.02)
    np.testing.assert_allclose(found["noise"], [1 / 4, 1 / 3], atol=0.02)
