"""The factor model with each series' own dynamics, through `fit` on real panels.

Each fit has two chains. Times include building the step, the search and the checks, with PyTensor's
cache warm.
"""

from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

import pymc_matss as matss
from benchmarks import judging
from benchmarks.reporting import print_table
from studies.panels import load_panel

QUICK = {"draws": 20, "tune": 20, "starts": 1}


def fits(model: Any, seeds: tuple[int, ...], **length: int) -> list[judging.Run]:
    judging.compile_steps(model)
    return [judging.timed(matss.fit, model=model, chains=2, random_seed=x, **length) for x in seeds]


def row(name: str, runs: list[judging.Run], model: Any) -> list[object]:
    draws = judging.quantities(runs, model)
    return [
        name,
        f"{len(runs)} x 2 x {runs[0].posterior.sizes['draw']}",
        f"{judging.worst_rhat(draws):.3f}",
        "{:.0f} ({})".format(*judging.slowest(draws)),
        sum(run.divergences for run in runs),
        f"{max(run.seconds for run in runs):.0f} s",
    ]


def reference(quick: bool) -> list[object]:
    """Also prints the modes, and the units that have a column of W to themselves."""
    panel, factors = load_panel("reference"), (3, 11)
    if quick:
        panel, factors = panel[-120:, :, :6], (1, 2)
    model = matss.dynamic_factor_model(
        panel, *factors, error_lags=1, stochastic_volatility=True, kappa=None
    )
    length = {"draws": 1500, "tune": 500, "starts": 4, "sweeps": 1}
    runs = fits(model, (1, 2), **QUICK if quick else length)
    for run in runs:
        modes = run.idata["modes"]
        leverage = (run.posterior["W"] ** 2).sum("column_factor").mean(("chain", "draw"))
        print(
            f"\nBest log posterior {modes.attrs['best_height']:.0f}; the modes found are at "
            f"{modes['height'].to_numpy().round()} from it, with the weights "
            f"{modes['weight'].to_numpy().round(2)}. The largest of diag(W W'):",
            leverage.to_series().nlargest(6).round(2).to_dict(),
        )
    return row("reference case, AR(1) errors and volatility", runs, model)


def retail(quick: bool) -> list[object]:
    """Also prints how the forecast of the last year, which is left out of the fit, turns out."""
    panel = load_panel("retail levels")[-48 if quick else 0 :]
    options = {"level": True, "season": True, "common_trend": True, "nu": None, "kappa": None}
    model = matss.dynamic_factor_model(panel[:-12], 1, 1, lags=1, **options)
    runs = fits(model, (1,), **QUICK if quick else {"draws": 550, "tune": 50, "starts": 2})
    coming = matss.forecast(runs[0].idata, 12, model=model, thin=4, random_seed=0)["Y"]
    errors = xr.concat([coming.mean(("chain", "draw")), panel.shift(time=12)[-12:]], "by") - panel
    ours, naive = np.sqrt((errors**2).mean(("time", "variable", "unit"))).to_numpy()
    print(f"\nRetail, the last year: {ours / naive:.2f} times the seasonal naive forecast's RMSE")
    return row("retail, levels and monthly seasons", runs, model)


def run(options: Namespace) -> None:
    rows = (case(options.quick) for case in (retail, reference))
    header = ("model", "seeds x chains x draws", "R-hat", "effective draws", "divergences")
    print_table((*header, "longest run"), rows)
