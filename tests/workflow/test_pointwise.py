import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_matss as matss
from pymc_matss.kalman.cells import find_cells, with_cells
from pymc_matss.workflow.check.criteria import loo
from pymc_matss.workflow.check.pointwise import compute_log_likelihood
from tests.cases import CASES, random_model
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import known_fit

SMALL = [name for name in CASES if name not in ("many rows", "own seasons")]


def terms_of(idata, options, **more):
    found = compute_log_likelihood(idata, extend_inferencedata=False, **options, **more)
    return found["Y"].isel(chain=0)


def imputed(idata, Y):
    cells = find_cells(Y)
    return with_cells(Y, cells, idata.posterior["Y_missing"].values[0, 0]) if len(cells[0]) else Y


def places(terms):
    """The index into Y of each term."""
    if "row" in terms.dims:
        return list(zip(terms["time"].values, terms["variable"].values, strict=True))
    return [(t,) for t in terms["time"].values]


def law_of_piece(dense, Y, filled, place, kind):
    """A piece's observed cells less their mean, their covariance, and which cells they are."""
    given, own = filled.copy(), np.zeros(Y.shape, bool)
    own[place] = True
    given[own] = np.nan
    if kind == "one_step":
        given.reshape(-1)[np.flatnonzero(own)[0] :] = np.nan
    own &= ~np.isnan(Y)
    mean, cov = dense.conditional(dense.data[own], given)
    return Y[own] - mean, cov, own


def dense_term(dense, Y, filled, place, kind):
    residual, cov, _ = law_of_piece(dense, Y, filled, place, kind)
    return stats.multivariate_normal.logpdf(residual, cov=cov)


@pytest.mark.filterwarnings("ignore:Terms at")
@pytest.mark.parametrize("case", SMALL)
def test_terms_match_the_dense_normal_whatever_was_imputed(case):
    keywords, Y = random_model(**{"gaps": "cells"} | CASES[case])
    dense, (idata, options) = Dense(len(Y), Y.shape[2], **keywords), known_fit(keywords, Y)
    for kind in ("leave_out", "one_step"):
        for unit, axes in (("date", (1, 2)), ("row", 2)):
            terms = terms_of(idata, options, kind=kind, unit=unit)
            expected = [dense_term(dense, Y, imputed(idata, Y), at, kind) for at in places(terms)]
            assert_close(terms.values[0], expected, 1e-7)
            if not (dense.diffuse and kind == "one_step"):
                assert len(expected) == (~np.isnan(Y).all(axis=axes)).sum()


@pytest.mark.parametrize("unit", ["date", "row"])
def test_one_step_terms_add_up(unit):
    own_lags = matss.marma(np.eye(2), Phi=0.4 * np.eye(2), Theta=0.3 * np.ones((2, 2)))
    for keywords, Y in (
        random_model(**CASES["many rows"]),
        random_model(H="full", columns="gls", varying=True),
        (own_lags, np.random.default_rng(0).normal(size=(7, 2, 3))),
    ):
        terms = terms_of(*known_fit(keywords, Y), kind="one_step", unit=unit)
        assert_close(terms.values.sum(), matss.System(**keywords).loglik(Y))


@pytest.mark.parametrize("unit", ["date", "row"])
@pytest.mark.parametrize(("H", "own"), [("diag", None), ("full", None), ("diag", "given")])
def test_conditional_terms_are_the_density_of_the_errors(H, own, unit):
    keywords, Y = random_model(H=H, own=own, columns="gls", gaps="cells")
    dense, (idata, options) = Dense(len(Y), Y.shape[2], **keywords), known_fit(keywords, Y)
    terms = terms_of(idata, options, kind="conditional", unit=unit, random_seed=0)
    signal = matss.sample_states(idata, random_seed=0, **options)["signal"].values[0, 0]
    dense.data, errors = dense.errors, (Y - signal, imputed(idata, Y) - signal)
    expected = [dense_term(dense, *errors, at, "leave_out") for at in places(terms)]
    assert_close(terms.values[0], expected)


