"""What `dynamic_factor_model` can add to the paper's model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss.distributions.block import NamedFunction, blocks_of, point_function
from pymc_matss.kalman.keywords import common_part, own_part
from pymc_matss.models.factor.extensions import calendar_periods
from pymc_matss.steps.base import initial_point_of
from pymc_matss.steps.block.structure import read_structure
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.weekly import weekly_panel

DATES = 12
X = np.random.default_rng(1).normal(size=(DATES, 2))
EVERYTHING = {
    "error_lags": [2, 0, 1],
    "unit_factor": True,
    "variable_factor": True,
    "level": ["a"],
    "trend": "b",
    "common_trend": True,
    "season": ["a", "q"],
    "season_periods": 6,
    "covariates": X,
    "stochastic_volatility": True,
    "nu": "estimate",
    "kappa": None,
}


@pytest.fixture(scope="module")
def panel():
    Y = np.random.default_rng(0).normal(size=(DATES, 3, 3))
    Y[np.arange(DATES) % 3 != 2, 2] = np.nan
    labels = {
        "time": pd.date_range("2020", periods=DATES, freq="MS"),
        "variable": ["a", "b", "q"],
        "unit": ["x", "y", "z"],
    }
    return xr.DataArray(Y, labels).assign_coords(period=("variable", [1, 1, 3]))


@pytest.fixture(scope="module")
def fitted(panel):
    """The model, a point of its sampler, and a fit whose one draw is that point."""
    model, rng = matss.dynamic_factor_model(panel, 1, 2, **EVERYTHING), np.random.default_rng(2)
    point = {k: x + 0.1 * rng.normal(size=x.shape) for k, x in initial_point_of(model).items()}
    values = point_function(model, {rv.name: rv for rv in model.free_RVs})(point)
    return model, point, hand_made_fit(model, **{k: x[None, None] for k, x in values.items()})


def test_the_likelihood_is_that_of_the_dense_normal(fitted, panel):
    model, point, _ = fitted
    given = point_function(model, blocks_of(model)[0].keywords)(point)
    dense = Dense(DATES, 3, **common_part(given), idiosyncratic=own_part(given))
    found = NamedFunction({"logp": model.logp([model["Y"]])}, model.value_vars)(point)["logp"]
    assert_close(found, dense.loglik(panel.to_numpy()))


def test_each_component_reaches_its_own_variables_and_they_add_up(fitted):
    model, _, idata = fitted
    options = {"model": model, "random_seed": 0, "progressbar": False, "components": True}
    states = matss.sample_states(idata, **options)
    parts = states["components"]
    assert_close(parts.sum("component").values, states["signal"].values)
    reached = parts.any(["chain", "draw", "time", "unit"]).to_pandas()
    assert {name: "".join(row.index[row]) for name, row in reached.iterrows()} == {
        "factors": "abq",
        "variable_factor": "abq",
        "trend": "ab",
        "own autoregression": "aq",
        "own unit_factor": "abq",
        "own level": "a",
        "own trend": "b",
        "own seasonal": "aq",
        "own regression": "abq",
    }
    assert states["state_name"].values[0] == "factor 0"

    coming = matss.forecast(idata, 3, future={"covariates": X[:3]}, **options)
    assert_close(coming["components"].sum("component", skipna=False).values, coming["Y"].values)
    errors = abs(coming["components"].sel(component="error")).max(["chain", "draw", "time", "unit"])
    assert list(errors.values > 1e-6) == [False, True, False]  # the others' are autoregressions


def test_its_dated_variances_get_their_own_move(fitted):
    model, point, _ = fitted
    structure = read_structure(model, model.free_RVs, point)
    moved = {use.name for x in structure.variances for use in x.layout.uses}
    assert moved == {"variance", "volatility", "factor_variance", "factor_volatility"}


@pytest.mark.filterwarnings("ignore:The scales of")
def test_the_factors_are_identified_beside_a_common_trend(fitted):
    model, _, idata = fitted
    found = matss.identify(idata, model=model)["Lambda"].values[0, 0]
    assert_close(abs(found), abs(idata.posterior["Lambda"].values[0, 0]))
    shares = matss.variance_shares(idata, model=model, random_seed=0, progressbar=False)
    assert set(shares) == {"factors", "idiosyncratic", "other_common", "noise"}
    assert abs(shares["noise"].sel(variable=["a", "q"])).max() < 1e-8


def test_it_saves_and_loads(fitted, tmp_path):
    model, _, idata = fitted
    matss.save(idata, tmp_path / "fit.nc", model=model)
    options = {"future": {"covariates": X[:2]}, "random_seed": 0, "progressbar": False}
    loaded, rebuilt = matss.load(tmp_path / "fit.nc")
    assert_close(
        matss.forecast(loaded, 2, model=rebuilt, **options)["Y"].values,
        matss.forecast(idata, 2, model=model, **options)["Y"].values,
    )


def test_partial_autocorrelations_give_stationary_errors(panel):
    model = matss.dynamic_factor_model(panel, 1, 1, error_lags=[3, 3, 1])
    for rho in pm.draw(model["rho"], 50, random_seed=0, mode="FAST_COMPILE"):
        assert not rho[1:, 2].any()
        assert np.abs(np.roots([1, *-rho[:, 0]])).max() < 1


def test_only_variables_without_a_level_must_be_centred(panel):
    raised = panel.copy(data=panel.values + np.array([20, 0, 0])[:, None])
    assert "level_sd" in matss.dynamic_factor_model(raised, 1, 1, level="a").named_vars
    with pytest.raises(ValueError, match="without level=True; got 'a'"):
        matss.dynamic_factor_model(raised, 1, 1, level="b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": ["c"]}, "labels among"),
        ({"season": True}, "season_periods must say"),
        ({"season_periods": 12}, "pass season=True"),
        ({"common_trend": True}, "pass level=True"),
        ({"error_lags": [1, 1]}, "one for each of 3"),
        ({"covariates": X[1:]}, "12 dates"),
        ({"unit_factor": 2}, "True or False"),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        matss.dynamic_factor_model(panel, 1, 1, **options)


def test_the_papers_samplers_refuse_more_than_the_papers_model(fitted):
    with pytest.raises(TypeError, match="without choosing a sampler"):
        matss.fit(fitted[0], sampler="gibbs")


QUIET = {"random_seed": 0, "progressbar": False}


def at_start(model, *changes):
    """A fit with a draw for each change to the model's initial values."""
    start = point_function(model, {rv.name: rv for rv in model.free_RVs})(initial_point_of(model))
    draws = [start | change for change in changes or [{}]]
    return hand_made_fit(model, **{k: np.stack([x[k] for x in draws])[None] for k in start})


