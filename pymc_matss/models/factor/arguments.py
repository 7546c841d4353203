"""Checking the arguments of `dynamic_factor_model`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.panel import as_panel, first_few, refuse_tables
from pymc_matss.data.periods import months_of
from pymc_matss.distributions.observations import plain_labels, with_plain_labels
from pymc_matss.kalman.keywords import as_real_array, check_data

_WAY_OUT = "matss.prepare differences, centres and scales a panel."


def _labelled(panel: Any) -> xr.DataArray:
    refuse_tables("panel", panel)
    values = check_data("panel", panel).copy()
    labelled = panel if isinstance(panel, xr.DataArray) else xr.DataArray(values, dims=PANEL_DIMS)
    return as_panel(with_plain_labels(labelled, "time"), "panel").copy(deep=True, data=values)


def _check_spreads(panel: xr.DataArray, dim: str) -> None:
    """Orthonormal loadings weigh all variables alike, and all units."""
    names, others = panel.get_index(dim), [other for other in PANEL_DIMS if other != dim]
    if not (counts := panel.count(others).to_numpy()).all():
        raise ValueError(
            f"panel must have data for every {dim}; got none for {names[counts.argmin()]!r}. "
            "Drop it."
        )
    spreads = _root_mean_square(panel - panel.mean("time"), dim)
    if (flat := spreads <= 1e-12 * _root_mean_square(panel, dim)).any():
        raise ValueError(
            f"panel's {dim}s must vary over time; got a constant {names[flat.argmax()]!r}."
        )
    if spreads.max() > 100 * spreads.min():
        raise ValueError(
            f"panel's {dim}s must be on comparable scales; got {names[spreads.argmax()]!r} at "
            f"{spreads.max() / spreads.min():.3g} times {names[spreads.argmin()]!r}. {_WAY_OUT}"
        )


def check_centred(panel: xr.DataArray) -> None:
    """For the variables that have no level."""
    if not panel.size:
        return
    means = panel.mean("time")
    ratios = _root_mean_square(means, "variable") / _root_mean_square(panel - means, "variable")
    if ratios.max() > 3:
        raise ValueError(
            "panel must be centred, for the model has no intercept without level=True; got "
            f"{panel.get_index('variable')[ratios.argmax()]!r} with means {ratios.max():.3g} "
            f"times its standard deviation. {_WAY_OUT}"
        )


def _root_mean_square(values: xr.DataArray, by: str) -> Array:
    return np.sqrt((values**2).mean([dim for dim in values.dims if dim != by]).to_numpy())


def panel_with_periods(panel: Any, quarterly: Sequence[Any] | None) -> xr.DataArray:
    """A labelled copy of the panel, whose `period` says how many dates each variable spans."""
    panel = _labelled(panel)
    _check_spreads(panel, "variable")
    _check_spreads(panel, "unit")
    names, periods = panel.get_index("variable"), panel["period"].to_numpy().astype(int)
    if isinstance(quarterly, str) or not isinstance(quarterly, Iterable):
        quarterly = [] if quarterly is None else [quarterly]
    for name in quarterly:
        if name not in names:
            raise ValueError(f"quarterly must name variables among {list(names)}; got {name!r}.")
        if months_of(panel)[names.get_loc(name)] == 3:
            continue  # a weekly panel's calendar says so already
        periods[names.get_loc(name)] = 3
        dates = np.flatnonzero(panel.isel(variable=names.get_loc(name)).notnull().any("unit"))
        if (np.diff(dates) % 3).any():
            raise ValueError(
                f"A quarterly variable must have values only in each quarter's last month; got "
                f"{name!r} with values {np.diff(dates)[np.diff(dates) % 3 > 0][0]} dates apart."
            )
    return panel.assign_coords(period=("variable", periods))


def by_label(name: str, value: Any, coords: Mapping[str, Any]) -> Any:
    """Labelled values as an array in the order of `coords`, the leading dims; others as given."""
    first = next(iter(coords), None)
    if first and isinstance(value, pd.Series | pd.DataFrame):
        are_years = first == "time" and getattr(value.index, "start", 0) != 0
        if isinstance(value.index, pd.RangeIndex) and not are_years:
            return value.to_numpy()
        dims = (first, "column")[: value.ndim]
        labels = plain_labels(value.index, first == "time")
        value = xr.DataArray(value.to_numpy(), {first: list(labels)}, dims)
    if not isinstance(value, xr.DataArray):
        return value
    value = with_plain_labels(value, "time")
    for dim in coords.keys() & value.indexes.keys():
        wanted, found = pd.Index(coords[dim]), value.get_index(dim)
        if len(absent := wanted.difference(found)) or not found.is_unique:
            got = f"none for {first_few(absent)}" if len(absent) else "repeated labels"
            raise ValueError(f"{name} must have one entry for each {dim}; got {got}.")
        value = value.sel({dim: wanted})
    return value.transpose(*coords, ..., missing_dims="ignore").to_numpy()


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
    valid = not isinstance(nu, bool) and np.all((values > 0) & np.isfinite(values))
    if values.shape not in ((), (m,)) or not valid:
        raise ValueError(
            f"nu must be None, 'estimate', or one or {m} positive numbers; got {nu!r}."
        )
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
    moves = as_real_array("transition", transition).copy()
    if not ((moves >= 0).all() and np.allclose(moves.sum(axis=1), 1)):
        raise ValueError(
            f"transition must hold probabilities that add to 1 in each row; got {moves.tolist()}."
        )
    return multiples, moves
