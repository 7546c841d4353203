"""Transforming and standardising a panel, keeping what is needed to go back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.panel import as_panel, first_few, name_series

TRANSFORMS = ("level", "diff", "log", "log_diff")
LOGGED = ("log", "log_diff")
DIFFERENCED = ("diff", "log_diff")
# The coordinates that a prepared panel keeps for the way back, and their dims.
_KEPT = {
    "transform": ("variable",),
    "center": ("variable", "unit"),
    "scale": ("variable", "unit"),
    "original": PANEL_DIMS,
    "original_before": PANEL_DIMS,
    "dates_to_period_end": ("time", "variable"),
}


def prepare(
    panel: xr.DataArray,
    transforms: Mapping[Any, str] | None = None,
    *,
    default: str = "level",
    standardize: bool = True,
    like: xr.DataArray | None = None,
) -> xr.DataArray:
    """Transform each variable at its own frequency, and standardise each series.

    Parameters
    ----------
    panel : DataArray, (time, variable, unit)
        Data in their original units, as from `to_panel` or `read_panel`.
    transforms : dict, optional
        "level", "diff", "log" or "log_diff" by variable. A quarterly variable in a monthly panel
        is differenced from quarter to quarter. A difference across a missing value is missing.
    default : str
        The transformation of the variables that `transforms` leaves out.
    standardize : bool
        Give each transformed series mean 0 and standard deviation 1.
    like : DataArray, optional
        An earlier result of `prepare`, whose transformations, centres, scales and order of labels
        are applied instead. This puts a newer or revised panel on the scale of an existing fit.

    Returns
    -------
    DataArray, (time, variable, unit)
        The first date is dropped if differencing leaves it empty. Further coordinates hold what
        `restore` needs, and follow the panel through ``.sel``, ``.isel`` and netCDF.
    """
    given, panel = panel, as_panel(panel, "panel")
    precision = np.finfo(given.dtype if given.dtype.kind == "f" else float).eps
    if panel.isnull().all():
        raise ValueError("panel must have some values, got only NaN.")
    if "transform" in panel.coords:
        raise ValueError("panel is already prepared; pass the panel in its original units.")
    if like is None:
        chosen = _choose_transforms(panel, {} if transforms is None else transforms, default)
    elif transforms is not None or default != "level" or not standardize:
        raise ValueError("like= sets transforms, default and standardize; leave those out.")
    else:
        like = as_prepared(like, "like")
        panel = _align(panel, like)
        _require_same_frequencies(panel, like)
        chosen = like["transform"].values

    original = panel.values.copy()
    logged, differenced = (np.isin(chosen, kind)[:, None] for kind in (LOGGED, DIFFERENCED))
    _refuse_cells(panel, np.isinf(original), "Values must be finite", "Mark such cells with NaN.")
    _refuse_cells(
        panel, logged & (original <= 0), "Logs need positive values", 'Use "level" or "diff".'
    )
    waits = _dates_to_period_end(panel)
    before = _previous_values(original, waits, panel["period"].values)
    current = take_logs(original, logged)
    values = np.where(differenced, current - take_logs(before, logged), current)

    if like is not None:
        center, scale = like["center"].values, like["scale"].values
        _refuse_new_series(panel, values, scale)
    else:
        _refuse_emptied_variables(panel, values)
        center, scale = np.zeros(values.shape[1:]), np.ones(values.shape[1:])
        if standardize:
            center, scale = _moments(panel, values, current, float(precision))

    prepared = panel.copy(data=(values - center) / scale).assign_coords(
        transform=("variable", chosen),
        center=(PANEL_DIMS[1:], center),
        scale=(PANEL_DIMS[1:], scale),
        original=(PANEL_DIMS, original),
        original_before=(PANEL_DIMS, before),
        dates_to_period_end=(PANEL_DIMS[:2], waits),
    )
    prepared.attrs.pop("original_units", None)
    emptied = np.isnan(values[0]).all() and not np.isnan(original[0]).all()
    return prepared.isel(time=slice(1, None)) if emptied else prepared


def as_prepared(panel: xr.DataArray, name: str) -> xr.DataArray:
    """A checked result of `prepare`, its coordinates with their full dims even after `.sel`."""
    panel = as_panel(panel, name)
    if absent := [coord for coord in _KEPT if coord not in panel.coords]:
        raise ValueError(
            f"{name} must be a result of prepare, but it lacks the coordinates {absent}."
        )
    return panel.assign_coords(
        {
            coord: panel[coord].variable.set_dims({dim: panel.sizes[dim] for dim in full})
            for coord, full in _KEPT.items()
        }
    )


def take_logs(values: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """A copy of the values, with logs taken where `logged`."""
    return np.log(values, out=values.copy(), where=logged)


def _choose_transforms(
    panel: xr.DataArray, transforms: Mapping[Any, str], default: str
) -> np.ndarray:
    if not isinstance(transforms, Mapping):
        got = repr(transforms) if isinstance(transforms, str) else type(transforms).__name__
        raise TypeError(
            f"transforms must be a dict from variable to transformation, got {got}. "
            "Use default= to give every variable the same one."
        )
    variables = panel.get_index("variable")
    if unknown := [name for name in transforms if name not in variables]:
        raise ValueError(
            f"transforms names {first_few(unknown)}, but the panel's variables are "
            f"{first_few(variables, 20)}."
        )
    for name, transform in [("default", default), *transforms.items()]:
        if transform not in TRANSFORMS:
            raise ValueError(
                f"The transformation for {name} must be one of {TRANSFORMS}, got {transform!r}."
            )
    return np.array([transforms.get(name, default) for name in variables])


def _align(panel: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """The panel with the earlier panel's labels, in their order."""
    for dim in PANEL_DIMS[1:]:
        new, old = panel.get_index(dim), like.get_index(dim)
        if len(absent := old.difference(new)):
            raise ValueError(f"panel lacks the {dim} {first_few(absent)}, which like has.")
        if len(extra := new.difference(old)):
            raise ValueError(
                f"panel has the {dim} {first_few(extra)}, which like lacks. "
                f"Remove it with panel.drop_sel({dim}=...)."
            )
        panel = panel.isel({dim: new.get_indexer(old)})
    return panel


