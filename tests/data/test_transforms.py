import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_allclose, assert_identical

from pymc_matss.data import prepare, read_panel, restore

BY_HAND = {
    "level": lambda table: table,
    "diff": lambda table: table.diff(),
    "log": np.log,
    "log_diff": lambda table: np.log(table).diff(),
}


@pytest.mark.parametrize("transform", BY_HAND)
def test_each_variable_is_transformed_at_its_own_frequency(panel, frames, transform):
    before = panel.copy(deep=True)
    prepared = prepare(panel, default=transform)
    assert len(prepared) == 24 - ("diff" in transform)
    for name, frame in frames.items():
        expected = BY_HAND[transform](frame).dropna()
        expected = (expected - expected.mean()) / expected.std(ddof=0)
        np.testing.assert_allclose(prepared.sel(variable=name).dropna("time"), expected)
    assert_identical(panel, before)


def test_the_first_date_stays_while_it_has_a_value(panel):
    prepared = prepare(panel.transpose(), {"UR": "diff"}, standardize=False)
    assert_identical(prepared["time"], panel["time"])
    np.testing.assert_array_equal(prepared.sel(variable="NA"), panel.sel(variable="NA"))


def test_a_newer_panel_is_put_on_the_old_scale(panel):
    old = prepare(panel[:18], {"UR": "diff"}, default="log_diff")
    new = prepare(panel[:, ::-1, ::-1], like=old)
    assert_identical(new[:17], old)
    change = panel[-1, 2].values - panel[-2, 2].values
    np.testing.assert_allclose(new[-1, 2], (change - old["center"][2]) / old["scale"][2])


def test_like_refuses_panels_that_do_not_match(panel):
    old = prepare(panel.where((panel["variable"] != "UR") | (panel["unit"] != "NA")))
    with pytest.raises(ValueError, match="no scale, for UR in NA"):
        prepare(panel, like=old)
    with pytest.raises(ValueError, match="lacks the unit Québec"):
        prepare(panel[..., :2], like=old)
    with pytest.raises(ValueError, match="frequency of GDP"):
        prepare(panel.drop_vars("period"), like=old)
    with pytest.raises(ValueError, match="same frequency"):
        prepare(panel[2::3], like=old)
    with pytest.raises(ValueError, match="leave those out"):
        prepare(panel, default="log", like=old)


@pytest.mark.parametrize(
    ("values", "transform", "message"),
    [
        (0.1, "level", "constant.*UR in Québec"),
        (0.1 * np.arange(24), "diff", "constant.*UR in Québec"),
        (np.arange(24), "log", "positive.*UR in Québec is 0 at 2019-01-01"),
        (np.inf, "level", "finite.*UR in Québec"),
        (np.arange(24), "growth", "for UR must be one of"),
    ],
)
def test_bad_series_are_named(panel, values, transform, message):
    panel[:, 2, 2] = values
    with pytest.raises(ValueError, match=message):
        prepare(panel, {"UR": transform})


def test_bad_calls_are_explained(panel):
    with pytest.raises(ValueError, match="names ur, but the panel's variables are GDP"):
        prepare(panel, {"ur": "diff"})
    with pytest.raises(ValueError, match="already prepared"):
        prepare(prepare(panel))
    with pytest.raises(ValueError, match="leaves nothing of GDP"):
        prepare(panel.drop_vars("period"), default="diff")
    with pytest.raises(ValueError, match="2019-02-01 is missing"):
        prepare(panel.drop_isel(time=1))
    with pytest.raises(TypeError, match="to_panel"):
        prepare(panel.values)


def test_a_prepared_panel_survives_netcdf(panel, tmp_path):
    prepared = prepare(panel, {"UR": "diff"}, default="log_diff")
    prepared.to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    loaded = xr.load_dataarray(tmp_path / "panel.nc", engine="h5netcdf")
    assert_identical(loaded, prepared)
    assert_allclose(restore(loaded, loaded), panel[1:])
    assert_identical(prepare(panel, like=loaded), prepared)


def test_the_reference_case(real_data):
    panel = read_panel(real_data / "us_states_long.csv.gz").drop_sel(variable="LF")
    panel = panel.sel(time=slice("1990-01", "2025-08"))
    prepared = prepare(panel, {"UR": "diff"}, default="log_diff")
    assert prepared.shape == (427, 6, 50)
    assert set(prepared["variable"].values[prepared["period"] == 3]) == {"OTOT", "RQGSP", "STHPI"}
    assert_allclose(restore(prepared, prepared), panel[1:], rtol=1e-12)


def test_series_that_are_never_reported_stay_missing(real_data):
    panel = read_panel(real_data / "us_states_fredsd_like.csv.gz")
    assert prepare(panel, {"UR": "diff"}, default="log_diff").isnull().all("time").sum() == 37


def test_values_that_would_come_out_as_noise_are_refused(panel):
    with pytest.raises(TypeError, match="real numbers, got complex"):
        prepare(panel + 1j)
    with pytest.raises(ValueError, match="only NaN"):
        prepare(panel * np.nan)
    panel[:, 2, 0] = 5 + 0.1 * np.arange(24)
    with pytest.raises(ValueError, match=r"constant once transformed.*UR in NA\."):
        prepare(panel.astype("float32"), default="diff")
