"""Applying a fit to a newer or revised panel."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._compat import InferenceData
from pymc_matss._types import Array, Seed
from pymc_matss.data.periods import dates_to_period_end, due_dates
from pymc_matss.kalman.conditioning import with_missing_rows
from pymc_matss.workflow.posterior import Draw, Posterior
from pymc_matss.workflow.predict.covariances import Covariance
from pymc_matss.workflow.predict.fixed_lag import Draws, FixedLag
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import with_own_lags
from pymc_matss.workflow.predict.output import Predictions
from pymc_matss.workflow.predict.published_totals import PublishedTotals
from pymc_matss.workflow.predict.sweeps import Latent
from pymc_matss.workflow.predict.timeline import (
    end_of_data,
    first_change,
    padded_to,
    position_of,
    ragged_edge,
)
from pymc_matss.workflow.predict.updating import Updater, updatable_variables
from pymc_matss.workflow.predict.vintages import read_vintage


class Request(NamedTuple):
    """The arguments of `nowcast` by these names."""

    steps: int | None
    since: Any
    future: Mapping[str, Any] | None
    original_units: bool
    random_seed: Seed
    progressbar: bool
    sweeps: int = 10
    totals: Any = None


def nowcast(
    idata: InferenceData,
    panel: xr.DataArray,
    steps: int | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    since: Any = None,
    future: Mapping[str, Any] | None = None,
    original_units: bool = False,
    sweeps: int = 10,
    random_seed: Seed = None,
    progressbar: bool = True,
    totals: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
) -> xr.Dataset:
    """Estimate what a newer or revised panel has yet to publish, without refitting.

    The parameters keep their posterior. The states respond to the panel exactly; regimes,
    volatility and Student-t variances respond through Gibbs sweeps, from the first date that has
    changed or is returned.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    panel : xarray.DataArray, (time, variable, unit)
        With the fit's series, from its first date on; any earlier dates are left out. If the fit's
        panel was prepared, this one is in the original units, or prepared with `like=` that one.
    steps : int, optional
        How many dates to add after the panel's last; by default up to the end of each variable's
        current period, such as the quarter.
    since : date, optional
        The first date to return. By default the first that is new to the fit, or at which a series
        has stopped, whichever is earlier.
    future, original_units
        See `forecast`. `future` covers all dates after the fit's sample.
    sweeps : int
        How many Gibbs sweeps to make for each draw. With 0, new dates get their regimes and
        variances from the prior.
    totals : dict or list of dicts, optional
        See `forecast`. A total may cover series that are observed at its date.

    Returns
    -------
    xarray.Dataset
        The observed variable by name, (chain, draw, time, variable, unit), with the data where
        there are any, and each updated regime, volatility path and `ScaleMixture` by name.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    now = matss.nowcast(idata, levels, model=model, thin=10, original_units=True)
    print(now["Y"].sel(time="2023-12-01", variable="sales").mean(("chain", "draw")).to_pandas())
    ```
    """
    request = Request(
        steps=steps,
        since=since,
        future=future,
        original_units=original_units,
        random_seed=random_seed,
        progressbar=progressbar,
        sweeps=sweeps,
        totals=totals,
    )
    return draw_nowcast(Posterior(idata, model, var_name, thin), panel, request)


def draw_nowcast(
    posterior: Posterior, panel: xr.DataArray, request: Request, fixed_lag: FixedLag | None = None
) -> xr.Dataset:
    """With `fixed_lag`, only the latest dates are swept, and earlier ones take its values."""
    steps, since, future, original_units, random_seed, progressbar, sweeps, totals = request
    block, panel = posterior.block, read_vintage("panel", panel, posterior)
    if steps is None:
        steps = int(dates_to_period_end(panel)[-1].max())
    last = len(panel) + check_count("steps", steps, least=0)
    posterior.require_memory_for_draws("The nowcast", (steps, *panel.shape[1:]))
    extended = Future(posterior, max(last - len(block.Y), 0), future)
    timeline, Y = extended.timeline[:last], padded_to(panel.to_numpy(), extended.total)
    edge = min(ragged_edge(Y, due_dates(panel, last)), len(block.Y), last - 1)
    begin = edge if since is None else position_of("since", since, timeline)
    predictions = Predictions(posterior, panel, timeline, begin, original_units)
    first = min(edge, predictions.first, first_change(padded_to(block.Y, len(Y)), Y))
    latent, settled = Latent(), Draws()
    if check_count("sweeps", sweeps, least=0):
        latent = updatable_variables(
            extended, None if fixed_lag is None else fixed_lag.layouts(extended)
        )
    if fixed_lag is not None and latent.variables:
        seen = Y[: len(panel)]
        date, settled = fixed_lag.settle(extended, seen, predictions.first, latent, sweeps)
        first = date if settled else first
    published = None
    if totals is not None:
        published = PublishedTotals(totals, predictions, Y[predictions.first : last])
    update, end = Updater(extended, Y, first, latent, sweeps), max(end_of_data(Y), first)
    paths = {
        x.name: np.empty(
            (*posterior.shape, last - begin, *extended.trial[x.name].shape[1:]), x.dtype
        )
        for x in latent.variables
    }

    def predict(draw: Draw) -> Array:
        state = None if fixed_lag is None else fixed_lag.state_before(first, draw)
        values, given, tail = update(draw, settled.get(draw.position), state)
        for name, path in paths.items():
            path[draw.position] = values[name][begin:last]
        filled = update.draw_cells(tail, draw.rng)
        drawn = with_missing_rows(tail.matrices(), filled, draw.rng)[first - tail.offset :]
        drawn[end - first :] = with_own_lags(drawn[end - first :], given, Y[:end])
        drawn = np.where(np.isnan(Y[first:]), drawn, Y[first:])
        drawn = drawn[predictions.first - first : last - first]
        if published is None:
            return drawn
        gaps = tail.Y.copy()
        gaps[first - tail.offset :][np.isnan(Y[first:])] = np.nan
        return published.impose(drawn, Covariance(tail._replace(Y=gaps), given, predictions.first))

    out = predictions.collect(predict, "Nowcast", progressbar, random_seed)
    time = block.dims[0]
    for name, path in paths.items():
        dims, coords = [time], {time: timeline[begin:].rename(time)}
        if path.ndim == 4:
            dim = str(posterior.dataset[name].dims[-1])
            is_unnamed = name not in posterior.model.named_vars_to_dims
            if is_unnamed and path.shape[-1] == block.Y.shape[1]:
                dims.append(block.dims[1])
            else:
                dims.append(dim)
                coords[dim] = posterior.dataset[dim].to_numpy()
        out[name] = posterior.label(path, dims, **coords)
    return out
