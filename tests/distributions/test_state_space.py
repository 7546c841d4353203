import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_matss as matss
from pymc_matss._compat import from_groups
from pymc_matss.distributions.block import blocks_of
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import random_model
from tests.dense import Dense, assert_close, assert_normal

DIMS = ("time", "variable", "unit")
COORDS = {
    "time": pd.date_range("2000-01", periods=6, freq="MS"),
    "variable": list("abc"),
    "unit": list("wxyz"),
}


def logp_of(model):
    return model.compile_logp(mode=INTERPRETED)(model.initial_point())


@pytest.mark.filterwarnings("error:.*object mode")
def test_draws_have_the_law_whose_density_is_evaluated():
    keywords, Y = random_model(dates=4, varying=True)
    dense = Dense(4, 4, **keywords)
    batch = matss.MatrixStateSpace.dist(**keywords, shape=(3000, *Y.shape))
    index = dense.data.ravel()
    assert_normal(pm.draw(batch, random_seed=0), dense.mean[index], dense.cov[np.ix_(index, index)])


def test_batches_have_a_density_and_a_support_point():
    keywords, Y = random_model(gaps="none")
    batch = matss.MatrixStateSpace.dist(**keywords, shape=(2, *Y.shape))
    found = pm.logp(batch, np.stack([Y, -Y])).eval(mode=INTERPRETED)
    assert_close(found, [matss.System(**keywords).loglik(x) for x in (Y, -Y)])
    assert_close(
        support_point(batch).eval(mode=INTERPRETED), np.broadcast_to(keywords["D"], (2, *Y.shape))
    )


def test_a_data_array_is_matched_by_name_and_label():
    keywords, Y = random_model()
    shuffled = (
        xr.DataArray(Y, COORDS, DIMS).isel(unit=[2, 0, 3, 1]).transpose("unit", "time", "variable")
    )
    with pm.Model(coords=COORDS) as model:
        matss.MatrixStateSpace("Y", **keywords, observed=shuffled, dims=DIMS)
    assert_close(logp_of(model), matss.System(**keywords).loglik(Y))


def test_a_data_array_brings_its_own_coords_and_cells_are_labelled():
    keywords, Y = random_model(gaps="cells")
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=xr.DataArray(Y, COORDS, DIMS))
    assert model.named_vars_to_dims["Y"] == DIMS
    assert model.coords["Y_cell"][0] == "2000-01-01, a, z"


@pytest.mark.parametrize("convert", [np.float32, np.ma.masked_invalid, np.ndarray.tolist])
def test_other_containers_and_the_callers_data_stay_apart(convert):
    keywords, Y = random_model()
    Y = Y.astype(np.float32).astype(float)
    expected = matss.System(**keywords).loglik(Y)
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=convert(Y))
    Y += 1
    keywords["Z"] += 1
    assert_close(logp_of(model), expected)


def test_do_observe_and_set_data():
    keywords, Y = random_model()
    with pm.Model(coords=COORDS) as model:
        shrink, level = pm.Uniform("shrink"), pm.Data("level", 1.0)
        changed = {"T": shrink * keywords["T"], "D": level * keywords["D"]}
        matss.MatrixStateSpace("Y", **keywords | changed, observed=Y, dims=DIMS)
        pm.set_data({"level": 2.0})
    system = matss.System(**keywords | {"T": 0.3 * keywords["T"], "D": 2 * keywords["D"]})
    fixed = pm.do(model, {"shrink": 0.3})
    assert_close(logp_of(fixed), system.loglik(Y))
    assert_close(logp_of(pm.observe(fixed, {"Y": Y + 1})), system.loglik(Y + 1))


@pytest.mark.parametrize(("built", "new"), [("cells", "none"), ("none", "cells")])
def test_new_data_with_other_cells_to_impute_are_refused(built, new):
    keywords, Y = random_model(gaps=built)
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=Y)
    changed = pm.observe(model, {"Y": random_model(gaps=new)[1]})
    for use in (logp_of, blocks_of):
        with pytest.raises(ValueError, match="other gaps, at 11 cells"):
            use(changed)


def test_set_data_may_change_the_length_and_the_missing_rows():
    keywords, Y = random_model()
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=pm.Data("data", np.ones((3, 3, 4))))
        pm.set_data({"data": Y})
    assert_close(logp_of(model), matss.System(**keywords).loglik(Y))
    assert model["Y"].eval(mode=INTERPRETED).shape == Y.shape


def test_what_is_noted_on_the_data_outlasts_copies_of_the_model_but_not_the_data():
    keywords, Y = random_model(gaps="cells")
    panel = xr.DataArray(Y, COORDS, DIMS).assign_coords(original=(DIMS, Y + 10))
    with pm.Model() as model, pm.Model("inner"):
        keywords |= {"Psi": pm.LogNormal("psi"), "D": pm.Data("D", keywords["D"])}
        matss.MatrixStateSpace("Y", **keywords, observed=panel)
    for copy in (model.copy(), freeze_dims_and_data(model), pm.do(model, {"inner::psi": 1.0})):
        (block,) = blocks_of(copy)
        assert block.missing is copy["inner::Y_missing"]
        xr.testing.assert_equal(block.panel, panel)
    assert "original" not in blocks_of(pm.observe(model, {"inner::Y": Y + 1}))[0].panel.coords


