"""A nowcast's time for each draw, on a simulated panel of the reference case's size.

The fit is the model's initial point, repeated.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_matss as matss
from benchmarks.reporting import duration, print_table
from pymc_matss._compat import from_groups
from pymc_matss.distributions.block import point_function


def _repeated_fit(model: Any, panel: xr.DataArray, draws: int) -> Any:
    values = point_function(model, {x.name: x for x in model.free_RVs})(model.initial_point(0))
    posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(draws)})
    for name, x in values.items():
        dims = model.named_vars_to_dims.get(name) or [f"{name}_dim_{i}" for i in range(x.ndim)]
        labels = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
        posterior[name] = xr.DataArray(x, labels, dims).expand_dims(chain=1, draw=draws)
    return from_groups({"posterior": posterior, "observed_data": panel.to_dataset(name="Y")})


def _seconds_a_draw(call: Callable[..., object], draws: int) -> float:
    """Less what a call with one draw takes, once the kernels are loaded."""
    times = []
    for thin in (draws, draws, 1):
        start = process_time()
        call(thin=thin)
        times.append(process_time() - start)
    return abs(times[2] - times[1]) / (draws - 1)


def run(options: Namespace) -> None:
    dates, units, factors, draws = (24, 3, 1, 2) if options.quick else (420, 50, 11, 100)
    Y = np.random.default_rng(0).normal(size=(dates + 3, 6, units))
    Y[np.arange(len(Y)) % 3 != 2, 3:] = Y[-1, 2:] = np.nan
    labels = {"time": pd.date_range("1990", periods=len(Y), freq="MS"), "variable": list("abcdef")}
    panel = xr.DataArray(Y, labels | {"unit": np.arange(units)}, ("time", "variable", "unit"))
    own = {"error_lags": 1, "stochastic_volatility": True, "kappa": None}
    rows = []
    for name, extras in {"the paper's": {}, "own lags and volatility": own}.items():
        model = matss.dynamic_factor_model(
            panel[:dates], 3, factors, quarterly=list("def"), **extras
        )
        idata = _repeated_fit(model, panel[:dates], draws)
        call = partial(matss.nowcast, idata, panel, model=model, random_seed=0, progressbar=False)
        times = (_seconds_a_draw(partial(call, sweeps=count), draws) for count in (0, 10))
        rows.append((name, *map(duration, times)))
    print_table(("model", "no sweeps", "10 sweeps"), rows)
