"""The bilinear factor model and MARMA against statsmodels and laws written out directly."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import orthonormal, scale
from tests.dense import assert_close
from tests.tensors import assert_tensors_match_arrays


def test_companion_form():
    Phi = np.arange(8.0).reshape(2, 2, 2)
    expected = np.block([[Phi[0], Phi[1], np.zeros((2, 2))], [np.eye(4, 6)]])
    np.testing.assert_array_equal(matss.companion(Phi, 3), expected)
    np.testing.assert_array_equal(matss.companion(Phi), expected[:4, :4])
    np.testing.assert_array_equal(matss.companion(Phi[0]), Phi[0])


@pytest.mark.parametrize(
    ("options", "slow"),
    [
        ({}, [1]),
        ({"periods": [1, 1, 3]}, [1 / 3] * 3),
        ({"periods": [1, 1, 3], "aggregation": "growth"}, np.array([1, 2, 3, 2, 1]) / 3),
        ({"aggregation": [[1, 0, 0], [1, 0, 0], [0.5, -1, 2]]}, [0.5, -1, 2]),
    ],
)
def test_bilinear_factor_has_the_law_of_aggregated_var_factors(options, slow):
    rng = np.random.default_rng(0)
    Lambda, Phi, Omega = rng.normal(size=(3, 2)), 0.3 * rng.normal(size=(2, 2, 2)), scale(rng, 2)
    W, U, h, Y = orthonormal(rng, 3, 2), scale(rng, 2), [0.5, 1.0, 2.0], rng.normal(size=(6, 3, 3))
    Y[[0, 1, 3, 4], 2] = np.nan

    # The factors of the six dates and of the four before them, jointly.
    acf = VARProcess(Phi, None, Omega).acf(10)
    factors = np.block(
        [[acf[t - u] if t >= u else acf[u - t].T for u in range(10)] for t in range(10)]
    )
    loads = np.zeros((6, 3, 10, 2))
    for t in range(6):
        for i, weights in enumerate([[1], [1], slow]):
            loads[t, i, t + 4 - np.arange(len(weights))] = np.outer(weights, Lambda[i])
    loads = loads.reshape(18, 20)
    cov = np.kron(loads @ factors @ loads.T, W @ U @ W.T)
    cov += np.kron(np.diag(h * 6), W @ U @ W.T + 0.7 * (np.eye(3) - W @ W.T))
    seen = ~np.isnan(Y).ravel()
    expected = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(Y.ravel()[seen])

    keywords = matss.bilinear_factor(Lambda, Phi, Omega, **options)
    assert_close(matss.System(**keywords, H_diag=h, W=W, U=U, Psi=0.7).loglik(Y), expected)


@pytest.mark.filterwarnings("ignore:Estimation of VARMA")
def test_marma_matches_varmax_on_the_vectorised_series():
    rng = np.random.default_rng(1)
    Sigma, U, Y = scale(rng, 2), scale(rng, 2), rng.normal(size=(14, 2, 2))
    Phi, Upsilon, Theta = 0.4 * rng.normal(size=(3, 2, 2, 2))
    # The lags enter as regressors, since VARMAX would not condition on the first dates.
    flat = Y.reshape(14, 4)
    rest = flat[2:] - flat[1:-1] @ np.kron(Phi[0], Upsilon[0]).T
    rest -= flat[:-2] @ np.kron(Phi[1], Upsilon[1]).T
    averages = np.hstack([np.kron(lag, np.eye(2)) for lag in Theta])
    root = np.linalg.cholesky(np.kron(Sigma, U))
    model = sm.tsa.VARMAX(rest, order=(0, 2), trend="n", tolerance=0)
    expected = model.loglike(np.concatenate([averages.ravel(), root[np.tril_indices(4)]]))
    keywords = matss.marma(Sigma, Phi=Phi, Upsilon=Upsilon, Theta=Theta, presample=Y[:2])
    assert_close(matss.System(**keywords, U=U).loglik(Y[2:]), expected)


def test_marma_gives_each_date_its_own_sigma():
    rng = np.random.default_rng(2)
    Sigma, U, Y = scale(rng, 2, dates=(5,)), scale(rng, 3), rng.normal(size=(5, 2, 3))
    Phi = rng.normal(size=(2, 2))
    means = Phi @ np.concatenate([np.zeros((1, 2, 3)), Y[:-1]])
    expected = sum(stats.matrix_normal(means[t], Sigma[t], U).logpdf(Y[t]) for t in range(5))
    assert_close(matss.System(**matss.marma(Sigma, Phi=Phi), U=U).loglik(Y), expected)


def test_predictive_draws_of_marma_feed_their_own_lags_back():
    keywords = matss.marma([[1e-12]], Phi=[[0.5]], presample=[[[8.0]]])
    with pm.Model():
        Y = matss.MatrixStateSpace("Y", **keywords, observed=np.full((3, 1, 1), 100.0))
    draw = pm.draw(Y, random_seed=0, mode=INTERPRETED)
    np.testing.assert_allclose(draw.ravel(), [4, 2, 1], atol=1e-4)


@pytest.mark.parametrize("dates", [(), (7,)])
def test_tensors_give_what_arrays_give(dates):
    def factors(Lambda, Phi, Omega):
        return matss.bilinear_factor(Lambda, Phi, Omega, periods=[1, 3]) | {"H_diag": np.ones(2)}

    def marma(Sigma, Phi, Upsilon, Theta, presample):
        return matss.marma(Sigma, Phi=Phi, Upsilon=Upsilon, Theta=Theta, presample=presample)

    rng = np.random.default_rng(3)
    Sigma, Y, pairs = scale(rng, 2, dates=dates), rng.normal(size=(7, 2, 2)), (4, 2, 2, 2)
    Phi, Upsilon, Theta, presample = 0.3 * rng.normal(size=pairs)
    assert_tensors_match_arrays(factors, (Theta[0], Phi, Sigma), Y)
    assert_tensors_match_arrays(marma, (Sigma, Phi, Upsilon, Theta, presample), Y)
    assert_tensors_match_arrays(marma, (Sigma, Phi[0], Upsilon[0], Theta[0], presample[:1]), Y)


def test_tensors_whose_shapes_come_from_dims():
    rng = np.random.default_rng(4)
    point = {"Lambda": rng.normal(size=(3, 2)), "Phi": 0.3 * rng.normal(size=(2, 2, 2))}
    Y, options = rng.normal(size=(6, 3, 2)), {"Omega": np.eye(2), "periods": [1, 1, 3]}
    with pm.Model(coords={"variable": range(3), "factor": range(2), "lag": range(2)}) as model:
        Lambda = pm.Flat("Lambda", dims=("variable", "factor"))
        Phi = pm.Flat("Phi", dims=("lag", "factor", "factor"))
        keywords = matss.bilinear_factor(Lambda, Phi, **options)
        matss.MatrixStateSpace("Y", **keywords, H_diag=np.ones(3), observed=Y)
    system = matss.System(**matss.bilinear_factor(**point, **options), H_diag=np.ones(3))
    assert_close(model.compile_logp(mode=INTERPRETED)(point), system.loglik(Y))


def factor(**changes):
    arguments = {"Lambda": np.ones((3, 2)), "Phi": np.eye(2), "Omega": np.eye(2)}
    return matss.bilinear_factor(**arguments | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matss.companion(np.ones((3, 2, 2)), 2), "blocks must be at least 3"),
        (lambda: matss.companion(np.ones((2, 4))), "Phi must be square"),
        (lambda: factor(Lambda=np.ones(3)), "Lambda must have 2 axes"),
        (lambda: factor(Phi=np.eye(3)), "Lambda's 2 columns; got 3 and 2"),
        (lambda: factor(periods=[1, 3]), "periods must have one entry for each of 3 rows"),
        (lambda: factor(periods=0), "periods must be at least 1"),
        (lambda: factor(periods=1.5), "periods must be an integer"),
        (lambda: factor(aggregation="sum"), "aggregation must be one of"),
        (lambda: factor(aggregation=[1, 2, 1]), r"weights of shape \(3, dates back\)"),
        (lambda: factor(aggregation=[[1], [1], [1, 1]]), "aggregation must hold real numbers"),
        (lambda: matss.marma(np.eye(2), Theta=np.eye(3)), "Theta must have the size of Sigma"),
        (lambda: matss.marma(np.eye(2), Phi=np.eye(3)), "Phi must have the size of Sigma"),
        (lambda: matss.marma(np.eye(2), Upsilon=np.eye(3)), "need Phi"),
        (lambda: matss.marma([[1]], Phi=[[1]], Upsilon=np.ones((2, 3, 3))), "as many lags as Phi"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