def plain(panel, **options):
    return matss.dynamic_factor_model(panel, 1, 1, **{"nu": None, "kappa": None} | options)


def test_responses_beside_other_common_states_ignore_a_factors_sign(panel):
    model, Lambda = plain(panel, variable_factor=True), np.array([[2.0], [1], [2]]) / 3
    idata = at_start(model, {"Lambda": Lambda}, {"Lambda": -Lambda})
    found = matss.impulse_responses(idata, 2, model=model, row_shock=[0, 1], progressbar=False)
    assert found.attrs["basis"] == "factors" and found[0, 0, 0].any(("variable", "unit")).all()
    assert_close(found.values[0, 0], found.values[0, 1])
    by_basis = [
        matss.variance_decomposition(idata, 3, model=model, basis=x, progressbar=False).values
        for x in ("factors", "cholesky")
    ]
    assert_close(*by_basis)


def test_loadings_keep_their_size_under_any_weights_beside_a_common_trend(panel):
    weights, Lambda = [[1, 0, 0], [1, 0, 0], [1, 1, 1]], np.array([[2.0], [1], [2]]) / 3
    model = plain(panel, level=True, common_trend=True, aggregation=weights)
    found = matss.identify(at_start(model, {"Lambda": Lambda}), model=model, progressbar=False)
    assert_close(found["Lambda"].values[0, 0], Lambda)


