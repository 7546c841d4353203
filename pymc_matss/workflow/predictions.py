"""Collecting draws of a panel's last and coming dates, in the units that the user asks for."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import Seed
from pymc_matss._dates import format_date
from pymc_matss.data.original_units import restore
from pymc_matss.data.panel import DIMS
from pymc_matss.data.transforms import DIFFERENCED
from pymc_matss.kalman.compiling import Array
from pymc_matss.workflow.posterior import Draw, Posterior

_BATCH_NUMBERS = 4_000_000
"""How many are restored at a time."""


def under_panel_dims(name: str, array: xr.DataArray, posterior: Posterior) -> xr.DataArray:
    """The array with the model's names for dates, variables and units changed to a panel's."""
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"{name} must be an xarray.DataArray; got a {type(array).__name__}.")
    names, present = zip(posterior.block.dims, DIMS, strict=True), {*array.dims, *array.coords}
    return array.rename({old: new for old, new in names if old != new and old in present})


def fitted_panel(posterior: Posterior) -> xr.DataArray:
    return under_panel_dims("observed", posterior.panel, posterior)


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


def due_dates(panel: xr.DataArray, total: int) -> Array:
    """(total, m): whether a variable is published at each date, the panel's and those after."""
    if "dates_to_period_end" in panel.coords:
        first = panel["dates_to_period_end"].to_numpy()[0]
    else:
        first = panel.notnull().to_numpy().any(axis=2).argmax(axis=0)
    return (np.arange(total)[:, None] - first) % np.asarray(panel.coords.get("period", 1)) == 0


def ragged_edge(Y: Array, due: Array) -> int:
    """The first date at which a series that has stopped is due; `len(due)` if there is none."""
    seen = np.zeros((len(due), *Y.shape[1:]), bool)
    seen[: len(Y)] = ~np.isnan(Y[: len(due)])
    stopped = ~np.logical_or.accumulate(seen[::-1])[::-1] & seen.any(axis=0)
    return int(np.flatnonzero((stopped & due[..., None]).any(axis=(1, 2))).min(initial=len(due)))


class Predictions:
    """Draws for the dates of `timeline` from `since` on, given `panel`.

    They must be made from date `first` on, which is earlier if levels in the original units depend
    on changes that were not observed.
    """

    def __init__(
        self,
        posterior: Posterior,
        panel: xr.DataArray,
        timeline: pd.Index,
        since: int,
        original_units: bool,
    ) -> None:
        self._posterior, self._panel, self._timeline = posterior, panel, timeline
        self._since, self._original_units = since, original_units
        self._due = due_dates(panel, len(timeline))
        self.first = since
        if original_units:
            if "transform" not in panel.coords:
                raise ValueError(
                    "original_units=True needs a model whose observed panel came from `prepare`; "
                    "got data without its coordinates."
                )
            rows = np.isin(panel["transform"].to_numpy(), DIFFERENCED)
            self.first = ragged_edge(panel.to_numpy()[:, rows], self._due[:since, rows])

    def collect(
        self, predict: Callable[[Draw], Array], name: str, progressbar: bool, random_seed: Seed
    ) -> xr.Dataset:
        """`predict` gives a draw's values from date `first` on."""
        posterior, panel, dates = self._posterior, self._panel, self._timeline[self._since :]
        out = posterior.allocate(f"The {name.lower()}", (len(dates), *panel.shape[1:]))
        flat, due = out.reshape(-1, *out.shape[2:]), self._due[self.first :, :, None]
        size = max(1, _BATCH_NUMBERS // (due.size * panel.shape[2]))
        draws, done = map(predict, posterior.draws(name, progressbar, random_seed)), 0
        while batch := list(islice(draws, size)):
            values = np.where(due, batch, np.nan)
            if self._original_units:
                labels = {"time": self._timeline[self.first :].rename("time")}
                values = restore(xr.DataArray(values, labels, ("draw", *DIMS)), panel).to_numpy()
            flat[done : done + len(batch)] = values[:, self._since - self.first :]
            done += len(batch)
        labelled = self.label(out).assign_attrs(original_units=int(self._original_units))
        return xr.Dataset({posterior.block.name: labelled})

    def label(self, draws: Array) -> xr.DataArray:
        """Label (chain, draw) and the first few of (time, variable, unit)."""
        dims = self._posterior.block.dims[: draws.ndim - 2]
        dates = self._timeline[self._since :].rename(dims[0])
        return self._posterior.label(draws, dims, **{dims[0]: dates})
