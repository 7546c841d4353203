"""Draws of the dates after the sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._compat import InferenceData
from pymc_matss._types import Array, Seed
from pymc_matss.data.periods import due_dates
from pymc_matss.kalman.cells import with_cells
from pymc_matss.kalman.conditioning import states_given, with_missing_rows
from pymc_matss.kalman.simulation import remove_lags, simulate
from pymc_matss.workflow.components import Components
from pymc_matss.workflow.posterior import Draw, Posterior
from pymc_matss.workflow.predict.covariances import Covariance
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import tail_from, with_own_lags
from pymc_matss.workflow.predict.output import Predictions
from pymc_matss.workflow.predict.published_totals import PublishedTotals
from pymc_matss.workflow.predict.scenarios import Scenario
from pymc_matss.workflow.predict.timeline import padded_to


def forecast(
    idata: InferenceData,
    steps: int = 12,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    future: Mapping[str, Any] | None = None,
    scenario: xr.DataArray | None = None,
    original_units: bool = False,
    components: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    totals: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
) -> xr.Dataset:
    """Forecast the whole panel: one simulated path for each posterior draw.

    Take means or quantiles over chain and draw for point forecasts and intervals. The last state is
    drawn given the data. Each `MarkovChain` goes on from its last regime, and each `ScaleMixture`,
    like any variable that is independent over dates, is drawn from its prior. A
    `StochasticVolatility`, `pm.AR` or random walk goes on from its last values.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    steps : int
        How many dates follow the sample's last.
    future : dict, optional
        Values at those dates, by name: required for each dated `pm.Data` that the matrices use,
        and allowed for a dated random variable, such as a regime, or for a keyword, such as "D".
        A DataArray is matched by label, and may have the dims chain and draw.
    scenario : xarray.DataArray, optional
        Future cells to hold fixed, for any of the dates, variables and units; NaN leaves a cell
        free. The other cells are conditioned on them exactly, within each draw: the parameters,
        regimes, Student-t variances and imputed cells do not respond.
    original_units : bool
        Undo `prepare`, so that growth rates become levels again, and read `scenario` in the
        original units too.
    components : bool
        Whether to return each component's part of the forecast, as in `sample_states`, and last the
        "error". They add up to the forecast in the prepared units, which they keep even with
        `original_units`.
    totals : dict or list of dicts, optional
        Published totals to hold fixed. Each dict has arguments of `totals` (`units`, `variables`,
        `weights`, `mean`, `allow_prepared`), and "values": a DataArray like that function's result
        for any of the returned dates and groups, NaN where free. The draws meet them exactly.
        Their distribution is exact if the totals are linear in the modelled values; under logs each
        free draw moves to the nearest one that meets them.

    Returns
    -------
    xarray.Dataset
        The observed variable by name, (chain, draw, time, variable, unit). A variable whose
        `period` is above 1 is NaN between its own dates. With `components`, also those, with the
        dim `component`.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    coming = matss.forecast(idata, 6, model=model, thin=5, original_units=True, random_seed=0)
    jobs = coming["Y"].sel(variable="jobs", unit="CA")
    print(jobs.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas())
    ```
    """
    posterior = Posterior(idata, model, var_name, thin)
    block, panel = posterior.block, posterior.under_panel_dims("observed", posterior.panel)
    posterior.require_memory_for_draws(
        "The forecast", (check_count("steps", steps), *panel.shape[1:])
    )
    extended = Future(posterior, steps, future)
    dates = extended.dates
    predictions = Predictions(posterior, panel, extended.timeline, dates, original_units)
    fixed = None
    if scenario is not None:
        scenario = posterior.under_panel_dims("scenario", scenario)
        fixed = Scenario(scenario, panel, extended.timeline[dates:], original_units)
    Y = padded_to(block.Y, extended.total)
    first, published = predictions.first, None
    if totals is not None:
        published = PublishedTotals(totals, predictions, Y[first:], fixed)

    # Between its own dates a slower series may stand still, and would then have no density.
    due, split = due_dates(panel, len(Y))[dates:, :, None], Components(block)
    labels = [*split.labels, "error"]
    parts = posterior.allocate(
        "The components", (len(labels), steps, *Y.shape[1:]) if components else (0,)
    )

    def predict(draw: Draw) -> Array:
        given, cells = extended.keywords(draw, extended.values(draw))
        known = with_cells(Y, block.cells, cells)
        tail = tail_from(given, block.start, known, dates)
        matrices = tail.matrices()
        rest = simulate(matrices, draw.rng)[0][1:]
        if fixed is not None:
            rest = fixed.impose(matrices, rest, given, block.Y)
        path = with_own_lags(rest, given, block.Y)
        if first < dates:
            # Levels need the changes at the ragged edge too: draw those given the coming dates.
            both = np.concatenate([known[:dates], np.where(due, path, np.nan)])
            edge = tail_from(given, block.start, both, first)
            path = with_missing_rows(edge.matrices(), edge.Y, draw.rng)[first - edge.offset :]
        if published is not None:
            free = tail if first == dates else tail_from(given, block.start, known, first)
            path = published.impose(path, Covariance(free, given, first))
        if components:
            coming, sizes = path[-steps:], block.sizes | {"t": len(Y)}
            whole = np.concatenate([block.Y, coming])
            rest = remove_lags(whole, given, sizes, np.concatenate)[dates:]
            drawn = np.concatenate([tail.Y[:1], np.where(due, rest, np.nan)])
            lags = np.concatenate([np.zeros_like(drawn[:1]), coming - rest])
            signal = split.of(matrices, states_given(matrices, drawn, draw.rng), lags)[:, 1:]
            parts[draw.position] = [*signal, coming - signal.sum(axis=0)]
        return path

    out = predictions.collect(predict, "Forecast", progressbar, random_seed)
    if components:
        time = {block.dims[0]: out.get_index(block.dims[0])}
        out["components"] = posterior.label(
            parts, ("component", *block.dims), component=labels, **time
        )
        out["components"] = out["components"].where(due)
    return out
