"""What a backtest does around its fits, which are made by hand here."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, process
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import FromFunctionOp

import pymc_matss as matss
from pymc_matss.workflow.batch import jobs
from pymc_matss.workflow.saving import write_atomically
from tests.fits import hand_made_fit
from tests.small_fit import small_panel
from tests.workflow.known import as_panel

PANEL = as_panel(np.random.default_rng(0).normal(size=(12, 2, 3)))
X = pd.Series(np.arange(12.0) ** 2, PANEL.get_index("time"))
KEYWORDS = {"Z": np.ones((2, 1)), "T": [[0.0]], "Q": [[1e-12]], "H_diag": np.full(2, 1e-12)}


def build(panel, covariate=None, prior=lambda: pm.Normal("b")):
    """With b = 2 and next to no noise, every cell's forecast is twice the covariate."""
    with pm.Model() as model:
        x = 1.0 if covariate is None else covariate(panel)[:, None, None]
        matss.MatrixStateSpace("Y", **KEYWORDS, D=prior() * x * np.ones((2, 3)), observed=panel)
    return model


@pytest.fixture
def fits(monkeypatch):
    """The models that were fitted."""
    models = []

    def sample(model, **options):
        models.append(model)
        return hand_made_fit(model, b=np.full((1, 4), 2.0))

    monkeypatch.setattr(jobs, "fit", sample)
    return models


@pytest.fixture
def backtest(fits):
    with ThreadPoolExecutor(1) as executor:
        yield partial(matss.backtest, executor=executor, random_seed=0, progressbar=False)


def test_the_order_of_origins_does_not_matter(backtest):
    late_first = backtest(PANEL, build, ["2020-10", "2020-04"], 4)
    in_order = backtest(PANEL, build, ["2020-04", "2020-10"], 4)
    xr.testing.assert_allclose(late_first.sortby("origin"), in_order, rtol=1e-12)
    assert late_first["crps"].notnull().all()


DATES = PANEL.get_index("time")
CALENDARS = {
    "zone": DATES.tz_localize("Europe/Paris"),
    "month ends": DATES + pd.offsets.MonthEnd(0),
    "periods": DATES.to_period("M"),
}


@pytest.mark.parametrize("dates", CALENDARS.values(), ids=CALENDARS)
def test_origins_may_be_written_in_any_way(backtest, dates, tmp_path):
    panel, months = PANEL.assign_coords(time=dates), ["2020-04", "2020-10"]
    for origins in (months, set(months), pd.PeriodIndex(months, freq="M"), panel.time[[3, 9]]):
        found = backtest(panel, build, origins, folder=tmp_path)
        assert list(found.get_index("origin")) == list(dates[[3, 9]])
        np.testing.assert_array_equal(found["actual"][:, 0], PANEL[[4, 10]])


def from_table(panel, table=X):
    return pm.Data("x", table[panel.get_index("time")].to_numpy())


def test_dated_data_take_their_later_values(backtest):
    found = backtest(PANEL, partial(build, covariate=from_table), ["2020-06", "2020-11"], 2)
    expected = [[2 * 6**2, 2 * 7**2], [2 * 11**2, np.nan]]
    np.testing.assert_allclose(found["forecast"][..., 0, 0], expected, atol=1e-4)


def lagged(panel):
    return pm.Data("x", panel[:, 0, 0].shift(time=1, fill_value=0).to_numpy())


def test_a_covariate_may_not_give_the_answer_away(backtest, fits):
    with pytest.raises(ValueError, match="must not compute 'x' from the values that are to be"):
        backtest(PANEL, partial(build, covariate=lagged), ["2020-06"], 2)
    assert not fits
    found = backtest(PANEL, partial(build, covariate=lagged), ["2020-06"], 1)
    np.testing.assert_allclose(found["forecast"][0, 0], 2 * PANEL.values[5, 0, 0], atol=1e-4)


def test_a_covariate_that_is_rescaled_for_each_sample_is_refused(backtest):
    def trend(panel):
        return pm.Data("x", np.linspace(0, 1, len(panel)))

    with pytest.raises(ValueError, match="the same values up to 2020-06-01"):
        backtest(PANEL, partial(build, covariate=trend), ["2020-06"])


def test_an_array_of_indices_is_no_covariate(backtest):
    def indexed(panel):
        return from_table(panel)[np.arange(len(panel))]

    found = backtest(PANEL, partial(build, covariate=indexed), ["2020-06"])
    np.testing.assert_allclose(found["forecast"], 2 * X["2020-07"].item(), atol=1e-4)


@pytest.mark.parametrize(
    "array", [X.values, np.arange(12), X.values > 4], ids=["floats", "trend", "dummy"]
)
def test_a_covariate_in_a_plain_array_is_refused_before_any_fit(backtest, fits, array):
    with pytest.raises(ValueError, match=r"put covariates in pm\.Data.* 6 dates in D"):
        backtest(PANEL, partial(build, covariate=lambda x: array[: len(x)]), ["2020-06"])
    assert not fits
    steady = backtest(PANEL, partial(build, covariate=lambda x: np.ones(len(x))), ["2020-06"])
    np.testing.assert_allclose(steady["forecast"], 2, atol=1e-4)


class Builder:
    def __init__(self):
        self.prior, self.table = partial(pm.Normal, "b", 0, 1), None

    def __call__(self, panel):
        covariate = None if self.table is None else partial(from_table, table=self.table)
        return build(panel, covariate, self.prior)


def wrapped(function):
    return lambda: FromFunctionOp(function, [pt.dscalar], [pt.dscalar], None)(pm.Normal("b"))


