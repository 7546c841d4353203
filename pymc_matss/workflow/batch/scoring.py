"""One origin of a backtest: the model's forecast and the baselines', scored against what came."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData
from pymc_matss._dates import future_dates
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.original_units import restore
from pymc_matss.data.periods import due_dates
from pymc_matss.data.totals import Totals
from pymc_matss.workflow.arguments import find_block
from pymc_matss.workflow.batch import baselines
from pymc_matss.workflow.batch.releases import Releases
from pymc_matss.workflow.batch.scores import score_draws
from pymc_matss.workflow.predict.fixed_lag import FixedLag
from pymc_matss.workflow.predict.forecasts import forecast
from pymc_matss.workflow.predict.nowcasts import Request, draw_nowcast


class Rules(NamedTuple):
    """What all origins share."""

    steps: int
    level: float
    thin: int
    original_units: bool
    baselines: tuple[str, ...]
    totals: Mapping[str, Totals]


class Origin(NamedTuple):
    """One origin, whose forecast is made with the fit to `training`."""

    releases: Releases
    rules: Rules
    training: xr.DataArray
    seen: int  # the number of dates up to and including the origin
    future: Mapping[str, Array]  # covariates, at all dates after the training sample
    fixed_lag: FixedLag  # shared by the origins of one fit

    @property
    def steps(self) -> int:
        return min(self.rules.steps, len(self.releases.panel) - self.seen)

    @property
    def horizons(self) -> Array:
        return np.arange(1 - self.releases.lags.max(), 1 + self.steps)

    def scores(self, idata: InferenceData, model: pm.Model, rng: np.random.Generator) -> xr.Dataset:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            vintage = self.releases.vintage(self.seen, self.training)
            outcome = self.releases.outcome(self.seen + self.steps, self.training)
            actual = self._scored(outcome)[-len(self.horizons) :]
            scores = self._score(self._draws(idata, model, vintage, rng), actual)
            of_baselines = []
            for name in self.rules.baselines:
                paths = self._baseline(name, vintage, outcome.get_index("time"))
                of_baselines.append(self._score(paths[1:], actual, paths[0]))
        if of_baselines:
            stacked = xr.concat(of_baselines, "baseline")
            scores.update({f"baseline_{x}": stacked[x] for x in stacked if "actual" not in str(x)})
        notes = dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning)
        labels = {dim: outcome.get_index(dim) for dim in PANEL_DIMS[1:]}
        return scores.assign_coords(horizon=self.horizons, **labels).assign(warning=" ".join(notes))

    def _scored(self, panel: xr.DataArray) -> Array:
        """Its values in the units of the scores."""
        values = panel["original"] if self.rules.original_units else panel
        return values.transpose(*PANEL_DIMS).to_numpy()

    def _draws(
        self, idata: InferenceData, model: pm.Model, vintage: xr.DataArray, rng: np.random.Generator
    ) -> Array:
        """(draw, horizon, variable, unit)."""
        block, first = find_block(model, None), len(vintage) + self.horizons[0] - 1
        options: dict[str, Any] = {
            "future": self.future,
            "original_units": self.rules.original_units,
            "random_seed": rng,
            "progressbar": False,
        }
        if first == len(vintage) == len(block.Y):
            coming = forecast(idata, self.steps, model=model, thin=self.rules.thin, **options)
        else:
            dates = block.panel.get_index(block.dims[0])  # a model may label them in its own way
            if first >= len(dates):
                dates = dates.append(future_dates(dates, first + 1 - len(dates)))
            newer: Any = vintage if "transform" in block.panel.coords else vintage.to_numpy()
            posterior = self.fixed_lag.posterior(idata, model, self.rules.thin)
            request = Request(self.steps, dates[first], **options)
            coming = draw_nowcast(posterior, newer, request, self.fixed_lag)
        return coming[block.name].to_numpy().reshape(-1, len(self.horizons), *vintage.shape[1:])

    def _baseline(self, name: str, vintage: xr.DataArray, dates: pd.Index) -> Array:
        """The point forecast, and then the draws."""
        given = baselines.Information(
            self.training.to_numpy(),
            vintage.to_numpy(),
            due_dates(vintage, len(dates)),
            self.releases.lags,
            baselines.seasons(self.releases.panel),
        )
        if name == "seasonal_naive":
            values = {"training": self._scored(self.training), "known": self._scored(vintage)}
            return baselines.seasonal_naive(given._replace(**values))  # type: ignore[arg-type]
        paths = baselines.autoregression(given)
        if not self.rules.original_units:
            return paths
        labels = {"time": dates[-len(self.horizons) :]}
        return restore(xr.DataArray(paths, labels, ("draw", *PANEL_DIMS)), vintage).to_numpy()

    def _score(self, draws: Array, actual: Array, point: Array | None = None) -> xr.Dataset:
        """Of the series and of the totals; NaN for what the origin already had."""
        late = self.releases.unpublished(self.seen, self.seen + self.steps)[-len(actual) :]
        late, totals = np.broadcast_to(late, actual.shape), self.rules.totals.values()

        def side_by_side(parts: list[Array]) -> Array:
            return np.concatenate([x.reshape(*x.shape[:-2], -1) for x in parts], axis=-1)

        def add_up(values: Array) -> Array:
            return side_by_side([total.of(values) for total in totals])

        kinds = [("", PANEL_DIMS[1:], np.asarray, late)]
        if totals:
            open_totals = side_by_side([total.among(late) > 0 for total in totals])
            kinds.append(("total_", ("total",), add_up, open_totals))  # type: ignore[arg-type]
        out = xr.Dataset()
        for prefix, dims, read, is_open in kinds:
            scores = score_draws(read(draws), read(actual), self.rules.level)
            if point is not None:
                scores["forecast"] = read(point)
            for name, values in scores.items():
                out[prefix + name] = ("horizon", *dims), np.where(is_open, values, np.nan)
        return out
