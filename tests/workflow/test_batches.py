"""The grid and the backtest, on local processes, threads and a Dask cluster."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats

import pymc_matss as matss
from pymc_matss.workflow.batch import jobs
from pymc_matss.workflow.batch.scores import score_draws
from tests.small_fit import QUICK, quietly, small_panel

OPTIONS = {"fit_options": QUICK, "random_seed": 0, "progressbar": False}
BUILD = partial(matss.dynamic_factor_model, row_factors=1, column_factors=2)


def test_the_grid_is_the_same_on_any_executor_and_prefers_the_true_size():
    local = quietly(matss.factor_grid, small_panel(), [1], [1, 2], **OPTIONS)
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = quietly(
            matss.factor_grid, small_panel(), [1], [2], executor=client.get_executor(), **OPTIONS
        )
    xr.testing.assert_allclose(local.sel(column_factors=[2]), remote, rtol=1e-12)
    assert local["waic"].dims == ("row_factors", "column_factors")
    for criterion in ("waic", "loo"):
        assert local[criterion][0, 1] < local[criterion][0, 0] - 20


def test_a_backtest_survives_a_failure_and_resumes(tmp_path, monkeypatch):
    fitted, fail = [], {80}

    def counting_fit(model, **options):
        fitted.append(dates := len(model.coords["time"]))
        if dates in fail:
            raise RuntimeError("a worker died")
        return matss.fit(model, **options)

    monkeypatch.setattr(jobs, "fit", counting_fit)
    panel = small_panel()
    with ThreadPoolExecutor(1) as executor:
        run = partial(
            matss.backtest,
            panel,
            BUILD,
            ["2016-08", "2017-05"],
            2,
            executor=executor,
            folder=tmp_path,
            **OPTIONS,
        )
        with pytest.raises((TypeError, RuntimeError), match=r"drws|died"):  # one of each
            run(fit_options={"drws": 5})
        fitted.clear()
        with pytest.warns(UserWarning, match="first_80_dates failed.*a worker died"):
            first = run()
        fail.clear()
        second = quietly(run)
        with pytest.raises(ValueError, match="another seed"):
            run(random_seed=1)
    assert fitted == [80, 89, 80]
    assert first["forecast"][0].isnull().all()
    xr.testing.assert_equal(first["forecast"][1], second["forecast"][1])
    np.testing.assert_array_equal(second["actual"][0], panel[80:82])
    assert second["actual"][1, 1].isnull().all(), "the panel ends before that horizon"
    assert second["crps"].dims == ("horizon", "variable")
    assert matss.load(tmp_path / "first_80_dates.nc")[1].coords["time"][-1].month == 8


def test_jobs_on_threads_of_one_process_take_turns(monkeypatch):
    meeting = threading.Barrier(2, timeout=0.5)

    def fit_in_company(model, **options):
        try:
            meeting.wait()
        except threading.BrokenBarrierError:
            return 1
        return 2

    monkeypatch.setattr(jobs, "fit", fit_in_company)
    job = jobs.Job(partial(BUILD, small_panel()), lambda at_once, *_: xr.Dataset({"n": at_once}))
    with ThreadPoolExecutor(2) as executor:
        options = {"executor": executor, "folder": None, "random_seed": 0, "progressbar": False}
        results = jobs.run_jobs({"a": job, "b": job}, "", {}, **options)
    assert [result["n"] for result in results.values()] == [1, 1]


def test_scores_match_those_of_a_normal_forecast():
    actual = np.array([0.0, 1.0, 3.0, np.nan])
    scores = score_draws(np.random.default_rng(0).normal(size=(100_000, 4)), actual, 0.9)
    exact = (
        actual * (2 * stats.norm.cdf(actual) - 1) + 2 * stats.norm.pdf(actual) - 1 / np.sqrt(np.pi)
    )
    np.testing.assert_allclose(scores["cell_crps"], exact, atol=0.01)
    np.testing.assert_equal(scores["covered"], [1, 1, 0, np.nan])


def test_bad_input_is_refused_before_any_fit():
    with pytest.raises(ValueError, match="row_factors must be at most"):
        matss.factor_grid(small_panel(), [1, 9], [1])
    with pytest.raises(TypeError, match="get_executor"):
        matss.factor_grid(small_panel(), [1], [1], executor=4)
    with pytest.raises(ValueError, match="origins must be dates of the panel"):
        matss.backtest(small_panel(), BUILD, ["2017-06"])
    with pytest.raises(ValueError, match="unchanged"):
        matss.backtest(small_panel(), lambda seen: BUILD(small_panel()), ["2016-06"])
