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
        yield slice(done, done := done + len(batch)), np.stack(batch)


def require_prepared(panel: xr.DataArray) -> None:
    if "transform" not in panel.coords:
        raise ValueError(
            "original_units=True needs a model whose observed panel came from `prepare`; got data "
            "without its coordinates."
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
        self._posterior, self._panel, self._timeline = posterior, panel, timeline
        self._since, self._original_units = since, original_units
        self._due = due_dates(panel, len(timeline))
        self.first = since
        if original_units:
            require_prepared(panel)
            self.first = first_needed(panel, since)

    def collect(
        self, predict: Callable[[Draw], Array], name: str, progressbar: bool, random_seed: Seed
    ) -> xr.Dataset:
        """`predict` gives a draw's values from date `first` on."""
        posterior, panel, dates = self._posterior, self._panel, self._timeline[self._since :]
        out = posterior.allocate(f"The {name.lower()}", (len(dates), *panel.shape[1:]))
        flat, due = out.reshape(-1, *out.shape[2:]), self._due[self.first :, :, None]
        draws = map(interrupt_deferred()(predict), posterior.draws(name, progressbar, random_seed))
        for places, batch in in_batches(draws, due.size * panel.shape[2]):
            values = np.where(due, batch, np.nan)
            if self._original_units:
                labels = {"time": self._timeline[self.first :].rename("time")}
                values = restore(
                    xr.DataArray(values, labels, ("draw", *PANEL_DIMS)), panel
                ).to_numpy()
            flat[places] = values[:, self._since - self.first :]
        labelled = self.label(out).assign_attrs(units_of(panel, self._original_units))
        return xr.Dataset({posterior.block.name: labelled})

    def label(self, draws: Array) -> xr.DataArray:
        """Label (chain, draw) and the first few of (time, variable, unit)."""
        dims = self._posterior.block.dims[: draws.ndim - 2]
        dates = self._timeline[self._since :].rename(dims[0])
        return self._posterior.label(draws, dims, **{dims[0]: dates})
