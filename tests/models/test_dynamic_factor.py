import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests import joint
from tests.small_fit import small_panel

EVERYTHING = {
    "Lambda",
    "Omega",
    "Phi",
    "W",
    "U",
    "Psi",
    "sigma2",
    "variance",
    "regime",
    "Y_missing",
}


@pytest.mark.parametrize(
    ("options", "absent"),
    [
        ({}, set()),
        ({"nu": None}, {"variance"}),
        ({"kappa": None}, {"regime"}),
        ({"column_factors": 6}, {"Psi"}),
    ],
)
def test_features_switch_off_and_the_prior_predictive_works(options, absent):
    model = matss.dynamic_factor_model(
        small_panel(), **{"row_factors": 2, "column_factors": 2} | options
    )
    assert {rv.name for rv in model.free_RVs} == EVERYTHING - absent
    assert np.isfinite(model.compile_logp(mode=INTERPRETED)(model.initial_point()))
    prior = pm.sample_prior_predictive(
        20, model=model, random_seed=0, compile_kwargs={"mode": INTERPRETED}
    )
    Y = prior["prior_predictive"]["Y"]
    assert Y.dims == ("chain", "draw", "time", "variable", "unit")
    assert 0.1 < np.median(np.abs(Y)) < 3, "the priors are on the data's scale"


def test_the_default_regimes_are_the_papers():
    tensors = matss.dynamic_factor_model(small_panel(), 1, 1).factor_model.tensors
    np.testing.assert_allclose(
        np.linalg.matrix_power(tensors["transition"].data, 500)[1], [0.995, 0.005]
    )
    assert list(tensors["kappa"].data) == [1, 5]


def diagonal(name, dims):
    return pm.HalfNormal("spread", dims=dims[0]) * np.eye(2)


@pytest.mark.parametrize(
    ("priors", "left"),
    [
        ({"sigma2": pm.HalfNormal.dist(1.0)}, {"sigma2"}),
        ({"nu": pm.Gamma.dist(2, 0.1)}, {"nu"}),
        ({"transition": pm.Dirichlet.dist(np.ones(2))}, {"transition"}),
        ({"Omega": diagonal}, {"Lambda", "spread", "Phi"}),
        (
            {"Phi": lambda name, dims: matss.StationaryVAR(name, dims=dims)},
            {"Lambda", "Omega", "Phi_free"},
        ),
        ({"U": np.eye(2)}, {"W", "Psi"}),
    ],
    ids=lambda x: next(iter(sorted(x))),
)
def test_a_replaced_prior_leaves_only_its_group_to_other_steps(priors, left):
    model = joint.small_model(priors=priors)
    step = matss.FactorNUTS(model=model, rng=0)
    assert {model.values_to_rvs[x].name for x in model.value_vars if x not in step.vars} == left
    before = model.initial_point()
    after, _ = step.step(before)
    assert all(
        np.array_equal(before[x.name], after[x.name])
        for x in model.value_vars
        if x not in step.vars
    )
    assert np.isfinite(model.compile_logp(mode=INTERPRETED)(after))


@pytest.mark.parametrize(
    ("name", "left"), [("U", {"W", "U", "Psi"}), ("variance", {"variance", "sigma2"})]
)
def test_a_term_added_afterwards_breaks_conjugacy_too(name, left):
    with joint.small_model() as model:
        pm.Potential("extra", -model[name].sum())
        step = matss.FactorGibbs()
    assert {model.values_to_rvs[x].name for x in model.value_vars if x not in step.vars} == left
    assert not model.factor_model.is_ready_made(model)


