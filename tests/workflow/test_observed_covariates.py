"""An observed variable that enters a panel's matrices is its data, after a fit as in the fit."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss._compat import from_groups, groups_of
from tests.fits import hand_made_fit

DATES, M, N = 9, 2, 3
RNG = np.random.default_rng(0)
Y, XS = RNG.normal(size=(DATES, M, N)), RNG.normal(size=DATES)
FACTORS = matss.bilinear_factor([[0.8], [0.6]], [[0.5]], [[1.0]])
DRAWS = {"mu": [[0.0, 1.0]], "b": [[2.0, 3.0]], "h": RNG.uniform(1, 2, (1, 2, DATES, M))}


def fit_with(covariate, **draws):
    """The covariate enters D, the prior of a free variable, and that of the errors' variances."""
    with pm.Model() as model:
        x = covariate(pm.Normal("mu"))
        D = pm.Normal("b", x.mean()) * x[:, None, None] * np.ones((M, N))
        h = matss.ScaleMixture("h", 5, 1 + x[:, None] ** 2, shape=(DATES, M))
        matss.MatrixStateSpace("Y", **FACTORS, H_diag=h, D=D, observed=Y)
    return hand_made_fit(model, **DRAWS, **draws), model


def observed(mu, xs=XS):
    return pm.Normal("x", mu, 1, observed=xs)


SEEDED = {"random_seed": 0}
APART = SEEDED | {"extend_inferencedata": False}


@pytest.mark.parametrize(
    "function",
    [
        matss.residuals,
        partial(matss.sample_states, **SEEDED),
        partial(matss.variance_shares, **SEEDED),
        partial(matss.replicate, **APART),
        partial(matss.compute_log_likelihood, unit="row", **APART),
    ],
    ids=["residuals", "states", "shares", "replicates", "terms"],
)
def test_results_are_those_of_a_constant(function):
    found, expected = (
        function(idata, model=model, progressbar=False)
        for idata, model in (fit_with(observed), fit_with(lambda mu: XS))
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_covariate_may_be_data_or_have_gaps():
    gappy = np.where(np.arange(DATES) == 3, np.nan, XS)
    fits = [
        fit_with(lambda mu: XS),
        fit_with(lambda mu: observed(mu, pm.Data("xs", XS))),
        fit_with(partial(observed, xs=gappy), x_unobserved=np.full((1, 2, 1), XS[3])),
    ]
    expected, *others = (matss.residuals(x, model=model, progressbar=False) for x, model in fits)
    for found in others:
        xr.testing.assert_allclose(found, expected, rtol=1e-12)


def test_one_panel_may_be_the_covariate_of_another():
    def residuals(first_is_observed):
        with pm.Model() as model:
            keywords = FACTORS | {"H_diag": np.ones(M)}
            first = matss.MatrixStateSpace("first", **keywords, observed=Y)
            D = pm.Normal("b") * (first if first_is_observed else Y)
            matss.MatrixStateSpace("second", **keywords, D=D, observed=Y[::-1])
            return matss.residuals(hand_made_fit(model, b=[[2.0]]), var_name="second")

    xr.testing.assert_allclose(residuals(True), residuals(False), rtol=1e-12)


def test_a_forecast_takes_the_covariate_as_data():
    def coming(wrap):
        with pm.Model() as model:
            D = pm.Normal("b") * wrap(pm.Data("xs", XS))[:, None, None] * np.ones((M, N))
            matss.MatrixStateSpace("Y", **FACTORS, H_diag=np.ones(M), D=D, observed=Y)
            idata = hand_made_fit(model, b=[[2.0]])
            return matss.forecast(idata, 2, future={"xs": [1.0, 5.0]}, **SEEDED)

    xr.testing.assert_allclose(coming(partial(observed, 0)), coming(lambda xs: xs), rtol=1e-12)


def test_a_model_with_other_values_of_the_covariate_is_refused():
    idata, model = fit_with(observed)
    groups = groups_of(idata)
    groups["observed_data"]["x"] = ("x_dim_0", XS + 1)
    with pytest.raises(ValueError, match="other values of 'x'"):
        matss.residuals(from_groups(groups), model=model)


def test_a_forecast_has_the_data_of_an_observed_variable_in_a_prior():
    with pm.Model() as model:
        h = matss.ScaleMixture("h", 1e6, pm.LogNormal("level", observed=100.0), shape=(DATES, M))
        matss.MatrixStateSpace("Y", Z=np.zeros((M, 1)), T=[[0]], Q=[[1]], H_diag=h, observed=Y)
    fit = hand_made_fit(model, h=DRAWS["h"])
    coming = matss.forecast(fit, 100, model=model, progressbar=False, **SEEDED)["Y"]
    assert coming.var().item() == pytest.approx(100, rel=0.2)