def _require_same_frequencies(panel: xr.DataArray, like: xr.DataArray) -> None:
    times = [array.get_index("time") for array in (panel, like)]
    if all(isinstance(time, pd.DatetimeIndex) and len(time) > 1 for time in times):
        steps = [(time[1:] - time[:-1]).min() for time in times]
        if not 0.8 < steps[0] / steps[1] < 1.25:  # months and quarters vary in length
            raise ValueError(
                f"panel and like must have the same frequency, but their dates are "
                f"{format_date(steps[0])} and {format_date(steps[1])} apart."
            )
    differs = panel["period"].values != like["period"].values
    if differs.any():
        raise ValueError(
            f"The frequency of {first_few(panel.get_index('variable')[differs])} differs between "
            "panel and like. If it has too few dates to tell, give to_panel its frequencies=."
        )


def _dates_to_period_end(panel: xr.DataArray) -> np.ndarray:
    """(time, variable): the number of dates until a variable is next due; 0 on its own dates."""
    reported = panel.notnull().values.any(axis=2)
    waits = (reported.argmax(axis=0) - np.arange(len(panel))[:, None]) % panel["period"].values
    _refuse_cells(
        panel,
        panel.notnull().values & (waits > 0)[..., None],
        "A variable's values must be a whole number of its periods apart",
        "Correct the coordinate `period`, or build the panel with to_panel.",
    )
    return waits


def _previous_values(original: np.ndarray, waits: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """For each cell, the series' value on the last of its own dates before that cell."""
    previous = np.arange(len(original))[:, None] + waits - periods
    values = np.take_along_axis(original, np.maximum(previous, 0)[..., None], axis=0)
    return np.where(previous[..., None] >= 0, values, np.nan)


def _moments(
    panel: xr.DataArray, values: np.ndarray, undifferenced: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean and standard deviation; NaN for a series with no values."""
    masked = np.ma.masked_invalid(values)
    center, scale = masked.mean(axis=0).filled(np.nan), masked.std(axis=0).filled(np.nan)
    # Differences of a straight line vary only by the rounding of the values they came from.
    rounding = max(64 * np.finfo(float).eps, precision) * np.fmax.reduce(
        np.abs(undifferenced), axis=0
    )
    if (constant := scale <= rounding).any():
        raise ValueError(
            "These series are constant once transformed, or have a single value, so they cannot "
            f"be standardised: {name_series(panel, constant)}. Drop them or set them to NaN."
        )
    return center, scale


def _refuse_cells(panel: xr.DataArray, wrong: np.ndarray, rule: str, way_out: str) -> None:
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0])
        date, variable, unit = (
            panel.get_index(dim)[i] for dim, i in zip(PANEL_DIMS, first, strict=True)
        )
        raise ValueError(
            f"{rule}, but {variable} in {unit} is {panel.values[first]:g} at {format_date(date)}. "
            f"Series affected: {name_series(panel, wrong.any(axis=0))}. {way_out}"
        )


def _refuse_emptied_variables(panel: xr.DataArray, values: np.ndarray) -> None:
    emptied = np.isnan(values).all(axis=(0, 2)) & panel.notnull().values.any(axis=(0, 2))
    if emptied.any():
        raise ValueError(
            f"Differencing leaves nothing of {first_few(panel.get_index('variable')[emptied])}: "
            "no two values are one period apart. If it comes less often than the panel's dates, "
            "say so in the coordinate `period`, as to_panel does."
        )


def _refuse_new_series(panel: xr.DataArray, values: np.ndarray, scale: np.ndarray) -> None:
    new = np.isnan(scale) & ~np.isnan(values).all(axis=0)
    if new.any():
        raise ValueError(
            f"like has no values, and so no scale, for {name_series(panel, new)}. Set these "
            "series to NaN, or prepare and fit the new panel afresh."
        )
