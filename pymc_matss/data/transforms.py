"""Transforming and standardising a panel, keeping what is needed to go back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import format_date, same_dates
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.differences import TRANSFORMS, earlier_places, groups_of, transform_name
from pymc_matss.data.like import matched
from pymc_matss.data.outliers import outlier_bounds
from pymc_matss.data.panel import as_panel, first_few, name_series, warn
from pymc_matss.data.periods import dates_to_period_end, values_per_year

EARLIER = ("original_before", "original_two_before")
"""For each cell, the original values from which its series' next change starts."""

# The coordinates that a prepared panel keeps for the way back, and their dims.
_KEPT = {
    "transform": ("variable",),
    "center": ("variable", "unit"),
    "scale": ("variable", "unit"),
    "original": PANEL_DIMS,
    "original_before": PANEL_DIMS,
    "dates_to_period_end": ("time", "variable"),
}
_KEPT_IF_USED = {
    "original_two_before": PANEL_DIMS,
    "per_year": ("variable",),
    "outlier": PANEL_DIMS,
    "lowest": ("variable", "unit"),
    "highest": ("variable", "unit"),
}


def prepare(
    panel: xr.DataArray,
    transforms: Mapping[Any, str | int] | pd.Series | xr.DataArray | None = None,
    *,
    default: str | int = "level",
    standardize: bool = True,
    like: xr.DataArray | None = None,
    max_gap: int = 0,
    outliers: float | None = None,
) -> xr.DataArray:
    """Transform each variable at its own frequency, and standardise each series.

    Parameters
    ----------
    panel : DataArray, (time, variable, unit)
        Data in their original units, as from `to_panel` or `read_panel`.
    transforms : dict, Series or DataArray, optional
        By variable: "level", "log", "log1p" or "asinh"; "diff", "diff2" (the second difference) or
        "yoy" (the change on a year before); one of each, as in "log_diff" or "log_yoy"; or a code
        of FRED-MD, as in ``panel["tcode"]``. A quarterly variable in a monthly panel is
        differenced from quarter to quarter.
    default : str or int
        The transformation of the variables that `transforms` leaves out. By default they stay in
        levels.
    standardize : bool
        Give each transformed series mean 0 and standard deviation 1, which the default priors
        expect.
    like : DataArray, optional
        An earlier result of `prepare`, whose transformations, means, standard deviations, bounds on
        outliers and order of labels are applied instead. This makes a newer or revised panel
        comparable with one that was fitted.
    max_gap : int
        Take differences across up to so many missing values in a row, such as holidays. A
        difference across more is missing.
    outliers : float, optional
        Set to NaN each transformed value that lies more than so many interquartile ranges from its
        series' median, before standardising. FRED-MD uses 10. The coordinate ``outlier`` marks
        them.

    Returns
    -------
    DataArray, (time, variable, unit)
        Less the first dates, if differencing leaves them empty. Further coordinates hold what
        `restore` needs, and follow the panel through ``.sel``, ``.isel`` and netCDF. A warning
        names any series with values that enter no difference.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    growth = matss.prepare(levels[:36], {"hours": "diff"}, default="log_diff")
    newer = matss.prepare(levels, like=growth)  # with the first three years' means and deviations
    ```
    """
    given, panel = panel, as_panel(panel, "panel")
    precision = np.finfo(given.dtype if given.dtype.kind == "f" else float).eps
    if panel.isnull().all():
        raise ValueError("panel must have some values, got only NaN.")
    if "transform" in panel.coords:
        raise ValueError("panel is already prepared; pass the panel in its original units.")
    if like is None:
        panel = _with_transforms(panel, transforms, default, check_count("max_gap", max_gap, 0))
    elif transforms is not None or default != "level" or not standardize or max_gap or outliers:
        raise ValueError("like= sets all the other options; leave those out.")
    else:
        like = as_prepared(like, "like")
        settings = like.coords.keys() & {"transform", "per_year", "max_gap"}
        panel = matched(panel, like).assign_coords({x: like[x].variable for x in settings})

    waits = dates_to_period_end(panel)
    _check_values(panel, waits)
    current, values, earlier, unused = _transformed(panel)
    kept = dict(zip(EARLIER, earlier, strict=False))
    kept |= {"original": panel.values.copy(), "dates_to_period_end": waits}
    start = _first_date(panel, values, like)
    if like is None:
        _refuse_emptied_variables(panel, values)
        if outliers is not None:
            kept["lowest"], kept["highest"] = outlier_bounds(panel, values, outliers)
    elif "outlier" in like.coords:
        kept |= {name: like[name].values for name in ("lowest", "highest")}
    if "lowest" in kept:
        kept["outlier"] = (values < kept["lowest"]) | (values > kept["highest"])
        values[kept["outlier"]] = np.nan

    if like is not None:
        center, scale = like["center"].values, like["scale"].values
        _refuse_new_series(panel, values, scale)
    elif standardize:
        center, scale = _moments(panel, values, current, float(precision))
    else:
        center, scale = np.zeros(values.shape[1:]), np.ones(values.shape[1:])
    kept |= {"center": center, "scale": scale}
    dims = _KEPT | _KEPT_IF_USED
    prepared = panel.copy(data=(values - center) / scale)
    prepared = prepared.assign_coords({name: (dims[name], x) for name, x in kept.items()})
    prepared.attrs.pop("original_units", None)
    _warn_of_losses(prepared, unused, like)
    return prepared[start:]


