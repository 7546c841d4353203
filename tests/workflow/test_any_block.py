"""`fit` and `find_mode` on hand-written blocks, their warnings, and awkward posteriors."""

import warnings
from functools import wraps

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize

import pymc_matss as matss
from benchmarks import blocks_by_hand, judging
from pymc_matss._compat import groups_of
from pymc_matss.distributions.block import NamedFunction
from pymc_matss.distributions.var_prior import Stationary
from pymc_matss.kalman.invariants import LEVERAGES, RESPONSES
from pymc_matss.moves.curvature import dense_curvature, diagonal_curvature
from pymc_matss.workflow import convergence, fitting, stacking
from studies.panels import load_panel
from tests.dense import assert_close
from tests.fits import hand_made_fit
from tests.small_fit import quietly, small_fit, small_panel

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def one_factor(panel):
    with pm.Model() as model:
        Lambda, rho = matss.Stiefel("Lambda", shape=(3, 1)), pm.Uniform("rho", -1, 1)
        matss.MatrixStateSpace(
            "Y",
            **matss.bilinear_factor(Lambda, rho * np.eye(1), [[1.0]], periods=panel["period"]),
            H_diag=pm.HalfNormal("sigma", shape=3) ** 2,
            W=matss.Stiefel("W", shape=(6, 2)),
            U=matss.InverseWishart("U", 4, np.eye(2)),
            Psi=pm.LogNormal("psi"),
            observed=panel,
        )
    return model


@pytest.mark.parametrize("build", [one_factor, lambda x: matss.dynamic_factor_model(x, 1, 2)])
def test_a_mode_is_a_fit_that_the_workflow_takes(build, interpreted, tmp_path):
    model = build(panel := small_panel())
    best = matss.find_mode(model, starts=3, **QUIET)
    found = quietly(matss.identify, best, model=model)
    assert abs(found["Phi"].sum().item() - 0.7) < 0.15
    assert matss.forecast(best, 2, model=model, **QUIET)["Y"].shape == (1, 1, 2, 3, 6)
    assert np.isfinite(matss.nowcast(best, panel, model=model, **QUIET)["Y"]).all()
    matss.save(best, tmp_path / "mode.nc", model=model)
    xr.testing.assert_equal(
        matss.load(tmp_path / "mode.nc")[0]["posterior"]["W"], best["posterior"]["W"]
    )


def two_peaks(gap, first=1.0):
    """The second variable loads on the factor with either sign; only the prior's `gap` chooses."""
    half = np.random.default_rng(0).normal(size=(15, 2, 2)) * np.array([[1.0], [2.0]])
    with pm.Model() as model:
        a = pm.Normal("a", gap / 4, 1)
        matss.MatrixStateSpace(
            "Y", Z=pt.stack([first, a])[:, None], T=[[0.0]], Q=[[1.0]], H_diag=[1.0, 0.1],
            observed=np.concatenate([half, half * np.array([[1], [-1]])]),
        )  # fmt: skip
    return model


def test_plain_sampling_searches_and_stays_put_if_told_to(interpreted):
    options = {
        "tune": 30,
        "chains": 2,
        "initvals": {"a": -0.1},
        "compute_convergence_checks": False,
    }
    searched = pm.sample(20, model=two_peaks(30), **options, **QUIET)
    assert (searched["posterior"]["a"] > 1.5).all()
    options |= {"initvals": {"a": -2.0}, "nuts": {"starts": 0}}
    assert (pm.sample(20, model=two_peaks(30), **options, **QUIET)["posterior"]["a"] < -1.5).all()