class Multiplier:
    def __init__(self, factor):
        self.factor = factor

    def apply(self, x):
        return np.asarray(self.factor * x)


def times(factor):
    return lambda x: np.asarray(factor * x)


def scanned(steps):
    def prior():
        path = pytensor.scan(lambda x: x * steps, outputs_info=pm.Normal("b"), n_steps=2)
        return path[0][-1]

    return prior


def with_density(power):
    return partial(pm.CustomDist, "b", logp=lambda x: -(x**power))


NORMAL = partial(pm.Normal, "b", 0, 1)
CHANGES = {
    "a constant": ("prior", NORMAL, partial(pm.Normal, "b", 0, 2)),
    "a distribution": ("prior", NORMAL, partial(pm.Laplace, "b", 0, 1)),
    "a start": ("prior", NORMAL, partial(NORMAL, initval=0.5)),
    "an operation": ("prior", lambda: pt.sin(NORMAL()), lambda: pt.cos(NORMAL())),
    "a potential": ("prior", NORMAL, lambda: pm.Potential("p", -(NORMAL() ** 2))),
    "a custom density": ("prior", with_density(2), with_density(4)),
    "a wrapped function": ("prior", wrapped(lambda x: x + 1), wrapped(lambda x: x + 2)),
    "a wrapped closure": ("prior", wrapped(times(2)), wrapped(times(3))),
    "a wrapped method": ("prior", wrapped(Multiplier(2).apply), wrapped(Multiplier(3).apply)),
    "a loop": ("prior", scanned(2.0), scanned(3.0)),
    "a later covariate": ("table", X, X.where(X.index != "2020-07", 0)),
}


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize(("attribute", "old", "new"), CHANGES.values(), ids=CHANGES)
def test_a_folder_notices_any_change_to_the_built_model(
    backtest, fits, tmp_path, attribute, old, new
):
    builder = Builder()
    run = partial(backtest, PANEL, builder, ["2020-06"], folder=tmp_path)
    setattr(builder, attribute, old)
    xr.testing.assert_identical(run(), run())
    assert len(fits) == 1
    setattr(builder, attribute, new)
    with pytest.raises(ValueError, match="used another model"):
        run()
    (tmp_path / "first_6_dates.summary.nc").unlink()  # as if killed just after the fit
    with pytest.raises(ValueError, match="used another model"):
        run()


def test_the_same_model_resumes_however_it_is_built(backtest, fits, tmp_path):
    backtest(PANEL, build, ["2020-06"], folder=tmp_path)
    backtest(PANEL, lambda panel: build(panel), ["2020-06", "2020-07"], folder=tmp_path)
    assert len(fits) == 2


def fingerprints():
    from pymc_matss.workflow.batch.fingerprints import model_fingerprint

    models = matss.dynamic_factor_model(small_panel(), 1, 2), build(PANEL, from_table, scanned(2.0))
    return " ".join(map(model_fingerprint, models))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Scan return signature")
def test_a_model_has_one_fingerprint_in_every_process():
    script = "from tests.workflow.test_backtests import *; print(fingerprints())"
    other = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True, text=True,
        env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True,
    )  # fmt: skip
    assert other.stdout.strip() == fingerprints()


def test_a_folder_of_an_earlier_release_is_kept_and_the_refusal_says_so(backtest, tmp_path):
    record = xr.Dataset(attrs={"settings": "a hash of the builder's code", "seed": 1})
    write_atomically({"run": record}, tmp_path / "run.nc")
    with pytest.raises(ValueError, match=r"earlier release.* left as they are"):
        backtest(PANEL, build, ["2020-06"], folder=tmp_path)
    assert (tmp_path / "run.nc").exists()


def test_a_grid_of_an_earlier_release_resumes(tmp_path):
    """The settings are the hash that version 0.1 wrote for this call."""
    panel = PANEL.copy(data=np.arange(72.0).reshape(12, 2, 3) % 5 - 2)
    settings = "d85ae090130037434371b458c9d781093b1a8606ddcaa1e07a9385202606b2ea"
    record = xr.Dataset(attrs={"settings": settings, "seed": 1})
    write_atomically({"run": record}, tmp_path / "run.nc")
    summary = xr.Dataset({"waic": 7.0, "error": "", "warning": ""})
    write_atomically({"summary": summary}, tmp_path / "1x1.summary.nc")
    options = {"model_options": {"lags": 1}, "fit_options": {"draws": 5}, "progressbar": False}
    assert matss.factor_grid(panel, [1], [1], folder=tmp_path, **options)["waic"].item() == 7


def test_a_folder_may_be_under_the_home_folder(backtest, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    backtest(PANEL, build, ["2020-06"], folder="~/fits")
    assert [x.name for x in tmp_path.iterdir()] == ["home"]
    with pytest.raises(NotADirectoryError, match="got the file"):
        backtest(PANEL, build, ["2020-06"], folder="~/fits/run.nc")


def test_windows_gets_no_more_processes_than_it_allows(monkeypatch):
    class Started(Exception):
        pass

    def pool(count, context):
        raise Started(count)

    monkeypatch.setattr(jobs, "available_cores", lambda: 128)
    monkeypatch.setattr(jobs, "ProcessPoolExecutor", pool)
    many = dict.fromkeys(map(str, range(100)), jobs.Job(None, None))
    options = {"executor": None, "folder": None, "random_seed": 0, "progressbar": False}
    with monkeypatch.context() as patch, pytest.raises(Started) as started:
        patch.setattr(sys, "platform", "win32")
        jobs.run_jobs(many, "", {}, **options)
    assert started.value.args == (process._MAX_WINDOWS_WORKERS,)
