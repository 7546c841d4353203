"""Putting a newer, older or revised panel on the labels and the scale of a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date, same_dates
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.panel import as_panel, first_few, label_places, refuse_tables
from pymc_matss.data.periods import due_dates
from pymc_matss.data.transforms import prepare
from pymc_matss.kalman.keywords import check_data
from pymc_matss.workflow.posterior import Posterior
from pymc_matss.workflow.predict.timeline import end_of_data, timeline_of


def read_vintage(name: str, panel: Any, posterior: Posterior) -> xr.DataArray:
    """The panel from the fit's first date on, in the fit's order, and prepared as the fit's was."""
    fitted = posterior.under_panel_dims("observed", posterior.panel)
    refuse_tables(name, panel)
    if not isinstance(panel, xr.DataArray):
        panel = xr.DataArray(check_data(name, panel), dims=PANEL_DIMS)
    panel = posterior.under_panel_dims(name, panel)
    if set(panel.dims) != set(PANEL_DIMS):
        raise ValueError(f"{name} must have the dims {posterior.block.dims}; got {panel.dims}.")
    for dim in PANEL_DIMS[1:]:
        panel = _same_labels(name, panel, dim, fitted.get_index(dim))
    spans = fitted.coords.keys() & {"period", "months"}
    panel = panel.assign_coords({coord: fitted[coord].variable for coord in spans})
    if "transform" in fitted.coords and "time" not in panel.indexes:
        raise ValueError(
            f"{name} must have dates, as the fit's prepared panel has; got none. Pass a DataArray "
            "with a time coordinate, as to_panel makes."
        )
    if "time" not in panel.indexes:
        panel = panel.assign_coords(time=timeline_of(fitted, panel.sizes["time"]))

    panel = as_panel(panel, name)
    if "transform" in fitted.coords and "transform" not in panel.coords:
        panel = prepare(panel, like=fitted)
    for coord in ("transform", "center", "scale") if "transform" in fitted.coords else ():
        if not panel[coord].variable.equals(fitted[coord].variable):
            raise ValueError(
                f"{name} must be in its original units, or prepared with like= the fitted panel; "
                f"got one prepared with another {coord}."
            )
    panel = _same_dates(name, panel, fitted)
    misdated = panel.notnull().to_numpy().any(axis=2) & ~due_dates(fitted, len(panel))
    if misdated.any():
        t, i = np.argwhere(misdated)[0]
        raise ValueError(
            f"{name} must keep to each variable's own dates in the fit; got "
            f"{panel.get_index('variable')[i]} at {format_date(panel.get_index('time')[t])}. A "
            "quarterly value belongs in its quarter's last month, where to_panel puts it."
        )
    lagged = "lag_rows" in posterior.block.keywords
    check_data(name, panel.to_numpy()[: end_of_data(panel.to_numpy())], lagged)
    return panel


def _same_labels(name: str, panel: xr.DataArray, dim: str, wanted: pd.Index) -> xr.DataArray:
    if dim not in panel.indexes and panel.sizes[dim] == len(wanted):
        return panel.assign_coords({dim: wanted})
    found = panel.get_index(dim)
    places = label_places(wanted, found.unique())
    if len(found) != len(wanted) or (places < 0).any():
        raise ValueError(
            f"{name} must have the fit's {len(wanted)} labels along {dim}; got {len(found)}, with "
            f"{first_few(wanted.symmetric_difference(found, sort=False)) or 'none'} in only one. "
            "Select the fit's with .sel, or add those that are absent as NaN with .reindex."
        )
    return panel.isel({dim: places}).assign_coords({dim: wanted})


def _same_dates(name: str, panel: xr.DataArray, fitted: xr.DataArray) -> xr.DataArray:
    found, start = panel.get_index("time"), fitted.get_index("time")[0]
    for first in range(len(found)):
        if same_dates(found[first : first + 1], fitted.get_index("time")[:1]):
            timeline = timeline_of(fitted, len(found) - first)
            if same_dates(found[first:], timeline):
                return panel[first:].assign_coords(time=timeline.rename("time"))
    raise ValueError(
        f"{name} must hold the fit's first date, {format_date(start)}, and go on at the fit's "
        f"frequency; got {first_few(map(format_date, found), 3)}. Pass the whole history, not "
        "only the new dates."
    )
