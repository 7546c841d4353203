"""Sweeps on data that are projected once, against those that start from the keywords each time."""

import numpy as np
import pymc as pm
import pytest

import pymc_matss as matss
from pymc_matss.kalman.keywords import OWN, sort_keywords
from pymc_matss.moves.shock_squares import VARIANCE_KEYWORDS, standardised_squares
from pymc_matss.workflow.predict import projected, sweeps
from pymc_matss.workflow.predict.last_dates import tail_from
from tests.cases import random_model
from tests.chains import assert_means
from tests.dense import assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import repeated

QUIET = {"random_seed": 0, "progressbar": False}


def switching_fit(variances, **options):
    """Five dates of a panel of eight, with a regime in Q, and the dated `variances` named."""
    keywords, Y = random_model(m=2, n=3, r=2, dates=8, gaps="none", **options)
    Y[6, 1] = np.nan
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", np.full((2, 2), 0.5), shape=5)
        keywords["Q"] = (1 + 8 * regime)[:, None, None] * keywords["Q"]
        values = {"regime": np.zeros(5, int)}
        if "errors" in variances:
            keywords["H_diag"] = matss.ScaleMixture("h", 5, 2.0, shape=(5, 2))
            values["h"] = np.ones((5, 2))
        if "shocks" in variances:
            keywords["Q"] *= matss.StochasticVolatility("q", 0.8, 0.5, shape=5)[:, None, None]
            values["q"] = np.ones(5)
        matss.MatrixStateSpace("Y", **keywords, observed=Y[:5])
    return hand_made_fit(model, **repeated(4, **values)), Y, model


@pytest.mark.parametrize(
    ("variances", "own"), [(["errors"], None), (["errors", "shocks"], None), ([], "stationary")]
)
def test_projected_sweeps_are_the_general_ones(variances, own, monkeypatch):
    idata, Y, model = switching_fit(variances, own=own)
    with monkeypatch.context() as patch:
        patch.delattr(sweeps, "redraw_regimes")
        found = matss.nowcast(idata, Y, 1, model=model, **QUIET)
    assert len(found) == 2 + len(variances)
    monkeypatch.setattr(sweeps.Window, "project", lambda _: None)
    for name, general in matss.nowcast(idata, Y, 1, model=model, **QUIET).items():
        np.testing.assert_allclose(found[name], general, rtol=1e-6)


def test_many_own_states_keep_to_the_sparse_filters(monkeypatch):
    idata, Y, model = switching_fit(["errors"], own="stationary")
    monkeypatch.setattr(projected, "_MOST_DENSE_WORK", 100)
    monkeypatch.delattr(sweeps, "Projected")
    assert np.isfinite(matss.nowcast(idata, Y, 1, model=model, **QUIET)["Y"]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"own": "stationary"},
        {"own": "given", "columns": "gls", "varying": True},
        {"own": "given", "n": 2},
        {"own": "seasonal", "columns": "dense", "dates": 9},
    ],
    ids=["scalar Psi", "gls, varying", "square W", "seasons, no white noise"],
)
def test_squares_of_own_states_have_their_exact_means(options):
    keywords, Y = random_model(**{"dates": 7} | options)
    if options["own"] == "seasonal":
        keywords["H_diag"][0] = 0.0
    given, start = sort_keywords(keywords)
    tail = tail_from({k: np.asarray(x) for k, x in given.items()}, start, Y, len(Y) - 4)
    rng, dates, matrices = np.random.default_rng(0), len(tail.Y), tail.matrices()
    factors = {
        name: rng.uniform(0.2, 5, (dates, 1)) * np.ones(tail.given[name].shape[-1])
        for name in VARIANCE_KEYWORDS
    }
    factors["H_diag"] *= rng.uniform(0.2, 5, (dates, 3))
    scaled = {name: tail.given[name] * factors[name][..., None] for name in ("Q", f"{OWN}Q")}
    scaled["H_diag"] = tail.given["H_diag"] * factors["H_diag"]
    general = tail._replace(given=tail.given | scaled).matrices()
    means, counts = standardised_squares(general, tail.Y, VARIANCE_KEYWORDS, {}, None)

    fast, path = projected.Projected(matrices, tail.Y, [matrices.stacks.Q]), np.zeros(dates, int)
    drawn = [fast.squares(VARIANCE_KEYWORDS, factors, path, rng) for _ in range(1000)]
    assert_close(drawn[0][1], counts)
    assert_means([squares for squares, _ in drawn], means)
