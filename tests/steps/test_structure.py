"""Which move each variable gets, and that each move's density is the model's."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_matss as matss
from pymc_matss.distributions.block import blocks_of
from pymc_matss.steps.base import initial_point_of
from pymc_matss.steps.block.effort import AMPLE, SPARING, effort_for
from pymc_matss.steps.block.step import assignable
from pymc_matss.steps.block.structure import read_structure
from tests.cases import random_model
from tests.dense import assert_close
from tests.small_fit import small_panel

SHORT = {"tune": 3, "chains": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def block(change=lambda x: {}, **options):
    """6 x 3 x 4. `change` takes the usual variables, and returns keywords to replace."""
    keywords, Y = random_model(**options)
    with pm.Model() as model:
        x = {"H_diag": pm.LogNormal("h", shape=3)}
        if "U_Y" not in keywords:
            x |= {
                "W": matss.Stiefel("W", shape=(4, 2)),
                "U": matss.InverseWishart("U", 4, np.eye(2)),
            }
        given = keywords | x | change(x)
        matss.MatrixStateSpace("Y", **given, observed=Y)
    return model


def moves(model):
    found = read_structure(model, assignable(model, {}), initial_point_of(model))
    named = {"columns": [rv for x in found.columns for rv in x.variables]}
    named |= {name: getattr(found, name) for name in ("by_statistics", "by_filter", "by_prior")}
    return {name: " ".join(sorted(rv.name for rv in rvs)) for name, rvs in named.items() if rvs}


def penalised(name):
    def change(x):
        pm.Potential("penalty", -(x[name][0] ** 2).sum())
        return {}

    return change


def with_packed_root(x):
    packed = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.LogNormal.dist(), compute_corr=False)
    root = pm.math.expand_packed_triangular(2, packed)
    return {"U": x["U"] + root @ root.T}


def dated_W(x):
    return {"W": pt.stack([x["W"], -x["W"]] * 3)}


CHANGES = {
    "conjugate": (lambda x: {}, {"columns": "U W", "by_filter": "h"}),
    "dense Psi": (
        lambda x: {"Psi": matss.InverseWishart("Psi", 6, np.eye(4))},
        {"columns": "Psi U W", "by_filter": "h"},
    ),
    "diagonal Psi": (
        lambda x: {"Psi": pt.diag(pm.LogNormal("psi", shape=4))},
        {"columns": "U W", "by_statistics": "psi", "by_filter": "h"},
    ),
    "dated scalar Psi": (
        lambda x: {"Psi": pm.LogNormal("psi", shape=6)},
        {"columns": "U W", "by_filter": "h psi"},
    ),
    "a term on U": (penalised("U"), {"columns": "W", "by_filter": "U h"}),
    "a packed root of U": (
        with_packed_root,
        {"columns": "W", "by_statistics": "U root", "by_filter": "h"},
    ),
    "a term on W": (penalised("W"), {"columns": "U", "by_statistics": "W", "by_filter": "h"}),
    "W in the mean too": (
        lambda x: {"D": np.ones((3, 2)) @ x["W"].T},
        {"columns": "U", "by_filter": "W h"},
    ),
    "U in Q too": (lambda x: {"Q": x["U"]}, {"columns": "W", "by_filter": "U h"}),
    "dated W": (dated_W, {"by_filter": "U W h"}),
    "a hyperparameter": (
        lambda x: {"Psi": pm.LogNormal("psi", pm.Normal("centre"))},
        {"columns": "U W", "by_filter": "h psi", "by_prior": "centre"},
    ),
    "variances in another role": (
        lambda x: {"H_diag": x["H_diag"] + matss.ScaleMixture("v", 5, shape=(6, 3))},
        {"columns": "U W", "by_filter": "h v"},
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_each_variable_gets_the_cheapest_move_that_is_valid(name):
    change, expected = CHANGES[name]
    assert moves(block(change)) == expected


def test_a_copy_by_do_and_a_replaced_prior_keep_the_fast_moves():
    priors = {"U": lambda name, dims: pt.diag(pm.HalfNormal("u", dims=dims[0]))}
    model = matss.dynamic_factor_model(small_panel(), 1, 2, priors=priors)
    assert moves(model) == {"columns": "Psi W", "by_filter": "Lambda Omega Phi sigma2 u"}
    copy = pm.do(matss.dynamic_factor_model(small_panel(), 1, 2), {"sigma2": np.ones(3)})
    assert moves(copy) == {"columns": "Psi U W", "by_filter": "Lambda Omega Phi"}


def gls(x):
    W = pm.Normal("W", np.eye(4, 2), 0.3)
    return {"W": W, "U_Y": pt.diag(pm.LogNormal("u", shape=4)) + 0.1}


def assert_conditionals_match(model):
    rng, logp = np.random.default_rng(0), model.compile_logp()
    point = initial_point_of(model)
    point = {name: x + 0.1 * rng.normal(size=x.shape) for name, x in point.items()}
    conditionals = [
        x.conditional for x in matss.StateSpaceStep(model=model).sweep.gradient_moves.values()
    ]
    for conditional in conditionals:
        density, x = conditional.density(point), conditional.vector(point)
        step = 0.1 * rng.normal(size=len(x))

        def flat(start, y=x + step, conditional=conditional):
            moved = conditional.point(start, y)
            return np.concatenate([moved[k] for k in point if k not in conditional.moving], None)

        jacobian = []
        for name in (name for name in point if name not in conditional.moving):
            for e in 1e-6 * np.eye(point[name].size):
                nudged = point | {name: point[name] + e.reshape(point[name].shape)}
                jacobian.append((flat(nudged) - flat(point)) / 1e-6)
        expected = logp(conditional.point(point, x + step)) - logp(point)
        expected += np.linalg.slogdet(jacobian)[1] if jacobian else 0.0
        assert_close(density(x + step)[0] - density(x)[0], expected, 1e-6)
        change = density(x + 1e-5 * step)[0] - density(x - 1e-5 * step)[0]
        assert_close(density(x)[1] @ step, change / 2e-5, 1e-5)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (CHANGES["dense Psi"][0], {"start": "diffuse"}),
        (CHANGES["diagonal Psi"][0], {"start": "partly diffuse"}),
        (CHANGES["dated scalar Psi"][0], {"start": "stationary", "gaps": "cells"}),
        (CHANGES["a term on W"][0], {}),
        (lambda x: {"D": pm.Normal("mean", shape=(3, 4))}, {"gaps": "cells"}),
        (gls, {"columns": "gls", "start": "diffuse"}),
        (lambda x: {}, {"columns": "gls"}),
        (CHANGES["dense Psi"][0], {"own": "stationary", "gaps": "cells"}),
        (lambda x: {}, {"own": "given", "columns": "gls", "start": "diffuse"}),
    ],
    ids=[
        "dense",
        "diagonal",
        "dated",
        "a term on W",
        "cells and a mean",
        "GLS",
        "fixed GLS",
        "own, dense",
        "own, GLS",
    ],
)
def test_each_conditional_is_the_models_density_with_the_scalings_jacobian(change, options):
    assert_conditionals_match(block(change, **options))


def assigned(model, **options):
    """The statistics tell which steps ran."""
    return set(pm.sample(2, model=model, random_seed=0, **SHORT | options)["sample_stats"])


def test_plain_sampling_takes_the_options_of_nuts_and_leaves_others_to_their_steps():
    model, one = block(), {"starts": 1}
    assert "W_accept" in assigned(model, target_accept=0.9, nuts=dict(one))
    found = assigned(model, stiefel={"max_treedepth": 1}, nuts={"max_treedepth": 1})
    assert "stiefel_accept" in found and "W_accept" not in found
    assert {"stiefel_accept", "energy_error"} <= assigned(
        model, nuts={"Emax": 500, "max_treedepth": 1}
    )


@pytest.mark.parametrize("ours_last", [True, False])
def test_lp_is_the_models_log_density_wherever_our_step_comes(ours_last):
    with block() as model:
        steps = [
            pm.NUTS([model["h"], model["U"]], max_treedepth=1),
            matss.StiefelStep(max_treedepth=1),
        ]
        idata = pm.sample(
            3, step=steps if ours_last else steps[::-1], idata_kwargs={"include_transformed": True},
            **SHORT,
        )  # fmt: skip
    draws, logp = idata["posterior"], model.compile_logp()
    expected = [
        logp({x.name: draws[x.name].values[0, i] for x in model.value_vars}) for i in range(3)
    ]
    assert_close(idata["sample_stats"]["lp"].values, [expected])


def test_a_variable_that_the_step_cannot_move_is_named():
    with block(lambda x: {"Psi": 1.0 + pm.Poisson("count", 3)}) as model:
        assert model.rvs_to_values[model["count"]] not in matss.StateSpaceStep().vars
        with pytest.raises(ValueError, match="continuous variables and regimes; got 'count'"):
            matss.StateSpaceStep([model["count"]])


@pytest.mark.parametrize(
    ("loadings", "lags", "has_Omega", "is_found"),
    [("free", 1, False, True), ("Stiefel", 2, True, True), ("leaning", 1, False, False)],
)
def test_the_factors_rotation_is_held_where_the_posterior_ignores_it(
    loadings, lags, has_Omega, is_found
):
    with pm.Model() as model:
        if loadings == "Stiefel":
            Lambda = matss.Stiefel("Lambda", shape=(3, 2))
        else:
            Lambda = pm.Normal("Lambda", 3.0 * (loadings == "leaning") * np.eye(3, 2))
        Omega = matss.InverseWishart("Omega", 4, np.eye(2)) if has_Omega else np.eye(2)
        factors = matss.bilinear_factor(
            Lambda, matss.StationaryVAR("Phi", shape=(lags, 2, 2)), Omega
        )
        matss.MatrixStateSpace("Y", **factors, H_diag=np.ones(3), observed=random_model()[1])
        step, rng = matss.StateSpaceStep(starts=0), np.random.default_rng(0)
    point = {k: x + rng.normal(size=x.shape) for k, x in initial_point_of(model).items()}
    move = step.sweep.gradient_moves["filter"]
    density, x = move.conditional.density(point), move.conditional.vector(point)
    rotations = move._symmetry(density, x, rng)
    assert (rotations is not None) == is_found
    if is_found:
        turned = [rotations.at_random(x, rng) for _ in range(3)]
        assert np.abs(turned - x).max() > 0.1
        found = [rotations.log_density(density, y) for y in turned]
        assert_close(np.array(found), np.full(3, rotations.log_density(density, x)))


@pytest.mark.parametrize("first", [np.zeros((3, 2)), np.ones((3, 2))])
def test_a_chain_leaves_a_start_at_loadings_of_lower_rank(first):
    with pm.Model() as model:
        Lambda, Phi = pm.Normal("Lambda", shape=(3, 2)), matss.StationaryVAR("Phi", shape=(2, 2))
        matss.MatrixStateSpace(
            "Y", Z=Lambda, T=Phi, Q=np.eye(2), H_diag=np.ones(3), observed=random_model()[1]
        )
        sweep, rng = matss.StateSpaceStep(starts=0).sweep, np.random.default_rng(0)
    point, tuning = initial_point_of(model) | {"Lambda": first}, {}
    for _ in range(5):
        point = sweep.sample(point, tuning, True, rng)[0]
    assert np.linalg.matrix_rank(point["Lambda"]) == 2
    assert tuning["filter"]["section"] is not None


@pytest.mark.parametrize(
    ("absent", "is_dense", "has_turns"), [(60, True, True), (5, True, False), (60, False, False)]
)
def test_W_takes_more_turns_with_the_cells_of_an_absent_series(absent, is_dense, has_turns):
    Y = np.random.default_rng(0).normal(size=(60, 2, 4))
    Y[:absent, 1, 2] = np.nan
    with pm.Model():
        Psi = matss.InverseWishart("Psi", 6, np.eye(4)) if is_dense else 1.0
        columns = {"W": matss.Stiefel("W", shape=(4, 1)), "Psi": Psi}
        matss.MatrixStateSpace(
            "Y", Z=np.ones((2, 1)), T=[[0.5]], Q=[[1.0]], H_diag=np.ones(2), **columns, observed=Y
        )
        assert bool(matss.StateSpaceStep(starts=0).sweep._alternating) == has_turns


def test_effort_is_spared_only_where_the_states_are_many():
    Y = np.random.default_rng(0).normal(size=(400, 15, 3))
    for season, expected in ((False, AMPLE), (True, SPARING)):
        periods = {"season_periods": 12} if season else {}
        model = matss.dynamic_factor_model(Y, 1, 1, level=True, season=season, **periods)
        assert effort_for(blocks_of(model)) == expected