def test_data_that_determine_a_diffuse_start_have_no_term():
    keywords, Y = random_model(gaps="none")
    impulse = np.zeros((*Y.shape[:2], 1))
    impulse[4, 1] = 1.0
    fit = known_fit(matss.with_regression(keywords, impulse), Y)
    with pytest.warns(UserWarning, match="Terms at 4 are left out"):
        assert list(terms_of(*fit)["time"].values) == [0, 1, 2, 3, 5]
    with pytest.warns(UserWarning, match="Terms at 4 are left out"):
        assert set(np.ndindex(6, 3)) - set(places(terms_of(*fit, unit="row"))) == {(4, 1)}


def student_fit(keywords, Y, nu, variances):
    """Draws of H_diag, (draws, dates, m), are the posterior."""
    with pm.Model() as model:
        h = matss.ScaleMixture("h", nu, keywords["H_diag"] / 3, shape=Y.shape[:2])
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": 3 * h}, observed=Y)
    count = len(find_cells(Y)[0])
    cells = {"Y_missing": np.full((1, len(variances), count), 0.5)} if count else {}
    idata = hand_made_fit(model, h=variances[None] / 3, **cells)
    return idata, {"model": model, "progressbar": False, "random_seed": 0}


def brute_force(keywords, Y, filled, nu, h, place, kind):
    """A term, by a fine grid over the variances of its one or two observed rows."""
    dense = Dense(len(Y), Y.shape[2], **keywords | {"H_diag": h})
    residual, cov, own = law_of_piece(dense, Y, filled, place, kind)
    _, i, j = np.nonzero(own)
    t, rows, x = place[0], np.unique(i), np.arange(-4, 15, 0.25)
    grid = np.stack(np.meshgrid(*[np.exp(x)] * len(rows)), -1).reshape(-1, len(rows))
    noise = dense.U_Y[t][np.ix_(j, j)] * (i[:, None] == i)
    covs = cov + (grid[:, np.searchsorted(rows, i)] - h[t, i])[..., None] * noise
    deviance = np.linalg.slogdet(2 * np.pi * covs)[1] + np.linalg.solve(covs, residual) @ residual
    prior = stats.invgamma.logpdf(grid, nu / 2, scale=nu / 2 * keywords["H_diag"][rows])
    return special.logsumexp((prior + np.log(0.25 * grid)).sum(axis=1) - deviance / 2)


STUDENT = {
    "cells": {"gaps": "cells", "columns": "gls"},
    "wide": {"n": 18, "dates": 4},
    "one unit": {"columns": "identity", "n": 1, "r": 1},
}


@pytest.mark.parametrize(
    ("case", "kind"), [*((case, "leave_out") for case in STUDENT), ("cells", "one_step")]
)
def test_latent_variances_are_integrated_out_even_at_a_wild_outlier(case, kind):
    keywords, Y = random_model(m=2, **STUDENT[case])
    Y[2, 1] += 30
    h = np.random.default_rng(1).uniform(0.5, 4, (1, *Y.shape[:2]))
    h[0, 2, 1] = 900
    idata, options = student_fit(keywords, Y, 4.0, h)
    for unit, error in (("row", 1e-5), ("date", 0.04)):
        terms = terms_of(idata, options, kind=kind, unit=unit, tolerance=0.01)
        filled = imputed(idata, Y)
        expected = [brute_force(keywords, Y, filled, 4.0, h[0], at, kind) for at in places(terms)]
        np.testing.assert_allclose(terms.values[0], expected, atol=error, rtol=0)


def test_finds_both_rows_that_could_be_the_outlier():
    keywords = {"Z": np.ones((2, 1)), "T": [[0.0]], "Q": [[400.0]], "H_diag": np.ones(2)}
    Y = np.array([[[15.0], [-15.0]], [[0.0], [1.0]]])
    h = np.tile([[900.0, 1.0], [1.0, 1.0]], (100, 1, 1))
    terms = terms_of(*student_fit(keywords, Y, 4.0, h), tolerance=0.03).values[:, 0]
    errors = terms - brute_force(keywords, Y, Y, 4.0, h[0], (0,), "leave_out")
    assert abs(errors.mean()) < 0.015 and errors.std() < 0.045


