import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss._compat import groups_of
from pymc_matss.moves.search import differences, find_modes
from pymc_matss.workflow.convergence import covers, group_by_mode, warn_about_chains
from pymc_matss.workflow.samplers import choose_sampler
from tests.small_fit import QUICK, W, quietly, small_fit, small_panel

JUDGED = ["Lambda", "U", "Phi", "sigma2", "Psi_trace", "W"]


def identified(sampler):
    idata, model = small_fit(sampler)
    return quietly(matss.identify, idata, model=model)[JUDGED]


def test_fit_converges_to_the_truth():
    draws = identified("nuts")
    assert max(float(x.max()) for x in az.rhat(draws).values()) < 1.05
    assert abs(float(draws["Phi"].sum("lag").mean()) - 0.7) < 0.15
    # Standardising each series stretches W's rows, so compare through the panel's scales.
    stretched = W / small_panel()["scale"].mean("variable").to_numpy()[:, None]
    found = draws["W"].mean(("chain", "draw")).to_numpy()
    assert ((np.linalg.qr(stretched)[0].T @ found) ** 2).sum() > 1.8
    assert "sigma2[jobs]" in matss.summary(draws).index
    assert small_fit()[0]["modes"]["height"][0] == 0


def test_the_two_samplers_agree_within_monte_carlo_error():
    first, second = identified("nuts"), identified("gibbs")
    error = np.sqrt(az.mcse(first) ** 2 + az.mcse(second) ** 2)
    z = abs(first.mean(("chain", "draw")) - second.mean(("chain", "draw"))) / error
    assert max(float(x.max()) for x in z.values()) < 4.5


def test_a_seed_repeats_a_run_on_any_number_of_cores_and_chains_differ():
    model = matss.dynamic_factor_model(small_panel(), 1, 2)
    runs = [
        groups_of(quietly(matss.fit, model, **QUICK, random_seed=3, **options))["posterior"]
        for options in ({"cores": 1, "progressbar": False}, {"cores": 2, "mp_ctx": "spawn"})
    ]
    xr.testing.assert_equal(*runs)
    assert (runs[0]["sigma2"][0] != runs[0]["sigma2"][1]).all()


def test_an_interrupt_keeps_the_draws_so_far():
    def interrupt(trace, draw):
        if draw.draw_idx == 45:
            raise KeyboardInterrupt

    model = matss.dynamic_factor_model(small_panel(), 1, 2)
    idata = matss.fit(
        model,
        **QUICK | {"chains": 1},
        cores=1,
        random_seed=0,
        callback=interrupt,
        progressbar=False,
    )
    assert idata["posterior"].sizes["draw"] == 16


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_a_users_prior_is_kept_and_only_the_gibbs_sampler_is_slowed(sampler, recwarn):
    prior = pm.Uniform.dist(0.05, 0.06)
    model = matss.dynamic_factor_model(small_panel(), 1, 2, priors={"sigma2": prior})
    options = QUICK | {"chains": 1, "nuts": {"max_treedepth": 3, "early_max_treedepth": 3}}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = matss.fit(model, **options, sampler=sampler, random_seed=0, progressbar=False)
    assert any("sigma2 break conjugacy" in str(x.message) for x in recwarn) == (sampler == "gibbs")
    sigma2 = idata["posterior"]["sigma2"]
    assert 0.05 < sigma2.min() < sigma2.max() < 0.06
    assert "W_accept" in idata["sample_stats"]
    assert prior.name is None


def test_chains_in_different_modes_are_reported():
    idata, model = small_fit()
    posterior = groups_of(idata)["posterior"].copy(deep=True)
    posterior["W"].values[1] = posterior["W"].values[1, :, ::-1]
    with pytest.warns(
        UserWarning, match=r"2 different modes: chains \[0\]; chains \[1\].*more `starts`"
    ):
        warn_about_chains({"posterior": posterior}, model, 1)
    posterior = groups_of(idata)["posterior"].copy(deep=True)
    posterior["sigma2"].values[1] *= np.linspace(1, 2, posterior.sizes["draw"])[:, None]
    with pytest.warns(UserWarning, match="not converged"):
        warn_about_chains({"posterior": posterior}, model, 1)


def test_modes_that_share_their_spans_are_told_apart():
    idata, model = small_fit()
    posterior = groups_of(idata)["posterior"].copy(deep=True)
    posterior["Phi"].values[1] *= -1
    with pytest.warns(UserWarning, match="2 different modes"):
        warn_about_chains({"posterior": posterior}, model, 1)