PANEL = small_panel()


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (PANEL, {"row_factors": 4}, "row_factors must be at most the panel's 3 variables"),
        (PANEL, {"column_factors": 0}, "column_factors must be at least 1"),
        (PANEL, {"column_factors": 1.5}, "must be an integer"),
        (PANEL + 100, {}, "must be centred"),
        (PANEL * np.array([1, 1e4, 1])[:, None], {}, "comparable scales; got 'jobs'"),
        (PANEL.where(PANEL["unit"] != "c"), {}, "none for 'c'"),
        (PANEL.where(PANEL["variable"] != "jobs", 0.0), {}, "constant 'jobs'"),
        (PANEL.where(PANEL["unit"] != "c", 0.0), {}, "constant 'c'"),
        (PANEL * np.array([1, 1, 1, 1, 1, 1e6]), {}, "comparable scales; got 'f'"),
        (PANEL.isel(unit=[0, 0, 1]), {}, "repeats the unit a"),
        (PANEL.to_dataset("variable"), {}, "to_panel makes one"),
        (PANEL, {"quarterly": 2}, "quarterly must name variables"),
        (PANEL, {"nu": True}, "nu must be"),
        (PANEL, {"nu": pd.Series({"jobs": 4, "gdp": 5, "na": 6})}, "nu must have .* none for NA"),
        (PANEL, {"transition": [[0.5, 0.6], [0.1, 0.9]]}, "transition must hold probabilities"),
        (PANEL, {"aggregation": np.ones((3, 0))}, "aggregation must be"),
        (PANEL, {"priors": ["U"]}, "priors must be a dict"),
        (PANEL, {"priors": {"sigma2": pm.HalfNormal}}, r"HalfNormal\.dist"),
        (PANEL, {"priors": {"sigma2": pm.HalfNormal.dist(np.ones(5))}}, r"shape \(3,\)"),
        (PANEL.drop_isel(time=5), {}, "2010-06"),
        (PANEL.rename(unit="state"), {}, "must have the dims"),
        (PANEL, {"quarterly": ["jobs"]}, "only in each quarter's last month"),
        (PANEL, {"quarterly": ["GDP"]}, "quarterly must name variables"),
        (PANEL, {"nu": 0}, "nu must be"),
        (PANEL, {"kappa": (1, 2, 3)}, "transition must have"),
        (PANEL, {"M_W": np.ones((6, 3))}, "M_W must be"),
        (PANEL, {"priors": {"omega": 1.0}}, "priors may replace"),
        (PANEL, {"priors": {"U": np.eye(3)}}, r"priors\['U'\] must have shape"),
    ],
)
def test_bad_input(panel, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        matss.dynamic_factor_model(panel, **{"row_factors": 1, "column_factors": 2} | options)


def test_dims_in_another_order_and_float32_give_the_same_model():
    other = PANEL.astype("float32").transpose("unit", "time", "variable")
    found, expected = (
        matss.dynamic_factor_model(x, 1, 2).factor_model.problem for x in (other, PANEL)
    )
    np.testing.assert_allclose(found.Y, expected.Y, rtol=1e-6)
    np.testing.assert_array_equal(found.weights, expected.weights)


def test_labelled_arguments_are_matched_by_label_and_kept_apart_from_the_callers():
    M_W, M_Lambda = np.arange(12.0).reshape(6, 2), np.ones((3, 1))
    shuffled = xr.DataArray(M_W, {"unit": PANEL["unit"].values}, ("unit", "factor"))[::-1].T
    noted = matss.dynamic_factor_model(
        PANEL, 1, 2, M_W=shuffled, M_Lambda=M_Lambda, nu=pd.Series({"gdp": 3, "jobs": 4, "NA": 5})
    ).factor_model
    M_Lambda[:] = 0
    np.testing.assert_array_equal(noted.problem.priors.W, M_W)
    np.testing.assert_array_equal(noted.tensors["nu"].data, [5, 4, 3])
    again = matss.dynamic_factor_model(**noted.arguments).factor_model
    np.testing.assert_equal(again.problem.priors, noted.problem.priors)

    fixed = {"sigma2": pd.Series({"gdp": 3, "jobs": 2, "NA": 1})}
    model = matss.dynamic_factor_model(PANEL, 1, 2, priors=fixed)
    np.testing.assert_array_equal(model["sigma2"].eval(mode=INTERPRETED), [1, 2, 3])


def test_the_model_stands_alone_inside_another_block():
    with pm.Model("outer") as outer:
        model = matss.dynamic_factor_model(small_panel(), 1, 2)
    assert ("Lambda" in model.named_vars, outer.named_vars) == (True, {})
