"""Whether the factor model's chains agree, judged on what no rotation or rescaling changes."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_matss._types import Array
from pymc_matss.distributions.block import NamedFunction
from pymc_matss.moves.factor.ascent import height
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.steps.factor import FactorModel

_MOST_DRAWS = 250
"""Of each chain, evenly spaced."""

_FEWEST_FOR_MODES = 100
"""In fewer draws a chain's slow drift does not show, and would pass for a mode of its own."""


def invariants(at: Parameters, basis: Array) -> Array:
    """One draw's identified quantities; the dynamics are seen in a `basis` that all draws share."""
    size, turn = np.trace(at.Omega), basis.T @ at.Lambda
    parts = (
        np.linalg.eigvalsh(at.U) * size,
        at.sigma2 / size,
        (at.W**2).sum(axis=1),
        (at.Lambda**2).sum(axis=1),
        turn @ at.Omega @ turn.T / size,
        turn @ at.Phi @ turn.T,
    )
    return np.concatenate(parts, axis=None)


def group_by_mode(draws: Array) -> list[list[int]]:
    """Group chains by their draws (chain, draw, quantity).

    Two chains are in different modes if they hardly overlap in some quantity that both of them
    explore quickly. Chains that merely creep do not overlap either, but that is slow mixing.
    """
    means, spread = draws.mean(axis=1), draws.std(axis=1)
    quick = np.diff(draws, axis=1).std(axis=1) > 0.9 * spread  # autocorrelation under 0.6

    def are_apart(a: int, b: int) -> bool:
        far = np.abs(means[a] - means[b]) > 2 * (spread[a] + spread[b])
        return bool((far & quick[a] & quick[b]).any())

    groups: list[list[int]] = []
    for chain in range(len(draws)):
        if near := [group for group in groups if not are_apart(chain, group[0])]:
            near[0].append(chain)
        else:
            groups.append([chain])
    return groups


def _thinned_chains(posterior: xr.Dataset, read: NamedFunction) -> list[list[Parameters]]:
    step = -(-posterior.sizes["draw"] // _MOST_DRAWS)
    arrays = {name: posterior[name][:, ::step].to_numpy() for name in read.names}
    return [
        [
            Parameters(**read({name: x[chain, draw] for name, x in arrays.items()}))
            for draw in range(-(-posterior.sizes["draw"] // step))
        ]
        for chain in range(posterior.sizes["chain"])
    ]


def warn_about_chains(posterior: xr.Dataset, model: Any, noted: FactorModel) -> None:
    read = NamedFunction(noted.tensors, model.free_RVs)
    if posterior.sizes["chain"] < 2 or posterior.sizes["draw"] < 20:
        return
    if not all(name in posterior for name in read.names):
        return
    chains = _thinned_chains(posterior, read)
    spans = sum(at.Lambda @ at.Lambda.T for chain in chains for at in chain)
    basis = np.linalg.eigh(spans)[1][:, -len(chains[0][0].Omega) :]
    draws = np.array([[invariants(at, basis) for at in chain] for chain in chains])
    draws = draws[..., draws.std(axis=(0, 1)) > 1e-9 * np.abs(draws).max(axis=(0, 1))]

    if draws.shape[1] >= _FEWEST_FOR_MODES and len(groups := group_by_mode(draws)) > 1:
        heights = np.mean([[height(noted.problem, at) for at in x[::5]] for x in chains], axis=1)
        tops = np.array([heights[group].mean() for group in groups])
        found = "; ".join(
            f"chains {group} at height {top:.0f}"
            for group, top in zip(groups, tops - tops.max(), strict=True)
        )
        warnings.warn(
            f"The chains ended in {len(groups)} different modes: {found}. Pooling them does not "
            "give the posterior. If one mode is far higher, fit again with more `starts`, so that "
            "all chains begin there. If they are within about 20 units, the data do not choose "
            "between them: use fewer factors, or choose with M_W or M_Lambda.",
            stacklevel=3,
        )
        return
    worst = float(az.rhat(xr.Dataset({"x": (("chain", "draw", "which"), draws)}))["x"].max())
    if worst > 1.05:
        warnings.warn(
            f"The chains have not converged: R-hat reaches {worst:.2f} on identified quantities. "
            "Fit again with more `tune` and `draws`, and see which they are with "
            "summary(identify(...)).",
            stacklevel=3,
        )