@pytest.mark.parametrize(
    ("first", "weights"),
    [(1.0, 0.5), (0.03, [0.5, 0.5, 0.0])],  # the start at a = 0 has no slope, and stays there
    ids=["far apart", "with almost the same spans"],
)
def test_modes_of_equal_height_are_all_sampled_and_weighed(first, weights, interpreted, caplog):
    caplog.set_level("INFO", "pymc.matss")
    with pytest.warns(UserWarning, match="several modes of nearly equal height.* 0.[45]., 0.[45]"):
        idata = matss.fit(two_peaks(0, first), 100, 60, 2, starts=8, cores=1, **QUIET)
    a, labels = idata["posterior"]["a"], idata["sample_stats"]["mode"]
    assert a.shape == (2, 100)
    np.testing.assert_allclose((a > 0).mean("draw"), 0.5, atol=0.05)
    assert len(np.unique(np.sign(a) * (2 * labels - 1))) == 1
    np.testing.assert_allclose(idata["modes"]["weight"], weights, atol=0.05)
    assert "did not reach mode 1, which is only 0.0 below" in caplog.text


@pytest.mark.parametrize("interrupted_at", [None, 350, 440], ids=["max_modes", "warm-up", "draws"])
def test_the_best_modes_chains_are_kept_if_another_run_is_ruled_out_or_interrupted(
    interrupted_at, interpreted
):
    iterations = []

    def count(**_):
        iterations.append(1)
        if interrupted_at and len(iterations) >= interrupted_at:
            raise KeyboardInterrupt

    options = {"starts": 8, "cores": 1, "max_modes": 4 if interrupted_at else 1, "callback": count}
    idata = quietly(matss.fit, two_peaks(0), 100, 60, 2, **options, **QUIET)
    assert len(iterations) - (interrupted_at or 320) in (0, 1)  # PyMC tries the next chain
    assert idata["posterior"]["a"].shape == (2, 100)
    assert idata["modes"]["weight"].to_numpy().tolist() == [1, 0]


def test_the_convergence_table_ignores_signs_and_puts_a_chain_apart_first():
    idata, model = small_fit()
    idata, sides = idata.copy(), xr.DataArray([1, -1], dims="chain")
    idata["posterior"]["Lambda"] = idata["posterior"]["Lambda"] * sides
    assert matss.convergence_table(idata, model=model)["r_hat"].max() < 1.05
    idata["posterior"]["Phi"] = idata["posterior"]["Phi"] * sides
    table = matss.convergence_table(idata, model=model)
    assert table.index[0] == RESPONSES
    assert table["r_hat"].iloc[0] > 1.5 > table["r_hat"].iloc[1]
    with pytest.raises(ValueError, match=r"at least 4 draws in each chain.* got 1"):
        matss.convergence_table(idata.isel(draw=[0]), model=model)


@pytest.mark.parametrize(("is_ambiguous", "heights"), [(True, [0, 0]), (False, [0])])
@pytest.mark.parametrize("form", ["orthonormal", "scattered"])
def test_one_start_lists_a_variables_other_sign_where_the_data_leave_it_open(
    form, is_ambiguous, heights, interpreted
):
    rng = np.random.default_rng(0)
    Y = np.array([[1.6], [1.2], [1.0]]) * rng.normal(size=(80, 1, 4)) + rng.normal(size=(80, 3, 4))
    if is_ambiguous:  # the first variable is never observed with the others
        Y[40:, 0] = Y[:40, 1:] = np.nan
    with pm.Model() as model:
        if form == "orthonormal":
            Z = 2.2 * matss.Stiefel("Lambda", shape=(3, 1))
        else:
            Z = pt.ones((3, 1))[[1, 0], 0].set(pm.Normal("free", 0, 2, shape=2))
        matss.MatrixStateSpace("Y", Z=Z, T=[[0.0]], Q=[[1.0]], H_diag=np.ones(3), observed=Y)
    modes = matss.find_mode(model, starts=1, **QUIET)["modes"]
    np.testing.assert_allclose(modes["height"], heights, atol=0.05)


