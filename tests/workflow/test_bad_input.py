"""What a hurried user does with a fit: another model, a reshuffled posterior, swapped arguments."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss._compat import from_groups, groups_of
from tests.small_fit import small_panel

PANEL = small_panel()
BUILD = partial(matss.dynamic_factor_model, row_factors=1, column_factors=2)


@pytest.fixture(scope="module")
def fit():
    model, seed = BUILD(PANEL), np.random.RandomState(0)
    return matss.fit(model, 4, 4, 1, starts=1, random_seed=seed, progressbar=False), model


def forecast(idata, model):
    return matss.forecast(idata, 2, model=model, random_seed=0, progressbar=False)


def edited(idata, edit):
    groups = groups_of(idata)
    return from_groups(groups | {"posterior": edit(groups["posterior"])})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row_factors": 2}, r"Lambda has shape \(3, 1\); got shape \(3, 2\)"),
        ({"Psi": "scalar"}, r"Psi has shape \(6, 6\)"),
        ({"nu": None}, "whose nu is"),
        ({"kappa": (1, 50)}, r"kappa is \[1.0, 5.0\]; got \[1.0, 50.0\]"),
        ({"aggregation": "growth"}, "whose aggregation is"),
    ],
)
def test_another_model_of_the_same_data_is_refused(fit, options, message, tmp_path):
    other = BUILD(PANEL, **options)
    with pytest.raises(ValueError, match=message):
        forecast(fit[0], other)
    with pytest.raises(ValueError, match=message):
        matss.save(fit[0], tmp_path / "fit.nc", model=other)


def test_a_saved_fit_still_knows_its_model(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    matss.save(fit[0], "~/fit.nc")
    with pytest.raises(ValueError, match="whose kappa is"):
        matss.load(tmp_path / "fit.nc", model=BUILD(PANEL, kappa=(1, 2)))


def test_the_order_of_a_posteriors_dims_and_labels_changes_nothing(fit):
    idata, model = fit
    shuffled = edited(idata, lambda draws: draws.sortby("variable").isel(unit=[2, 0, 1, 5, 4, 3]))
    shuffled = edited(shuffled, xr.Dataset.transpose)
    xr.testing.assert_allclose(forecast(shuffled, model), forecast(idata, model))


def test_a_second_panel_leaves_an_earlier_fit_alone(fit):
    idata, panel = fit[0], PANEL.copy(deep=True)
    model = BUILD(panel)
    before = matss.forecast(idata, model=model, original_units=True, random_seed=0)
    panel.values *= -1
    panel["center"].values += 100
    BUILD(panel)
    after = matss.forecast(idata, model=model, original_units=True, random_seed=0)
    xr.testing.assert_identical(after, before)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda draws: draws.isel(chain=0), r"\.sel\(chain=\[0\]\)"),
        (lambda draws: draws.isel(draw=slice(9, None)), "neither empty"),
        (lambda draws: draws.where(draws["draw"] < 3), "got NaN in"),
        (lambda draws: draws.assign(Omega=-draws["Omega"]), "must be positive semidefinite"),
    ],
)
def test_a_spoiled_posterior_is_refused(fit, edit, message):
    with pytest.raises(ValueError, match=message):
        forecast(edited(fit[0], edit), fit[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda idata: matss.forecast(idata, 10**12),
        lambda idata: matss.nowcast(idata, PANEL, 10**12),
        lambda idata: matss.variance_decomposition(idata, 10**12),
        lambda idata: matss.backtest(PANEL, BUILD, ["2017-01"], 10**12),
        lambda idata: matss.seasonal(np.eye(2), 10**7),
        lambda idata: matss.companion(np.eye(2), 10**7),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_with_its_size(fit, call):
    with fit[1], pytest.raises(MemoryError, match=r"would take [\d,.]+ GB"):
        call(fit[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata, model: matss.save(idata, model), "path must be .* got a Model"),
        (lambda idata, model: matss.save(idata, "."), "got the folder"),
        (lambda idata, model: matss.save(idata, "fit.nc", model=PANEL), "model must be a pm"),
        (lambda idata, model: matss.nowcast(idata, PANEL.to_series(), model=model), "to_panel"),
        (lambda idata, model: matss.backtest(PANEL, model, ["2017-01"]), "build must be a func"),
        (lambda idata, model: matss.backtest(PANEL, BUILD, ["soon"]), "origins must be dates"),
        (
            lambda idata, model: matss.factor_grid(PANEL, [1], [1], fit_options={"random_seed": 1}),
            "fit_options must leave out",
        ),
        (lambda idata, model: matss.concentration_ratio(idata), "that identify returns"),
        (lambda idata, model: matss.with_regression(PANEL, {}), "keywords must be a dict"),
    ],
)
def test_arguments_of_another_kind_are_named(fit, call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError, IsADirectoryError), match=message):
        call(*fit)


def test_summaries_take_any_labelled_draws(fit):
    idata, model = fit
    posterior, plain = groups_of(idata)["posterior"], {"kind": "stats", "round_to": "none"}
    chosen = matss.summary(idata, var_names=["sigma2"], coords={"variable": ["jobs"]}, **plain)
    np.testing.assert_allclose(chosen["mean"], posterior["sigma2"].sel(variable="jobs").mean())
    cells = matss.imputed_cells(idata, model=model, progressbar=False)
    assert list(matss.summary(cells, **plain).index) == [f"Y[2017-06-01, NA, {x}]" for x in "ab"]
    ratios = matss.concentration_ratio(posterior.transpose())
    xr.testing.assert_allclose(ratios, matss.concentration_ratio(posterior))
