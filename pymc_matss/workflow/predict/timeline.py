"""Places on a panel's timeline: of a label, of the dates when data are due, and of their end."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date, future_dates
from pymc_matss._types import Array


def position_of(name: str, label: Any, index: pd.Index) -> int:
    """Where one label is; a date may be written as text, such as "2020-03"."""
    try:
        if isinstance(label, str) and isinstance(index, pd.DatetimeIndex):
            span = pd.Period(label)
            found = np.flatnonzero(index.tz_localize(None).to_period(span.freq) == span)
        else:
            found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.empty(0, np.intp)
    if len(found) != 1:
        ends = f"{format_date(index[0])}, ..., {format_date(index[-1])}"
        raise ValueError(f"{name} must be one of {ends}; got {label!r}.")
    return int(found[0])


def timeline_of(panel: xr.DataArray, length: int) -> pd.Index:
    """The first `length` dates of a panel, continued if it has fewer."""
    dates = panel.get_index("time")
    return dates.append(future_dates(dates, max(length - len(dates), 0)))[:length]


def ragged_edge(Y: Array, due: Array) -> int:
    """The first date at which a series that has stopped is due; `len(due)` if there is none."""
    seen = np.zeros((len(due), *Y.shape[1:]), bool)
    seen[: len(Y)] = ~np.isnan(Y[: len(due)])
    stopped = ~np.logical_or.accumulate(seen[::-1])[::-1] & seen.any(axis=0)
    return int(np.flatnonzero((stopped & due[..., None]).any(axis=(1, 2))).min(initial=len(due)))


def end_of_data(Y: Array) -> int:
    """The position that follows the last date with a value."""
    return int(np.flatnonzero(~np.isnan(Y).all(axis=(1, 2))).max(initial=-1)) + 1


def padded_to(Y: Array, total: int) -> Array:
    return np.concatenate([Y, np.full((total - len(Y), *Y.shape[1:]), np.nan)])


def first_change(old: Array, new: Array) -> int:
    """The first date at which two panels of one shape differ; their length if they do not."""
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    return int(np.flatnonzero(~same.all(axis=(1, 2))).min(initial=len(old)))
