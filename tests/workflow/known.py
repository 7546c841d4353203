"""Models whose matrices are known, as fits in which every draw is the same."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_matss as matss
from tests.fits import hand_made_fit

DIMS = ("time", "variable", "unit")


def as_panel(Y):
    dates, m, n = Y.shape
    labels = [
        pd.date_range("2020", periods=dates, freq="MS"),
        [f"v{i}" for i in range(m)],
        [f"u{j}" for j in range(n)],
    ]
    return xr.DataArray(Y, labels, DIMS)


def repeated(draws, **values):
    return {name: np.broadcast_to(x, (1, draws, *np.shape(x))) for name, x in values.items()}


def known_model(keywords, observed, draws, **values):
    with pm.Model() as model:
        pm.Normal("unused")
        matss.MatrixStateSpace("Y", **keywords, observed=observed)
    return model, hand_made_fit(model, **repeated(draws, unused=0.0, **values))
