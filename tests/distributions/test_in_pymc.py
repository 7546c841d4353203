"""PyMC's own tools on a model with a panel: its diagrams, `debug`, and single precision."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model_graph import ModelGraph

import pymc_matss as matss
from pymc_matss.distributions.block import blocks_of
from pymc_matss.distributions.tensors import INTERPRETED

Y = np.random.default_rng(0).normal(size=(6, 2, 3))
GAPPY = np.where(np.arange(Y.size).reshape(Y.shape) == 7, np.nan, Y)
KEYWORDS = {"Z": np.ones((2, 1)), "T": [[0.5]], "Q": [[1.0]], "H_diag": np.ones(2)}


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize(
    "keywords",
    [
        lambda: matss.local_level(pm.HalfNormal("q") * np.eye(2)) | {"H_diag": np.ones(2)},
        lambda: KEYWORDS | {"T": pm.Normal("T", 5, 0.1, shape=(1, 1))},
        lambda: KEYWORDS | {"H_diag": pm.Normal("h", -5, 0.1, shape=2)},
    ],
    ids=["diffuse", "explosive prior", "negative prior"],
)
def test_a_diagram_needs_no_draw(keywords):
    """`get_plates` is the part of `pm.model_to_graphviz` that needs no Graphviz."""
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords(), observed=GAPPY)
    plates = ModelGraph(model).get_plates()
    shapes = {x.var.name: plate.dim_info.lengths for plate in plates for x in plate.variables}
    assert (shapes["Y"], shapes["Y_missing"]) == (Y.shape, (1,))


def invalid_model(name, value):
    with pm.Model() as model:
        x = pm.Normal("x", shape=np.shape(value), initval=np.array(value))
        matss.MatrixStateSpace("Y", **KEYWORDS | {name: x}, observed=Y)
    return model


@pytest.mark.parametrize(
    ("name", "value", "constraint"),
    [
        ("T", [[1.2]], "eigenvalues of T are inside the unit circle"),
        ("H_diag", [1.0, -1.0], "H_diag >= 0"),
        ("Q", [[-1.0]], "Q is symmetric and positive semidefinite"),
    ],
)
def test_debug_names_the_constraint_and_a_sampler_sees_minus_infinity(
    name, value, constraint, capsys
):
    model = invalid_model(name, value)
    model.debug()
    said = capsys.readouterr().out
    assert constraint in said.split("does not respect one of the following constraints")[1]
    assert "observed values" not in said
    assert ("H_diag" in said) == (name == "H_diag"), "constants are not suspects"
    logp, gradient = model.logp_dlogp_function(ravel_inputs=True)(np.ravel(value), extra_vars={})
    assert logp == -np.inf
    np.testing.assert_array_equal(gradient, -np.ravel(value))  # the prior's alone


def test_debug_names_the_roots_of_factors_in_a_sum(capsys):
    with pm.Model() as model:
        Phi = pm.Normal("Phi", shape=(1, 1), initval=np.array([[1.2]]))
        total = matss.bilinear_factor(np.ones((2, 1)), Phi, [[1.0]]) + matss.seasonal(np.eye(2), 2)
        matss.MatrixStateSpace("Y", **total, H_diag=np.ones(2), observed=Y)
    model.debug()
    assert "eigenvalues of T are inside the unit circle" in capsys.readouterr().out


def test_naming_the_constraints_adds_only_scalar_operations():
    model = invalid_model("T", [[1.2]])
    (T,) = model.value_vars
    unnamed = pm.logp(matss.MatrixStateSpace.dist(**KEYWORDS | {"T": T}, shape=Y.shape), Y)
    assert unnamed.eval({T: [[1.2]]}) == -np.inf, "outside a model nothing is raised"

    def work(logp):
        nodes = pytensor.function([T], logp, mode=INTERPRETED).maker.fgraph.apply_nodes
        return sorted(str(x.op) for x in nodes if any(y.ndim for y in (*x.inputs, *x.outputs)))

    assert work(model.logp(model["Y"], sum=False)[0]) == work(unnamed)


def test_single_precision_is_refused_for_a_stiefel_with_the_cure():
    with (
        pytensor.config.change_flags(floatX="float32"),
        pm.Model(),
        pytest.raises(ValueError, match=r'Set pytensor\.config\.floatX = "float64"'),
    ):
        matss.Stiefel("W", shape=(3, 1))


def test_other_priors_are_sampled_beside_variables_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        h = pm.HalfNormal("size") * matss.ScaleMixture("h", 5, shape=Y.shape[:2])
        U = matss.InverseWishart("U", 5, np.eye(3))
        matss.MatrixStateSpace("Y", **KEYWORDS | {"H_diag": h}, U=U, observed=Y)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(3, tune=3, chains=1, random_seed=0, **quiet)
    assert (idata["posterior"]["h"].std("draw") > 0).all()
    assert (np.linalg.eigvalsh(idata["posterior"]["U"].values) > 0).all()


def panel(dates=6, units="abc", **options):
    time = pd.date_range("2020", periods=dates, freq="MS", **options)
    coords = {"time": time, "variable": ["x", "y"], "unit": list(units)}
    return xr.DataArray(Y[:dates, :, : len(units)], coords, list(coords))


@pytest.mark.parametrize(
    ("second", "dims"),
    [
        (panel(4), ("jobs_time", "variable", "unit")),
        (panel(4).drop_vars("time"), ("jobs_time", "variable", "unit")),
        (panel(tz="UTC"), ("jobs_time", "variable", "unit")),
        (panel(4, "ad"), ("jobs_time", "variable", "jobs_unit")),
    ],
)
def test_a_second_panel_with_other_labels_is_told_which_dims_to_pass(second, dims):
    with pm.Model() as model:
        matss.MatrixStateSpace("prices", **KEYWORDS, observed=panel())
        with pytest.raises(ValueError, match="along 'time' as 'prices' has") as refusal:
            matss.MatrixStateSpace("jobs", **KEYWORDS, observed=second)
        assert f"pass dims={dims}" in str(refusal.value)
        assert "coords" not in str(refusal.value)
        matss.MatrixStateSpace("jobs", **KEYWORDS, observed=second, dims=dims)
    np.testing.assert_array_equal(blocks_of(model)[1].panel, second)


def test_the_message_for_a_missing_Psi_gives_a_cure_that_works():
    with pytest.raises(ValueError, match=r"Pass Psi=1\.0"):
        matss.System(**KEYWORDS, W=np.eye(3, 1))
    assert np.isfinite(matss.System(**KEYWORDS, W=np.eye(3, 1), Psi=1.0).loglik(Y))


@pytest.mark.parametrize("has_own_states", [False, True])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_imputed_cell_that_is_no_number_has_no_density(value, has_own_states):
    own = {"idiosyncratic": matss.autoregression([0.5, 0.5], [1.0, 1.0])} if has_own_states else {}
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **KEYWORDS, **own, observed=GAPPY)
    (cells,) = model.value_vars
    logp = model.compile_logp()
    assert np.isfinite(logp({cells.name: np.zeros(1)}))
    assert logp({cells.name: np.full(1, value)}) == -np.inf
