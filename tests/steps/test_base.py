"""What every step owes to PyMC's way of running it."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_matss as matss
from pymc_matss._interrupts import deferring, interrupt_deferred
from pymc_matss.steps import base
from tests.cases import random_model


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def interruptible():
    """A process started in the background inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def sample(step, **options):
    quiet = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(5, tune=5, step=step, **quiet, **options)["posterior"]


def volatile_model():
    keywords, Y = random_model(gaps="none")
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", [0.5, 0.5], shape=6)
        keywords["Q"] = pt.as_tensor([1.0, 50.0])[regime][:, None, None] * keywords["Q"]
        keywords["H_diag"] = matss.ScaleMixture("h", 5, shape=(6, 3))
        matss.MatrixStateSpace("Y", **keywords, observed=pm.Data("data", Y))
    return model


def test_a_step_that_has_run_before_tunes_afresh_in_workers():
    with pm.Model():
        matss.Stiefel("W", 5 * np.eye(3, 1))
        step = matss.StiefelStep(max_treedepth=2)
        here = sample(step, chains=2, cores=1)
        forked = sample(step, chains=2, cores=2, mp_ctx="fork")
    np.testing.assert_array_equal(here["W"], forked["W"])


@pytest.mark.parametrize("kind", [matss.RegimeStep, matss.ScaleMixtureStep])
def test_a_step_and_its_pickled_copy_follow_set_data(kind):
    with volatile_model() as model:
        early, point = kind(rng=0), model.initial_point()
        pm.set_data({"data": model["data"].get_value() / 100})
        expected = kind(rng=0).step(point)[0]
    for step in (cloudpickle.loads(cloudpickle.dumps(early)), early):
        np.testing.assert_equal(step.step(point)[0], expected)


def test_options_that_a_step_cannot_honour_are_refused():
    with volatile_model():
        with pytest.raises(TypeError, match="RegimeStep takes no option 'target_accept'"):
            matss.RegimeStep(target_accept=0.9)
        matss.MarkovChain("other", [0.5, 0.5], shape=6)
        with pytest.raises(ValueError, match="cannot block"):
            matss.RegimeStep(blocked=True)


def test_an_interrupt_waits_for_the_move_and_the_draws_so_far_are_kept(interruptible):
    finished = []

    class Interrupted(matss.ScaleMixtureStep):
        def move(self, point):
            if len(finished) == 8:
                signal.raise_signal(signal.SIGINT)
            finished.append(True)
            return super().move(point)

    with volatile_model():
        posterior = sample(Interrupted(), chains=1)
    assert (len(finished), posterior.sizes["draw"]) == (9, 3)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_interrupt_does_not_wait(interruptible):
    survived = []
    with pytest.raises(KeyboardInterrupt), interrupt_deferred():
        for count in (1, 2):
            signal.raise_signal(signal.SIGINT)
            survived.append(count)
    assert survived == [1]


def test_an_inner_block_leaves_the_interrupt_to_the_outer_one(interruptible):
    survived = []
    with pytest.raises(KeyboardInterrupt), interrupt_deferred():
        with interrupt_deferred():
            signal.raise_signal(signal.SIGINT)
        survived.append(deferring.is_set())
    assert survived == [True]


def test_a_draw_can_take_several_sweeps_and_reports_a_divergence_in_any():
    class Counting(matss.ScaleMixtureStep):
        def move(self, point):
            return {"count": point["count"] + 1}, {"diverging": point["count"] == 1}

    model = volatile_model()
    step, point = Counting(model=model), model.initial_point() | {"count": 0}
    step.sweeps = 4
    assert step.step(point)[0]["count"] == 1  # in warm-up
    step.stop_tuning()
    point, (statistics,) = step.step(point)
    assert (point["count"], statistics["diverging"]) == (4, True)
    assert not step.step(point)[1][0]["diverging"]


def test_a_step_runs_off_the_main_thread():
    model = volatile_model()
    steps, point = [matss.ScaleMixtureStep(model=model, rng=0) for _ in "ab"], model.initial_point()
    with ThreadPoolExecutor(1) as executor:
        np.testing.assert_equal(
            executor.submit(steps[0].step, point).result(), steps[1].step(point)
        )


def test_an_interrupt_during_a_kernel_does_not_kill_the_process():
    """Unheld, one that comes while a named tuple is handed back is a segmentation fault."""
    script = """
import os, signal, threading, numpy as np
from pymc_matss.kalman.kernels.filter import RowModel, filter_scales
from pymc_matss._compiled.padded import padded
signal.signal(signal.SIGINT, signal.default_int_handler)
eye = padded(np.eye(9)[None])
model = RowModel(eye, np.ones((1, 9)), np.ones((5000, 9), bool), eye, eye, eye[0])
filter_scales(model)
for _ in range(10):
    try:
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            filter_scales(model)
    except KeyboardInterrupt:
        print("caught")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "caught\n" * 10


@pytest.mark.parametrize("forked", [False, True])
def test_blas_stays_at_one_thread_only_in_a_forked_worker(forked, monkeypatch):
    if not (blas := base._blas()).lib_controllers:
        pytest.skip("this BLAS is not OpenBLAS on its own threads")
    monkeypatch.setattr(base, "_IMPORTED_IN", base._IMPORTED_IN + forked)
    model = volatile_model()
    with blas.limit(limits=2):
        matss.ScaleMixtureStep(model=model, rng=0).step(model.initial_point())
        assert {library["num_threads"] for library in blas.info()} == {1 if forked else 2}
