"""Collecting draws of a panel's last and coming dates, in the units that the user asks for."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._interrupts import interrupt_deferred
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.data.history import first_needed
from pymc_matss.data.original_units import restore
from pymc_matss.data.periods import due_dates
from pymc_matss.workflow.posterior import Draw, Posterior

_BATCH_NUMBERS = 4_000_000
"""How many are restored at a time."""


def in_batches(panels: Iterator[Array], size: int) -> Iterator[tuple[slice, Array]]:
    """Stacks of panels of `size` numbers each, and their places among all, to restore at once."""
    done = 0
    while batch := list(islice(panels, max(1, _BATCH_NUMBERS // size))):
        yield slice(done, done + len(batch)), np.stack(batch)
        done += len(batch)


def require_prepared(panel: xr.DataArray) -> None:
    if "transform" not in panel.coords:
        raise ValueError(
            "original_units=True needs a model whose observed panel came from `prepare`; got data "
            "without its coordinates. Pass prepare's result itself as observed=, not its .values; "
            "or leave original_units out."
        )


def units_of(panel: xr.DataArray, original_units: bool) -> dict[str, int]:
    """The attribute that says which of a prepared panel's two scales draws are on."""
    return {"original_units": int(original_units)} if "transform" in panel.coords else {}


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
        self.posterior, self.panel, self.timeline = posterior, panel, timeline
        self.since, self.original_units = since, original_units
        self._due = due_dates(panel, len(timeline))
        self.first = since
        if original_units:
            require_prepared(panel)
            self.first = first_needed(panel, since)

    def collect(
        self, predict: Callable[[Draw], Array], name: str, progressbar: bool, random_seed: Seed
    ) -> xr.Dataset:
        """`predict` gives a draw's values from date `first` on."""
        posterior, panel, dates = self.posterior, self.panel, self.timeline[self.since :]
        out = posterior.allocate(f"The {name.lower()}", (len(dates), *panel.shape[1:]))
        flat, due = out.reshape(-1, *out.shape[2:]), self._due[self.first :]
        draws = map(interrupt_deferred()(predict), posterior.draws(name, progressbar, random_seed))
        for places, batch in in_batches(draws, due.size * panel.shape[2]):
            flat[places] = self.as_returned(batch)
        labelled = self.label(out).assign_attrs(units_of(panel, self.original_units))
        return xr.Dataset({posterior.block.name: labelled})

    def as_returned(self, batch: Array) -> Array:
        """From draws for the dates from `first` on to those from `since` on, in their units."""
        values = np.where(self._due[self.first :, :, None], batch, np.nan)
        if self.original_units:
            labels = {"time": self.timeline[self.first :].rename("time")}
            draws = xr.DataArray(values, labels, ("draw", *PANEL_DIMS))
            values = restore(draws, self.panel).to_numpy()
        return values[:, self.since - self.first :]

    def label(self, draws: Array) -> xr.DataArray:
        """Label (chain, draw) and the first few of (time, variable, unit)."""
        dims = self.posterior.block.dims[: draws.ndim - 2]
        dates = self.timeline[self.since :].rename(dims[0])
        return self.posterior.label(draws, dims, **{dims[0]: dates})
