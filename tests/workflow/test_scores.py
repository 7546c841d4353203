"""Scores and baselines, against closed forms and other libraries."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from pymc_matss.workflow.batch.baselines import Information, autoregression, seasonal_naive
from pymc_matss.workflow.batch.scores import diebold_mariano, score_draws


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.t(3), stats.lognorm(0.5)])
def test_the_log_score_and_the_pit_are_those_of_the_distribution(law):
    actual = law.ppf([0.1, 0.5, 0.95, np.nan])
    draws = law.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None] * np.ones(4)
    scores = score_draws(draws, actual, 0.9)
    np.testing.assert_allclose(scores["cell_log_score"], law.logpdf(actual), atol=0.04)
    np.testing.assert_allclose(scores["pit"], [0.1, 0.5, 0.95, np.nan], atol=1e-3)


def test_a_value_far_beyond_the_draws_does_not_swamp_the_log_score():
    draws = np.random.default_rng(0).normal(size=(400, 1))
    assert -25 < score_draws(draws, np.array([6.0]), 0.9)["cell_log_score"] < -10


LOSS = 0.3 + np.convolve(np.random.default_rng(0).normal(size=32), np.ones(3), "valid")


def test_without_overlap_diebold_mariano_is_the_t_test():
    found = diebold_mariano(LOSS, 6 * np.arange(30), 6)
    np.testing.assert_allclose(found, stats.ttest_1samp(LOSS, 0)[:2])


@pytest.mark.parametrize(("spacing", "reach"), [(1, 3), (3, 7)])
def test_with_overlap_it_has_the_autocovariances_and_the_correction(spacing, reach):
    options = {"maxlags": 2, "kernel": "uniform", "use_correction": False}
    plain = sm.OLS(LOSS, np.ones(30)).fit(cov_type="HAC", cov_kwds=options).tvalues[0]
    expected, order = plain * np.sqrt(27 * 28) / 30, np.random.default_rng(0).permutation(30)
    found = diebold_mariano(LOSS[order], spacing * order, reach)
    np.testing.assert_allclose(found, (expected, 2 * stats.t.sf(abs(expected), 29)))
    assert np.isnan(diebold_mariano(LOSS[:3], spacing * np.arange(3), reach)).all()


def test_a_negative_variance_gives_way_to_bartletts():
    loss = np.resize([1.0, -0.8], 30)
    options = {"maxlags": 1, "use_correction": False}
    plain = sm.OLS(loss, np.ones(30)).fit(cov_type="HAC", cov_kwds=options).tvalues[0]
    assert diebold_mariano(loss, np.arange(30), 2)[0] == pytest.approx(
        plain * (28 * 29) ** 0.5 / 30
    )


Y = np.random.default_rng(1).normal(size=(60, 2, 3)).cumsum(axis=0) * [1, 10, 100]


def ridge(rows, targets):
    """Least squares with five times the identity as further observations."""
    X = np.concatenate([*rows, np.sqrt(5) * np.eye(rows[0].shape[1])])
    return np.linalg.lstsq(X, np.concatenate([*targets, np.zeros(X.shape[1])]))[0]


def test_the_autoregression_is_a_pooled_ridge_with_the_errors_of_one_date_in_each_draw():
    given = Information(Y[:40], Y[:50], np.ones((52, 2), bool), np.zeros(2, int), np.full(2, 4))
    paths, center, scale = autoregression(given), Y[:40].mean(0), Y[:40].std(0)
    z = (Y - center) / scale
    for h, i in np.ndindex(2, 2):
        lags = {end: z[end - 4 : end, i].T for end in range(4, 51)}
        ends = range(4, 40 - h)
        b = ridge([lags[end] for end in ends], [z[end + h, i] for end in ends])
        errors = [np.zeros(3), *(z[end + h, i] - lags[end] @ b for end in range(4, 39))]
        np.testing.assert_allclose(paths[:, h, i], center[i] + scale[i] * (lags[50] @ b + errors))


def test_the_bridge_adds_the_quarters_early_months_and_their_mean_over_units():
    due = np.stack([np.ones(60, bool), np.arange(60) % 3 == 2], axis=1)
    known = np.where(due[..., None], Y, np.nan)
    known[-1:, 0] = known[-2:, 1] = np.nan
    given = Information(known[:45], known, due, np.array([1, 2]), np.array([12, 4]))
    center, scale = np.nanmean(known[:45], 0), np.nanstd(known[:45], 0)
    z = (known - center) / scale

    def regressors(t):
        early = z[t - 2 : t, 0].mean(0)
        return np.column_stack([z[t - 12 : t : 3, 1].T, early, np.full(3, early.mean())])

    b = ridge([regressors(t) for t in range(14, 45, 3)], z[14:45:3, 1])
    point = autoregression(given)[0]
    np.testing.assert_allclose(point[1, 1], center[1] + scale[1] * (regressors(59) @ b))
    np.testing.assert_allclose(point[0], known[-2])


def test_seasonal_naive_repeats_the_last_published_value_of_the_season():
    known = Y[:20].copy()
    known[-1, 1] = known[17, 0, 0] = np.nan
    due, lags = np.ones((25, 2), bool), np.array([0, 1])
    paths = seasonal_naive(Information(Y[:16], known, due, lags, np.full(2, 4)))
    np.testing.assert_array_equal(paths[0, :, 0, 0], Y[[19, 16, 13, 18, 19, 16], 0, 0])
    np.testing.assert_array_equal(paths[0, :, 1], Y[[15, 16, 17, 18, 15, 16], 1])
    np.testing.assert_allclose(paths[1:, 5, 1], Y[16, 1] + Y[9:16, 1] - Y[1:8, 1])
