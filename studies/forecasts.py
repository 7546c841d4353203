"""Do the forecasts beat what people use now? python -m studies.forecasts CASE [CASE ...]

reference, gvar   series, means over units and late variables, against the pooled autoregression
tourism           the 425 series of Hyndman and Athanasopoulos, table 11.2, in RMSE and MASE
retail            against AutoETS, in CRPS; needs `pip install statsforecast`
euro              nowcasts of German and French GDP, against DynamicFactorMQ; needs statsmodels
pandemic          the reference case through 2020 and 2021, and afterwards
origins           the time that 100 origins take, with fixed parameters and 400 draws

Make every modelling choice with --validation, which never reads beyond the training sample.
"""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pymc_matss as matss
from studies import rivals
from studies.panels import FILES

STATES = {"transforms": {"UR": "diff"}, "default": "log_diff"}
MEANS = {"means over units": {"units": "mean", "mean": True, "allow_prepared": True}}
Options = argparse.Namespace


def data_file(name: str) -> Path:
    if "MATSS_DATA" not in os.environ:
        raise SystemExit(f"Set MATSS_DATA to the folder that holds {name}.")
    return Path(os.environ["MATSS_DATA"]) / name


def read_states() -> xr.DataArray:
    panel = matss.read_panel(data_file(FILES["reference"]))
    return panel.drop_sel(variable="LF").sel(time=slice("1990-01", "2025-08"))


def build(expression: str, panel: xr.DataArray) -> Any:
    return eval(expression, {"matss": matss, "np": np, "panel": panel})


class Exercise(NamedTuple):
    """A panel in original units, of which the first `trained` dates are the training sample."""

    panel: xr.DataArray
    trained: int
    options: Options

    def every(self, spacing: int, first: int = 0, spare: int = 0) -> list[int]:
        """Origins, as numbers of dates seen, from `first` after the training sample's end."""
        seen = range(self.trained + first, len(self.panel) - spare + 1, spacing)
        return list(seen)[: self.options.origins]

    def backtest(self, seen: Sequence[int], steps: int, **keywords: Any) -> xr.Dataset:
        dates, options = self.panel.get_index("time"), self.options
        keywords.setdefault("refit", dates[[self.trained - 1]])
        if options.transform:
            keywords["prepare"] = {"default": options.transform}
        sampling = ("draws", "tune", "chains", "starts", "cores")
        scores = matss.backtest(
            self.panel,
            partial(build, options.model),
            dates[np.subtract(seen, 1)],
            steps,
            fit_options={name: getattr(options, name) for name in sampling},
            thin=options.thin,
            folder=options.case_folder,
            random_seed=options.seed,
            **keywords,
        )
        if errors := [error for error in scores["error"].to_numpy() if error]:
            raise SystemExit(f"{len(errors)} origins failed. The first: {errors[0]}")
        return scores


def split(panel: xr.DataArray, trained: str, tested: str, options: Options) -> Exercise:
    """Train to the end of one year, and test to the end of another."""
    count, end = (len(panel.sel(time=slice(year))) for year in (trained, tested))
    if options.validation:
        count, end = 2 * count - end, count
    present = panel[:count].notnull().any(["time", "unit"]).to_numpy()
    if not present.all():
        print("Left out, with no training data:", *panel.get_index("variable")[~present])
    dates = panel.get_index("time")
    print(f"Trained to {dates[count - 1]:%Y-%m}, tested to {dates[end - 1]:%Y-%m}.")
    return Exercise(panel[:end, present], count, options)


def three_tasks(exercise: Exercise, steps: int, spacing: int, late: Any, prepare: Any) -> Any:
    """The forecasts have all of the origin's data, and the nowcasts lack the late variables."""
    run = partial(exercise.backtest, steps=steps, prepare=prepare, baselines=["autoregression"])
    coming = run(exercise.every(spacing, spare=1), totals=MEANS)
    now = run(exercise.every(spacing, spacing), publication_lags=dict.fromkeys(late, 1))
    now = now.sel(horizon=[0])
    for by in ("variable", ()):
        table = pd.concat([matss.backtest_table(x, by) for x in (coming, now)])
        print(table.droplevel("baseline").round(3).to_string(), end="\n\n")
    print(f"Geometric mean of the CRPS ratios: {stats.gmean(table['crps_ratio']):.3f}")
    return table


def reference(options: Options) -> pd.DataFrame:
    exercise = split(read_states(), "2011", "2019", options)
    quarterly = exercise.panel.get_index("variable")[exercise.panel["period"].to_numpy() == 3]
    return three_tasks(exercise, 6, 6, quarterly, STATES)


def gvar(options: Options) -> pd.DataFrame:
    exercise = split(matss.read_panel(data_file(FILES["gvar"])), "2009", "2019", options)
    prepare = {"transforms": {"Dp": "level"}, "default": "diff"}  # in logs already
    return three_tasks(exercise, 4, 2, ["y", "Dp"], prepare)


