"""Whatever can be fitted can be saved, loaded and plotted, however it is labelled."""

import datetime

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib import dates as date_axes
from matplotlib import pyplot
from pymc.stats.convergence import SamplerWarning, WarningType

import pymc_matss as matss
from pymc_matss._compat import from_groups, groups_of
from tests.fits import hand_made_fit
from tests.small_fit import small_panel
from tests.workflow.known import as_panel, known_model
from tests.workflow.test_saving import FORMAT_1

PANEL = as_panel(np.random.default_rng(0).normal(size=(8, 2, 3)))
DATES = PANEL.get_index("time")
KEYWORDS = {"Z": np.ones((2, 1)), "T": [[0.5]], "Q": [[1.0]], "H_diag": np.ones(2)}
CALENDARS = {
    "zone": DATES.tz_localize("Europe/Paris"),
    "UTC": DATES.tz_localize("UTC"),
    "offset": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "months": DATES.to_period("M"),
    "fiscal quarters": pd.period_range("2020Q1", periods=8, freq="Q-MAR"),
    "days": pd.Index(DATES.date),
}
if not pd.__version__.startswith("2."):  # which cannot read the time zones of dateutil 4
    CALENDARS["dateutil"] = DATES.tz_localize("dateutil/America/New_York")
QUIET = {"random_seed": 0, "progressbar": False}


def saved_and_loaded(groups, folder):
    matss.save(from_groups(groups), folder / "fit.nc")
    az.from_netcdf(folder / "fit.nc")
    return groups_of(matss.load(folder / "fit.nc")[0])


@pytest.mark.parametrize("dates", CALENDARS.values(), ids=CALENDARS)
def test_any_dates_are_saved_loaded_and_plotted(dates, tmp_path):
    panel = PANEL.assign_coords(time=dates)
    model, idata = known_model(KEYWORDS, panel, 3)
    matss.save(idata, tmp_path / "fit.nc", model=model)
    loaded, _ = matss.load(tmp_path / "fit.nc", model=model)
    assert list(map(str, loaded["observed_data"].indexes["time"])) == list(map(str, dates))
    states = matss.sample_states(loaded, model=model, **QUIET)
    assert len(matss.summary(states["signal"], kind="stats")) == panel.size
    axes = [
        *matss.plot_fit(states, panel),
        *matss.plot_forecast(matss.forecast(loaded, 2, model=model, **QUIET), panel),
    ]
    for ax in axes:
        assert isinstance(ax.xaxis.get_major_locator(), date_axes.AutoDateLocator)
        assert pd.Timestamp(ax.lines[0].get_xdata()[0]).is_month_start
    pyplot.close("all")


@pytest.mark.parametrize("calendar", ["zone", "months"])
def test_the_ready_made_model_comes_back_with_its_labels(calendar, tmp_path):
    panel = small_panel()
    dates = panel.get_index("time")
    dates = dates.tz_localize("Asia/Tokyo") if calendar == "zone" else dates.to_period("M")
    panel = panel.assign_coords(time=dates, unit=pd.CategoricalIndex(panel.get_index("unit")))
    model = matss.dynamic_factor_model(panel.assign_attrs(source={"table": None}), 1, 2)
    matss.save(hand_made_fit(model, sigma2=np.ones((1, 1, 3))), tmp_path / "fit.nc", model=model)
    coords = matss.load(tmp_path / "fit.nc")[1].coords
    assert list(map(repr, coords["time"])) == list(map(repr, model.coords["time"]))
    assert coords["unit"] == tuple("abcdef")


def test_stacked_units_are_fitted_and_saved_under_joined_labels(tmp_path):
    units = pd.MultiIndex.from_tuples([("US", 1), ("US", 2), ("CA", 1)], names=["land", "part"])
    panel = PANEL.assign_coords(xr.Coordinates.from_pandas_multiindex(units, "unit"))
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        H_diag = pm.HalfNormal("h", shape=2)
        matss.MatrixStateSpace("Y", **KEYWORDS | {"H_diag": H_diag}, observed=panel)
        idata = pm.sample(2, tune=2, chains=1, compute_convergence_checks=False, **QUIET)
    matss.save(idata, tmp_path / "fit.nc", model=model)
    coming = matss.forecast(matss.load(tmp_path / "fit.nc")[0], 1, model=model, **QUIET)
    assert list(coming["unit"].values) == ["US, 1", "US, 2", "CA, 1"]


def test_the_ready_made_model_joins_stacked_labels_in_its_panel_and_its_arguments():
    units = pd.MultiIndex.from_tuples([("US", 1), ("US", 2), ("CA", 1)], names=["land", "part"])
    panel = PANEL.assign_coords(xr.Coordinates.from_pandas_multiindex(units, "unit"))
    M_W = pd.DataFrame([1.0, 2.0, 3.0], units)[::-1]
    for stacked in (panel, matss.prepare(panel)):
        model = matss.dynamic_factor_model(stacked, 1, 1, M_W=M_W)
        assert model.coords["unit"] == model.coords["unit_"] == ("US, 1", "US, 2", "CA, 1")
        np.testing.assert_array_equal(model.factor_model.problem.priors.W, [[1], [2], [3]])
    assert panel.get_index("unit").equals(units)


