"""Plain pm.sample on a hand-written block with every kind of variable."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
import zarr
from pymc.backends.zarr import ZarrTrace

import pymc_matss as matss
from pymc_matss._compat import groups_of
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import random_model
from tests.chains import assert_means, run
from tests.small_fit import small_panel

OPTIONS = {
    "draws": 8,
    "tune": 12,
    "chains": 2,
    "random_seed": 0,
    "compute_convergence_checks": False,
}
SHALLOW = {"nuts": {"max_treedepth": 3, "starts": 1}}


def block(panel, k=1, r=2):
    _, m, n = panel.shape
    with pm.Model(coords={dim: panel.get_index(dim) for dim in panel.dims}) as model:
        Lambda, W = matss.Stiefel("Lambda", shape=(m, k)), matss.Stiefel("W", shape=(n, r))
        regime = matss.MarkovChain("regime", P=pm.Dirichlet("P", [[9, 1], [2, 3]]), dims="time")
        Q = pt.as_tensor([1.0, 5.0])[regime][:, None, None] * np.eye(k)
        variance = pm.LogNormal("sigma2", dims="variable")
        h = matss.ScaleMixture("h", pm.Gamma("nu", 4, 0.5), variance, dims=("time", "variable"))
        Phi, U = (
            matss.StationaryVAR("Phi", shape=(k, k)),
            matss.InverseWishart("U", r + 2, np.eye(r)),
        )
        factors = matss.bilinear_factor(Lambda, Phi, Q, periods=panel["period"])
        matss.MatrixStateSpace(
            "Y", **factors, H_diag=h, W=W, U=U, Psi=pm.LogNormal("psi"), observed=panel
        )
    return model


def test_each_kind_of_variable_has_a_general_step():
    general = [x for x in pm.step_methods.STEP_METHODS if x is not matss.StateSpaceStep]
    _, chosen = pm.sampling.mcmc.assign_step_methods(model := block(small_panel()), None, general)
    found = {step: {model.values_to_rvs[x].name for x in values} for step, values in chosen.items()}
    assert found == {
        matss.StiefelStep: {"Lambda", "W"},
        matss.RegimeStep: {"regime"},
        matss.ScaleMixtureStep: {"h"},
        matss.MissingCellsStep: {"Y_missing"},
        pm.NUTS: {"P", "sigma2", "nu", "Phi_free", "U", "psi"},
    }


def test_a_step_finds_its_own_variables():
    with block(small_panel()) as model:
        assert matss.RegimeStep().vars == [model.rvs_to_values[model["regime"]]]
        with pytest.raises(ValueError, match="takes MarkovChain variables; got 'W'"):
            matss.RegimeStep(model["W"])


def test_the_default_back_end_in_spawned_workers():
    keywords, Y = random_model(start="stationary")
    with pm.Model():
        matss.MatrixStateSpace("Y", **keywords | {"Psi": pm.LogNormal("psi")}, observed=Y)
        options = OPTIONS | {"nuts_sampler": "pymc", "progressbar": False}
        spawned, here = pm.sample(**options, cores=2, mp_ctx="spawn"), pm.sample(**options, cores=1)
    # A spawned worker compiles anew, and under PyTensor's fastmath that may round differently.
    np.testing.assert_allclose(spawned["posterior"]["psi"], here["posterior"]["psi"], rtol=1e-7)


def test_forked_workers_repeat_a_run_and_the_predictive_keeps_its_dims():
    panel = small_panel()
    with block(panel), pytensor.config.change_flags(mode="FAST_COMPILE"):
        forked = pm.sample(**OPTIONS, **SHALLOW, cores=2, mp_ctx="fork")
        idata = pm.sample(**OPTIONS, **SHALLOW, cores=1, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=0)
        assert matss.forecast(idata, 2, progressbar=False)["Y"].shape == (2, 8, 2, 3, 6)
    xr.testing.assert_equal(groups_of(forked)["posterior"], groups_of(idata)["posterior"])
    assert idata["posterior_predictive"]["Y"].dims == ("chain", "draw", *panel.dims)
    np.testing.assert_array_equal(idata["observed_data"]["Y"], panel)
    assert {"W_accept", "regime_changes"} <= set(idata["sample_stats"].data_vars)
    assert (idata["posterior"]["W"][0] != idata["posterior"]["W"][1]).all()


def test_zarr_trace(monkeypatch):
    model = matss.dynamic_factor_model(small_panel().to_numpy(), 1, 2, quarterly=[2])
    options = {
        "draws": 5,
        "tune": 5,
        "chains": 1,
        "starts": 1,
        "random_seed": 0,
        "progressbar": False,
    }
    if pm.__version__.startswith("5."):
        if not zarr.__version__.startswith("2."):
            pytest.skip("PyMC 5 needs zarr 2, and nutpie from 0.16 on needs zarr 3")
        # PyMC 5 reads back the step's state that it has just pickled into this test's own store.
        monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    trace = ZarrTrace(store=zarr.storage.MemoryStore())
    stored, plain = matss.fit(model, trace=trace, **options), matss.fit(model, **options)
    np.testing.assert_array_equal(stored["posterior"]["W"], plain["posterior"]["W"])


def test_a_step_resumes_from_its_sampling_state():
    with block(small_panel()) as model:
        step = matss.StiefelStep(rng=0, compile_kwargs={"mode": INTERPRETED}, max_treedepth=3)
    point = step.step(model.initial_point())[0]
    state = step.sampling_state
    first = step.step(step.step(point)[0])[0]
    step.sampling_state = state
    np.testing.assert_equal(step.step(step.step(point)[0])[0], first)


def test_no_log_density_goes_stale_when_another_block_moves():
    """E[x W[0, 0]] is positive only if each step sees the other's current value."""
    with pm.Model() as model:
        W = matss.Stiefel("W", shape=(2, 1))
        x = pm.Normal("x", 2 * W[0, 0], 1)
        quick = {"compile_kwargs": {"mode": INTERPRETED}}
        steps = [
            matss.StiefelStep(method="random_walk", rng=0, **quick),
            pm.Slice([x], rng=1, **quick),
        ]
    trace = run(steps, model.initial_point(), 1500, tune=50)
    first = trace["W_stiefel__"][:, 0, 0] / np.linalg.norm(trace["W_stiefel__"], axis=(1, 2))
    assert_means(np.stack([first * trace["x"], first**2], axis=1), [1.0, 0.5])


def sample_real_panel(panel):
    model = block(matss.prepare(panel, {"UR": "diff"}, default="log_diff"), k=2)
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        return pm.sample(**OPTIONS | {"chains": 1}, **SHALLOW, progressbar=False)["posterior"]


def test_a_block_samples_the_reference_case(real_data):
    panel = matss.read_panel(real_data / "us_states_long.csv.gz").drop_sel(variable="LF")
    posterior = sample_real_panel(panel.sel(time=slice("1990-01", "2025-08")))
    assert (posterior["W"].std("draw") > 0).all()
    assert (
        posterior["h"].median(("chain", "draw")).sel(variable="UR").idxmax("time").dt.year == 2020
    )


def test_a_block_samples_the_panel_with_absent_series(real_data):
    cells = sample_real_panel(matss.read_panel(real_data / "us_states_fredsd_like.csv.gz"))[
        "Y_missing"
    ]
    assert cells.shape[2] > 4000
    assert 0.1 < np.median(np.abs(cells)) < 3
    assert (cells.std("draw") > 0).all()
