"""Forecasts from rolling origins, scored against what came."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._compat import InferenceData
from pymc_matss._dates import check_regular, format_date
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.workflow.arguments import as_options, find_block
from pymc_matss.workflow.batch.covariates import (
    check_no_fixed_covariates,
    data_behind_dated_matrices,
    later_covariates,
)
from pymc_matss.workflow.batch.fingerprints import fingerprint
from pymc_matss.workflow.batch.jobs import Job, run_jobs, stack_results
from pymc_matss.workflow.predict.forecasts import forecast
from pymc_matss.workflow.predict.timeline import position_of


def score_draws(draws: Array, actual: Array, level: float) -> dict[str, Array]:
    """Each cell's mean, CRPS, and whether the central interval covered it; NaN if unseen."""
    ordered, count = np.sort(draws, axis=0), len(draws)
    spread = np.tensordot(2 * np.arange(count) + 1 - count, ordered, 1) / (
        count * max(count - 1, 1)
    )
    low, high = np.quantile(ordered, [(1 - level) / 2, (1 + level) / 2], axis=0)
    crps = np.abs(draws - actual).mean(axis=0) - spread
    covered = np.where(np.isnan(crps), np.nan, (low <= actual) & (actual <= high))
    return {"forecast": draws.mean(axis=0), "actual": actual, "cell_crps": crps, "covered": covered}


def _summarise(
    idata: InferenceData,
    model: Any,
    rng: np.random.Generator,
    *,
    later: xr.DataArray,
    future: Mapping[str, Array],
    level: float,
    thin: int,
) -> xr.Dataset:
    block, steps = find_block(model, None), later.sizes["time"]
    coming = forecast(
        idata, steps, model=model, thin=thin, future=future, random_seed=rng, progressbar=False
    )
    draws = coming[block.name].to_numpy().reshape(-1, *later.shape)
    scores = score_draws(draws, later.to_numpy(), level)
    coords = {"horizon": 1 + np.arange(steps)} | {
        dim: later.get_index(dim) for dim in PANEL_DIMS[1:]
    }
    return xr.Dataset({name: (list(coords), x) for name, x in scores.items()}, coords)


def _position(dates: pd.Index, origin: Any) -> int:
    """Where a date is, or else the only date in a span such as "2020-03"; not the last."""
    found = -1
    with suppress(TypeError, ValueError):  # the origin is no date of this panel
        label = origin
        if isinstance(dates, pd.DatetimeIndex) and not isinstance(origin, pd.Period):
            label = pd.Timestamp(origin)
            label = label if label.tz else label.tz_localize(dates.tz)
        found = position_of("origins", label if label in dates else str(origin), dates)
    if not 0 <= found < len(dates) - 1:
        raise ValueError(
            "origins must be dates of the panel before its last, "
            f"{format_date(dates[-1])}; got {origin!r}."
        )
    return found


def _positions(dates: pd.Index, origins: Any) -> list[int]:
    if isinstance(origins, xr.DataArray) and origins.ndim == 1:
        origins = origins.to_index()  # which keeps a time zone
    elif isinstance(origins, xr.DataArray | np.ndarray):
        origins = list(np.ravel(origins))
    elif isinstance(origins, str) or not isinstance(origins, Iterable):
        origins = [origins]
    positions = [_position(dates, origin) for origin in origins]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"origins must be one or more distinct dates; got {origins!r}.")
    return sorted(positions) if isinstance(origins, set | frozenset) else positions


def backtest(
    panel: xr.DataArray,
    build: Callable[[xr.DataArray], Any],
    origins: Sequence[Any],
    steps: int = 1,
    *,
    level: float = 0.9,
    fit_options: Mapping[str, Any] | None = None,
    thin: int = 1,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit at each origin, forecast, and score the forecasts on the panel's own scale.

    Parameters
    ----------
    panel : (time, variable, unit) DataArray
    build : function
        Takes the panel up to an origin and returns a model of it: a hand-written one, which
        `pm.sample` fits, or `partial(dynamic_factor_model, row_factors=3, column_factors=11)`. A
        dated `pm.Data` takes, after an origin, the values that `build` gives it for a longer panel.
    origins : labels of dates
        The last date that each fit sees, in any order.
    steps : int
        The longest horizon.
    level : float
        The probability of the central interval whose coverage is counted.
    fit_options : dict, optional
        Further arguments of `fit` or `pm.sample`.
    thin : int
        Forecast from every `thin`-th draw.
    executor, folder, random_seed, progressbar
        See `factor_grid`.

    Returns
    -------
    xarray.Dataset
        `crps`, `rmse` and `coverage` by (horizon, variable); `forecast`, `actual`, `cell_crps` and
        `covered` by (origin, horizon, variable, unit); and each origin's `warning` and `error`.
    """
    if not isinstance(panel, xr.DataArray) or set(panel.dims) != set(PANEL_DIMS):
        got = getattr(panel, "dims", type(panel).__name__)
        raise TypeError(f"panel must be a DataArray with dims {PANEL_DIMS}; got {got}.")
    if not callable(build):
        raise TypeError(
            f"build must be a function from a panel to a model; got a {type(build).__name__}."
        )
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1; got {level!r}.")
    panel, dates = panel.transpose(*PANEL_DIMS), panel.get_index("time")
    check_regular(dates, "The panel's dates")
    steps, thin = check_count("steps", steps), check_count("thin", thin)
    positions = _positions(dates, origins)
    require_memory((len(positions), steps, *panel.shape[1:]), "The scores", "Ask for fewer steps.")

    longest = panel[: max(positions) + 1]
    block = find_block(build(longest), None)
    if not np.array_equal(block.Y, longest, equal_nan=True):
        raise ValueError(
            "build must observe the panel that it is given, unchanged; got other data."
        )
    check_no_fixed_covariates(block)
    has_covariates, jobs = bool(data_behind_dated_matrices(block)), {}
    for seen in (position + 1 for position in positions):
        future = later_covariates(build, panel[: seen + steps], seen) if has_covariates else {}
        later = panel[seen : seen + steps]
        summarise = partial(_summarise, later=later, future=future, level=level, thin=thin)
        jobs[f"first_{seen}_dates"] = Job(partial(build, panel[:seen]), summarise, future)
    results = run_jobs(
        jobs,
        fingerprint(panel, panel.coords.get("period"), steps, level, thin),
        as_options("fit_options", fit_options, ("model", "random_seed")),
        executor=executor,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    out = stack_results(list(results.values()), dates[positions].rename("origin"))
    out, over = out.reindex(horizon=1 + np.arange(steps)), ("origin", "unit")
    return out.assign(
        crps=out["cell_crps"].mean(over),
        rmse=np.sqrt(((out["forecast"] - out["actual"]) ** 2).mean(over)),
        coverage=out["covered"].mean(over),
    )
