"""Models whose matrices are known, as fits in which every draw is the same."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_matss as matss
from pymc_matss._types import PANEL_DIMS
from pymc_matss.kalman.cells import find_cells
from pymc_matss.kalman.keywords import common_part, own_part, sort_keywords, varies
from tests.dense import assert_close
from tests.fits import hand_made_fit


def as_panel(Y):
    dates, m, n = Y.shape
    labels = [
        pd.date_range("2020", periods=dates, freq="MS"),
        [f"v{i}" for i in range(m)],
        [f"u{j}" for j in range(n)],
    ]
    return xr.DataArray(Y, labels, PANEL_DIMS)


def split(keywords, dates):
    """The keywords of a sample of so many dates, and the dated ones' values after it."""
    given, _ = sort_keywords(keywords)
    dated = {k: x for k, x in given.items() if varies(k, np.asarray(x))}
    cut = {k: x[:dates] for k, x in dated.items()}
    sample = keywords | common_part(cut)
    if "idiosyncratic" in keywords:
        sample["idiosyncratic"] = keywords["idiosyncratic"] | own_part(cut)
    return sample, {k: x[dates:] for k, x in dated.items()}


def repeated(draws, **values):
    return {name: np.broadcast_to(x, (1, draws, *np.shape(x))) for name, x in values.items()}


def known_model(keywords, observed, draws, cells=None, **values):
    """`values` are the same in every draw; `cells`, (draws, cells), are the imputed ones."""
    with pm.Model() as model:
        pm.Normal("unused")
        matss.MatrixStateSpace("Y", **keywords, observed=observed)
    imputed = {} if cells is None else {"Y_missing": cells[None]}
    return model, hand_made_fit(model, **repeated(draws, unused=0.0, **values), **imputed)


def known_fit(keywords, Y, draws=1, cells=None):
    """`idata` and the options to go with it. Imputed cells are `cells` (draws, cells), or junk."""
    count = len(find_cells(np.asarray(Y))[0])
    if cells is None:
        cells = 3 * np.random.default_rng(0).normal(size=(draws, count))
    model, idata = known_model(keywords, Y, draws, cells=cells if count else None)
    return idata, {"model": model, "progressbar": False}


def posterior_cells(dense, Y, draws, seed=0):
    """Exact draws of the cells that are missing from rows observed in part."""
    mean, cov = dense.conditional(dense.data[find_cells(Y)], Y)
    return np.random.default_rng(seed).multivariate_normal(mean, cov, draws)


class _UnitNoise(np.random.Generator):
    """Gives draw 0 no noise, and draw k a one for its k-th normal number and zeros for the rest."""

    def __init__(self, per_draw):
        super().__init__(np.random.PCG64(0))
        self.per_draw, self.used = per_draw, 0

    def standard_normal(self, size):
        draw, number = np.divmod(self.used + np.arange(np.prod(size)), self.per_draw)
        self.used += len(draw)
        return (draw == number + 1).astype(float).reshape(size)


def exact_law(function, keywords, observed, *arguments, values=None, **options):
    """The mean and a root (numbers, ...) of the covariance of draws that are linear in noise."""

    def draws(count, rng):
        model, idata = known_model(keywords, observed, count, **values or {})
        fixed = {"model": model, "random_seed": rng, "progressbar": False}
        return function(idata, *arguments, **fixed, **options)["Y"].values[0]

    draws(1, counter := _UnitNoise(10**9))
    found = draws(counter.used + 1, _UnitNoise(counter.used))
    return found[0], found[1:] - found[0]


def assert_law(law, mean, cov, pick=np.s_[:]):
    root = law[1][(slice(None), *np.index_exp[pick])].reshape(len(law[1]), -1)
    assert_close(law[0][pick], mean, rtol=1e-7)
    assert_close(root.T @ root, cov, rtol=1e-7)