@pytest.mark.filterwarnings("error:.*implicitly frozen")
def test_the_posterior_predictive_keeps_the_imputed_cells():
    keywords, Y = random_model(gaps="cells")
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords, observed=Y)
        pm.Deterministic("total", model["Y_missing"].sum())
        posterior = xr.Dataset({"Y_missing": (("chain", "draw", "Y_cell"), np.ones((1, 2, 11)))})
        labels = {"chain": [0], "draw": [0, 1], "Y_cell": list(model.coords["Y_cell"])}
        drawn = pm.sample_posterior_predictive(
            from_groups({"posterior": posterior.assign_coords(labels)}),
            var_names=["Y", "total"],
            progressbar=False,
            compile_kwargs={"mode": INTERPRETED},
        )
    assert (drawn["posterior_predictive"]["total"] == 11).all()


KEYWORDS, Y = random_model(start="stationary")
REFUSALS = [
    ({"Z": np.ones((2, 3))}, "(Z must have shape .* with 3 variables|2 variables to match Z)"),
    ({"T": np.eye(2) / 2}, "T must have shape .* to match Z"),
    ({"T": np.zeros((5, 3, 3))}, "T must have shape .* 6 dates"),
    ({"R": None}, "Q must have shape .* and no R"),
    ({"U": np.ones((6, 2, 2))}, "U must .* cannot vary over time"),
    ({"H": np.eye(3)}, "exactly one of H and H_diag; got both"),
    ({"H_diag": None}, "exactly one of H and H_diag; got neither"),
    ({"U_Y": np.eye(4)}, "U_Y .* excludes U and Psi"),
    ({"Psi": None}, "Psi .* is required"),
    ({"A1": np.zeros((3, 2))}, "A1 needs a matrix P1"),
    ({"P1": "flat"}, "P1 must be a matrix"),
    ({"W": np.ones((4, 2))}, "W must be orthonormal"),
    ({"Q": np.diag([1.0, -1.0])}, "Q must be positive semidefinite; got an eigenvalue of -1"),
    ({"Q": [[1.0, 0.5], [0.0, 1.0]]}, "Q must be symmetric"),
    ({"U": np.ones((2, 2))}, "U must be positive definite"),
    ({"H_diag": [1.0, -1.0, 1.0]}, "H_diag must be non-negative"),
    ({"Psi": 0.0}, "Psi must be positive"),
    ({"D": np.full((3, 4), np.nan)}, "D must be finite"),
    ({"T": np.eye(3)}, 'modulus 1. Pass P1="diffuse"'),
    ({"Z": "loadings"}, "Z must hold real numbers"),
    (
        {"observed": np.where(np.isnan(Y), np.inf, Y)},
        "must be finite, or NaN .* date 1, variable 0",
    ),
    ({"observed": Y[0]}, r"must have shape \(dates, variables, units\)"),
    ({"lag_rows": np.zeros((1, 3, 3))}, "must be complete"),
]


@pytest.mark.parametrize(("change", "message"), REFUSALS)
@pytest.mark.parametrize("level", ["System", "model"])
def test_bad_input_is_refused_by_name(change, message, level):
    keywords = KEYWORDS | change
    observed = keywords.pop("observed", Y)
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        if level == "System":
            matss.System(**keywords).loglik(observed)
        else:
            keywords["C"] = pm.Normal("C", shape=(3, 2))
            matss.MatrixStateSpace("Y", **keywords, observed=observed)
    assert not model.observed_RVs


def test_a_random_W_that_is_not_orthonormal_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="W must be orthonormal"):
        matss.MatrixStateSpace("Y", **KEYWORDS | {"W": pm.Normal("W", shape=(4, 2))}, observed=Y)


def test_a_time_varying_W_must_imply_one_U():
    keywords, _ = random_model(columns="gls", varying=True)
    keywords["U_Y"][3] *= 2
    with pytest.raises(ValueError, match="same at every date"):
        matss.System(**keywords)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"time": pd.date_range("2000-01", periods=7, freq="MS").delete(3)}, "2000-04"),
        ({"time": [1, 2, 2, 3, 4, 5]}, "dates of observed"),
        ({"unit": list("xyz")}, "3 entries along 'unit'"),
    ],
)
def test_coords_are_checked_when_the_model_is_built(coords, message):
    with pm.Model(coords=COORDS | coords), pytest.raises(ValueError, match=message):
        matss.MatrixStateSpace("Y", **KEYWORDS, observed=Y, dims=DIMS)


def test_labels_that_the_model_lacks_are_refused():
    with (
        pm.Model(coords=COORDS | {"unit": list("wxyq")}),
        pytest.raises(ValueError, match="along 'unit'"),
    ):
        matss.MatrixStateSpace("Y", **KEYWORDS, observed=xr.DataArray(Y, COORDS, DIMS), dims=DIMS)
