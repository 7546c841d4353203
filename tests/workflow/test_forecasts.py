import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_matss as matss
from pymc_matss._types import PANEL_DIMS
from pymc_matss.workflow.predict.forecasts import forecast
from tests.cases import CASES, random_model
from tests.dense import Dense
from tests.fits import hand_made_fit
from tests.workflow.known import as_panel, assert_law, exact_law, known_model, repeated, split

DRAWS = 300
AR = {"Z": np.eye(1), "T": 0.5 * np.eye(1), "Q": np.eye(1), "H_diag": np.ones(1)}


def run(model, idata, steps, **options):
    options = {"random_seed": 0, "progressbar": False} | options
    return forecast(idata, steps, model=model, **options)["Y"]


@pytest.mark.parametrize(
    "case",
    [
        "stationary, varying",
        "dense Psi, varying",
        "gls, varying",
        "singular H",
        "diffuse gls",
        "partly diffuse",
        "own, varying",
        "own, dense Psi",
        "own, square W",
    ],
)
def test_forecasts_and_scenarios_match_the_dense_normal(case):
    keywords, Y = random_model(**CASES[case] | {"dates": 8})
    Y[5:], Y[4, 1] = np.nan, np.nan
    sample, future = split(keywords, 5)
    dense = Dense(8, Y.shape[2], **keywords)
    law = exact_law(forecast, sample, Y[:5], 3, future=future)
    assert_law(law, *dense.conditional(dense.data[5:], Y))

    Y[5, 0], Y[6, 1, 0], Y[7, :2, 1] = 3.0, -4.0, 2.0
    scenario = xr.DataArray(Y[5:], dims=PANEL_DIMS)
    law = exact_law(forecast, sample, Y[:5], 3, future=future, scenario=scenario)
    assert_law(law, *dense.conditional(dense.data[5:], Y))


def test_each_draw_uses_its_own_parameters_and_imputed_cells():
    Y = np.array([[[0.0, 0.0]], [[1.0, np.nan]]])
    with pm.Model() as model:
        T = pm.Uniform("phi")[None, None]
        matss.MatrixStateSpace("Y", Z=[[1]], T=T, Q=[[1e-12]], H_diag=[0], observed=Y)
    phi, cell = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]), np.arange(6.0).reshape(2, 3, 1)
    draws = run(model, hand_made_fit(model, phi=phi, Y_missing=cell), 2, thin=2)
    assert draws.dims == ("chain", "draw", *PANEL_DIMS)
    assert list(draws["draw"]) == [0, 2]
    np.testing.assert_allclose(draws[:, :, 1, 0, 1], (phi**2 * cell[..., 0])[:, ::2], atol=1e-4)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (pd.date_range("2020-01", periods=4, freq="QS"), pd.to_datetime(["2021-01", "2021-04"])),
        (
            pd.date_range("2020-01", periods=4, freq="QE"),
            pd.to_datetime(["2021-03-31", "2021-06-30"]),
        ),
        (
            pd.period_range("2020Q1", "2020Q4", freq="Q"),
            pd.PeriodIndex(["2021Q1", "2021Q2"], freq="Q"),
        ),
        (pd.Index([1990, 1995, 2000, 2005]), [2010, 2015]),
    ],
)
def test_dates_follow_the_sample_and_labels_change_no_number(dates, expected):
    Y = np.arange(4.0).reshape(4, 1, 1)
    draws = run(*known_model(AR, xr.DataArray(Y, {"date": dates}, ("date", "x", "y")), 2), 2)
    assert list(draws.get_index("date")) == list(expected)
    np.testing.assert_array_equal(draws, run(*known_model(AR, Y, 2), 2))


def regression(x, D=lambda x: x):
    with pm.Model(coords={"time": pd.date_range("2020", periods=len(x), freq="MS")}) as model:
        mean = D(pm.Normal("beta") * pm.Data("x", x, dims="time"))[:, None, None]
        keywords = AR | {"Q": 1e-12 * np.eye(1), "H_diag": [0], "D": mean}
        matss.MatrixStateSpace("Y", **keywords, observed=as_panel(2 * x[:, None, None] + 1))
    return model, hand_made_fit(model, beta=[[2.0]])


def test_future_covariates_move_their_own_dates_only():
    model, idata = regression(np.array([1.0, 4.0, 2.0, 8.0]))
    x = np.random.default_rng(0).normal(size=11)  # for more dates than the sample has
    expected = 2 * x + 0.5 ** np.arange(1, 12)
    labelled = pd.Series(x, pd.date_range("2020-05", periods=11, freq="MS"))[::-1]
    for values in (x, labelled):
        draws = run(model, idata, 11, future={"x": values})
        np.testing.assert_allclose(draws.values.ravel(), expected, atol=1e-4)
    np.testing.assert_array_equal(model["x"].get_value(), [1, 4, 2, 8])


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (None, "future must give 'x' at the 2 dates"),
        ({"x": [1.0]}, r"shape \(2,\)"),
        ({"x": [1.0, np.nan]}, "got NaN"),
        ({"x": [1, 2], "z": 0}, "got 'z'"),
        ({"x": [1, 2], "Q": -np.ones((2, 1, 1))}, "Q must be positive semidefinite"),
        ({"x": pd.Series([1, 2], pd.to_datetime(["2020-03", "2020-04"]))}, "time 2020-05-01"),
    ],
)
def test_bad_future_values_are_refused(future, message):
    with pytest.raises(ValueError, match=message):
        run(*regression(np.arange(4.0)), 2, future=future)