def as_prepared(panel: xr.DataArray, name: str) -> xr.DataArray:
    """A checked result of `prepare`, its coordinates with their full dims even after `.sel`."""
    panel = as_panel(panel, name)
    if absent := [coord for coord in _KEPT if coord not in panel.coords]:
        raise ValueError(
            f"{name} must be a result of prepare, but it lacks the coordinates {absent}. Pass "
            "what prepare returned, or a selection from it."
        )
    return panel.assign_coords(
        {
            coord: panel[coord].variable.set_dims({dim: panel.sizes[dim] for dim in full})
            for coord, full in (_KEPT | _KEPT_IF_USED).items()
            if coord in panel.coords
        }
    )


def _with_transforms(panel: xr.DataArray, given: Any, default: Any, max_gap: int) -> xr.DataArray:
    """The panel with coordinates that say how each variable is to be transformed."""
    if given is None and default == "level" and "tcode" in panel.coords:
        warn(
            'The table\'s transformation codes were not used. Pass panel["tcode"] to apply them, '
            "or {} to keep the levels."
        )
    if isinstance(given, pd.Series) or (isinstance(given, xr.DataArray) and given.ndim == 1):
        given = (given if isinstance(given, pd.Series) else given.to_series()).to_dict()
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        got = repr(given) if isinstance(given, str) else type(given).__name__
        raise TypeError(
            f"transforms must be a dict from variable to transformation, got {got}. "
            "Use default= to give every variable the same one."
        )
    variables = panel.get_index("variable")
    if unknown := [name for name in given if name not in variables]:
        raise ValueError(
            f"transforms names {first_few(unknown)}, but the panel's variables are "
            f"{first_few(variables, 20)}."
        )
    default = transform_name("default", default)
    names = [transform_name(variable, given.get(variable, default)) for variable in variables]
    panel = panel.assign_coords(transform=("variable", np.array(names)))
    yearly = np.array([TRANSFORMS[name].change == "yoy" for name in names])
    if yearly.any():
        panel = panel.assign_coords(per_year=("variable", values_per_year(panel, yearly)))
    return panel.assign_coords(max_gap=max_gap) if max_gap else panel


def _check_values(panel: xr.DataArray, waits: Array) -> None:
    transforms = [TRANSFORMS[name] for name in panel["transform"].values]
    floors = np.array([[transform.floor] for transform in transforms])
    divided = np.array([[not transform.is_linear] for transform in transforms])
    low = panel.values <= floors
    for wrong, rule, cure in [
        (np.isinf(panel.values), "Values must be finite", "Mark such cells with NaN."),
        (low & (floors == 0), "Logs need positive values", 'Use "log1p", "asinh" or no log.'),
        (low, "log1p needs values above -1", 'Use "asinh" or no log.'),
        (divided & (panel.values == 0), "A percentage change divides by values", 'Use "diff".'),
        (
            panel.notnull().values & (waits > 0)[..., None],
            "A variable's values must be a whole number of its periods apart",
            "Correct the coordinate `period`, or build the panel with to_panel.",
        ),
    ]:
        _refuse_cells(panel, wrong, rule, cure)


