"""The column statistics give the dense normal's likelihood, and its integrals."""

import numpy as np
import pytest
from scipy import stats

from pymc_matss.kalman.column_statistics import column_statistics
from pymc_matss.kalman.keywords import sort_keywords
from pymc_matss.moves.columns.conditional import ColumnConditional
from pymc_matss.moves.columns.covariances import InverseWishartPrior
from pymc_matss.moves.stiefel import complement
from tests.cases import CASES, OWN_CASES, orthonormal, random_model, scale
from tests.dense import Dense, assert_close


def model(name, **options):
    """A case with constant W and dense Psi, whatever else varies."""
    keywords, Y = random_model(**(CASES | OWN_CASES)[name] | options)
    for key in ("W", "Psi"):
        if np.ndim(keywords.get(key)) == 3:
            keywords[key] = keywords[key][0]
    given, start = sort_keywords(keywords)
    return keywords, Y, column_statistics(given, start, Y, len(keywords["U"]))


def dense_Psi(keywords):
    return keywords["Psi"] if np.ndim(keywords.get("Psi")) == 2 else None


@pytest.mark.parametrize("name", [name for name in CASES | OWN_CASES if "gls" not in name])
def test_the_likelihood_at_any_W_and_U(name):
    keywords, Y, statistics = model(name)
    rng, (n, r) = np.random.default_rng(1), (Y.shape[2], len(keywords["U"]))
    W, U = orthonormal(rng, n, r), scale(rng, r)
    conditional = ColumnConditional(statistics, np.zeros((n, r)), U, dense_Psi(keywords))
    expected = Dense(len(Y), n, **keywords | {"W": W, "U": U}).loglik(Y)
    assert_close(statistics.log_constant + conditional.density(W)[0], expected)


@pytest.mark.parametrize("name", ["dense Psi", "diffuse"])
def test_integrating_out_leaves_likelihood_times_prior_over_posterior(name):
    keywords, Y, statistics = model(name, columns="dense")
    rng, W, U = np.random.default_rng(1), keywords["W"], keywords["U"]
    of_U, of_Psi = InverseWishartPrior(4.5, scale(rng, 2)), InverseWishartPrior(7.0, scale(rng, 4))
    conditional, basis = ColumnConditional(statistics, 0 * W, of_U, of_Psi), complement(W)
    block, prior, errors = (
        basis.T @ x @ basis for x in (keywords["Psi"], of_Psi.scale, statistics.errors)
    )
    rows, squares = statistics.rows, conditional.U.squares(W)[0]
    expected = Dense(len(Y), 4, **keywords).loglik(Y)
    expected += stats.invwishart.logpdf(U, *of_U) + stats.invwishart.logpdf(block, 5.0, prior)
    expected -= stats.invwishart.logpdf(U, 4.5 + rows - statistics.diffuse, of_U.scale + squares)
    expected -= stats.invwishart.logpdf(block, 5.0 + rows, prior + errors)
    assert_close(statistics.log_constant + conditional.density(W)[0], expected)


@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("columns", ["scalar", "dense"])
def test_the_gradient_for_W(columns, integrated):
    keywords, _, statistics = model("stationary", columns=columns)
    rng, W, U, Psi = np.random.default_rng(1), keywords["W"], keywords["U"], dense_Psi(keywords)
    if integrated:
        U, Psi = (None if x is None else InverseWishartPrior(6.0, x) for x in (U, Psi))
    M, direction = rng.normal(size=(2, 4, 2))
    density = ColumnConditional(statistics, M, U, Psi).density
    change = density(W + 1e-6 * direction)[0] - density(W - 1e-6 * direction)[0]
    assert_close(np.vdot(density(W)[1], direction), change / 2e-6, 1e-6)
