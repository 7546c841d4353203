"""Matching a newer or revised panel to one that was prepared before."""

import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.panel import first_few, label_places
from pymc_matss.data.periods import months_of


def matched(panel: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """The panel with the labels of `like`, in their order, if it has the same frequencies."""
    for dim in PANEL_DIMS[1:]:
        new, old = panel.get_index(dim), like.get_index(dim)
        places = label_places(old, new)
        absent = old[places < 0]
        if len(absent):
            raise ValueError(
                f"panel lacks the {dim} {first_few(absent)}, which like has. Add it as NaN with "
                f"panel.reindex({dim}=...)."
            )
        extra = new.delete(places)
        if len(extra):
            raise ValueError(
                f"panel has the {dim} {first_few(extra)}, which like lacks. "
                f"Remove it with panel.drop_sel({dim}=...)."
            )
        panel = panel.isel({dim: places})
        if dim in like.indexes:
            panel = panel.assign_coords({dim: like[dim].variable})
    times = [array.get_index("time") for array in (panel, like)]
    if all(isinstance(time, pd.DatetimeIndex) and len(time) > 1 for time in times):
        steps = [(time[1:] - time[:-1]).min() for time in times]
        if not 0.8 < steps[0] / steps[1] < 1.25:  # months and quarters vary in length
            raise ValueError(
                "panel and like must have the same frequency, but their dates are "
                f"{format_date(steps[0])} and {format_date(steps[1])} apart. Resample the panel "
                "to the frequency of like."
            )
    differs = panel["period"].values != like["period"].values
    differs |= months_of(panel) != months_of(like)
    if differs.any():
        raise ValueError(
            f"The frequency of {first_few(panel.get_index('variable')[differs])} differs between "
            "panel and like. If it has too few dates to tell, give to_panel its frequencies=."
        )
    return panel
