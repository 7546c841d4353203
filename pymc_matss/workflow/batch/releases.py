"""What a forecaster had of a panel at each origin, and what came afterwards."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.panel import first_few, name_series, warn
from pymc_matss.data.transforms import EARLIER, ConstantSeries, prepare


def read_lags(panel: xr.DataArray, given: Any) -> Array:
    """(variable,): each one's publication lag, in dates of the panel."""
    if not isinstance(given, Mapping | pd.Series | None):
        raise TypeError(
            "publication_lags must be a dict from variable to a number of dates, such as "
            f'{{"GDP": 2}}; got a {type(given).__name__}.'
        )
    variables = panel.get_index("variable")
    lags = np.zeros(len(variables), int)
    for name, lag in () if given is None else given.items():
        if name not in variables:
            raise ValueError(
                f"publication_lags must name variables among {first_few(variables, 20)}; got "
                f"{name!r}."
            )
        lags[variables.get_loc(name)] = check_count(f"The publication lag of {name}", lag, least=0)
    return lags


def with_values(panel: xr.DataArray, cells: Array, change: Callable[[Array], Any]) -> xr.DataArray:
    """A copy with `change` applied to some cells, also in what `prepare` keeps of the originals."""
    out = panel.copy(data=np.where(cells, change(panel.to_numpy()), panel))
    for name in panel.coords.keys() & {"original", *EARLIER}:
        old = panel[name].variable.set_dims(dict(panel.sizes)).to_numpy()
        out = out.assign_coords({name: (PANEL_DIMS, np.where(cells, change(old), old))})
    return out


class Releases(NamedTuple):
    """An origin is given as `seen`, the number of the panel's dates up to and including it."""

    panel: xr.DataArray
    lags: Array
    options: Mapping[str, Any] | None  # of `prepare`, if each training sample is to be prepared

    def unpublished(self, seen: int, length: int) -> Array:
        """(length, variable, 1): the cells of the first dates that an origin does not have."""
        return (np.arange(length)[:, None] >= seen - self.lags)[..., None]

    def published(self, seen: int, length: int) -> xr.DataArray:
        """The panel's first dates, as they stood at an origin."""
        panel, hidden = self.panel[:length], self.unpublished(seen, length)
        if not hidden.any():
            return panel
        if "outlier" in panel.coords:
            panel = panel.assign_coords(outlier=(PANEL_DIMS, panel["outlier"].values & ~hidden))
        return with_values(panel, hidden, lambda _: np.nan)

    def training(self, seen: int, length: int) -> xr.DataArray:
        """What a model is built from."""
        sample = self.published(seen, length)
        if self.options is None:
            return sample
        try:
            return prepare(sample, **self.options)
        except ConstantSeries as error:  # `_like` warns that they are left out
            if (error.series | sample.isnull().all("time").to_numpy()).all():
                raise
            return prepare(sample.where(~error.series), **self.options)

    def vintage(self, seen: int, training: xr.DataArray) -> xr.DataArray:
        """What an origin has, on the scale of a training sample."""
        return self._like(self.published(seen, seen), training)

    def outcome(self, length: int, training: xr.DataArray) -> xr.DataArray:
        """The first dates in full, outliers included, on the scale of a training sample."""
        return self._like(self.panel[:length], training.drop_vars("outlier", errors="ignore"))

    def _like(self, panel: xr.DataArray, training: xr.DataArray) -> xr.DataArray:
        if self.options is None:
            return panel
        unscaled = training["scale"].isnull().to_numpy()
        new = unscaled & panel.notnull().to_numpy().any(axis=0)
        if new.any():
            warn(
                f"{name_series(panel, new)} have no values in the training sample, or none that "
                "vary, and are left out until a fit has some."
            )
        return prepare(panel.copy(data=np.where(unscaled, np.nan, panel)), like=training)
