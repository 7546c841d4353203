"""From the prepared scale back to the user's units."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date, future_dates
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.differences import TRANSFORMS, groups_of
from pymc_matss.data.history import History
from pymc_matss.data.panel import first_few, name_series, warn, with_panel_dims
from pymc_matss.data.transforms import as_prepared


def restore(values: xr.DataArray, panel: xr.DataArray, *, levels: bool = True) -> xr.DataArray:
    """Undo `prepare`: put fitted, imputed or forecast values back in the data's original units.

    Parameters
    ----------
    values : DataArray, (..., time, variable, unit)
        Fitted, imputed or forecast values, for any of the panel's variables and units, at dates
        in the panel, after it, or both. Restore draws first and summarise them afterwards.
    panel : DataArray, (time, variable, unit)
        The result of `prepare`, or a selection from it.
    levels : bool
        If False, undo only the standardisation, which leaves logs and differences.

    Returns
    -------
    DataArray
        With the dims and labels of `values`. Levels have the attribute `original_units` set to 1.

    Notes
    -----
    A difference is added to the earlier level that it starts from: the level in the data where
    there is one, else the level that `values` led to. So fitted values are one step ahead, while
    imputed cells and forecasts cumulate. Where the data have a level but no difference (a series'
    first value, the first after a gap, an outlier), that level is returned. Differenced variables
    are NaN between their own dates, and wherever no level anchors them.

    The forecast of a series that stops before the panel does needs the differences in between:
    join its imputed cells to the forecast along time. Otherwise it is NaN, with a warning.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    coming = matss.forecast(idata, 3, model=model, thin=10)["Y"]  # standardised growth rates
    growth_rates = matss.restore(coming, panel, levels=False)
    print(matss.restore(panel, panel)[-1].to_pandas())  # the last month's levels again
    ```
    """
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"values must be an xarray.DataArray, got {type(values).__name__}. "
            'From a Dataset, pick one variable, as in forecast["Y"].'
        )
    if values.attrs.get("original_units"):
        raise ValueError(
            "values must be on the prepared scale, got ones whose attribute original_units says "
            "that they are restored already. Use them as they are."
        )
    if "cell" in values.dims:
        raise ValueError(
            f"values must have the dims {PANEL_DIMS}, got {values.dims}. Give imputed_cells "
            'original_units=True, or layout="panel".'
        )
    full = with_panel_dims(values, "values")
    panel = _select_series(as_prepared(panel, "panel"), full)
    require_memory(full.shape, "The restored values", "Restore fewer draws or series at a time.")
    restored = full.values * panel["scale"].values
    restored += panel["center"].values
    if levels and restored.size:
        differenced = any(TRANSFORMS[name].change for name in panel["transform"].values)
        _to_levels(restored, _rows(full, panel) if differenced else np.zeros(0, int), panel)

    result = full.copy(deep=False, data=restored)
    result.attrs.pop("original_units", None)
    if levels:
        result.attrs["original_units"] = 1
    result = result.squeeze([dim for dim in PANEL_DIMS if dim not in values.dims])
    stale = (
        panel.coords.keys() - {*PANEL_DIMS, "period", "months", "tcode"}
        if "transform" in values.coords
        else ()
    )
    return result.transpose(*values.dims).drop_vars(stale, errors="ignore")


def _select_series(panel: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    for dim in PANEL_DIMS[1:]:
        if dim in values.coords:
            wanted = values.get_index(dim)
            places = panel.get_index(dim).get_indexer(wanted)
            if (places < 0).any():
                raise ValueError(
                    f"values has the {dim} {first_few(wanted[places < 0])}, which panel lacks. "
                    "Pass the prepared panel that these values belong to."
                )
            panel = panel.isel({dim: places})
        else:
            _require_same_length(values, panel, dim)
    return panel


def _require_same_length(values: xr.DataArray, panel: xr.DataArray, dim: str) -> None:
    if values.sizes[dim] != panel.sizes[dim]:
        raise ValueError(
            f"values has no labels along {dim}, so it must have the panel's length, "
            f"{panel.sizes[dim]}; got {values.sizes[dim]}."
        )


def _rows(values: xr.DataArray, panel: xr.DataArray) -> np.ndarray:
    """The position of each date of `values` on the panel's timeline, continued as needed."""
    if "time" not in values.coords:
        _require_same_length(values, panel, "time")
        return np.arange(len(panel))
    dates, sample = values.get_index("time"), panel.get_index("time")
    if dates.has_duplicates:
        raise ValueError(
            f"values repeats the date {format_date(dates[dates.duplicated()][0])}. Keep each date "
            "once."
        )
    timeline = sample
    comparable = isinstance(dates, pd.DatetimeIndex) == isinstance(sample, pd.DatetimeIndex)
    while comparable and not dates.isin(timeline).all() and timeline[-1] < dates.max():
        timeline = sample.append(future_dates(sample, 2 * (len(timeline) - len(sample)) + 1))
    rows = timeline.get_indexer(dates)
    if (rows < 0).any():
        raise ValueError(
            f"The dates of values must be the panel's ({format_date(sample[0])} to "
            f"{format_date(sample[-1])}) or continue them, got "
            f"{first_few(map(format_date, dates[rows < 0]))}."
        )
    return rows


def _to_levels(values: np.ndarray, rows: np.ndarray, panel: xr.DataArray) -> None:
    """Undo the transformations of `values`, whose dates are these `rows`, in place."""
    undetermined = np.zeros(panel.shape[1:], bool)
    for group in groups_of(panel, rows.max(initial=0) + 1):
        transform, variables = group.transform, group.variables
        if transform.change is None:
            for i in variables:
                values[..., i, :] = transform.invert(values[..., i, :])
            continue
        history, is_own = History(panel, group), np.isin(rows, group.rows)
        dates = np.searchsorted(group.rows, rows[is_own]).tolist()
        places = dict(zip(dates, np.flatnonzero(is_own), strict=True))
        changes = {
            date: values[..., place, :, :][..., variables, :] for date, place in places.items()
        }
        values[..., variables, :] = np.nan
        anchored = history.anchored(max(dates, default=0) + 1)
        for date, level in history.levels(changes):
            lost = anchored[date] & np.isnan(level) & ~np.isnan(changes[date])
            undetermined[variables] |= lost.reshape(-1, *lost.shape[-2:]).any(axis=0)
            values[..., places[date], :, :][..., variables, :] = transform.invert(level)
    if undetermined.any():
        warn(
            f"Some levels of {name_series(panel, undetermined)} are NaN, because values does not "
            "cover every period since the last known level. Include those dates (join the imputed "
            "cells to the forecast along time), or pass levels=False."
        )