SPELLINGS = {
    "days": (pd.date_range("2020-01-31", periods=10, freq="ME"), "%Y-%m-%d"),
    "months": (pd.date_range("2020", periods=10, freq="MS"), "%Y-%m"),
    "hours": (pd.date_range("2020", periods=10, freq="h"), "%Y-%m-%d %H:%M"),
    "quarters": (pd.period_range("2020", periods=10, freq="Q"), "%YQ%q"),
    "years": (pd.Index(range(2000, 2010)), None),
}


def spelled(name):
    dates, form = SPELLINGS[name]
    return dates, list(dates.strftime(form) if form else dates.astype(str))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_written_as_text_are_forecast_as_dates(spelling):
    dates, text = spelled(spelling)
    panel = PANEL.assign_coords(time=text[:8])
    model, idata = known_model(KEYWORDS, panel, 1)
    coming = matss.forecast(idata, 2, model=model, **QUIET)
    assert list(coming.get_index("time")) == list(dates[8:])

    covariates = pd.Series(np.arange(10.0), text)[::-1]
    model = matss.dynamic_factor_model(panel, 1, 1, covariates=covariates)
    assert list(model.coords["time"]) == list(dates[:8])
    np.testing.assert_array_equal(model["covariates"].get_value().ravel(), np.arange(8))


def test_text_that_spells_no_regular_dates_stays_as_it_is():
    for text in (list("abcdefgh"), [str(1000 + x**2) for x in range(8)]):
        model, _ = known_model(KEYWORDS, PANEL.assign_coords(time=text), 1)
        assert list(model.coords["time"]) == text


def test_a_model_that_declares_its_dates_as_text_keeps_them():
    text = spelled("months")[1][:8]
    with pm.Model(coords={"time": text}) as model:
        matss.MatrixStateSpace("Y", **KEYWORDS, observed=PANEL.assign_coords(time=text)[::-1])
    assert list(model.coords["time"]) == text
    np.testing.assert_array_equal(model.rvs_to_values[model["Y"]].get_value(), PANEL)


def objects(*values):
    return np.fromiter(values, object)


@pytest.mark.parametrize(
    "values",
    [
        objects(*CALENDARS["zone"][:2]),
        objects(*CALENDARS["months"][:2]),
        objects(None, "a message"),
        objects(np.int64(1), "a"),
        objects(*pd.interval_range(0, 2)),
        objects(("US", 1), ("US", 2)),
    ],
    ids=["timestamps", "periods", "messages", "mixed", "intervals", "pairs"],
)
def test_objects_come_back_as_labels_and_as_values(values, tmp_path):
    group = xr.Dataset({"x": (("chain", "label"), values[None])}, {"label": values})
    xr.testing.assert_equal(saved_and_loaded({"posterior": group}, tmp_path)["posterior"], group)


def test_other_objects_are_refused_but_a_samplers_warnings_are_kept_as_text(tmp_path):
    group = xr.Dataset(
        {"x": ("draw", objects(SamplerWarning(WarningType.DIVERGENCE, "ow", ""), None))}
    )
    kept = saved_and_loaded({"sample_stats": group}, tmp_path)["sample_stats"]["x"].values
    assert "ow" in kept[0] and kept[1] is None
    with pytest.raises(TypeError, match=r"got a SamplerWarning in posterior\.x"):
        matss.save(from_groups({"posterior": group}), tmp_path / "fit.nc")


@pytest.mark.skipif(isinstance(from_groups({}), xr.DataTree), reason="PyMC 6 has no such fits")
def test_a_name_with_a_slash_comes_back(tmp_path):
    group = xr.Dataset({"debt/GDP": ("a/b", [1.0])}, {"a/b": ["c/d"]})
    xr.testing.assert_identical(saved_and_loaded({"prior": group}, tmp_path)["prior"], group)


def test_a_nutpie_fit_is_saved_and_arviz_reads_what_is_loaded(tmp_path):
    pytest.importorskip("nutpie")
    with pm.Model(coords={"time": CALENDARS["zone"]}):
        pm.Normal("x", dims="time")
        idata = pm.sample(10, tune=10, chains=2, cores=1, nuts_sampler="nutpie", **QUIET)
    loaded = saved_and_loaded(groups_of(idata), tmp_path)
    for name, group in groups_of(idata).items():
        xr.testing.assert_equal(loaded[name], group)
    assert matss.summary(from_groups(loaded)).equals(matss.summary(idata))


def test_arviz_reads_a_loaded_fit_of_format_1():
    idata, _ = matss.load(FORMAT_1)
    assert idata["posterior"].attrs.get("sample_dims", ["chain", "draw"]) == ["chain", "draw"]
    assert len(az.summary(idata, var_names=["Omega"])) == 1


@pytest.mark.parametrize(
    "labels",
    [["debt/GDP", "debt_GDP"], ["chain", "draw"], ["a", "a_obs"], ["a_obs", "a"], objects(1, "1")],
    ids=str,
)
def test_drop_gaps_gives_every_label_a_variable(labels):
    panel = PANEL.assign_coords(variable=labels)
    model, idata = known_model(KEYWORDS, panel, 2)
    matss.replicate(idata, model=model, **QUIET)
    cells = groups_of(matss.drop_gaps(idata, by="variable"))
    observed = cells["observed_data"]
    assert list(cells["posterior_predictive"]) == list(observed)
    np.testing.assert_array_equal(
        list(observed.values()), PANEL.values.swapaxes(0, 1).reshape(2, -1)
    )
    if "debt_GDP" in labels:
        np.testing.assert_array_equal(observed["debt_GDP"], PANEL[:, 1].values.ravel())
