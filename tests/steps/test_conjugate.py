"""The steps for missing cells and for Student-t variances."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_matss as matss
from pymc_matss.moves import cells
from tests.cases import CASES, OWN_CASES, random_model
from tests.chains import assert_means, run
from tests.dense import Dense


@pytest.mark.parametrize("block", [200, 4], ids=["few cells", "many cells"])
@pytest.mark.parametrize(
    "name", ["stationary", "dense Psi, varying", "singular H", "diffuse", "own, dense Psi", "own"]
)
def test_imputed_cells_have_their_conditional_law(name, block, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK", block)
    keywords, Y = random_model(**(CASES | OWN_CASES)[name], gaps="cells")
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=Y)
        step = matss.MissingCellsStep(rng=0)
    draws = run([step], model.initial_point(), 1000, tune=30)["Y_missing"]
    dense = Dense(len(Y), Y.shape[2], **keywords)
    mean, cov = dense.conditional(dense.data[np.isnan(Y) & ~np.isnan(Y).all(2, keepdims=True)], Y)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T).T
    assert_means(np.hstack([white, white**2 - 1, white[:, 1:] * white[:, :-1]]), 0.0)


def test_variances_match_importance_sampling_from_their_prior():
    keywords, Y = random_model(dates=4, m=2, n=3, columns="dense")
    Y = np.where(np.isnan(Y), Y, matss.System(**keywords).simulate(4, random_seed=0).Y)
    nu, variance, factor = np.array([6.0, 10.0]), np.array([0.5, 1.5]), 2 * keywords["H_diag"]
    with pm.Model() as model:
        h = matss.ScaleMixture("h", nu, variance, shape=(4, 2))
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": factor * h}, observed=Y)
        step = matss.ScaleMixtureStep(rng=0)
    found = run([step], model.initial_point(), 2000, tune=10)["h_log__"]
    prior = stats.invgamma(nu / 2, scale=nu * variance / 2).rvs((4000, 4, 2), random_state=1)
    weights = special.softmax(
        [Dense(4, 3, **keywords | {"H_diag": factor * h}).loglik(Y) for h in prior]
    )
    error = np.log(prior).std() * np.sqrt((weights**2).sum())
    assert_means(found, np.tensordot(weights, np.log(prior), 1), error, limit=4)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda h: {"H_diag": h + 1}, "not proportional"),
        (lambda h: {"H_diag": h[::-1]}, "not proportional"),
        (lambda h: {"H_diag": h, "Psi": h[0, 0]}, "it enters H_diag, Psi"),
    ],
)
def test_other_uses_of_a_scale_mixture_are_refused(change, reason):
    keywords, Y = random_model()
    with pm.Model() as model, pytest.raises(ValueError, match=reason):
        matss.MatrixStateSpace(
            "Y", **keywords | change(matss.ScaleMixture("h", 5, shape=(6, 3))), observed=Y
        )
        matss.ScaleMixtureStep(rng=0).step(model.initial_point())
