"""Whether the factor model's chains agree, judged on what no rotation or rescaling changes."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_matss.distributions.block import NamedFunction
from pymc_matss.kalman.compiling import Array
from pymc_matss.moves.factor.ascent import height
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.factor.search import SAME_MODE
from pymc_matss.steps.factor import FactorModel

_MOST_DRAWS = 250
"""Of each chain, evenly spaced."""


def _invariants(at: Parameters) -> Array:
    size = np.trace(at.Omega)
    parts = np.linalg.eigvalsh(at.Omega) / size, np.linalg.eigvalsh(at.U) * size, at.sigma2 / size
    return np.concatenate(
        [*parts, (at.W**2).sum(1), (at.Lambda**2).sum(1), np.linalg.trace(at.Phi)]
    )


def group_by_mode(spans: Array) -> list[list[int]]:
    """Group chains by their draws (chain, draw, entries) of W W' and Lambda Lambda'.

    Two chains are apart if their means differ by more than their draws do within a chain.
    """
    means, within = spans.mean(axis=1), spans.var(axis=1).sum(axis=1).max()
    groups: list[list[int]] = []
    for chain, mean in enumerate(means):
        near = (g for g in groups if ((mean - means[g[0]]) ** 2).sum() <= max(within, SAME_MODE))
        if (group := next(near, None)) is None:
            groups.append([chain])
        else:
            group.append(chain)
    return groups


def warn_about_chains(posterior: xr.Dataset, model: Any, noted: FactorModel) -> None:
    read = NamedFunction(noted.tensors, model.free_RVs)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains < 2 or draws < 20 or not all(name in posterior for name in read.names):
        return
    kept = posterior[read.names].isel(draw=slice(None, None, -(-draws // _MOST_DRAWS)))
    arrays = {name: kept[name].to_numpy() for name in read.names}
    points = [
        [
            Parameters(**read({name: x[chain, draw] for name, x in arrays.items()}))
            for draw in range(kept.sizes["draw"])
        ]
        for chain in range(chains)
    ]
    spans = [
        [np.append(at.W @ at.W.T, at.Lambda @ at.Lambda.T) for at in chain[::5]] for chain in points
    ]
    if len(groups := group_by_mode(np.array(spans))) > 1:
        heights = np.array(
            [[height(noted.problem, at) for at in chain[::5]] for chain in points]
        ).mean(1)
        found = "; ".join(
            f"chains {g} at height {heights[g].mean() - heights.max():.0f}" for g in groups
        )
        warnings.warn(
            f"The chains ended in {len(groups)} different modes: {found}. Pooling "
            "them does not give "
            "the posterior. If one mode is far higher, fit again with more `starts`, so that all "
            "chains begin there. If they are within about 20 units, the data do not choose between "
            "them: use fewer factors, or choose with M_W or M_Lambda.",
            stacklevel=3,
        )
        return
    invariants = np.array([[_invariants(at) for at in chain] for chain in points])
    invariants = invariants[
        ..., invariants.std(axis=(0, 1)) > 1e-9 * np.abs(invariants).max(axis=(0, 1))
    ]
    worst = float(az.rhat(xr.Dataset({"x": (("chain", "draw", "which"), invariants)}))["x"].max())
    if worst > 1.05:
        warnings.warn(
            f"The chains have not converged: R-hat reaches {worst:.2f} on "
            "identified quantities. Fit "
            "again with more `tune` and `draws`, and see which they are with "
            "summary(identify(...)).",
            stacklevel=3,
        )