@pytest.mark.parametrize(
    ("is_slow", "sweeps", "expected"), [(True, None, [1, 12]), (False, None, [1]), (True, 2, [2])]
)
def test_chains_that_cross_slowly_run_again_for_longer(is_slow, sweeps, expected, monkeypatch):
    idata, model = small_fit()
    used, search = [], fitting.search

    def with_a_rival(*arguments):
        modes, table = search(*arguments)
        return [modes[0]] * 2, table.isel(mode=[0, 0])

    @wraps(pm.sample)
    def sample(*_, step, **__):
        used.append(step.sweeps)
        return idata.copy()

    monkeypatch.setattr(fitting, "search", with_a_rival)
    monkeypatch.setattr(pm, "sample", sample)
    monkeypatch.setattr(convergence, "cross_slowly", lambda *_: is_slow)
    matss.fit(model, idata["posterior"].sizes["draw"], starts=1, sweeps=sweeps, **QUIET)
    assert used == expected


@pytest.mark.parametrize("name", [LEVERAGES, RESPONSES])
def test_slow_crossing_is_told_from_good_mixing_and_from_none(name, monkeypatch):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 1000, 1))
    posterior = xr.Dataset(coords={"chain": range(4), "draw": range(1000)})
    switching = np.cumsum(rng.uniform(size=noise.shape) < 1 / 200, axis=1) % 2

    def crosses(sides):
        quantities = {name: noise + 8 * sides}
        monkeypatch.setattr(convergence, "identified_quantities", lambda *_: quantities)
        return convergence.cross_slowly(posterior, None)

    assert crosses(switching)
    assert not crosses(rng.integers(2, size=noise.shape))
    assert not crosses(np.arange(4)[:, None, None] % 2)  # stacking weighs these


def test_stacking_weights_maximise_the_mixtures_score():
    scores = np.random.default_rng(0).normal(size=(2, 500)) + np.array([[0.2], [0.0]])

    def loss(w):
        return -np.log([w, 1 - w] @ np.exp(scores)).sum() - np.log(w * (1 - w))

    best = optimize.minimize_scalar(loss, bounds=(0.01, 0.99)).x
    np.testing.assert_allclose(stacking.stacking_weights(scores), [best, 1 - best], atol=1e-4)


def test_a_good_fit_raises_no_warning_and_a_divergence_in_any_step_does():
    idata, model = small_fit()
    groups = groups_of(idata)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        convergence.warn_about_chains(groups, model, 1)
    flags = xr.zeros_like(groups["sample_stats"]["diverging"])
    flags[0, :3] = True
    statistics = groups["sample_stats"].assign(stiefel_diverging=flags)
    with pytest.warns(UserWarning, match="diverged 3 times.*target_accept"):
        convergence.warn_about_chains(groups | {"sample_stats": statistics}, model, 1)


def test_chains_that_disagree_on_a_spell_are_reported_whatever_the_regimes_labels():
    with pm.Model() as model:
        matss.MarkovChain("regime", [[0.9, 0.1], [0.1, 0.9]], shape=40)

    def problems(paths):
        posterior = xr.Dataset({"regime": (("chain", "draw", "regime_dim_0"), paths.astype(int))})
        return convergence.slow_mixing(convergence.identified_quantities(posterior, model))

    paths = np.random.default_rng(0).uniform(size=(4, 250, 40)) < 0.1
    paths[0] = ~paths[0]
    assert not problems(paths)
    paths[1, :, 10:16] = True
    assert "regime, the dates in its commonest value" in problems(paths)[0]


def test_a_mixture_is_judged_by_its_level_and_not_by_one_date():
    Y, rng = np.zeros((200, 1, 2)), np.random.default_rng(0)
    with pm.Model() as model:
        q = matss.ScaleMixture("q", 5, shape=(200, 1))
        matss.MatrixStateSpace("Y", Z=[[1.0]], T=[[0.5]], Q=q[:, :, None], H_diag=[1.0], observed=Y)

    def responses_rhat(draws):
        return matss.convergence_table(hand_made_fit(model, q=draws), model=model)["r_hat"][
            RESPONSES
        ]

    draws = rng.lognormal(size=(2, 100, 200, 1)) * rng.lognormal(0, 0.2, (2, 100, 1, 1))
    draws[0, :, 7] = 1000
    assert responses_rhat(draws) < 1.05
    draws[0] *= 2
    assert responses_rhat(draws) > 1.5


