"""Forecasts from rolling origins, scored against what came."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import check_regular
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.data.totals import TOTAL_OPTIONS, Totals, read_totals
from pymc_matss.workflow.arguments import as_options, find_block
from pymc_matss.workflow.batch.baselines import read_baselines, seasons
from pymc_matss.workflow.batch.covariates import (
    check_no_fixed_covariates,
    data_behind_dated_matrices,
    later_covariates,
)
from pymc_matss.workflow.batch.fingerprints import fingerprint
from pymc_matss.workflow.batch.jobs import Job, run_jobs, stack_results
from pymc_matss.workflow.batch.origins import dates_seen, origins_by_fit
from pymc_matss.workflow.batch.releases import Releases, read_lags
from pymc_matss.workflow.batch.scoring import Origin, Rules
from pymc_matss.workflow.predict.fixed_lag import FixedLag


@dataclass
class _Builder:
    """The model of one training sample. If it is to be kept, it is built once and travels along."""

    build: Callable[[xr.DataArray], pm.Model]
    training: xr.DataArray
    keep: bool
    model: pm.Model | None = None

    def __call__(self) -> Any:
        model = self.build(self.training) if self.model is None else self.model
        self.model = model if self.keep else None
        return model


def _read_totals(given: Any, panel: xr.DataArray, on_prepared_scale: bool) -> dict[str, Totals]:
    present, found = panel.notnull().any("time").to_numpy(), {}
    for name, options in as_options("totals", given, ("series",)).items():
        if not isinstance(options, Mapping) or options.keys() - TOTAL_OPTIONS:
            raise TypeError(
                f"totals must give for each name a dict of {', '.join(TOTAL_OPTIONS)}, as in "
                f'{{"regions": {{"units": groups}}}}; got {options!r} for {name!r}.'
            )
        options = dict(options)
        if not options.pop("allow_prepared", False) and on_prepared_scale:
            raise ValueError(
                f"The totals {name!r} need original_units=True, because sums of transformed, "
                "standardised series are not totals of the data. To average the standardised "
                'series themselves, give them "allow_prepared": True.'
            )
        weights = read_totals(panel, **options).weights * present
        labels = {dim: panel.get_index(dim) for dim in PANEL_DIMS[1:]}
        options["weights"] = xr.DataArray(weights, labels, PANEL_DIMS[1:])
        found[str(name)] = read_totals(panel, **options)
    return found


def _total_labels(totals: Mapping[str, Totals], lags: Array) -> dict[str, Any]:
    rows = [
        (name, str(variable), str(unit), lags[members > 0].max())
        for name, total in totals.items()
        for variable, members in zip(total.variables, total.rows, strict=True)
        for unit in total.units
    ]
    names = ("total_name", "total_variable", "total_unit", "total_publication_lag")
    return {
        name: ("total", list(x)) for name, x in zip(names, zip(*rows, strict=True), strict=False)
    }


def _has_covariates(builder: _Builder, original_units: bool) -> bool:
    """Also refuses, before any fit, a model that could not be scored."""
    block = find_block(builder(), None)
    if not np.array_equal(block.Y, builder.training, equal_nan=True):
        raise ValueError(
            "build must observe the panel that it is given, unchanged; got other data. To "
            "transform each training sample, pass prepare=."
        )
    if original_units and "transform" not in block.panel.coords:
        raise ValueError(
            "original_units=True needs a model that observes a prepared panel, coordinates and "
            "all; got one that does not. Pass prepare=, and observed= the panel that build gets."
        )
    check_no_fixed_covariates(block)
    return bool(data_behind_dated_matrices(block))


def _with_covariates(origins: Sequence[Origin], builder: _Builder) -> list[Origin]:
    releases, end = origins[-1].releases, origins[-1].seen + origins[-1].steps
    whole = releases.outcome(end, builder.training)
    dropped = end - len(whole)  # by differencing
    hidden = [releases.unpublished(x.seen, x.seen + x.steps)[dropped:] for x in origins]
    futures = later_covariates(builder.build, find_block(builder(), None), whole, hidden)
    return [x._replace(future=future) for x, future in zip(origins, futures, strict=True)]


def _name(length: int, seen: int) -> str:
    return f"first_{length}_dates" + (f"_at_{seen}" if seen > length else "")


def _job(length: int, origins: Sequence[Origin], builder: _Builder) -> Job:
    named = {_name(length, origin.seen): origin for origin in origins}
    releases, rules = origins[0].releases, origins[0].rules
    totals = [(name, total[2:]) for name, total in rules.totals.items()]
    shared = fingerprint(releases.lags, releases.options, rules._replace(totals={}), totals)
    stamps = {name: fingerprint(shared, origin.future) for name, origin in named.items()}
    scores = {name: origin.scores for name, origin in named.items()}
    return Job(builder, scores, origins[0].future if origins[0].seen == length else {}, stamps)


def _with_averages(cells: xr.Dataset) -> xr.Dataset:
    out, over = cells.copy(), ("origin", "unit")
    for prefix in ("", "baseline_") if "baseline" in cells.dims else ("",):
        out[f"{prefix}crps"] = cells[f"{prefix}cell_crps"].mean(over)
        out[f"{prefix}rmse"] = ((cells[f"{prefix}forecast"] - cells["actual"]) ** 2).mean(
            over
        ) ** 0.5
        out[f"{prefix}log_score"] = cells[f"{prefix}cell_log_score"].mean(over)
        out[f"{prefix}coverage"] = cells[f"{prefix}covered"].mean(over)
    return out


def backtest(
    panel: xr.DataArray,
    build: Callable[[xr.DataArray], pm.Model],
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
    refit: Any = 1,
    publication_lags: Mapping[Any, int] | None = None,
    prepare: Mapping[str, Any] | None = None,
    original_units: bool = False,
    totals: Mapping[str, Mapping[str, Any]] | None = None,
    baselines: Sequence[str] | None = None,
) -> xr.Dataset:
    """Evaluate a model out of sample: forecast from past dates, and score it against baselines.

    Each forecast uses only what was known at its origin. `backtest_table` and `plot_backtest` show
    the result.

    Parameters
    ----------
    panel : (time, variable, unit) DataArray
    build : function
        Takes a training sample and returns a model of it: a hand-written one, or
        `partial(dynamic_factor_model, row_factors=3, column_factors=11)`. A dated `pm.Data` takes,
        after the sample, the values that `build` gives it for a longer panel.
    origins : labels of dates
        The last date that each forecast sees, in any order.
    steps : int
        The longest horizon. With `publication_lags` it may be 0, for nowcasts alone.
    level : float
        The probability of the central interval whose coverage is counted.
    fit_options : dict, optional
        Further arguments of `fit`. A hand-written model goes to `pm.sample` instead if they
        choose steps or starting values, as `step`, `nuts_sampler`, `nuts` and `initvals` do.
    thin : int
        Forecast from every `thin`-th draw.
    executor, folder, random_seed, progressbar
        See `factor_grid`.
    refit : int, None or labels of dates
        Fit at every so many origins; with None, at the first only; or to the samples that end at
        these dates. The other origins keep the latest fit's parameters, and `nowcast` brings its
        states up to date.
    publication_lags : dict, optional
        By variable, how many of the panel's last dates it lacks at an origin. Those values are
        hidden from the model and the baselines, and scored at horizons 0, -1 and so on.
    prepare : dict, optional
        Arguments of `prepare`, for a panel in its original units; `{}` only standardises. Each
        training sample is prepared by itself, so no mean or standard deviation has seen later data.
    original_units : bool
        Score in the original units. By default the scores are in the transformed, standardised
        units that the model sees.
    totals : dict, optional
        Totals to score as well: for each name, arguments of `totals`. Series that are absent
        throughout the panel are left out of them.
    baselines : list of "autoregression" and "seasonal_naive", optional
        By default both, or the first alone if the dates do not divide a year. The first is a ridge
        regression on own lags, pooled over units; for a nowcast it adds the early variables.

    Returns
    -------
    xarray.Dataset
        `crps`, `rmse`, `log_score` and `coverage` by (horizon, variable). `forecast`, `actual`,
        `cell_crps`, `cell_log_score`, `covered` and `pit` by (origin, horizon, variable, unit), and
        with `total_` in front by (origin, horizon, total). The baselines' have `baseline_` in front
        of that, and one more dim. Each origin has its `warning` and `error`. The log score is the
        log of a kernel density of the draws at the actual value, so higher is better.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    from functools import partial

    scores = matss.backtest(
        levels,
        partial(matss.dynamic_factor_model, row_factors=1, column_factors=1),
        origins=["2022-12", "2023-06"],
        steps=3,
        refit=None,
        publication_lags={"sales": 1},
        prepare={"default": "log_diff"},
        original_units=True,
        totals={"nation": {"units": "all"}},
    )
    print(matss.backtest_table(scores).round(2))
    ```
    """
    if not isinstance(panel, xr.DataArray) or set(panel.dims) != set(PANEL_DIMS):
        got = getattr(panel, "dims", type(panel).__name__)
        raise TypeError(
            f"panel must be a DataArray with dims {PANEL_DIMS}; got {got}. to_panel makes one "
            "from a table."
        )
    if not callable(build):
        raise TypeError(
            f"build must be a function from a panel to a model; got a {type(build).__name__}. "
            "Pass, for example, functools.partial(matss.dynamic_factor_model, row_factors=1, "
            "column_factors=2)."
        )
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1; got {level!r}.")
    panel, dates = panel.transpose(*PANEL_DIMS), panel.get_index("time")
    check_regular(dates, "The panel's dates")
    lags = read_lags(panel, publication_lags)
    steps, thin = check_count("steps", steps, 0 if lags.any() else 1), check_count("thin", thin)
    seen = dates_seen("origins", dates, origins, may_be_last=bool(lags.any()))
    fits = origins_by_fit(dates, seen, refit)
    if lags.max() >= min(seen):
        raise ValueError(
            f"publication_lags must be shorter than the {min(seen)} dates up to the first origin; "
            f"got {lags.max()}. Start later."
        )
    require_memory((len(seen), steps, *panel.shape[1:]), "The scores", "Ask for fewer steps.")
    options = None if prepare is None else as_options("prepare", prepare, ("panel", "like"))
    releases = Releases(panel, lags, options)
    is_prepared = prepare is not None or "transform" in panel.coords
    rules = Rules(
        steps=steps,
        level=level,
        thin=thin,
        original_units=bool(original_units),
        baselines=read_baselines(baselines, seasons(panel)),
        totals=_read_totals(totals, panel, is_prepared and not original_units),
    )

    builders = {
        length: _Builder(build, releases.training(served[0], length), keep=len(fits) < len(seen))
        for length, served in fits.items()
    }
    has_covariates, jobs = _has_covariates(builders[max(fits)], rules.original_units), {}
    for length, builder in builders.items():
        fixed_lag = FixedLag(int(lags.max()))
        own = [
            Origin(releases, rules, builder.training, count, {}, fixed_lag)
            for count in fits[length]
        ]
        own = _with_covariates(own, builder) if has_covariates else own
        jobs[_name(length, length)] = _job(length, own, builder)
    results = run_jobs(
        jobs,
        fingerprint(panel, panel.coords.get("period"), steps, level, thin),
        as_options("fit_options", fit_options, ("model", "random_seed")),
        executor=executor,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )

    names = {count: _name(length, count) for length, served in fits.items() for count in served}
    labels = dates[np.subtract(seen, 1)].rename("origin")
    out = stack_results([results[names[count]] for count in seen], labels)
    coords = {"dates_seen": ("origin", seen), "publication_lag": ("variable", lags)}
    out = out.reindex(horizon=np.arange(1 - lags.max(), 1 + steps))
    out = out.assign_coords(coords | _total_labels(rules.totals, lags))
    if rules.baselines:
        out = out.assign_coords(baseline=list(rules.baselines))
    return _with_averages(out).assign_attrs(level=float(level))
