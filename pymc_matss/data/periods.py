"""The dates on which each variable of a panel is due."""

import numpy as np
import xarray as xr

from pymc_matss._dates import days_per_step, last_weeks


def months_of(panel: xr.DataArray) -> np.ndarray:
    """(variable,): the calendar months that a value of a weekly panel spans; 0 if it does not."""
    return np.full(panel.sizes["variable"], panel.coords.get("months", 0))


def due_dates(panel: xr.DataArray, total: int) -> np.ndarray:
    """(total, variable): whether a variable is published at each date, the panel's and later."""
    data = panel.coords.get("original", panel).variable
    reported = data.notnull().set_dims(dict(panel.sizes)).to_numpy().any(axis=2)
    first = reported.argmax(axis=0)
    if "dates_to_period_end" in panel.coords:  # a short selection may hold no value of a variable
        first = np.where(reported.any(axis=0), first, panel["dates_to_period_end"].to_numpy()[0])
    due = (np.arange(total)[:, None] - first) % np.asarray(panel.coords.get("period", 1)) == 0
    months = months_of(panel)
    for span in np.unique(months[months > 0]):
        due[:, months == span] = last_weeks(panel.get_index("time")[0], total, span)[:, None]
    return due


def dates_to_period_end(panel: xr.DataArray) -> np.ndarray:
    """(time, variable): the number of dates until a variable is next due; 0 on its own dates."""
    total = len(panel) + 2 * int(np.max(np.asarray(panel.coords.get("period", 1))))
    rows = np.arange(total)[:, None]
    next_due = np.minimum.accumulate(np.where(due_dates(panel, total), rows, total)[::-1])[::-1]
    return (next_due - rows)[: len(panel)]


def values_per_year(panel: xr.DataArray, chosen: np.ndarray) -> np.ndarray:
    """(variable,): how many values of each chosen variable make a year; 0 for the others."""
    days = (days_per_step(panel.get_index("time")) or np.nan) * panel["period"].to_numpy()
    months = months_of(panel)
    exact = np.where(months > 0, 12 / months.clip(1), 365.25 / days)
    fits = np.isin(exact.round(), (1, 2, 3, 4, 6, 12, 13, 26, 52))
    odd = chosen & ~(fits & np.isclose(exact, exact.round(), rtol=0.03))
    if odd.any():
        raise ValueError(
            "A change on a year before needs dates that go by weeks, months, quarters or years, "
            f"but those of {panel.get_index('variable')[odd][0]} do not. Use "
            "another transformation."
        )
    return np.where(chosen, exact.round(), 0).astype(int)
