import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_matss as matss
from tests.workflow.known import as_panel

PANEL = as_panel(np.random.default_rng(0).uniform(1, 2, size=(5, 2, 4)))
DRAWS = PANEL * xr.DataArray([1.0, 2.0, 3.0], dims="draw")
SIDE = pd.Series({"u3": "east", "u2": "west", "u1": "east", "u0": "west", "other": "north"})


def test_groups_may_be_written_in_three_ways():
    expected = DRAWS.groupby(xr.DataArray(["west", "east"] * 2, dims="unit", name="side")).sum()
    expected = expected.rename(side="unit").sel(unit=["west", "east"])
    for groups in (SIDE, SIDE.to_dict(), {"west": ["u2", "u0"], "east": ("u1", "u3")}):
        xr.testing.assert_allclose(matss.totals(DRAWS, groups), expected)
    everything = matss.totals(DRAWS.to_dataset(name="Y")).sel(unit="total", drop=True)
    xr.testing.assert_allclose(everything, DRAWS.sum("unit"))


def test_weights_go_by_label_and_a_mean_divides_by_their_sum():
    people = {"u3": 4, "u2": 3, "u1": 2, "u0": 1}
    found = matss.totals(PANEL, {"some": ["u1", "u3"], "one": ["u1"]}, weights=people, mean=True)
    np.testing.assert_allclose(found[..., 0], (2 * PANEL[..., 1] + 4 * PANEL[..., 3]) / 6)
    np.testing.assert_allclose(found[..., 1], PANEL[..., 1])
    balance = matss.totals(PANEL, variables="balance", weights={"v1": -1, "v0": 1})
    np.testing.assert_allclose(balance.sel(variable="balance"), PANEL[:, 0] - PANEL[:, 1])
    prices = PANEL[0].drop_vars("time")
    value = matss.totals(PANEL, "all", "all", weights=prices.T[::-1])
    np.testing.assert_allclose(value[:, 0, 0], np.einsum("tij,ij->t", PANEL, prices))


def test_a_selected_variable_stays_selected():
    xr.testing.assert_allclose(
        matss.totals(DRAWS.sel(variable="v1"), SIDE), matss.totals(DRAWS, SIDE).sel(variable="v1")
    )


def test_a_missing_value_spoils_its_own_totals_only():
    panel = PANEL.copy()
    panel[2, 1, 3] = np.nan
    assert np.argwhere(matss.totals(panel, SIDE).isnull().values).tolist() == [[2, 1, 1]]
    panel[:, 1, 3] = np.nan
    with pytest.warns(UserWarning, match="v1 in u3 have no values"):
        assert matss.totals(panel)[:, 1].isnull().all()
    found = matss.totals(panel, weights=panel.notnull().any("time"), mean=True)
    np.testing.assert_allclose(found[..., 0], panel.mean("unit"))


def test_the_prepared_scale_is_refused():
    prepared = matss.prepare(PANEL, default="log")
    for values in (prepared, DRAWS.assign_attrs(original_units=0)[:2]):
        with pytest.raises(ValueError, match="original_units=True"):
            matss.totals(values)
    index = matss.totals(prepared, mean=True, allow_prepared=True)
    np.testing.assert_allclose(index[..., 0], prepared.mean("unit"))
    with pytest.raises(ValueError, match="original_units=True"):
        matss.totals(index, variables="all")
    restored = matss.totals(matss.restore(prepared, prepared))
    np.testing.assert_allclose(restored[..., 0], PANEL.sum("unit"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": {"west": ["u0", "U1"]}}, "'west' must hold .* got U1"),
        ({"units": SIDE[1:]}, "a group for each unit; got none for u3"),
        ({"units": {"a": ["u0"], "b": "u1"}}, "single label for 'b'"),
        ({"units": ["u0", "u1"]}, "a dict from each group"),
        ({"weights": {"u0": 1}}, "none for u1, u2, u3"),
        ({"weights": np.ones(4)}, "dict or Series"),
        ({"weights": {"v0": 1, "v1": np.nan}}, "finite"),
        ({"weights": {"v0": 1, "v1": -1}, "mean": True}, "negative"),
    ],
)
def test_bad_groups_and_weights_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        matss.totals(PANEL, **options)
