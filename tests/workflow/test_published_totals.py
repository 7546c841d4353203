import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import pymc_matss as matss
from tests.cases import CASES, random_model
from tests.dense import Dense
from tests.workflow.known import as_panel, assert_law, exact_law, known_model, split

QUIET = {"random_seed": 0, "progressbar": False}
WEIGHTS = np.array([1.0, 2.0, 0.5])


def given_sums(mean, cov, B, b):
    gain = np.linalg.solve(B @ cov @ B.T, B @ cov).T
    return mean + (gain @ (b - B @ mean.ravel())).reshape(mean.shape), cov - gain @ B @ cov


@pytest.mark.parametrize("case", ["stationary, varying", "full H", "own, gls"])
@pytest.mark.parametrize("kind", ["nowcast", "scenario"])
def test_linear_totals_give_the_dense_normal(case, kind):
    keywords, Y = random_model(**CASES[case] | {"dates": 7, "m": 2, "n": 3, "gaps": "none"})
    Y[5, 0, 1:], Y[5, 1], Y[6] = np.nan, np.nan, np.nan
    sample, future = split(keywords, 5)
    values = xr.DataArray([[3.0, np.nan], [np.nan, -1.0]], dims=("time", "variable"))
    totals = {"values": values, "weights": xr.DataArray(WEIGHTS, dims="unit")}
    options = {"future": future, "totals": totals}
    if kind == "nowcast":
        law = exact_law(matss.nowcast, sample, Y[:5], Y[:6], 1, **options)
    else:
        cells = xr.DataArray(Y[5:], dims=("time", "variable", "unit"))
        law = exact_law(matss.forecast, sample, Y[:5], 2, scenario=cells, **options)
    dense, B = Dense(7, 3, **keywords), np.kron(np.eye(4)[[0, 3]], WEIGHTS)
    assert_law(law, *given_sums(*dense.conditional(dense.data[5:], Y), B, [3, -1]))


def test_totals_reach_back_through_own_lags():
    keywords = matss.marma(np.eye(1), Phi=[[0.7]], Theta=[[0.4]])
    Y = np.random.default_rng(0).normal(size=(6, 1, 2))
    mean, root = exact_law(matss.forecast, keywords, Y, 2)
    cov = np.tensordot(root, root, (0, 0)).reshape(4, 4)
    totals = {"values": xr.DataArray([np.nan, 4.0], dims="time")}
    law = exact_law(matss.forecast, keywords, Y, 2, totals=totals)
    assert_law(law, *given_sums(mean, cov, np.array([[0, 0, 1, 1]]), [4]))


def ragged(transform):
    keywords, _ = random_model(m=2, n=3, r=1, intercepts=False)
    levels = 50 + np.random.default_rng(0).normal(size=(9, 2, 3)).cumsum(axis=0)
    levels[7:, 1] = levels[8, 0, 1:] = np.nan
    raw = as_panel(levels)
    return keywords, raw, matss.prepare(raw[:8], default=transform)


def total(value, date="2020-09", variable="v0"):
    return {"values": xr.DataArray(value, {"time": date, "variable": variable})}


def test_levels_under_differences_are_exact_past_a_ragged_edge():
    keywords, _, fitted = ragged("diff")
    mean, root = exact_law(matss.forecast, keywords, fitted, 1, original_units=True)
    cov = np.tensordot(root, root, (0, 0)).reshape(6, 6)
    options = {"original_units": True, "totals": total(160.0, variable="v1")}
    law = exact_law(matss.forecast, keywords, fitted, 1, **options)
    assert_law(law, *given_sums(mean, cov, np.array([[0, 0, 0, 1, 1, 1]]), [160]))


def test_under_logs_a_draw_moves_to_the_nearest_that_meets_the_total():
    keywords, raw, fitted = ragged("log_diff")
    options = {"original_units": True, "since": "2020-09"}
    model, idata = known_model(keywords, fitted, 400)
    free = matss.nowcast(idata, raw, model=model, **options, **QUIET)["Y"].values[0, :, 0, 0]
    found = matss.nowcast(
        idata, raw, model=model, thin=400, totals=total(165.0), **options, **QUIET
    )
    found = found["Y"].values[0, 0, 0, 0]
    assert (found.sum(), found[0]) == pytest.approx((165, raw.values[8, 0, 0]), rel=1e-8)
    precision = np.linalg.inv(np.cov(np.log(free[:, 1:]).T))

    def distance(level):
        change = np.log([level, found[1:].sum() - level] / free[0, 1:])
        return change @ precision @ change

    best = optimize.minimize_scalar(distance, bounds=(30, 80)).x
    assert found[1] == pytest.approx(best, abs=0.15 * (165 - free[0].sum()))


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        (total(20.0), {}, "within the model's reach"),
        (total(20.0, "2020-08"), {}, "agree with the data"),
        (total(np.nan), {}, "at least one total"),
        ([total(150.0), total(151.0)], {}, "determine exactly"),
        (total(150.0), {"original_units": False}, "needs original_units=True"),
        ({"units": "US"}, {}, 'a dict of "values"'),
    ],
)
def test_totals_that_cannot_be_met_are_refused(totals, options, message):
    keywords, raw, fitted = ragged("log_diff")
    model, idata = known_model(keywords, fitted, 1)
    with pytest.raises((TypeError, ValueError), match=message):
        matss.nowcast(idata, raw, model=model, totals=totals, **{"original_units": True} | options)
