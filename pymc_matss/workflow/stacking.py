"""Weighing modes that no chain crosses between, by stacking (Yao, Vehtari and Gelman, 2022).

The weights are those under which the modes' mixture best predicts each row from all the others.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_matss._compat import from_groups, pointwise_elpd_of
from pymc_matss._types import Array
from pymc_matss.distributions.block import blocks_of
from pymc_matss.workflow.check.criteria import loo
from pymc_matss.workflow.check.pointwise import compute_log_likelihood

Groups = Mapping[str, xr.Dataset]

_DRAWS_SCORED = 400
"""Of each mode."""


def _row_scores(posterior: xr.Dataset, model: pm.Model, rng: np.random.Generator) -> Array:
    """Each row's log predictive density: given the other rows, or with own lags, the earlier."""
    thin = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _DRAWS_SCORED)
    scores = []
    for block in blocks_of(model):
        has_lags = "lag_rows" in block.keywords
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a few rows with a high Pareto k hardly move a weight
            idata = compute_log_likelihood(
                from_groups({"posterior": posterior}),
                model=model,
                var_name=block.name,
                kind="one_step" if has_lags else "leave_out",
                per="row",
                thin=thin,
                random_seed=rng,
                progressbar=False,
            )
            terms = idata["log_likelihood"][block.name].to_numpy()
            mean = special.logsumexp(terms, axis=(0, 1), b=1 / terms[..., 0].size)
            scores.append(mean if has_lags else pointwise_elpd_of(loo(idata)))
    return np.concatenate(scores)


def stacking_weights(scores: Array) -> Array:
    """From log predictive densities (modes, rows), by expectation-maximisation.

    A Dirichlet(2) prior keeps the weights stable where the modes predict alike.
    """
    modes, rows = scores.shape
    densities, weights = np.exp(scores - scores.max(axis=0)), np.full(modes, 1 / modes)
    for _ in range(5000):
        weights = (weights * (densities @ (1 / (weights @ densities))) + 1) / (rows + modes)
    return weights


def weigh(
    posterior: xr.Dataset, modes: Sequence[Sequence[int]], model: pm.Model, rng: np.random.Generator
) -> Array:
    """The weight of each mode, which is given as a list of chains."""
    scores = [_row_scores(posterior.isel(chain=list(chains)), model, rng) for chains in modes]
    return stacking_weights(np.array(scores))


def join_chains(runs: Sequence[Groups]) -> dict[str, xr.Dataset]:
    joined = dict(runs[0])
    for name, group in runs[0].items():
        if "chain" in group.dims:
            whole = xr.concat([run[name] for run in runs], "chain", data_vars="minimal")
            joined[name] = whole.assign_coords(chain=range(whole.sizes["chain"]))
    return joined


def mixture(
    groups: Groups,
    modes: Sequence[Sequence[int]],
    weights: Array,
    chains: int,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """A fit of `chains` chains that each hold the modes in these proportions.

    The statistic `mode` labels each draw. Draws repeat only if their mode has too few.
    """
    draws = groups["posterior"].sizes["draw"]
    counts = np.diff(np.round(np.cumsum([0, *weights]) * draws).astype(int))
    labels = np.repeat(np.arange(len(modes)), counts)
    labels = np.array([rng.permutation(labels) for _ in range(chains)])
    sources = np.empty((chains, draws), int)
    for label, (members, count) in enumerate(zip(modes, counts, strict=True)):
        pool = (np.array(members)[:, None] * draws + np.arange(draws)).ravel()
        sources[labels == label] = pool[
            np.arange(chains * count) * len(pool) // max(chains * count, 1)
        ]
    chain, draw = (xr.DataArray(x, dims=("new_chain", "new_draw")) for x in divmod(sources, draws))
    mixed = {}
    for name, group in groups.items():
        if "chain" in group.dims and name.startswith("warmup"):
            group = group.isel(chain=slice(chains))
        elif "chain" in group.dims:
            group = group.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
            group = group.rename(new_chain="chain", new_draw="draw")
            group = group.assign_coords(chain=range(chains), draw=groups[name]["draw"].to_numpy())
        mixed[name] = group
    mixed["sample_stats"]["mode"] = ("chain", "draw"), labels
    return mixed
