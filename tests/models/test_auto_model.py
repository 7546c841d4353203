"""`auto_model` finds what a panel was made with, and nothing else."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import pymc_matss as matss
from pymc_matss._types import PANEL_DIMS
from pymc_matss.models.automatic.choice import choose_options
from tests.weekly import weekly_panel

DATES, UNITS = 160, 16


def noise(seed, m=1, n=UNITS):
    return np.random.default_rng(seed).normal(size=(DATES, m, n))


def prepared(Y, freq="MS"):
    labels = [pd.date_range("2000", periods=len(Y), freq=freq), *(range(x) for x in Y.shape[1:])]
    return matss.prepare(xr.DataArray(Y, labels, PANEL_DIMS))


def test_white_noise_gets_the_least():
    chosen = choose_options(prepared(noise(0, m=4)))
    flags = ("error_lags", "unit_factor", "level", "season", "stochastic_volatility", "nu")
    assert not any(np.any(chosen[name]) for name in (*flags, "variable_factor"))
    assert (chosen["row_factors"], chosen["column_factors"]) == (1, 1)


def test_each_variable_gets_what_it_has():
    pattern = np.random.default_rng(9).normal(size=(12, 1, UNITS))[np.arange(DATES) % 12]
    Y = [
        noise(0),
        noise(1) + pattern,
        noise(2) + 0.5 * noise(3).cumsum(axis=0),
        (0.5 + noise(4)).cumsum(axis=0) + pattern,
    ]
    Y = np.concatenate(Y, axis=1)
    Y[:40, :, 0] = Y[:, 1, 1] = np.nan
    chosen = choose_options(prepared(Y))
    assert [chosen[name].tolist() for name in ("season", "level")] == [[0, 1, 0, 1], [0, 0, 1, 1]]
    assert chosen["trend"][3] and not chosen["trend"][:2].any()
    assert chosen["season_periods"] == (12,)


def test_lags_factors_tails_and_volatility_are_found():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(4, 1)) @ noise(1, n=2) @ rng.normal(size=(2, UNITS))
    size = np.exp(signal.lfilter([0.2], [1, -0.95], noise(2, m=4, n=1), axis=0))
    Y = signal.lfilter([1], [1, -0.6, 0.3], size * (noise(3, m=4) + noise(4)) + common, axis=0)
    chosen = choose_options(prepared(Y))
    assert (chosen["column_factors"], chosen["nu"]) == (2, "estimate")
    assert chosen["unit_factor"] and chosen["variable_factor"] and chosen["stochastic_volatility"]
    assert set(chosen["error_lags"]) <= {2, 3}


def test_daily_data_get_the_week():
    week = 2 * np.random.default_rng(9).normal(size=(7, 1, UNITS))[np.arange(DATES) % 7]
    assert choose_options(prepared(noise(0) + week, "D"))["season_periods"] == (7,)


def test_one_persistent_variable_among_many_gets_its_lag():
    Y = noise(0, m=5)
    Y[:, 0] = signal.lfilter([1], [1, -0.8], Y[:, 0], axis=0)
    assert choose_options(prepared(Y))["error_lags"].tolist() == [1, 0, 0, 0, 0]


def test_many_variables_keep_their_seasons():
    pattern = 3 * noise(1, m=41, n=3)[np.arange(DATES) % 12]
    assert choose_options(prepared(noise(0, m=41, n=3) + pattern))["season"].all()
    assert "season" not in choose_options(prepared(noise(0, m=41, n=3)))


def test_many_growth_rates_get_normal_errors_and_no_own_states():
    model = matss.auto_model(prepared(noise(0, m=41, n=3) ** 3))
    assert "variance" not in model.named_vars
    assert "regime" in model.named_vars
    assert not model.factor_model.is_extended


@pytest.mark.parametrize(("transform", "weights"), [("diff", "growth"), ("yoy", "average")])
def test_changes_on_the_year_before_are_averaged_over_a_quarter(transform, weights):
    panel = prepared(noise(0, m=2)).assign_coords(
        transform=("variable", [transform] * 2), period=("variable", [1, 3])
    )
    panel[panel["time"].dt.month.to_numpy() % 3 > 0, 1] = np.nan
    assert choose_options(panel)["aggregation"] == weights


def test_without_the_common_trend_its_row_factor_comes_back():
    shared = np.repeat(noise(1, m=2, n=1), 3, axis=1)
    panel = prepared((noise(0, m=6) + 2 * shared).cumsum(axis=0))
    assert "row_factors=1" in matss.auto_model(panel).call
    assert "row_factors=2" in matss.auto_model(panel, common_trend=False).call


def test_a_monthly_variable_of_a_weekly_panel_has_twelve_seasons():
    panel = weekly_panel("2010-01")
    month = (panel["time"] - pd.Timedelta(days=3)).dt.month
    panel.loc[:, "jobs"] += 3 * np.sin(np.pi * month / 6)
    assert choose_options(matss.prepare(panel))["season"].tolist() == [False, True, False]


@pytest.mark.parametrize("dates", [20, 40, 80])
def test_short_random_walks_get_a_level_and_noise_does_not(dates):
    Y = noise(0, m=2)[:dates]
    assert choose_options(prepared(Y.cumsum(axis=0), "YS"))["level"].all()
    assert not choose_options(prepared(Y, "YS"))["level"].any()


def test_an_option_replaces_only_its_own_choice():
    panel = prepared((0.5 + noise(0, m=2, n=4)).cumsum(axis=0))
    without_trends = matss.auto_model(panel, trend=False).call
    assert "level=True" in without_trends and "common_trend=True" in without_trends
    assert " trend=True" in matss.auto_model(panel, level=True).call
    assert "trend" not in matss.auto_model(panel, level=False).call


@pytest.mark.parametrize("shape", [(DATES, 2, 6), (8, 2, 3), (40, 1, 1)])
def test_its_call_builds_the_same_model(shape):
    Y = np.random.default_rng(0).normal(size=shape)
    Y[:, 0] = Y[:, 0].cumsum(axis=0)
    panel = prepared(Y, "QS")
    model = matss.auto_model(panel, lags=1)
    again = eval(model.call, {"matss": matss, "panel": panel})
    assert "lags=1" in model.call
    assert again.named_vars_to_dims == model.named_vars_to_dims and again.coords == model.coords
