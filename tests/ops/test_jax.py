"""The JAX lowering against the Numba kernel, on the CPU."""

import subprocess
import sys
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import CASES, OWN_CASES, random_model
from tests.dense import assert_close
from tests.ops.test_likelihood import assert_refuses_dates_that_change, spoiled, value_and_gradients

jax = pytest.importorskip("jax")

# JAX takes seconds to compile each form, so these few take every branch between them.
FORMS = {
    "two groups of rows": CASES["many rows"] | {"m": 19},
    "dense Psi": CASES["dense Psi, varying"],
    "diffuse gls": CASES["gls, varying"] | {"start": "diffuse"},
    "singular H": CASES["singular H"] | {"start": "stationary"},
    "square W": CASES["square W"],
    "own states": OWN_CASES["own, varying"],
    "diffuse own states": OWN_CASES["own, gls"] | {"own": "partly diffuse"},
}


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@cache
def compiled(name):
    """A case's inputs, and its value and gradients by Numba and by JAX."""
    keywords, Y = random_model(**FORMS[name])
    return *value_and_gradients(keywords, Y), value_and_gradients(keywords, Y, "JAX")[1]


def assert_agree(name, **changes):
    values, numba, lowered = compiled(name)
    values = values | changes
    for found, expected in zip(map(np.asarray, lowered(**values)), numba(**values), strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", FORMS)
def test_value_and_gradients_match_numba(name):
    assert_agree(name)


@pytest.mark.parametrize("name", ["two groups of rows", "dense Psi"])
def test_entry_zero_of_the_transition_is_unused(name):
    values = compiled(name)[0]
    holed = {key: values[key].copy() for key in "CTRQ"}
    for stack in holed.values():
        stack[0] = np.nan
    assert_agree(name, **holed)


@pytest.mark.parametrize("name", ["dense Psi", "square W"])
def test_a_start_that_is_diffuse_in_part(name):
    assert_agree(name, P1=random_model(start="partly diffuse")[0]["P1"])


def test_a_row_without_error_needs_a_variance_from_the_state():
    values, _, lowered = compiled("square W")
    assert_agree("square W", H_diag=np.array([0.0, 1.0, 0.0]))
    twins = {"Z": values["Z"][[0, 1, 0]] * [[1.0], [1.0], [0.3]], "H_diag": np.array([0, 1.0, 0])}
    assert lowered(**values | twins)[0] == -np.inf


def test_a_row_that_an_earlier_date_has_fixed_has_no_density():
    """The first state is seen without error at every date, and never moves."""
    values, numba, lowered = compiled("square W")
    still = {"H_diag": np.array([0.0, 1, 1]), "T": np.eye(3), "R": values["R"] * [[0], [1], [1]]}
    for loading in np.linspace(0.1, 2, 100):  # what rounding leaves depends on it
        given = values | still | {"Z": np.vstack([[loading, 0, 0], values["Z"][1:]])}
        given["Y"] = np.where(np.isin(range(6), [0, 2])[:, None, None], values["Y"], np.nan)
        assert lowered(**given)[0] == numba(**given)[0] == -np.inf
    assert_agree("square W", **given | {"R": values["R"]})


@pytest.mark.parametrize("case", ["two groups of rows", "dense Psi", "diffuse gls"])
def test_invalid_values_give_minus_infinity_and_zero_gradients(case):
    values, numba, lowered = compiled(case)
    for name, value in spoiled(values, FORMS[case].get("start")):
        logp, *gradients = map(np.asarray, lowered(**values | {name: value}))
        assert logp == numba(**values | {name: value})[0] == -np.inf, name
        assert not any(gradient.any() for gradient in gradients), name


def test_a_row_missing_in_part_gives_no_number():
    values, _, lowered = compiled("dense Psi")
    assert np.isnan(lowered(**values | {"Y": random_model(gaps="cells")[1]})[0])


def test_vectorize_graph():
    keywords, Y = random_model(start="stationary")
    T, many = pt.tensor("T", shape=(3, 3)), pt.tensor("many", shape=(2, 3, 3))
    panel = matss.MatrixStateSpace.dist(**keywords | {"T": T}, shape=Y.shape)
    batched = vectorize_graph(pm.logp(panel, pt.constant(Y)), {T: many})
    stack = np.stack([keywords["T"], 0.5 * keywords["T"]])
    found = pytensor.function([many], batched, mode="JAX")(stack)
    assert_close(found, pytensor.function([many], batched, mode=INTERPRETED)(stack))


def test_dates_that_change_after_the_model_is_built_are_refused():
    assert_refuses_dates_that_change("JAX")


def test_numpyro_recovers_a_loading_and_a_root():
    pytest.importorskip("numpyro")
    W = np.array([[2.0], [1.0], [-2.0]]) / 3
    fixed = {"Z": [[1.0]], "Q": [[1.0]], "H_diag": [0.3], "Psi": 1.0}
    Y = matss.System(**fixed, T=[[0.7]], W=W).simulate(100, random_seed=0).Y
    with pm.Model():
        loading = matss.Stiefel("W", shape=(3, 1), sampler="nuts")
        root = pm.Uniform("root", -1, 1, shape=(1, 1))
        matss.MatrixStateSpace("Y", **fixed, T=root, W=loading, observed=Y)
        posterior = pm.sample(
            100, tune=100, chains=1, nuts_sampler="numpyro", random_seed=0, progressbar=False
        ).posterior
    assert abs(posterior["root"].mean() - 0.7) < 3 * posterior["root"].std() < 0.4
    assert np.abs(W.T @ posterior["W"].to_numpy()).mean() > 0.99


def test_jax_is_imported_only_when_a_graph_is_compiled_for_it():
    script = """
import sys
import numpy as np, pymc as pm, pymc_matss as matss
one, Y = np.eye(1), np.zeros((1, 1, 1))
logp = pm.logp(matss.MatrixStateSpace.dist(Z=one, H=one, T=0 * one, Q=one, shape=Y.shape), Y)
assert "jaxlib" not in sys.modules  # ArviZ leaves a lazy stand-in under the name "jax"
assert np.isclose(logp.eval(mode="JAX"), -0.5 * np.log(4 * np.pi))
assert "pymc_matss.ops.jax.dispatch" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_worker_process_can_run_a_function_compiled_for_jax():
    """As `pm.sample(backend="jax", cores=2)` sends it: pickled, with its rewrites done."""
    one, T = np.eye(1), pt.matrix("T", shape=(1, 1))
    panel = matss.MatrixStateSpace.dist(Z=one, H=one, T=T, Q=one, shape=(1, 1, 1))
    function = pytensor.function([T], pm.logp(panel, np.zeros((1, 1, 1))), mode="JAX")
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)([[0.0]]))"
    worker = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(function), capture_output=True
    )
    assert worker.returncode == 0, worker.stderr.decode()
    assert np.isclose(float(worker.stdout), -0.5 * np.log(4 * np.pi))


def test_the_spectral_radius_is_lowered_with_its_gradient():
    from pymc.sampling.jax import get_jaxified_graph

    from pymc_matss.ops.spectral_radius import SpectralRadius, spectral_radius

    Phi, x = np.random.default_rng(0).normal(size=(2, 2, 2)), pt.dtensor3()
    lowered = get_jaxified_graph([x], [SpectralRadius()(x)[0]])
    found = jax.value_and_grad(lambda x: lowered(x)[0])(Phi)
    for value, expected in zip(found, spectral_radius(Phi), strict=True):
        np.testing.assert_allclose(value, expected)
