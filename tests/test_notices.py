"""Long work says what it is doing, once, and short or cached work says nothing."""

import logging
import multiprocessing
import threading
import time
import uuid

import numba
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_matss as matss
from pymc_matss._compiled import caching, notices
from pymc_matss._compiled.backend import COMPILES
from pymc_matss.moves.search import find_modes


@pytest.fixture(autouse=True)
def log_everything(caplog):
    caplog.set_level(logging.INFO, "pymc")


@pytest.fixture
def all_work_is_slow(monkeypatch):
    monkeypatch.setattr(notices, "SLOW_SECONDS", 0.0)


def said(caplog):
    return [x.message for x in caplog.records if x.filename == "notices.py"]


def test_short_work_is_silent_and_leaves_no_thread(caplog):
    threads = threading.active_count()
    with pytest.raises(KeyError), notices.Notice("Working").if_slow():
        raise KeyError
    assert said(caplog) == []
    assert threading.active_count() == threads


@pytest.mark.usefixtures("all_work_is_slow")
def test_slow_work_is_announced_once_while_it_runs(caplog):
    notice = notices.Notice("Working")
    for _ in range(2):
        with notice.if_slow():
            time.sleep(0.3)
            assert said(caplog) == ["Working"]


@pytest.mark.parametrize(("name", "count"), [("worker_chain_0", 1), ("worker_chain_1", 0)])
def test_one_chain_speaks_for_all(name, count, caplog, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "name", name)
    notices.Notice("Working").now()
    assert len(said(caplog)) == count


@pytest.mark.skipif(not COMPILES, reason="nothing is compiled")
def test_a_kernel_is_announced_only_if_it_is_not_on_disk(caplog, monkeypatch, tmp_path):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    name = f"double_{uuid.uuid4().hex}"
    for run in ("first", "second"):
        monkeypatch.setattr(caching, "_COMPILING", notices.Notice(run))
        assert caching.cached_njit(double, name)(2) == 4
    assert said(caplog) == ["first"]


@pytest.mark.usefixtures("all_work_is_slow")
@pytest.mark.parametrize("quiet", [False, True])
@pytest.mark.parametrize("sampler", [pm.sample, matss.fit], ids=["sample", "fit"])
def test_compiling_and_searching_are_announced_unless_quiet(sampler, quiet, caplog, capsys):
    options = {"draws": 2, "tune": 2, "chains": 2, "cores": 1, "random_seed": 0, "quiet": quiet}
    options |= {"starts": 1} if sampler is matss.fit else {"nuts": {"starts": 1}}
    options |= {"compute_convergence_checks": False, "progressbar": quiet}
    Y = np.random.default_rng(0).normal(size=(10, 1, 2))
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        noise = pm.LogNormal("noise", shape=1)
        matss.MatrixStateSpace("Y", Z=[[1.0]], T=[[0.5]], Q=[[1.0]], H_diag=noise, observed=Y)
        sampler(**options)
    assert sum("sampling steps" in x for x in said(caplog)) == (not quiet)
    assert sum("for modes" in x for x in said(caplog)) == (not quiet)
    assert "Searching" not in capsys.readouterr().err  # nor is the search's bar shown


def test_find_mode_announces_kernels_though_it_hides_its_table(caplog, monkeypatch):
    def compiling_search(*arguments):
        notices.Notice("Compiling").now()
        return find_modes(*arguments)

    monkeypatch.setattr("pymc_matss.workflow.modes.find_modes", compiling_search)
    Y = np.random.default_rng(0).normal(size=(20, 2, 3))
    matss.find_mode(matss.dynamic_factor_model(Y, 1, 1), starts=1, progressbar=False)
    assert "Compiling" in said(caplog)
