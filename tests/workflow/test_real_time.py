"""Backtests with late variables, fixed parameters and totals, of a model whose answer is known."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import pymc_matss as matss
from pymc_matss.workflow.arguments import find_block
from pymc_matss.workflow.batch import jobs
from pymc_matss.workflow.saving import read_groups, write_atomically
from tests.fits import hand_made_fit
from tests.workflow.known import as_panel

PANEL = as_panel(np.random.default_rng(0).normal(size=(40, 2, 3)))
LEVELS = np.exp(0.1 * PANEL.cumsum("time").assign_coords(PANEL.coords))
DATES = PANEL.get_index("time")
WALK = {"Z": np.ones((2, 1)), "T": [[1.0]], "Q": [[1.0]], "P1": [[1.0]], "H_diag": [1e-10, 1e-10]}


def build(panel, covariate=None):
    """Both variables of a unit are one random walk, plus b = 2 times the covariate."""
    with pm.Model() as model:
        b, x = pm.Normal("b"), 0.0 if covariate is None else covariate(panel)[:, None, None]
        matss.MatrixStateSpace("Y", **WALK, D=b * x * np.ones((2, 3)), observed=panel)
    return model


@pytest.fixture
def fitted(monkeypatch):
    """The length of each sample that was fitted."""
    lengths = []

    def fit(model, draws=4, **options):
        lengths.append(len(find_block(model, None).Y))
        return hand_made_fit(model, b=np.full((1, draws), 2.0))

    monkeypatch.setattr(jobs, "fit", fit)
    return lengths


@pytest.fixture
def backtest(fitted):
    with ThreadPoolExecutor(1) as executor, pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield partial(matss.backtest, executor=executor, random_seed=0, progressbar=False)


@pytest.mark.parametrize(
    ("refit", "lengths"), [(None, [25]), (2, [25, 30]), (DATES[[19, 27, 35]], [20, 28])]
)
def test_each_origin_uses_the_latest_fit_which_is_built_once(
    backtest, fitted, tmp_path, refit, lengths
):
    def noting(panel):
        (tmp_path / f"{len(panel)}.{len(list(tmp_path.iterdir()))}").touch()
        return build(panel)

    scores = backtest(PANEL, noting, DATES[[29, 24, 26]], refit=refit, baselines=[])
    assert sorted(fitted) == sorted(int(x.stem) for x in tmp_path.iterdir()) == lengths
    np.testing.assert_array_equal(scores["actual"][:, 0], PANEL[[30, 25, 27]])


def test_nowcasts_and_forecasts_score_as_their_known_distributions(backtest):
    scores = backtest(
        PANEL, build, DATES[[24, 29]], 1, refit=None, publication_lags={"v1": 2},
        fit_options={"draws": 300}, totals={"sum": {"units": "all"}},
    )  # fmt: skip
    assert list(scores["horizon"]) == [-1, 0, 1]
    assert scores["forecast"][:, :2, 0].isnull().all(), "these were published"
    late = scores.sel(variable="v1", horizon=[-1, 0])
    early, actual = (PANEL.values[[[23, 24], [28, 29]], i] for i in (0, 1))
    np.testing.assert_allclose(late["forecast"], early, atol=1e-3)
    np.testing.assert_allclose(late["cell_crps"], abs(actual - early), atol=1e-3)

    def normal_crps(error, deviation):
        z = error / deviation
        return deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)

    errors, coming = PANEL.values[[25, 30]] - PANEL.values[[24, 29], :1], scores.sel(horizon=1)
    np.testing.assert_allclose(coming["cell_crps"], normal_crps(errors, 1), atol=0.17)
    np.testing.assert_allclose(coming["pit"], stats.norm.cdf(errors), atol=0.1)
    exact = normal_crps(errors.sum(-1), np.sqrt(3))
    np.testing.assert_allclose(coming["total_cell_crps"], exact, atol=0.3)
    assert scores["total_cell_crps"].sel(horizon=0).isnull().values.tolist() == [[True, False]] * 2


FORECASTS = ["forecast", "baseline_forecast", "total_forecast", "baseline_total_forecast"]
REAL_TIME = {
    "publication_lags": {"v1": 2},
    "prepare": {"default": "log_diff"},
    "original_units": True,
    "totals": {"sum": {"units": "all", "variables": "all"}},
}


@pytest.mark.parametrize("refit", [1, None])
def test_nothing_unpublished_reaches_a_forecast(backtest, refit):
    run = partial(backtest, build=build, origins=DATES[[29, 33]], steps=2, refit=refit, **REAL_TIME)
    changed = LEVELS.copy()
    changed[34:, 0] *= 4
    changed[28:, 1] *= 4
    scores, later = run(LEVELS), run(changed)
    xr.testing.assert_identical(scores[FORECASTS].isel(origin=0), later[FORECASTS].isel(origin=0))
    assert all(abs(scores[x] - later[x])[1].max() > 0.1 for x in FORECASTS)
    changed[28:32, 1] /= 4
    later = run(changed)
    xr.testing.assert_identical(scores[FORECASTS], later[FORECASTS])
    np.testing.assert_array_equal(later["actual"][1, :, 1], changed[32:36, 1])
    assert later["baseline_cell_crps"].sel(variable="v1").notnull().all()


def test_levels_follow_from_the_training_samples_scale(backtest):
    scores = backtest(LEVELS, build, DATES[[29, 39]], 0, refit=None, **REAL_TIME)
    growth = np.diff(np.log(LEVELS.values), axis=0, prepend=np.nan)
    early, late = growth[1:30, 0], growth[1:28, 1]
    implied = late.mean(0) + late.std(0) * (growth[38:, 0] - early.mean(0)) / early.std(0)
    expected = LEVELS.values[37, 1] * np.exp(implied.cumsum(0))
    np.testing.assert_allclose(scores["forecast"][1, :, 1], expected, rtol=1e-4)
    total = expected.sum(1) + LEVELS.values[38:, 0].sum(1)
    np.testing.assert_allclose(scores["total_forecast"][1, :, 0], total, rtol=1e-4)
    naive = scores["baseline_forecast"].sel(baseline="seasonal_naive")
    np.testing.assert_array_equal(naive[1, :, 1], LEVELS[26:28, 1])


def test_a_prepared_panel_does_not_hand_over_unpublished_levels(backtest):
    def searching(panel):
        for kept in panel.coords.values():
            assert kept.dtype != float or not np.isin(LEVELS[28:, 1], kept).any(), kept.name
        return build(panel)

    prepared = matss.prepare(LEVELS, default="log_diff")
    options = {"publication_lags": {"v1": 2}, "original_units": True}
    scores = backtest(prepared, searching, DATES[29:30], **options)
    np.testing.assert_array_equal(scores["actual"][0, :, 1], LEVELS[28:31, 1])
    assert scores["cell_crps"][0, :, 1].notnull().all()


def test_an_outlier_is_still_scored(backtest):
    panel = PANEL.copy()
    panel[30, 0, 0] = 500
    scores = backtest(panel, build, DATES[29:30], prepare={"outliers": 10})
    assert scores["cell_crps"][0, 0, 0, 0] > 300


def squares(panel):
    return pm.Data("x", np.arange(len(panel)) ** 2.0)


def lagged(panel, variable, lag):
    return pm.Data("x", panel[:, variable, 0].shift(time=lag, fill_value=0).to_numpy())


def test_covariates_go_on_under_fixed_parameters(backtest):
    scores = backtest(PANEL, partial(build, covariate=squares), DATES[[24, 29]], 2, refit=None)
    walked = PANEL.values[[24, 29]].mean(1)[:, None] - 2 * np.array([24, 29])[:, None, None] ** 2
    expected = walked + 2 * np.array([[25, 26], [30, 31]])[..., None] ** 2
    np.testing.assert_allclose(scores["forecast"][:, :, 0], expected, atol=3)


def test_a_covariate_may_use_only_what_each_origin_has(backtest, fitted):
    def run(variable, lag):
        model = partial(build, covariate=partial(lagged, variable=variable, lag=lag))
        return backtest(PANEL, model, DATES[[24, 29]], refit=None, publication_lags={"v1": 1})

    with pytest.raises(ValueError, match=r"must not compute 'x'.* not yet published"):
        run(1, 1)
    assert not fitted
    assert run(1, 2)["crps"].sel(horizon=1).notnull().all()


def test_a_folder_keeps_the_fit_when_origins_or_scores_change(backtest, fitted, tmp_path):
    run = partial(backtest, PANEL, build, refit=None, folder=tmp_path)
    first = run(DATES[[24, 29]])
    written = (tmp_path / "first_25_dates_at_30.summary.nc").stat().st_mtime_ns
    more = run(DATES[[24, 27, 29]])
    assert (tmp_path / "first_25_dates_at_30.summary.nc").stat().st_mtime_ns == written
    xr.testing.assert_equal(first["pit"], more["pit"][[0, 2]])
    added = run(DATES[[24, 29]], totals={"sum": {}})
    np.testing.assert_allclose(added["total_forecast"], first["forecast"].sum("unit"))
    assert fitted == [25]


def test_a_folder_without_the_newer_scores_gains_them_from_its_fit(backtest, fitted, tmp_path):
    run = partial(backtest, PANEL, build, DATES[24:25], folder=tmp_path)
    scores = run()
    path = tmp_path / "first_25_dates.summary.nc"
    old = read_groups(path)["summary"][["forecast", "actual", "cell_crps", "warning", "error"]]
    del old.attrs["summary_settings"]
    write_atomically({"summary": old}, path)
    xr.testing.assert_identical(run(), scores)
    assert fitted == [25]


def test_the_table_and_the_plot_tell_a_win_from_a_loss(backtest):
    panel = PANEL.copy()
    panel[:, 1] = panel[:, 0] + 0.01 * panel[:, 1]  # a nowcast is easy, but nothing is a walk
    options = {"publication_lags": {"v1": 1}, "totals": {"sum": {}}, "fit_options": {"draws": 8}}
    scores = backtest(panel, build, DATES[24:39:2], refit=None, **options)
    table = matss.backtest_table(scores).loc["autoregression"]
    assert list(table.index) == ["series", "series, nowcast", "sum", "sum, nowcast"]
    coming = scores.sel(horizon=1, baseline="autoregression")
    own, rival = (coming[x].mean(["variable", "unit"]) for x in ("cell_crps", "baseline_cell_crps"))
    assert table.loc["series", "crps_ratio"] == pytest.approx(own.mean() / rival.mean())
    assert table.loc["series", "p_value"] == pytest.approx(stats.ttest_rel(own, rival).pvalue)
    assert table.loc["series, nowcast", "verdict"] == "better"
    worse = scores.assign(cell_crps=scores["cell_crps"] + 5)
    assert matss.backtest_table(worse)["verdict"].iloc[0] == "worse"
    split = matss.backtest_table(scores, ["variable", "horizon"])["crps"]
    expected = scores["crps"].sel(variable="v1", horizon=1)
    assert split["seasonal_naive", "series", "v1", 1] == pytest.approx(expected)

    by_horizon, _, calibration = matss.plot_backtest(scores, "autoregression")
    np.testing.assert_allclose(by_horizon.lines[0].get_ydata(), table["crps_ratio"].iloc[[1, 0]])
    assert f"90% intervals cover {scores['covered'].mean().item():.0%}" in calibration.get_title(
        "left"
    )
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({"draws": 5, "target_accept": 0.9}, "fit"),
        ({"starts": 2, "nuts": {}}, "fit"),
        ({"nuts_sampler": "nutpie"}, "sample"),
        ({"initvals": {"b": 1}}, "sample"),
        ({"nuts": {"starts": 0}}, "sample"),
    ],
)
def test_a_hand_written_model_goes_to_fit_unless_its_options_cannot(monkeypatch, options, chosen):
    monkeypatch.setattr(jobs, "fit", lambda **_: "fit")
    monkeypatch.setattr(pm, "sample", wraps(pm.sample)(lambda **_: "sample"))
    assert jobs._fit(pm.Model(), None, options) == chosen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"publication_lags": {"gdp": 1}}, "among v0, v1; got 'gdp'"),
        ({"publication_lags": {"v0": -1}}, "at least 0"),
        ({"publication_lags": {"v0": 30}}, "Start later"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"refit": DATES[30:31]}, "no later than the first origin"),
        ({"refit": 0}, "refit must be at least 1"),
        ({"prepare": matss.prepare}, "prepare must be a dict"),
        ({"original_units": True}, "Pass prepare="),
        ({"prepare": {}, "totals": {"sum": {}}}, "need original_units=True"),
        ({"totals": {"west": ["u0"]}}, "for each name a dict"),
        ({"baselines": ["arima"]}, "one of 'autoregression'"),
    ],
)
def test_bad_options_are_refused_before_any_fit(backtest, fitted, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        backtest(PANEL, build, DATES[24:25], **options)
    assert not fitted


def test_dates_that_are_mere_numbers_have_no_season(backtest):
    numbered = PANEL.assign_coords(time=pd.RangeIndex(40))
    scores = backtest(numbered, lambda seen: build(seen.values), [24, 29], refit=[20])
    assert list(scores["baseline"]) == ["autoregression"]
    assert scores["crps"].notnull().all()
    with pytest.raises(ValueError, match="weeks, months, quarters or years"):
        backtest(numbered, build, [24], baselines=["seasonal_naive"])


def test_a_series_with_a_single_value_waits_for_a_later_fit(backtest):
    panel = PANEL.copy()
    panel[:29, 0] = np.nan
    with pytest.warns(UserWarning, match="left out until a fit has some"):
        scores = backtest(panel, build, DATES[[29, 33]], 1, prepare={}, baselines=[])
    assert scores["cell_crps"][:, 0, 0, 0].notnull().values.tolist() == [False, True]
