"""A backtest's origins, and which fit each of them uses."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import format_date
from pymc_matss.workflow.predict.timeline import position_of


def _count(name: str, dates: pd.Index, date: Any, may_be_last: bool) -> int:
    """How many dates there are up to one, or up to the only one in a span such as "2020-03"."""
    found = -1
    with suppress(TypeError, ValueError):  # it is no date of this panel
        label = date
        if isinstance(dates, pd.DatetimeIndex) and not isinstance(date, pd.Period):
            label = pd.Timestamp(date)
            label = label if label.tz else label.tz_localize(dates.tz)
        found = position_of(name, label if label in dates else str(date), dates)
    if found < 0 or (found == len(dates) - 1 and not may_be_last):
        raise ValueError(
            f"{name} must be dates of the panel {'up to' if may_be_last else 'before'} its last, "
            f"{format_date(dates[-1])}; got {date!r}."
        )
    return found + 1


def dates_seen(name: str, dates: pd.Index, chosen: Any, may_be_last: bool) -> list[int]:
    """For each chosen date, how many of the panel's there are up to and including it."""
    if isinstance(chosen, xr.DataArray) and chosen.ndim == 1:
        chosen = chosen.to_index()  # which keeps a time zone
    elif isinstance(chosen, xr.DataArray | np.ndarray):
        chosen = list(np.ravel(chosen))
    elif isinstance(chosen, str) or not isinstance(chosen, Iterable):
        chosen = [chosen]
    counts = [_count(name, dates, date, may_be_last) for date in chosen]
    if not counts or len(set(counts)) < len(counts):
        raise ValueError(f"{name} must be one or more distinct dates; got {chosen!r}.")
    return sorted(counts) if isinstance(chosen, set | frozenset) else counts


def origins_by_fit(dates: pd.Index, origins: Sequence[int], refit: Any) -> dict[int, list[int]]:
    """From the length of each training sample to its origins, all as `dates_seen` and in order."""
    ordered = sorted(origins)
    if refit is None:
        lengths = ordered[:1]
    elif isinstance(refit, Number):
        lengths = ordered[:: check_count("refit", refit)]
    else:
        lengths = sorted(dates_seen("refit", dates, refit, may_be_last=True))
    if lengths[0] > ordered[0]:
        raise ValueError(
            "refit must have a date no later than the first origin, "
            f"{format_date(dates[ordered[0] - 1])}, or that forecast would be fitted to what it "
            f"forecasts; got {format_date(dates[lengths[0] - 1])} as its first. Add an earlier "
            "date to refit, or drop the early origins."
        )
    fits: dict[int, list[int]] = {}
    for seen in ordered:
        fits.setdefault(max(length for length in lengths if length <= seen), []).append(seen)
    return fits