def tourism(options: Options) -> None:
    exercise = split(matss.read_panel(data_file(FILES["tourism"])), "2015", "2017", options)
    state = pd.read_csv(data_file("aus_tourism_quarterly_units.csv"), index_col="unit")["state"]
    totals: dict[str, dict[str, Any]] = {
        "total": {"units": "all", "variables": "all"},
        "purposes": {"units": "all"},
        "states": {"units": state, "variables": "all"},
        "states by purpose": {"units": state},
        "regions": {"variables": "all"},
    }
    scores = exercise.backtest(
        [exercise.trained], 8, prepare={}, original_units=True, totals=totals
    )
    training = exercise.panel[: exercise.trained]
    parts = [training, *(matss.totals(training, **x) for x in totals.values())]
    history = np.hstack([x.to_numpy().reshape(len(x), -1) for x in parts])
    scale = np.abs(history[4:] - history[:-4]).mean(axis=0)
    level = ["regions by purpose"] * training[0].size + list(scores["total_name"].to_numpy())

    def all_series(cells: xr.Dataset, prefix: str, name: str) -> np.ndarray:
        both = (cells[prefix + kind + name].to_numpy().reshape(8, -1) for kind in ("", "total_"))
        return np.hstack(list(both))

    forecasts = {"model": all_series(scores, "", "forecast")} | {
        name: all_series(scores.sel(baseline=name), "baseline_", "forecast")
        for name in scores.get_index("baseline")
    }
    measures = {}
    for name, forecast in forecasts.items():
        errors = forecast - all_series(scores, "", "actual")
        measures["RMSE", name] = np.sqrt((errors**2).mean(axis=0))
        measures["MASE", name] = np.abs(errors).mean(axis=0) / scale
    each = pd.DataFrame(measures).sort_index(axis=1)
    table = each.groupby(np.array(level), sort=False).mean()
    table.loc[f"all {len(each)} series"] = each.mean(skipna=False)
    print(table.round(2).to_string())
    print(f"90% intervals cover {scores['covered'].mean().item():.1%}.")
    if not options.validation:
        print("The book has 47.96 and 1.18 for seasonal naive, and at best 43.19 and 0.98.")