def _transformed(panel: xr.DataArray) -> tuple[Array, Array, list[Array], Array]:
    """The values before and after differencing, the `EARLIER` ones, and those that go unused."""
    groups, max_gap = list(groups_of(panel, len(panel))), int(panel.coords.get("max_gap", 0))
    current, values, *earlier = np.full(
        (2 + max(len(x.lags) for x in groups), *panel.shape), np.nan
    )
    unused = np.zeros(panel.shape, bool)
    for group in groups:
        own = np.ix_(group.rows[group.rows < len(panel)], group.variables)
        # One more own date, with no values, stands for the next one and for those before the first.
        series = np.pad(panel.values[own], [(0, 1), (0, 0), (0, 0)], constant_values=np.nan)
        places = [x.clip(-1) for x in earlier_places(~np.isnan(series), group, max_gap)]
        starts = [np.take_along_axis(series, x, axis=0) for x in places]
        for whole, start in zip(earlier, starts, strict=False):
            whole[:, group.variables] = start[np.searchsorted(group.rows, range(len(panel)))]
        levels = group.transform.apply(series)
        changes = group.transform.difference(levels, list(map(group.transform.apply, starts)))
        used = ~np.isnan(changes)
        for x in places:
            np.put_along_axis(used, np.where(np.isnan(changes), -1, x), True, axis=0)
        current[own], values[own], unused[own] = levels[:-1], changes[:-1], ~used[:-1]
        if not group.transform.is_linear:  # a ratio's rounding does not grow with the level
            current[own] /= current[own]
    return current, values, earlier, unused & panel.notnull().values


def _first_date(panel: xr.DataArray, values: Array, like: xr.DataArray | None) -> int:
    """How many dates to drop: those that differencing empties, but none of a last year."""
    if panel[0].isnull().all():
        return 0
    longest_lag = max(max(group.lags) for group in groups_of(panel, len(panel)))
    empty = int(np.isnan(values).all(axis=(1, 2)).argmin())
    # A forecast's levels start from the last year's, which only the dates kept can hold.
    start = min(empty, longest_lag, max(len(panel) - longest_lag, 2))
    dates, first = panel.get_index("time"), None if like is None else like.get_index("time")[:1]
    kept = (x for x in range(start) if first is not None and same_dates(dates[x : x + 1], first))
    return next(kept, start)


def _warn_of_losses(prepared: xr.DataArray, unused: Array, like: xr.DataArray | None) -> None:
    if unused.any():
        warn(
            f"Differencing loses {unused.sum()} of the values of "
            f"{name_series(prepared, unused.any(axis=0))}, which have none to be compared with. If "
            "a series comes less often than its variable, make it a variable of its own; to take "
            "differences across short gaps, pass max_gap=."
        )
    if like is not None and "outlier" in like.coords:
        newer = prepared.get_index("time") > like.get_index("time")[-1]
        removed = prepared["outlier"].values[newer].any(axis=0)
        if removed.any():
            warn(
                f"New values of {name_series(prepared, removed)} are outliers by the rule of the "
                "earlier panel, and were set to NaN. To keep them, fit a panel prepared without "
                "outliers=."
            )


class ConstantSeries(ValueError):
    series: np.ndarray  # (variable, unit): which they are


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
    constant = scale <= rounding
    if constant.any():
        error = ConstantSeries(
            "These series are constant once transformed, or have a single value, so they cannot "
            f"be standardised: {name_series(panel, constant)}. Drop them or set them to NaN."
        )
        error.series = constant
        raise error
    return center, scale


def _refuse_cells(panel: xr.DataArray, wrong: np.ndarray, rule: str, cure: str) -> None:
    if wrong.any():
        first = tuple(np.argwhere(wrong)[0])
        date, variable, unit = (
            panel.get_index(dim)[i] for dim, i in zip(PANEL_DIMS, first, strict=True)
        )
        raise ValueError(
            f"{rule}, but {variable} in {unit} is {panel.values[first]:g} at {format_date(date)}. "
            f"Series affected: {name_series(panel, wrong.any(axis=0))}. {cure}"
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