def test_slow_mixing_is_put_down_to_modes_of_nearly_equal_height():
    idata, model = small_fit()
    groups = groups_of(idata)
    groups["posterior"] = groups["posterior"].isel(draw=slice(25))
    groups["modes"] = xr.Dataset({"height": ("mode", [0.0, -3.0, -40.0])})
    with pytest.warns(UserWarning, match="not converged.*found 2 modes of nearly equal height"):
        convergence.warn_about_chains(groups, model, 1)


def test_a_funnel_among_the_users_variables_is_reported(interpreted):
    with two_peaks(30) as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("neck", 0, 3)), shape=8)
    with pytest.warns(UserWarning, match="not converged.*neck"):
        matss.fit(model, 100, 50, 2, starts=1, cores=1, nuts={"max_treedepth": 3}, **QUIET)


@pytest.mark.slow
def test_a_funnel_among_the_ready_made_models_priors_is_reported(interpreted):
    def sigma2(name, dims):
        x = pm.Normal("x", 0, pt.exp(pm.Normal("neck", 0, 9)), dims=dims)
        return 0.5 + 0.01 * pt.tanh(x)

    model = matss.dynamic_factor_model(
        small_panel()[:30, :2], 1, 1, nu=None, kappa=None, priors={"sigma2": sigma2}
    )
    with pytest.warns(UserWarning) as caught:
        idata = matss.fit(model, 100, 50, 2, starts=1, cores=1, nuts={"max_treedepth": 3}, **QUIET)
    said = " ".join(str(x.message) for x in caught)
    assert idata["sample_stats"]["diverging"].any()
    assert "diverged" in said
    assert "neck" in said.partition("not converged")[2]


def test_identify_tells_of_chains_in_different_modes():
    idata, model = small_fit()
    idata = idata.copy()
    idata["posterior"]["Phi"] = idata["posterior"]["Phi"] * xr.DataArray([1, -1], dims="chain")
    with pytest.warns(UserWarning, match="2 different modes"):
        matss.identify(idata, model=model)


@pytest.mark.parametrize("seed", range(6))
def test_a_panel_with_a_root_on_the_unit_circle_is_fitted(seed):
    noise = np.random.default_rng(seed).normal(0, 0.2, (36, 3, 4))
    Y = np.sin(np.arange(36) / 2)[:, None, None] + noise
    model = matss.dynamic_factor_model((Y - Y.mean(0)) / Y.std(0), 1, 1)
    idata = quietly(matss.fit, model, 10, 10, 1, starts=3, **QUIET | {"random_seed": seed})
    Phi = idata["posterior"]["Phi"].median(("chain", "draw")).to_numpy().ravel()
    np.testing.assert_allclose(Phi, [2 * np.cos(0.5), -1], atol=0.15)


def test_find_MAP_reaches_the_mode_of_a_persistent_factor(interpreted):
    factor = matss.bilinear_factor(np.full((3, 1), 0.58), [[0.9]], [[1.0]])
    system = matss.System(
        **factor, H_diag=np.full(3, 0.3), W=np.full((4, 1), 0.5), U=[[4.0]], Psi=1
    )
    Y = system.simulate(100, random_seed=0).Y
    model = matss.dynamic_factor_model(Y / Y.std(), 1, 1, nu=None, kappa=None, Psi="scalar")
    found = pm.find_MAP(model=model, progressbar=False)
    assert abs(found["Phi"].sum() - 0.9) < 0.08
    np.testing.assert_allclose(found["Phi"].ravel(), [0.9, 0], atol=0.2)
    best = matss.find_mode(model, starts=3, **QUIET)["posterior"]
    values = {rv.name: best[rv.name].values[0, 0] for rv in model.free_RVs}
    start = pm.initial_point.make_initial_point_fn(model=model, overrides=values)(0)
    logp = model.compile_logp(jacobian=False)
    assert logp({name: found[name] for name in start}) > logp(start) - 0.1


