import ast
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

from pymc_matss import plots
from pymc_matss.data import prepare, restore
from pymc_matss.workflow.interpret.states import sample_states
from pymc_matss.workflow.predict.forecasts import forecast
from pymc_matss.workflow.predict.news import news
from tests.cases import random_model
from tests.workflow.known import as_panel, known_model

DRAWS = ("chain", "draw")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    """A monthly variable with a gap that holds one lone date, and a quarterly one."""
    keywords, Y = random_model(dates=18, m=2, n=3, intercepts=False, gaps="none")
    Y[np.arange(18) % 3 != 2, 1] = Y[[4, 5, 7], 0] = np.nan
    raw = as_panel(100 + Y).assign_coords(period=("variable", [1, 3]))
    panel = prepare(raw)
    model, idata = known_model(keywords, panel, 10)
    return raw, panel, idata, {"model": model, "progressbar": False, "random_seed": 0}


def test_fit_breaks_at_gaps_and_joins_quarters(fit):
    _, panel, idata, options = fit
    states = sample_states(idata, **options)
    monthly, quarterly = plots.plot_fit(states, panel, unit="u1")
    data, fitted = monthly.lines
    np.testing.assert_array_equal(data.get_ydata(), panel[:, 0, 1])
    assert list(np.flatnonzero(data.get_markevery())) == [6]
    np.testing.assert_allclose(fitted.get_ydata(), states["signal"].mean(DRAWS)[:, 0, 1])
    np.testing.assert_array_equal(quarterly.lines[0].get_ydata(), panel[2::3, 1, 1])
    np.testing.assert_array_equal(quarterly.lines[1].get_xdata(), panel["time"][2::3])
    assert quarterly.get_title("left") == "v1, u1"
    monthly.figure.canvas.draw()


def test_a_fan_follows_the_data_in_the_same_units(fit):
    raw, panel, idata, options = fit
    draws = forecast(idata, 4, original_units=True, **options)
    figure, given = pyplot.subplots(2)
    series = [("v0", "u2"), ("v1", "u2")]
    monthly, quarterly = plots.plot_forecast(
        draws, panel, series, history=6, probs=[0.8], axes=given
    )
    assert pyplot.get_fignums() == [figure.number]
    np.testing.assert_array_equal(monthly.lines[0].get_ydata(), raw[-6:, 0, 2])
    np.testing.assert_array_equal(monthly.lines[1].get_xdata(), draws["time"])
    ends = draws["Y"].quantile([0.1, 0.9], DRAWS, skipna=False).values[..., 2]
    band = monthly.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.sort(ends[..., 0].ravel()))
    (bar,) = quarterly.collections[1].get_segments()  # a band over one quarter would not show
    np.testing.assert_allclose(bar[:, 1], ends[:, 2, 1])


def test_a_fan_is_of_the_series_and_not_of_their_components(fit):
    _, _, idata, options = fit
    draws = forecast(idata, 4, components=True, **options)
    ours, expected = (plots.plot_forecast(x)[0].lines[0].get_ydata() for x in (draws, draws["Y"]))
    np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize("dates", [pd.period_range("2020Q1", "2020Q4", freq="Q"), range(4)])
def test_other_dims_and_dates_are_drawn(dates):
    values = np.arange(8.0).reshape(2, 4, 1, 1)
    draws = xr.DataArray(values, {"date": dates}, ("draw", "date", "series", "state"))
    (ax,) = plots.plot_forecast(draws)
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [2, 3, 4, 5])


@pytest.fixture(scope="module")
def identified():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "W": ((*DRAWS, "unit", "column_factor"), rng.normal(size=(2, 5, 50, 2))),
            "factors": (
                (*DRAWS, "time", "row_factor", "column_factor"),
                rng.random((2, 5, 9, 3, 2)),
            ),
            "regime": ((*DRAWS, "time"), rng.integers(3, size=(2, 5, 9))),
        },
        {"unit": [f"state {j}" for j in range(50)]},
    )


def test_fifty_loadings_keep_their_labels_apart(identified):
    (ax,) = plots.plot_loadings(identified, "W", factors=1, sort=True)
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels()
    assert len(labels) == 50
    assert not any(a.overlaps(b) for a, b in pairwise(x.get_window_extent() for x in labels))
    expected = identified["W"].mean(DRAWS)[:, 1].sel(unit=[x.get_text() for x in labels])
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], expected)
    assert (np.diff(expected) < 0).all()


def test_factors_and_regimes_show_means_over_draws(identified):
    (ax,) = plots.plot_factors(identified, [(2, 1)])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), identified["factors"].mean(DRAWS)[:, 2, 1])
    first, _ = plots.plot_regimes(identified).collections
    heights = set(first.get_paths()[0].vertices[:, 1])
    assert heights == {0, *(identified["regime"] == 1).mean(DRAWS).values}


@pytest.mark.parametrize(("by", "first_bars"), [("variable", 2), ("unit", 3), ("release", 3)])
def test_news_bars_add_up_to_the_total(fit, by, first_bars):
    raw, _, idata, options = fit
    found = news(idata, raw[:16] + 0.1, raw, ("2021Q3", "v1", "u0"), thin=5, **options)
    *parts, total = (bar.get_width() for bar in plots.plot_news(found, by, top=2).patches)
    assert len(parts) == first_bars + 1
    assert sum(parts) == pytest.approx(total)
    assert total == pytest.approx(float((found["after"] - found["before"]).mean()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: plots.plot_loadings(x), "must hold 'Lambda'"),
        (lambda x: plots.plot_loadings(x, "W", factors=2), "column_factor must be one of"),
        (lambda x: plots.plot_loadings(x, "W", axes=pyplot.gca()), "axes must be 2"),
        (lambda x: plots.plot_factors(x, (0, 1)), "pairs"),
        (lambda x: plots.plot_factors(x, prob=90), "between 0 and 1"),
        (lambda x: plots.plot_regimes(x["regime"].mean(DRAWS)), "must hold regimes"),
        (lambda x: plots.plot_regimes(x["regime"] - 1), "must hold regimes"),
        (lambda x: plots.plot_loadings(x, "W", prob=None), "prob must be a number"),
    ],
)
def test_bad_input_is_refused(identified, call, message):
    with pytest.raises(ValueError, match=message):
        call(identified)


def test_draws_and_data_are_never_shown_on_different_scales(fit):
    raw, panel, idata, options = fit
    signal = sample_states(idata, **options)["signal"]
    for plot, draws in (plots.plot_fit, signal), (plots.plot_forecast, forecast(idata, **options)):
        with pytest.raises(ValueError, match="panel must be the prepared one"):
            plot(draws, raw)
    (ax,) = plots.plot_fit(restore(signal, panel), panel, [("v0", "u1")])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), raw[:, 0, 1])


def test_dims_in_another_order_give_the_same_picture(fit, identified):
    assert len(plots.plot_loadings(identified["W"].T)) == 2
    (ax,) = plots.plot_factors(identified["factors"].T, [(2, 1)])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), identified["factors"].mean(DRAWS)[:, 2, 1])
    panel = fit[1]
    (ax,) = plots.plot_fit(panel, panel.rename(unit="state").T, [("v0", "u1")])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), panel[:, 0, 1])


def test_matplotlib_is_imported_only_to_draw():
    for path in Path(plots.__file__).parent.glob("*.py"):
        body = ast.parse(path.read_text()).body
        imports = [ast.unparse(x) for x in body if isinstance(x, ast.Import | ast.ImportFrom)]
        assert not any("matplotlib" in line for line in imports), path