def compare(scores: xr.Dataset, quantiles: dict[str, np.ndarray]) -> None:
    """The model, its baselines and other libraries, over the cells that all of them forecast."""
    actual, names = scores["actual"].to_numpy(), ("forecast", "cell_crps", "covered")
    cells = {"model": [scores[x].to_numpy() for x in names]}
    for name in scores.get_index("baseline"):
        cells[name] = [scores[f"baseline_{x}"].sel(baseline=name).to_numpy() for x in names]
    for name, x in quantiles.items():
        low, high = x[..., 4:6].mean(axis=-1), x[..., -6:-4].mean(axis=-1)
        covered = (low <= actual) & (actual <= high)
        cells[name] = [x.mean(axis=-1), rivals.crps_of_quantiles(x, actual), covered]
    shared = ~np.isnan([crps for _, crps, _ in cells.values()]).any(axis=0)

    def by_series(crps: np.ndarray) -> np.ndarray:
        return np.where(shared, crps, 0).sum(axis=(0, 1))[shared.any(axis=(0, 1))]

    rows = {
        name: {
            "CRPS": crps[shared].mean(),
            "RMSE": np.sqrt(((mean - actual)[shared] ** 2).mean()),
            "90% coverage": covered[shared].mean(),
            "model's CRPS over it": cells["model"][1][shared].mean() / crps[shared].mean(),
            "geometric mean by series": stats.gmean(by_series(cells["model"][1]) / by_series(crps)),
        }
        for name, (mean, crps, covered) in cells.items()
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
    print(f"Over {shared.sum()} values of {shared.any(axis=(0, 1)).sum()} series.")


def retail(options: Options) -> None:
    """A year ahead from each December, in millions of dollars."""
    exercise = split(matss.read_panel(data_file(FILES["retail"])), "2013", "2018", options)
    seen = exercise.every(12, spare=12)
    ets = rivals.auto_ets(exercise.panel, seen, 12)
    scores = exercise.backtest(seen, 12, prepare={"default": "log"}, original_units=True)
    compare(scores, {"AutoETS": ets})


def lags_at_the_end(panel: xr.DataArray) -> dict[str, int]:
    """The shortest publication lags that would give the ragged edge of the slowest unit."""
    age = panel.notnull().to_numpy()[::-1].argmax(axis=0).max(axis=1)
    lags = (age - panel["period"].to_numpy() + 1).clip(0)
    return dict(zip(panel.get_index("variable"), lags.tolist(), strict=True))


def euro(options: Options) -> None:
    """Each quarter's growth from its last month, in standard deviations of the training sample."""
    panel = matss.read_panel(data_file("ea_md_qd_de_fr.csv.gz"))
    codes = pd.read_csv(data_file("ea_md_qd_de_fr_info.csv")).groupby("variable")["TR2"].first()
    prepare = {
        "transforms": codes.map({2: "log_diff", 3: "log_diff2", 4: "level", 5: "diff"}).to_dict()
    }
    lags = lags_at_the_end(panel)
    exercise = split(panel, "2014", "2019", options)
    panel, seen = exercise.panel, exercise.every(3, 3)
    scores = exercise.backtest(
        seen, 0, prepare=prepare, publication_lags=lags, baselines=["autoregression"]
    )

    def published(count: int) -> xr.DataArray:
        return panel[:count].where(np.arange(count)[:, None, None] < count - delays[:, None])

    delays = np.array([lags[name] for name in panel.get_index("variable")])
    training = matss.prepare(published(seen[0])[: exercise.trained], **prepare)
    vintages = [matss.prepare(published(count), like=training) for count in seen]
    # Each quarterly series adds five states, so by default the rival has GDP and the monthly ones.
    kept = (panel["period"] == 1) | (panel["variable"] == "GDP") | options.all_quarterly
    kept, ones = kept.to_numpy(), np.ones((len(seen), 1, 1, panel.sizes["unit"]))
    quantiles = {"the training sample's distribution": rivals.normal_quantiles(0 * ones, ones)}
    for factors in (1, 2):
        units = [
            rivals.dynamic_factor_mq(
                training[:, kept, j], [x[:, kept, j] for x in vintages], "GDP", factors
            )
            for j in range(panel.sizes["unit"])
        ]
        quantiles[f"DynamicFactorMQ, factors={factors}"] = np.stack(units, 1)[:, None, None]
    compare(scores.sel(horizon=[0], variable=["GDP"]), quantiles)


def pandemic(options: Options) -> None:
    """The fit to 2019 serves until 2022, and then one that has the pandemic in its sample."""
    exercise = split(read_states(), "2019", "2024", options)
    refit = exercise.panel.get_index("time")[[exercise.trained - 1, exercise.trained + 35]]
    scores = exercise.backtest(
        exercise.every(3, spare=1), 6, refit=refit, prepare=STATES, baselines=["autoregression"]
    )
    years, rows = scores.get_index("origin").year, {}
    for year in years.unique():
        part = scores.isel(origin=years == year)
        rows[year] = matss.backtest_table(part).iloc[0][:5].astype(float).to_dict()
        rows[year] |= {f"largest {x}": abs(part[x]).max().item() for x in ("forecast", "actual")}
    print("By the origin's year, in standard deviations of the training sample:")
    print(pd.DataFrame(rows).T.round(3).to_string())


def origins(options: Options) -> None:
    options.draws, options.thin = 400 // options.chains, 1
    exercise = split(read_states(), "2011", "2020", options)
    seen, run = exercise.every(1, 1)[:100], partial(exercise.backtest, steps=6, prepare=STATES)
    started = time.perf_counter()
    run([exercise.trained])
    fitted = time.perf_counter()
    for path in options.case_folder.glob("*_at_*.summary.nc"):  # or nothing would be left to time
        path.unlink()
    run(seen)
    print(
        f"The fit took {fitted - started:.0f} s. {len(seen)} origins with "
        f"{options.draws * options.chains} draws took {time.perf_counter() - fitted:.0f} s, on "
        f"{os.cpu_count()} cores, with one building of the model."
    )


CASES: dict[str, Callable[[Options], Any]] = {
    x.__name__: x for x in (reference, gvar, tourism, retail, euro, pandemic, origins)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="+", choices=CASES)
    add("--validation", action="store_true", help="move back, to end where training ends")
    add("--model", default="matss.auto_model(panel)", help="an expression in matss, np and panel")
    add("--transform", help="for every variable, instead of the case's; not for euro")
    defaults = {"draws": 500, "tune": 500, "chains": 2, "starts": 24, "cores": 1, "thin": 2}
    for name, default in (defaults | {"seed": 0}).items():
        add(f"--{name}", type=int, default=default, help=f"by default {default}")
    add("--origins", type=int, help="use only the first so many")
    add("--folder", type=Path, help="keep the fits here, and resume from them")
    add("--all-quarterly", action="store_true", help="give DynamicFactorMQ every series; slow")
    options, tables = parser.parse_args(), []
    if options.transform and "euro" in options.cases:
        parser.error("--transform does not apply to euro, whose rival shares the transformations")
    for case in options.cases:
        print(f"\n== {case}: {options.model}")
        with TemporaryDirectory() as scratch:
            name = f"{case}_validation" if options.validation else case
            folder = (options.folder or Path(scratch)) / name
            tables.append(CASES[case](Options(**vars(options), case_folder=folder)))
    if len(tables := [table for table in tables if table is not None]) > 1:
        ratios, coverage = (pd.concat(tables)[x] for x in ("crps_ratio", "coverage"))
        print(
            f"\nOver all {len(ratios)} tasks: geometric mean {stats.gmean(ratios):.3f}, largest "
            f"{ratios.max():.3f}, coverage from {coverage.min():.1%} to {coverage.max():.1%}."
        )


if __name__ == "__main__":
    main()
