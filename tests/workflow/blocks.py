"""A known model as a fit whose draws are all alike, so that the dense joint normal applies."""

import numpy as np
import pymc as pm

import pymc_matss as matss
from pymc_matss.kalman.cells import find_cells
from tests.fits import hand_made_fit


def known_fit(keywords, Y, draws=1, cells=None):
    """`idata` and the options to go with it. Imputed cells are `cells` (draws, cells), or junk."""
    count = len(find_cells(np.asarray(Y))[0])
    with pm.Model() as model:
        Z = pm.Flat("Z", shape=np.shape(keywords["Z"]))
        matss.MatrixStateSpace("Y", **keywords | {"Z": Z}, observed=Y)
    posterior = {"Z": np.broadcast_to(keywords["Z"], (1, draws, *np.shape(keywords["Z"])))}
    if count:
        junk = 3 * np.random.default_rng(0).normal(size=(draws, count))
        posterior["Y_missing"] = (junk if cells is None else cells)[None]
    return hand_made_fit(model, **posterior), {"model": model, "progressbar": False}


def posterior_cells(dense, Y, draws, seed=0):
    """Exact draws of the cells that are missing from rows observed in part."""
    mean, cov = dense.conditional(dense.data[find_cells(Y)], Y)
    return np.random.default_rng(seed).multivariate_normal(mean, cov, draws)