def test_chains_that_creep_are_not_said_to_be_in_different_modes():
    noise = np.random.default_rng(0).normal(size=(4, 250, 100))
    apart = np.array([0, 0, 500, 0])[:, None, None]
    assert group_by_mode(noise) == [[0, 1, 2, 3]]
    assert group_by_mode(noise + apart / 100) == [[0, 1, 3], [2]]
    assert group_by_mode(noise.cumsum(axis=1) + apart) == [[0, 1, 2, 3]]


def test_a_mode_is_covered_if_it_is_near_the_draws_or_near_their_start():
    with pm.Model() as model:
        h = pm.LogNormal("h", shape=1)
        matss.MatrixStateSpace(
            "Y", Z=[[1]], T=[[0.5]], Q=[[1]], H_diag=h, observed=np.ones((4, 1, 1))
        )
    draws = 5 + 0.1 * np.random.default_rng(0).normal(size=(2, 50, 1))
    posterior, start = xr.Dataset({"h": (("chain", "draw", "h_dim_0"), draws)}), {"h": [3.0]}
    found = [covers(posterior, start, {"h": [x]}, model) for x in (5.2, 3.1, 4.0)]
    assert found == [True, True, False]


def search(model, starts, rng):
    return find_modes(choose_sampler(model, "nuts", {}).posterior, starts, rng)


def test_chains_start_apart_but_in_the_mode():
    model, rng = matss.dynamic_factor_model(small_panel(), 1, 2), np.random.default_rng(0)
    posterior, best = choose_sampler(model, "nuts", {}).posterior, search(model, 3, rng)[0].point
    starts = posterior.scatter(best, [rng] * 30)
    assert np.median([differences(posterior, best, at)[0] for at in starts]) < 0.5
    spread = np.std([np.linalg.trace(at.Phi) for at in starts], axis=0)
    assert (
        spread > 1.5 * identified("nuts")["Phi"].std(("chain", "draw")).to_numpy().ravel()
    ).all()


def test_a_start_is_found_around_a_mode_that_rounding_has_put_past_the_stationary_edge():
    model, rng = matss.dynamic_factor_model(small_panel(), 1, 2), np.random.default_rng(0)
    posterior, best = choose_sampler(model, "nuts", {}).posterior, search(model, 1, rng)[0].point
    edge = best._replace(Phi=np.array([[[1 + 1e-12]], [[0.0]]]))
    roots = [x.Phi.sum() for x in posterior.scatter(edge, [rng] * 10)]
    assert min(roots) < 1, "a step inwards is taken"
    assert max(roots) == pytest.approx(1), "a step outwards is given up"


def test_the_search_beats_principal_components_on_real_data(real_data):
    panel = matss.read_panel(real_data / "us_states_long.csv.gz")
    panel = panel.drop_sel(variable="LF").sel(time=slice("1990-01", "2025-08"))
    model = matss.dynamic_factor_model(
        matss.prepare(panel, {"UR": "diff"}, default="log_diff"), 2, 3
    )
    rng = np.random.default_rng(0)
    assert search(model, 9, rng)[0].height > search(model, 1, rng)[0].height + 100


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": "hmc"}, ValueError, "sampler must be one of"),
        ({"draws": 10**10}, MemoryError, "GB.*fewer draws"),
        ({"step": None}, TypeError, "fit sets step itself"),
        ({"cores": 0}, ValueError, "cores must be at least 1"),
        ({"seed": 1}, TypeError, "got 'seed'. Did you mean random_seed"),
        ({"target_accept": 0.9}, TypeError, "target_accept must be left out"),
        ({"random_seed": 1.5}, TypeError, "random_seed must be"),
        ({"var_names": ["w"]}, ValueError, "var_names must be among"),
    ],
)
def test_bad_arguments_are_refused_before_the_search(options, error, message, monkeypatch):
    monkeypatch.delattr("pymc_matss.workflow.fitting.search")
    with pytest.raises(error, match=message):
        matss.fit(matss.dynamic_factor_model(small_panel(), 1, 2), **options)


def test_a_model_without_a_panel_is_refused():
    with pytest.raises(TypeError, match="must hold an observed MatrixStateSpace"):
        matss.fit(pm.Model())
