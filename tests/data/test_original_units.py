import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_allclose

from pymc_matss.data import prepare, restore

pytestmark = pytest.mark.filterwarnings("error")


def growth(panel):
    return prepare(panel, {"UR": "diff"}, default="log_diff")


@pytest.mark.parametrize("transform", ["level", "diff", "log", "log_diff"])
def test_the_round_trip_is_exact_with_gaps_and_late_starts(panel, transform):
    panel[7:9, 1, 0] = panel[:4, 2, 1] = panel[11, 0, 2] = panel[:, 2, 2] = np.nan
    prepared = prepare(panel, default=transform)
    assert_allclose(restore(prepared, prepared), panel[-len(prepared) :], rtol=1e-12)


@pytest.mark.parametrize(("start", "stop"), [(0, 12), (4, 13), (6, 14), (11, 13)])
def test_true_future_changes_give_true_levels_after_any_slice(panel, start, stop):
    prepared = growth(panel)
    future = prepared[stop:].fillna(9.0).reset_coords(drop=True)
    expected = panel[stop + 1 :].drop_vars("period")
    assert_allclose(restore(future, prepared[start:stop]), expected, rtol=1e-12)


def test_fitted_values_are_one_step_ahead_and_forecasts_cumulate(panel):
    prepared = prepare(panel, default="diff", standardize=False)
    restored = restore(xr.ones_like(prepared), prepared[:20]).sel(variable="UR")
    levels = panel.sel(variable="UR").values
    np.testing.assert_allclose(restored[:20], levels[:20] + 1)
    np.testing.assert_allclose(restored[20:], levels[20] + np.array([[1], [2], [3]]))


def test_a_gap_is_cumulated_and_ends_on_the_published_level(panel):
    panel[7:9, 2] = np.nan
    prepared = prepare(panel, default="diff", standardize=False)
    restored = restore(prepared.fillna(1.0), prepared).sel(variable="UR")
    levels = panel.sel(variable="UR").values
    np.testing.assert_allclose(restored[6:10], [levels[6] + 1, levels[6] + 2, *levels[9:11]])


def test_cells_masked_after_preparing_do_not_leak(panel):
    prepared = prepare(panel, default="diff", standardize=False)
    prepared[-3:] = np.nan
    restored = restore(prepared.fillna(0.0), prepared)
    np.testing.assert_allclose(restored[-1, 2], panel[-4, 2])


def test_a_ragged_edge_needs_its_imputed_cells(panel):
    ragged = panel[:20].copy()
    ragged[18:, 2, 0] = np.nan
    prepared = growth(ragged)
    truth = prepare(panel, like=prepared)
    assert_allclose(restore(truth, prepared), panel[1:], rtol=1e-12)
    with pytest.warns(UserWarning, match="levels of UR in NA are NaN"):
        forecast = restore(truth[19:], prepared)
    assert forecast[:, 2, 0].isnull().all()
    assert_allclose(forecast[..., 1:], panel[20:, :, 1:], rtol=1e-12)


def test_draws_subsets_and_any_order_of_dims(panel):
    prepared = growth(panel)
    draws = prepared.reset_coords(drop=True) + xr.DataArray([0.0, 1.0], dims="draw")
    whole = restore(draws, prepared[:15])
    assert whole.dims == draws.dims
    assert_allclose(whole.isel(draw=1), restore(draws.isel(draw=1), prepared[:15]))
    for part in [{"unit": ["Québec", "NA"]}, {"variable": "GDP"}, {"time": "2019-09-01"}]:
        assert_allclose(restore(draws.sel(part).T, prepared[:15]), whole.sel(part).T)
    one = {"variable": "UR", "unit": "NA"}
    assert_allclose(restore(draws.sel(one), prepared[:15].sel(one)), whole.sel(one))


def test_only_the_standardisation_can_be_undone(panel):
    prepared = prepare(panel, default="log_diff")
    restored = restore(prepared, prepared, levels=False)
    np.testing.assert_allclose(restored[:, 2], np.diff(np.log(panel[:, 2]), axis=0))


def test_values_that_do_not_match_are_refused(panel):
    prepared = growth(panel)
    with pytest.raises(ValueError, match="unit Québec, which panel lacks"):
        restore(prepared, prepared[..., :2])
    with pytest.raises(ValueError, match="continue them, got 2019-02-01"):
        restore(prepared, prepared[1:])
    with pytest.raises(ValueError, match="continue them, got 0, 1"):
        restore(prepared.assign_coords(time=range(23)), prepared)
    with pytest.raises(ValueError, match="result of prepare"):
        restore(prepared, panel)


def test_levels_are_not_restored_twice_but_can_be_prepared_again(panel):
    prepared = prepare(panel)
    levels = restore(prepared, prepared)
    again = prepare(levels)
    assert_allclose(restore(again, again), panel)
    with pytest.raises(ValueError, match="restored already"):
        restore(levels, prepared)
    with pytest.raises(ValueError, match="Give imputed_cells"):
        restore(prepared.stack(cell=prepared.dims), prepared)