def test_the_stationary_transform_has_its_jacobian_and_its_inverse():
    transform, x = Stationary(2, 2), pt.dtensor3("x")
    outputs = {"Phi": transform.backward(x), "log_det": transform.log_jac_det(x)}
    read = NamedFunction(outputs | {"slope": pt.grad(outputs["log_det"], x)}, [x])
    free = 0.7 * np.random.default_rng(0).normal(size=(2, 2, 2)) + np.eye(2)
    found, steps = read({"x": free}), 1e-6 * np.eye(8).reshape(8, 2, 2, 2)
    assert 0.99 < np.abs(np.linalg.eigvals(matss.companion(found["Phi"]))).max() < 1
    assert_close(transform.unconstrain(found["Phi"]), free, 1e-7)
    changes = [(read({"x": free + e}), read({"x": free - e})) for e in steps]
    jacobian = [(a["Phi"] - b["Phi"]).ravel() / 2e-6 for a, b in changes]
    assert_close(found["log_det"], np.linalg.slogdet(jacobian)[1], 1e-5)
    assert_close(
        found["slope"].ravel(), [(a["log_det"] - b["log_det"]) / 2e-6 for a, b in changes], 1e-5
    )


def test_curvatures_of_a_normal_and_of_a_ring():
    precision = np.array([[1e6, 5.0], [5.0, 1e-4]])

    def normal(x):
        return -x @ precision @ x / 2, -precision @ x

    def ring(x):
        return -1e4 * (x @ x - 1) ** 2, -4e4 * (x @ x - 1) * x

    np.testing.assert_allclose(dense_curvature(normal, np.ones(2)), precision, rtol=1e-3)
    apart = precision.diagonal()
    found = diagonal_curvature(lambda x: (0.0, -apart * x), np.ones(2), np.random.default_rng(0))
    np.testing.assert_allclose(found, apart, rtol=1e-3)
    along = dense_curvature(ring, np.array([1.0, 0.0]))[1, 1] ** -0.5
    assert 0.03 < along < 0.15, "about where the ring leaves its tangent"


@pytest.mark.slow
def test_local_levels_with_a_large_U_converge():
    U = 0.5 * np.eye(17) + 0.5
    levels = matss.local_level(0.3 * np.eye(2)) | {"P1": np.eye(2)}
    Y = matss.System(**levels, H_diag=np.ones(2), U=U).simulate(40, random_seed=0).Y
    with pm.Model():
        Omega, U = pt.diag(pm.HalfNormal("q", shape=2)), matss.InverseWishart("U", 19, np.eye(17))
        matss.MatrixStateSpace("Y", **matss.local_level(Omega), H_diag=np.ones(2), U=U, observed=Y)
        idata = pm.sample(500, tune=200, chains=2, **QUIET)
    assert max(float(x.max()) for x in az.rhat(groups_of(idata)["posterior"]).values()) < 1.03


@pytest.mark.slow
def test_the_readmes_block_reaches_the_best_mode_of_the_reference_case(real_data, monkeypatch):
    monkeypatch.setenv("MATSS_DATA", str(real_data))
    model = blocks_by_hand.readme(load_panel("reference"))
    run = judging.timed(pm.sample, model=model, draws=300, tune=200, chains=2, random_seed=0)
    assert judging.worst_rhat(judging.quantities([run], model)) < 1.05
    assert judging.mean_log_likelihood(run, model) > -43_470  # the next mode has -43,809