def test_loo_matches_brute_force_refits():
    """Exact posteriors, by quasi-Monte Carlo over all nine unknowns, with and without a piece."""
    rng, dates, count, nu = np.random.default_rng(0), 4, 2**15, 4.0
    Y = rng.normal(size=(dates, 2, 1))
    Y[2, 0], Y[3, 1] = 4.5, np.nan
    points = stats.qmc.Sobol(1 + 2 * dates, seed=0).random(count)
    points[:, 5], log_prior = points[:, 5] ** 3, np.log(3 * points[:, 5] ** 2)  # the outlier's tail
    q, h = stats.gamma.ppf(points[:, 0], 3, scale=0.3), nu / stats.chi2.ppf(points[:, 1:], nu)
    h = h.reshape(count, dates, 2)
    lags = np.abs(np.subtract.outer(*[np.repeat(np.arange(dates), 2)] * 2))
    cov = q[:, None, None] * 0.6**lags / 0.64 + h.reshape(count, -1, 1) * np.eye(2 * dates)

    def log_joint(data):
        seen = ~np.isnan(data.ravel())
        y, block = data.ravel()[seen], cov[:, seen][:, :, seen]
        deviance = np.linalg.slogdet(2 * np.pi * block)[1] + np.linalg.solve(block, y) @ y
        return log_prior - deviance / 2

    whole = log_joint(Y)
    chosen = rng.choice(count, (1, 400), p=special.softmax(whole))
    with pm.Model() as model:
        Q = pm.Gamma("q", 3, 1 / 0.3)[None, None]
        noise = matss.ScaleMixture("h", nu, shape=(dates, 2))
        matss.MatrixStateSpace("Y", Z=np.ones((2, 1)), T=[[0.6]], Q=Q, H_diag=noise, observed=Y)
    idata = hand_made_fit(model, q=q[chosen], h=h[chosen])
    for unit in ("date", "row"):
        compute_log_likelihood(idata, model=model, unit=unit, random_seed=0, progressbar=False)
        found, refits = loo(idata), []
        for place in places(idata.log_likelihood["Y"]):
            without = Y.copy()
            without[place] = np.nan
            refits.append(special.logsumexp(whole) - special.logsumexp(log_joint(without)))
        elpd = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
        weights = np.exp(-idata.log_likelihood["Y"].values[0])
        errors = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(len(weights))
        assert (np.abs(elpd - refits) < 4 * errors).all() and errors.max() < 0.05
        assert found.pareto_k.max() < 0.7


def test_warns_of_a_scale_mixture_that_it_cannot_integrate_out():
    keywords, Y = random_model()
    with pm.Model() as model:
        h = matss.ScaleMixture("h", 5, shape=Y.shape[:2])
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": 1 + h}, observed=Y)
    idata = hand_made_fit(model, h=np.ones((1, 1, *Y.shape[:2])))
    with pytest.warns(UserWarning, match="conditional on h"):
        terms = terms_of(idata, {"model": model, "progressbar": False})
    assert_close(terms, terms_of(*known_fit(keywords | {"H_diag": np.full(3, 2.0)}, Y)))


def test_two_panels_with_other_gaps_share_the_group():
    keywords, Y = random_model()
    with pm.Model() as model:
        h = pm.HalfNormal("h", shape=3)
        for name, data in (("Y", Y), ("X", np.nan_to_num(Y))):
            matss.MatrixStateSpace(name, **keywords | {"H_diag": h}, observed=data)
        idata = hand_made_fit(model, h=np.ones((1, 4, 3)))
        for name in "YXY":
            assert compute_log_likelihood(idata, var_name=name, progressbar=False) is idata
        with pytest.raises(ValueError, match="thin must keep the 4 draws"):
            compute_log_likelihood(idata, var_name="X", thin=2)
    shapes = {name: idata.log_likelihood[name].dropna("draw").shape for name in "YX"}
    assert shapes == {"Y": (1, 4, 5), "X": (1, 4, 6)}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({}, 'lag_rows. Use kind="one_step"'),
        ({"kind": "conditional"}, 'singular H. Use kind="one_step"'),
        ({"kind": "loo"}, "kind must be one of"),
        ({"unit": "cell"}, "unit must be one of"),
        ({"tolerance": 0}, "tolerance must be a positive number"),
    ],
)
def test_refusals(more, message):
    fit = known_fit(matss.marma(np.eye(2), Phi=0.4 * np.eye(2)), np.ones((4, 2, 1)))
    with pytest.raises(ValueError, match=message):
        terms_of(*fit, **more)