def test_later_covariates_are_matched_by_label_also_after_loading(panel, tmp_path):
    dates = pd.date_range("2020", periods=DATES + 2, freq="MS")
    table = pd.DataFrame(np.vstack([X, [[1, 9], [2, 7]]]), dates, ["oil", "rate"])

    def coming(model, later):
        options = {"model": model, "future": {"covariates": later}}
        return matss.forecast(at_start(model), 2, **options, **QUIET)["Y"].values

    model = plain(panel, covariates=table)
    matss.save(at_start(model), tmp_path / "fit.nc", model=model)
    for same in (model, matss.load(tmp_path / "fit.nc")[1]):
        assert_close(coming(same, table[["rate", "oil"]]), coming(model, table.values[-2:]))
    one = plain(panel, covariates=table["oil"])
    assert_close(coming(one, table["oil"]), coming(one, table.values[-2:, :1]))


def test_years_and_variables_are_read_as_labels(panel):
    annual = panel[:, :2].assign_coords(time=range(2001, 2001 + DATES))
    model = plain(annual, covariates=pd.Series(np.arange(20.0), range(2000, 2020)))
    assert model["covariates"].get_value()[0] == 1
    chosen = plain(annual, level=annual["variable"][:1]).factor_model.arguments["level"]
    assert chosen.tolist() == [True, False]


@pytest.mark.parametrize(
    ("start", "options", "periods"),
    [
        ("2024-01-01 09:00", {"periods": 240, "freq": "bh"}, (8, 40)),
        ("2024-03-25", {"periods": 240, "freq": "h", "tz": "Europe/Berlin"}, (24,)),
        ("2024-03-25", {"periods": 30, "freq": "D", "tz": "Europe/Berlin"}, (7,)),
        ("2024-01-01", {"periods": 30, "freq": "B"}, (5,)),
        ("2024-01-01", {"periods": 110, "freq": "W"}, (52.178571,)),
    ],
)
def test_seasons_count_the_dates_that_a_day_and_a_week_have(start, options, periods):
    dates = pd.date_range(start, **options)
    assert calendar_periods(xr.DataArray(np.zeros(len(dates)), {"time": dates})) == periods


def test_variable_factors_switch_with_the_regime(panel):
    model = matss.dynamic_factor_model(panel, 1, 1, variable_factor=True, kappa=[1, 5])
    point = initial_point_of(model) | {"regime": np.arange(DATES) % 2}
    Q = point_function(model, blocks_of(model)[0].keywords)(point)["Q"]
    assert_close(Q[1], 5 * Q[2])


def test_smoothed_replicates_without_errors_warn(panel):
    model = plain(panel, error_lags=[1, 0, 0])
    with pytest.warns(UserWarning, match="variables a have no errors"):
        matss.replicate(at_start(model), model=model, states="smoothed", **QUIET)


def test_own_lags_in_a_weekly_panel_forecast_from_a_ragged_edge():
    levels = weekly_panel("2022-01")
    levels[-1, 0] = np.nan
    model = plain(matss.prepare(levels, default="diff"), error_lags=1)
    idata, options = at_start(model), {"model": model, **QUIET}
    coming = matss.forecast(idata, 14, original_units=True, **options)["Y"]
    assert coming.notnull().sum("time").values[0, 0, :, 0].tolist() == [14, 3, 1]
    parts = matss.forecast(idata, 14, components=True, **options)
    assert abs(parts["components"].sel(component="error")).max() < 1e-8
    with pytest.raises(ValueError, match="enter alike at every date"):
        matss.variance_decomposition(idata, model=model)


def test_only_a_season_that_the_units_share_starts_diffuse():
    rng, quarters = np.random.default_rng(0), np.arange(40) % 4
    Y = rng.normal(size=(40, 3, 8))
    Y[:, 0] += np.array([5, -2, -1, -2])[quarters, None]
    Y[:, 1] += 5 * rng.normal(size=(4, 8))[quarters]
    Y[:, 0, :5] = np.nan
    model = plain(Y, level=True, season=True, season_periods=4)
    own = own_part(point_function(model, blocks_of(model)[0].keywords)(initial_point_of(model)))
    assert ((own["Z"] != 0) @ np.isinf(own["P1"].diagonal()).astype(int)).tolist() == [2, 1, 1]
