"""Faults that users of similar libraries have met, where no test of a single module covers them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_matss as matss
from pymc_matss._compiled.linalg import first_indefinite
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.moves.stiefel import orthonormalise
from tests.cases import random_model
from tests.chains import assert_means, run
from tests.small_fit import small_panel


@pytest.mark.parametrize("name", ["H", "Q", "P1", "U", "Psi"])
def test_an_indefinite_scale_is_named(name):
    keywords, _ = random_model(H="full", columns="dense")
    keywords[name][0, 1] = keywords[name][1, 0] = 100
    with pytest.raises(ValueError, match=f"^{name} must be positive .* an eigenvalue of -9"):
        matss.System(**keywords)


def test_workers_forked_from_a_process_with_blas_threads_finish():
    model = matss.dynamic_factor_model(small_panel(), 1, 2)
    with model, threadpool_limits(2), pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"} == {2}
        np.linalg.inv(np.eye(500) @ np.eye(500))  # large enough to start the threads
        idata = pm.sample(
            3, tune=3, chains=2, cores=2, blas_cores=4, mp_ctx="fork", step=matss.FactorGibbs(),
            random_seed=0, compute_convergence_checks=False, progressbar=False,
        )  # fmt: skip
    assert idata["posterior"]["W"].shape == (2, 3, 6, 2)


def find_the_indefinite():
    return first_indefinite(np.array([np.eye(2), -np.eye(2)]), 0)


def test_a_spawned_worker_compiles_nested_kernels_into_an_empty_cache(tmp_path, monkeypatch):
    """Small kernels stand for the likelihood's, which take minutes from an empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(find_the_indefinite).result() == 1
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("method", ["geodesic", "random_walk"])
def test_a_posterior_where_angles_wrap_round_is_not_split(method):
    """It sits at longitude 180 degrees, the edge of a chart of angles, symmetrically."""
    with pm.Model() as model:
        matss.Stiefel("W", -20 * np.eye(3, 1))
        options = {"max_treedepth": 2, "rng": 0, "compile_kwargs": {"mode": INTERPRETED}}
        step = matss.StiefelStep(method=method, **options)
    trace = run([step], model.initial_point(), 300, tune=50)["W_stiefel__"]
    W = np.stack([orthonormalise(X)[0][:, 0] for X in trace])
    assert_means(W, [1 / 20 - 1 / np.tanh(20), 0, 0])
    assert (np.diff(np.sign(W[:, 1])) != 0).sum() > 15