@pytest.mark.parametrize(
    "D",
    [pt.cumsum, lambda x: x - x.mean(), lambda x: x + np.arange(6), lambda x: x + np.arange(6) % 2],
)
def test_a_keyword_that_cannot_be_continued_is_refused_with_a_way_out(D):
    model, idata = regression(np.arange(6.0), D)
    with pytest.raises(ValueError, match="Cannot continue D"):
        run(model, idata, 2, future={"x": [6, 7]})
    low, high = (run(model, idata, 2, future={"D": np.full((2, 1, 1), d)}) for d in (0, 5))
    np.testing.assert_allclose(high - low, 5)


def test_other_data_in_the_model_are_refused():
    model, idata = regression(np.arange(4.0))
    pm.set_data({"x": np.ones(4)}, model=model)
    with pytest.raises(ValueError, match="other values of 'x'"):
        run(model, idata, 1, future={"x": [1]})


def test_regimes_go_on_from_the_last_one_and_errors_are_student_t():
    P = np.array([[0.9, 0.1], [0.3, 0.7]])
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, shape=4)
        variance = matss.ScaleMixture(
            "variance", 3, pt.constant([1, 4.0])[regime, None], shape=(4, 1)
        )
        D = 1e4 * regime[:, None, None]
        keywords = AR | {"Q": np.zeros((1, 1)), "H_diag": variance, "D": D}
        matss.MatrixStateSpace("Y", **keywords, observed=np.zeros((4, 1, 1)))
    idata = hand_made_fit(model, **repeated(DRAWS, regime=[0, 0, 0, 1], variance=np.ones((4, 1))))
    draws = run(model, idata, 6).values[0, :, :, 0, 0]
    paths = np.round(draws / 1e4)
    expected = [np.linalg.matrix_power(P, h)[1, 1] for h in range(1, 7)]
    np.testing.assert_allclose(paths.mean(axis=0), expected, atol=4 * 0.5 / np.sqrt(DRAWS))
    errors = ((draws - 1e4 * paths) / (1 + paths)).ravel()
    assert stats.kstest(errors, stats.t(3).cdf).pvalue > 0.001 > stats.kstest(errors, "norm").pvalue
    chosen = run(model, idata, 2, future={"regime": [0, 1]}, thin=50)
    assert (np.round(chosen.values[..., 0, 0] / 1e4) == [0, 1]).all()
    with pytest.raises(ValueError, match="regimes from 0 to 1; got -1"):
        run(model, idata, 1, future={"regime": [-1]})
    with pytest.raises(ValueError, match="H_diag must be non-negative"):
        run(model, idata, 1, future={"variance": [[-1]]})


def test_a_path_that_cannot_be_carried_on_is_asked_for_and_may_differ_by_draw():
    with pm.Model() as model:
        walk = pm.MvNormal("walk", np.zeros(4), 1 + np.eye(4))
        keywords = AR | {"Q": np.zeros((1, 1)), "H_diag": pt.exp(walk)[:, None]}
        matss.MatrixStateSpace("Y", **keywords, observed=np.zeros((4, 1, 1)))
    idata = hand_made_fit(model, **repeated(2, walk=np.zeros(4)))
    with pytest.raises(ValueError, match="future must give 'walk'"):
        run(model, idata, 1)
    paths = xr.DataArray([[[-40.0], [40.0]]], dims=("chain", "draw", "time"))
    calm, wild = np.abs(run(model, idata, 1, future={"walk": paths}).values.ravel())
    assert calm < 1e-6 < 1e6 < wild


def test_marma_feeds_its_own_lags_back():
    rng = np.random.default_rng(0)
    Phi, Upsilon, Theta = 0.6 * rng.normal(size=(3, 2, 2))
    Y, Sigma = rng.normal(size=(4, 2, 2)), np.array([[1, 0.5], [0.5, 2]])
    keywords = matss.marma(Sigma, Phi=Phi, Upsilon=Upsilon, Theta=Theta)
    moving = Dense(7, 2, **matss.marma(Sigma, Theta=Theta))
    feed = np.linalg.inv(np.eye(28) - np.kron(np.eye(7, k=-1), np.kron(Phi, Upsilon)))
    cells = np.ix_(moving.data.ravel(), moving.data.ravel())
    moving.cov[cells] = feed @ moving.cov[cells] @ feed.T
    Y = np.concatenate([Y, np.full((3, 2, 2), np.nan)])
    assert_law(exact_law(forecast, keywords, Y[:4], 3), *moving.conditional(moving.data[4:], Y))
    Y[5, 0, 1], Y[6, 1, 0] = 4.0, -3.0
    law = exact_law(forecast, keywords, Y[:4], 3, scenario=xr.DataArray(Y[4:], dims=PANEL_DIMS))
    assert_law(law, *moving.conditional(moving.data[4:], Y))


