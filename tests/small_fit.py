"""One small simulated panel and its fit, shared by the tests that need a real posterior."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import pymc_matss as matss

QUICK = {"draws": 30, "tune": 30, "chains": 2, "starts": 3}
W = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 2)))[0]
LAMBDA = np.array([[0.7], [0.5], [0.5]]) / np.sqrt(0.99)


def small_panel():
    """Levels of 2 monthly variables and 1 quarterly in 6 units, prepared; 1 x 2 factors."""
    factors = matss.bilinear_factor(LAMBDA, [[0.7]], [[1.0]], periods=[1, 1, 3])
    system = matss.System(**factors, H_diag=[0.2, 0.3, 0.2], W=W, U=np.diag([6.0, 2.0]), Psi=1.0)
    Y = 10 + system.simulate(90, random_seed=0).Y
    Y[np.arange(90) % 3 != 2, 2] = Y[-1, 0, :2] = np.nan
    time = pd.date_range("2010-01", periods=90, freq="MS")
    coords = {"time": time, "variable": ["NA", "jobs", "gdp"], "unit": list("abcdef")}
    panel = xr.DataArray(Y, coords, list(coords)).assign_coords(period=("variable", [1, 1, 3]))
    return matss.prepare(panel)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The chains|The posterior has|In the mode|The fits .* warned|The scales of"
        )
        return function(*arguments, **keywords)


@cache
def small_fit(sampler="nuts"):
    model = matss.dynamic_factor_model(small_panel(), 1, 2)
    options = {"sampler": sampler, "starts": 6, "cores": 1, "random_seed": 0, "progressbar": False}
    return quietly(matss.fit, model, 400, 150, 2, **options), model
