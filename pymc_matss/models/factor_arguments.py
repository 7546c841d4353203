"""Checking the arguments of `dynamic_factor_model`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss.kalman.compiling import Array
from pymc_matss.kalman.keywords import PANEL_DIMS, as_real_array, check_data

_WAY_OUT = "matss.prepare differences, centres and scales a panel."


def _labelled(panel: Any) -> xr.DataArray:
    values = check_data("panel", panel).copy()
    if not isinstance(panel, xr.DataArray):
        return xr.DataArray(values, dims=PANEL_DIMS)
    if set(panel.dims) != set(PANEL_DIMS):
        raise ValueError(f"panel must have the dims {PANEL_DIMS}, in any order; got {panel.dims}.")
    return panel.transpose(*PANEL_DIMS).copy(deep=True, data=values)


def _check_scales(panel: xr.DataArray) -> None:
    """The model has no intercept, and its orthonormal loadings weigh all variables alike."""
    names, seen = panel.get_index("variable"), panel.notnull()
    for dim in ("variable", "unit"):
        counts = seen.sum([other for other in PANEL_DIMS if other != dim]).to_numpy()
        if not counts.all():
            label = panel.get_index(dim)[counts.argmin()]
            raise ValueError(
                f"panel must have data for every {dim}; got none for {label!r}. Drop it."
            )
    means = panel.mean("time")
    spreads = np.sqrt(((panel - means) ** 2).mean(["time", "unit"]).to_numpy())
    levels = np.sqrt((means**2).mean("unit").to_numpy())
    if (flat := spreads <= 1e-12 * levels).any():
        raise ValueError(
            f"panel's variables must vary over time; got a constant {names[flat.argmax()]!r}."
        )
    if (ratios := levels / spreads).max() > 3:
        raise ValueError(
            "panel must be centred, for the model has no intercept; got "
            f"{names[ratios.argmax()]!r} "
            f"with means {ratios.max():.3g} times its standard deviation. {_WAY_OUT}"
        )
    if spreads.max() > 100 * spreads.min():
        raise ValueError(
            f"panel's variables must be on comparable scales; got {names[spreads.argmax()]!r} at "
            f"{spreads.max() / spreads.min():.3g} times {names[spreads.argmin()]!r}. {_WAY_OUT}"
        )


def panel_and_periods(panel: Any, quarterly: Sequence[Any] | None) -> tuple[xr.DataArray, Array]:
    """A labelled copy of the panel, and how many dates each variable's observations span."""
    panel = _labelled(panel)
    _check_scales(panel)
    names = panel.get_index("variable")
    periods = np.array(panel["period"] if "period" in panel.coords else np.ones(len(names)), int)
    for name in (
        [quarterly] if isinstance(quarterly, str) else () if quarterly is None else quarterly
    ):
        if name not in names:
            raise ValueError(f"quarterly must name variables among {list(names)}; got {name!r}.")
        periods[names.get_loc(name)] = 3
        dates = np.flatnonzero(panel.isel(variable=names.get_loc(name)).notnull().any("unit"))
        if (np.diff(dates) % 3).any():
            raise ValueError(
                f"A quarterly variable must have values only in each quarter's last month; got "
                f"{name!r} with values {np.diff(dates)[np.diff(dates) % 3 > 0][0]} dates apart."
            )
    return panel.assign_coords(period=("variable", periods)), periods


def factor_count(name: str, value: Any, most: int, what: str) -> int:
    if check_count(name, value) > most:
        raise ValueError(f"{name} must be at most the panel's {most} {what}; got {value}.")
    return int(value)


def centre(name: str, M: Any, shape: tuple[int, int]) -> Array:
    M = np.zeros(shape) if M is None else as_real_array(name, M).copy()
    if M.shape != shape or not np.isfinite(M).all():
        raise ValueError(f"{name} must be finite, with shape {shape}; got shape {M.shape}.")
    return M


def degrees_of_freedom(nu: Any, m: int) -> Array:
    values = as_real_array("nu", nu)
    if values.shape not in ((), (m,)) or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"nu must be None, or one or {m} positive finite numbers; got {nu!r}.")
    return np.broadcast_to(values, m).copy()


def regimes(kappa: Any, transition: Any) -> tuple[Array, Array]:
    """Each regime's multiple of Omega and the transition matrix; one regime if there are none."""
    if kappa is None:
        if transition is not None:
            raise ValueError("transition needs regimes; got kappa=None.")
        return np.ones(1), np.ones((1, 1))
    multiples = as_real_array("kappa", kappa).copy()
    if (
        multiples.ndim != 1
        or len(multiples) < 2
        or not np.all((multiples > 0) & np.isfinite(multiples))
    ):
        raise ValueError(f"kappa must be None, or two or more positive numbers; got {kappa!r}.")
    if transition is None and len(multiples) == 2:
        leave = 0.2
        enter = leave * 0.005 / 0.995
        return multiples, np.array([[1 - enter, enter], [leave, 1 - leave]])
    if np.shape(transition) != (len(multiples),) * 2:
        raise ValueError(
            f"transition must have a row and a column for each of {len(multiples)} regimes; got "
            f"{'none' if transition is None else np.shape(transition)}."
        )
    return multiples, as_real_array("transition", transition).copy()