@pytest.fixture(scope="module")
def ragged():
    """Three variables in changes: monthly, monthly but two dates late, and quarterly in logs."""
    keywords, _ = random_model(n=2, r=1, H="full", intercepts=False)
    levels = 50 + np.random.default_rng(0).normal(size=(10, 3, 2)).cumsum(axis=0)
    levels[-2:, 1] = levels[np.arange(10) % 3 != 2, 2] = np.nan
    raw = as_panel(levels).assign_coords(period=("variable", [1, 1, 3]))
    panel = matss.prepare(raw, {"v2": "log_diff"}, default="diff")
    return keywords, raw, panel, *known_model(keywords, panel, 5)


def test_levels_carry_the_ragged_edge_and_slow_rows_keep_their_dates(ragged):
    keywords, raw, panel, model, idata = ragged
    draws = run(model, idata, 3, original_units=True)
    assert (draws.sel(variable="v2").notnull().values == [[False], [True], [False]]).all()
    dense = Dense(12, 2, **keywords)
    Y = np.concatenate([panel, np.full((3, 3, 2), np.nan)])
    mean, cov = dense.conditional(dense.data[7:, 1], Y)
    scale, center = panel["scale"].values[1], panel["center"].values[1]
    total = np.kron(np.tri(5)[2:], np.diag(scale))
    level = raw.values[7, 1] + np.cumsum(mean * scale + center, axis=0)[2:]
    law = exact_law(forecast, keywords, panel, 3, original_units=True)
    assert_law(law, level, total @ cov @ total.T, np.s_[:, 1])


def test_a_scenario_may_fix_a_distant_level(ragged):
    keywords, raw, panel, model, idata = ragged
    scenario = xr.DataArray([[60.0], [70.0]], {"variable": ["v0", "v2"], "unit": ["u1"]})
    scenario = scenario.assign_coords(time="2021-03")
    draws = run(model, idata, 5, scenario=scenario, original_units=True)
    np.testing.assert_allclose(draws.values[0, :, -1, [0, 2], 1].T, [[60, 70]] * 5)

    law = exact_law(forecast, keywords, panel, 5, scenario=scenario[:1], original_units=True)
    dense = Dense(14, 2, **keywords)
    Y = np.concatenate([panel, np.full((5, 3, 2), np.nan)])
    mean, cov = dense.conditional(dense.data[9:, 0, 1], Y)
    scale, center = panel["scale"].values[0, 1], panel["center"].values[0, 1]
    mean = raw.values[-1, 0, 1] + np.cumsum(mean * scale + center)
    cov = scale**2 * np.tri(5) @ cov @ np.tri(5).T
    slope = cov[:, 4] / cov[4, 4]
    assert_law(law, mean + slope * (60 - mean[4]), cov - np.outer(slope, cov[4]), np.s_[:, 0, 1])


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        (("2020-10", "v0", "u0"), 1.0, "scenario's time must be one of"),
        (("2020-11", "v9", "u0"), 1.0, "scenario's variable"),
        (("2020-11", "v2", "u0"), 1.0, "own dates; got v2 in u0 at 2020-11-01"),
        (("2020-12", "v2", "u0"), -1.0, "positive"),
        (("2020-11", "v1", "u0"), 1.0, "stops before the panel"),
        (("2020-11", "v0", "u0"), np.nan, "at least one cell"),
    ],
)
def test_bad_scenarios_are_refused(ragged, cell, value, message):
    scenario = xr.DataArray(value, dict(zip(PANEL_DIMS, cell, strict=True)))
    with pytest.raises(ValueError, match=message):
        run(*ragged[3:], 3, scenario=scenario, original_units=True)


def test_what_cannot_be_had_is_refused_at_once():
    model, idata = known_model(AR, np.ones((3, 1, 1)), 1)
    with pytest.raises(ValueError, match="came from `prepare`"):
        run(model, idata, 1, original_units=True)
    with pytest.raises(ValueError, match="steps must be at least 1"):
        run(model, idata, 0)
    with pytest.raises(MemoryError, match="thin"):
        run(*known_model(AR, np.ones((400, 1, 1000)), 1_000_000), 400)


def test_a_parameter_as_long_as_the_dates_is_not_taken_for_dated():
    with pm.Model() as model:
        H_diag = pm.HalfNormal("size", shape=3) * matss.ScaleMixture("variance", 50, shape=(3, 3))
        keywords = AR | {"Z": np.zeros((3, 1)), "H_diag": H_diag}
        matss.MatrixStateSpace("Y", **keywords, observed=np.zeros((3, 3, 1)))
    idata = hand_made_fit(model, **repeated(1, size=[1e-12, 1, 1e12], variance=np.ones((3, 3))))
    spread = run(model, idata, 20).values.reshape(20, 3).std(axis=0)
    np.testing.assert_allclose(np.log10(spread), [-6, 0, 6], atol=0.5)
