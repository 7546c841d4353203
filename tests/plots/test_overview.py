import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib import pyplot

import pymc_matss as matss
from pymc_matss._compat import groups_of, set_group
from tests.fits import hand_made_fit
from tests.small_fit import quietly, small_fit, small_panel
from tests.workflow.known import as_panel, repeated

DATES = 12
PANEL = as_panel(np.random.default_rng(0).normal(size=(DATES, 2, 3)))
FACTOR = {"Z": np.ones((2, 1)), "T": [[0.5]], "Q": [[1.0]]}
LOADINGS = ["Loadings of the variables", "Loadings of the units"]


@pytest.fixture(autouse=True)
def few_draws_and_closed_figures(monkeypatch):
    monkeypatch.setattr("pymc_matss.plots.overview_data._DRAWS_OF_STATES", 20)
    yield
    pyplot.close("all")


def overview(idata, model, **options):
    """Each heading's axes."""
    options |= {"model": model, "random_seed": 0, "progressbar": False}
    figure = quietly(matss.plot_overview, idata, **options)
    return {part.get_suptitle(): part.axes for part in figure.subfigs}


def titles(axes):
    return [ax.get_title("left") for ax in axes]


def noise_model(panel=PANEL, **options):
    with pm.Model() as model:
        noise = pm.LogNormal("noise")
        matss.MatrixStateSpace("Y", **FACTOR, H_diag=noise * np.ones(2), observed=panel, **options)
    return model


def test_the_ready_made_model_has_every_section():
    idata, model = small_fit()
    shown = overview(idata, model)
    convergence, *others = shown
    assert convergence.startswith("Convergence: 2 x 400 draws")
    assert others == [*LOADINGS, "Factors", "Fit", "Volatility"]
    heights = [bar.get_height() for bar in shown[LOADINGS[0]][0].patches]
    identified = quietly(matss.identify, idata, model=model)["Lambda"].mean(("chain", "draw"))
    np.testing.assert_allclose(heights, identified[:, 0], atol=0.05)
    assert titles(shown["Fit"]) == ["NA, c", "jobs, c", "gdp, e"]  # NA lacks a cell in a and b
    shown["Fit"][0].figure.canvas.draw()


def test_a_mode_has_no_convergence_but_its_factors_have_a_band():
    model = matss.dynamic_factor_model(small_panel(), 1, 2, nu=None, kappa=None)
    shown = overview(matss.find_mode(model, starts=1, random_seed=0, progressbar=False), model)
    assert list(shown) == [*LOADINGS, "Factors", "Fit"]
    factor = shown["Factors"][0]
    edge = factor.collections[0].get_paths()[0].vertices
    assert np.ptp(edge[edge[:, 0] == edge[0, 0], 1]) > 0.1


def test_an_anchor_loads_positively():
    idata, model = small_fit()
    draws = quietly(matss.identify, idata, model=model)
    loadings = draws["W"].mean(("chain", "draw")).to_pandas()
    anchors = list(loadings.idxmin())
    assert (loadings.min() < 0).any()
    shown = overview(idata, model, column_anchors=anchors)["Loadings of the units"]
    for ax, anchor in zip(shown, anchors, strict=True):
        labels = [x.get_text() for x in ax.get_xticklabels()]
        assert ax.patches[labels.index(str(anchor))].get_height() > 0


def test_a_chain_apart_and_divergences_are_shown():
    model = noise_model()
    noise = np.random.default_rng(0).lognormal(0, 0.1, (2, 300))
    agreeing, *_ = overview(hand_made_fit(model, noise=noise), model).values()
    assert float(titles(agreeing)[0].split()[-1]) < 1.02

    idata = hand_made_fit(model, noise=noise * [[1], [2]])
    flags = xr.DataArray(np.arange(600).reshape(2, 300) < 7, dims=("chain", "draw"))
    set_group(idata, "sample_stats", xr.Dataset({"diverging": flags}))
    rhat, _, trace = overview(idata, model)["Convergence: 2 x 300 draws, 7 divergences"]
    assert float(rhat.get_title("left").split()[-1]) > 1.5
    np.testing.assert_allclose(trace.lines[1].get_ydata(), 2 * noise[1])


def test_one_chain_has_no_r_hat():
    model = noise_model()
    noise = np.random.default_rng(0).lognormal(0, 0.1, (1, 30))
    sizes, _ = overview(hand_made_fit(model, noise=noise), model)["Convergence: 1 x 30 draws"]
    assert sizes.get_title("left").startswith("Effective draws")


def test_fixed_loadings_give_named_states_without_their_lags():
    states = matss.seasonal([0.1], 4) + matss.local_level([0.1])
    with pm.Model() as model:
        noise = pm.LogNormal("noise", shape=1)
        matss.MatrixStateSpace("Y", **states, H_diag=noise, observed=PANEL[:, :1, :1])
    shown = overview(hand_made_fit(model, **repeated(2, noise=[1.0])), model)
    assert list(shown) == ["States", "Fit"]
    assert titles(shown["States"]) == ["State (seasonal[0], u0)", "State (level[0], u0)"]
    assert titles(shown["Fit"]) == ["v0, u0"]


def test_states_that_cannot_be_identified_are_left_out():
    with pm.Model() as model:
        Z = pm.Normal("Z", shape=(2, 3))
        matss.MatrixStateSpace(
            "Y", Z=Z, T=0.5 * np.eye(3), Q=np.eye(3), H_diag=np.ones(2), observed=PANEL
        )
    idata = hand_made_fit(model, **repeated(2, Z=np.ones((2, 3))))
    assert list(overview(idata, model)) == ["Fit"]


def test_volatility_is_relative_to_its_median_and_skips_what_the_data_never_see():
    panel = PANEL.copy()
    panel[4, 0] = np.nan
    h, regime = np.full(DATES, 2.0), np.zeros(DATES, int)
    h[3], h[4], regime[7] = 18.0, 1000.0, 1
    with pm.Model() as model:
        variance = matss.ScaleMixture("h", 5, 2.0, shape=(DATES, 1))
        chain = matss.MarkovChain("regime", P=[[0.9, 0.1], [0.5, 0.5]], shape=DATES)
        Q = pt.as_tensor([1.0, 4.0])[chain][:, None, None]
        H_diag = pt.concatenate([variance, np.ones((DATES, 1))], axis=1)
        matss.MatrixStateSpace("Y", **FACTOR | {"Q": Q}, H_diag=H_diag, observed=panel)
    idata = hand_made_fit(model, **repeated(2, h=h[:, None], regime=regime))
    errors, shocks, regimes = overview(idata, model)["Volatility"]
    np.testing.assert_allclose(errors.lines[0].get_ydata(), np.delete(np.sqrt(h / 2), 4))
    np.testing.assert_allclose(shocks.lines[0].get_ydata(), 1 + regime[1:])
    assert regimes.get_title("left") == "Probability of regime 1"


def test_series_can_be_chosen_under_a_models_own_dims_and_the_fit_is_not_altered():
    model = noise_model(PANEL.rename(time="month", variable="item", unit="shop"))
    idata = hand_made_fit(model, **repeated(1, noise=1.0))
    series = [("v1", "u2"), ("v0", "u0"), ("v0", "u1"), ("v0", "u2")]
    assert titles(overview(idata, model, series=series)["Fit"]) == [", ".join(x) for x in series]
    assert groups_of(idata)["posterior"].sizes["draw"] == 1
    with pytest.raises(ValueError, match="series must be a list"):
        overview(idata, model, series=[])


def test_each_units_factor_is_shown_whatever_sign_a_chain_gave_it(recwarn):
    panel = PANEL.copy(data=PANEL[:, :1].to_numpy() * [[1], [2]])
    with pm.Model() as model:
        Z, noise = pm.Normal("Z", shape=(2, 1)), np.full(2, 1e-6)
        matss.MatrixStateSpace("Y", **FACTOR | {"Z": Z}, H_diag=noise, observed=panel)
    idata = hand_made_fit(model, Z=[[[[1.0], [2.0]]], [[[-1.0], [-2.0]]]])
    figure = matss.plot_overview(idata, model=model, progressbar=False)
    factors = figure.subfigs[1].axes
    assert titles(factors) == ["Factor (0, u0)", "Factor (0, u1)", "Factor (0, u2)"]
    np.testing.assert_allclose(factors[2].lines[0].get_ydata(), 5**0.5 * panel[:, 0, 2], atol=0.02)
    assert not [x for x in recwarn if "tied" in str(x.message)]


def test_auto_models_fit_does_not_repeat_the_data_and_one_variable_has_no_loadings():
    model = matss.auto_model(PANEL[:, :1], error_lags=1, column_factors=1, nu=None)
    values = pm.draw(model.free_RVs, random_seed=0, mode="FAST_COMPILE")
    draws = {rv.name: x for rv, x in zip(model.free_RVs, values, strict=True)}
    shown = overview(hand_made_fit(model, **repeated(2, **draws)), model)
    assert LOADINGS[0] not in shown and LOADINGS[1] in shown
    data, fitted = shown["Fit, without the autoregressive errors"][0].lines
    assert np.std(data.get_ydata() - fitted.get_ydata()) > 0.1
