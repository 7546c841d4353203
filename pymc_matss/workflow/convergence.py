"""Whether a fit can be trusted, judged on what no rotation or rescaling changes."""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, blocks_of, draw_function
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.state_space import MissingCellsRV
from pymc_matss.distributions.stiefel import StiefelRV
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.tensors import depends_on, is_random
from pymc_matss.kalman.invariants import LEVERAGES, RESPONSES, invariants, typical_keywords
from pymc_matss.workflow.matching import aligned_draws

Quantities = dict[str, Array]
"""By name, draws (chain, draw, entry)."""

STACKING_WEIGHTS = "stacking_weights"
"""The posterior's attribute that marks a mixture of modes."""

NEARLY_EQUAL = 10.0
"""Modes this close to the best, in log posterior, matter too."""

_MOST_DRAWS = 250
"""Of each chain, evenly spaced."""

_MOST_ENTRIES = 300
"""Of each quantity, evenly spaced."""

FEWEST_DRAWS = 20

FEWEST_FOR_MODES = 100
"""In fewer draws a chain's slow drift does not show, and would pass for a mode of its own."""

_LEAST_EFFECTIVE_SIZE = 100

_SLOW = {LEVERAGES: 20, RESPONSES: 40}
"""Autocorrelation times, in draws, several times those that these have within one mode."""

_TURNING_WITH = {"Z": ("Z", "T", "R", "Q", "C", "A1", "P1"), "W": ("W", "U", "Psi", "C", "A1")}
"""The keywords whose rotations and signs the likelihood leaves open, where Z or W has a prior."""


def _is_identified(rv: TensorVariable, blocks: list[Block]) -> bool:
    if isinstance(rv.owner.op, MissingCellsRV | StiefelRV):
        return False
    for block in blocks:
        given, free = block.keywords, block.model.free_RVs
        sides = [x for side, x in _TURNING_WITH.items() if side in given and is_random(given[side])]
        turning = [given[name] for names in sides for name in names if name in given]
        if rv.ndim and depends_on(turning, rv, free):
            return False
    return True


def _own_variables(arrays: Mapping[str, Array], model: pm.Model) -> dict[str, Array]:
    blocks, found = blocks_of(model), {}
    for rv in (rv for rv in model.free_RVs if rv.name in arrays):
        if isinstance(rv.owner.op, ScaleMixtureRV):
            found[f"log {rv.name}, averaged over dates"] = np.log(arrays[rv.name]).mean(axis=2)
        elif isinstance(rv.owner.op, StochasticVolatilityRV):
            logs = np.log(arrays[rv.name])
            if logs.ndim == 4 and not _is_identified(rv, blocks):  # the factors may change places
                logs = logs.mean(axis=3)
            found[f"log {rv.name}, averaged over dates"] = logs.mean(axis=2)
            found[f"log {rv.name}, relative to its average"] = logs - logs.mean(
                axis=2, keepdims=True
            )
        elif isinstance(rv.owner.op, MarkovChainRV):  # the regimes may change their labels
            counts = [(arrays[rv.name] == x).sum(axis=2) for x in np.unique(arrays[rv.name])]
            found[f"{rv.name}, the dates in its commonest value"] = np.max(counts, axis=0)
        elif _is_identified(rv, blocks):
            found[rv.name] = arrays[rv.name]
    return found


def _without_outliers(arrays: Mapping[str, Array], model: pm.Model) -> dict[str, Array]:
    """With each ScaleMixture at its geometric mean over dates: one date can dominate a mean."""
    typical = dict(arrays)
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, ScaleMixtureRV) and (x := arrays.get(rv.name)) is not None:
            typical[rv.name] = np.broadcast_to(np.exp(np.log(x).mean(2, keepdims=True)), x.shape)
    return typical


def _invariants(arrays: Mapping[str, Array], model: pm.Model) -> Quantities:
    shape, blocks, found = next(iter(arrays.values())).shape[:2], blocks_of(model), {}
    arrays = _without_outliers(arrays, model)
    for block in blocks:
        read = draw_function(model, block.keywords)
        if not read.names or not all(name in arrays for name in read.names):
            continue
        keywords = (read({k: arrays[k][index] for k in read.names}) for index in np.ndindex(shape))
        each = [invariants(typical_keywords(given), block.sizes["n"]) for given in keywords]
        for name in each[0]:
            label = name if len(blocks) == 1 else f"{name} in {block.name}"
            found[label] = np.array([x[name] for x in each])
    return {name: x.reshape(*shape, -1) for name, x in found.items()}


def identified_quantities(
    posterior: xr.Dataset, model: pm.Model, most_draws: int = _MOST_DRAWS
) -> Quantities:
    """Each panel's `invariants`, and those of the model's variables that are identified."""
    step = -(-posterior.sizes["draw"] // most_draws)
    draws = aligned_draws(posterior.isel(draw=slice(None, None, step)), model)
    arrays = {rv.name: draws[rv.name].to_numpy() for rv in model.free_RVs if rv.name in draws}
    return _varying(_own_variables(arrays, model) | _invariants(arrays, model)) if arrays else {}


def covers(
    posterior: xr.Dataset, start: Mapping[str, Array], values: Mapping[str, Array], model: pm.Model
) -> bool:
    """Whether chains from the mode `start` have been near another's `values`, in every respect.

    Being near their start counts too: at any mode, heavy-tailed variances are lower than in a draw.
    """
    thinned = posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // 50)))
    draws = {rv.name: thinned[rv.name].to_numpy() for rv in model.free_RVs}

    def at(mode: Mapping[str, Array]) -> Quantities:
        point = {k: np.asarray(mode.get(k, x[0, 0]))[None, None] for k, x in draws.items()}
        return _invariants(point, model)

    there, began = at(values), at(start)
    for name, x in _invariants(draws, model).items():
        spread = x.std(axis=(0, 1))
        is_near_draws = np.abs(there[name] - x.mean(axis=(0, 1))) <= 4 * spread + 1e-9
        if not (is_near_draws | (np.abs(there[name] - began[name]) <= 2 * spread)).all():
            return False
    return True


def _varying(quantities: Quantities) -> Quantities:
    kept = {}
    for name, x in quantities.items():
        x = x.reshape(*x.shape[:2], -1)
        x = x[..., x.std(axis=(0, 1)) > 1e-9 * np.abs(x).max()]
        if x.size:
            kept[name] = x[..., :: -(-x.shape[2] // _MOST_ENTRIES)].astype(float)
    return kept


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


def chains_by_mode(quantities: Quantities, chains: int) -> list[list[int]]:
    if not quantities or next(iter(quantities.values())).shape[1] < FEWEST_FOR_MODES:
        return [list(range(chains))]
    return group_by_mode(np.concatenate(list(quantities.values()), axis=2))


def cross_slowly(posterior: xr.Dataset, model: pm.Model) -> bool:
    """Whether the chains pass between spans of W, or dynamics, but too seldom to weigh them."""
    quantities, chains = identified_quantities(posterior, model), posterior.sizes["chain"]
    if len(chains_by_mode(quantities, chains)) > 1:
        return False

    def time_of(x: Array) -> float:
        sizes = az.ess(xr.Dataset({"x": (("chain", "draw", "entry"), x)}))["x"]
        return chains * posterior.sizes["draw"] / float(sizes.min())

    return any(
        name.startswith(kind) and time_of(x) > most
        for name, x in quantities.items()
        for kind, most in _SLOW.items()
    )


def divergences(statistics: xr.Dataset) -> list[str]:
    flags = [x for name, x in statistics.data_vars.items() if str(name).endswith("diverging")]
    count = int(sum(x.sum() for x in flags))
    if not count:
        return []
    return [
        f"The chains diverged {count} times after warm-up, so they may have missed part of the "
        "posterior. Pass target_accept=0.95. If that does not help, look for a scale whose prior "
        "reaches down to zero, and write what it scales in non-centred form."
    ]


def slow_mixing(quantities: Quantities) -> list[str]:
    """What R-hat and the effective sample size say."""
    if not quantities or (shape := next(iter(quantities.values())).shape)[1] < FEWEST_DRAWS:
        return []
    dims = {name: ("chain", "draw", f"entry {i}") for i, name in enumerate(quantities)}
    draws = xr.Dataset({name: (dims[name], x) for name, x in quantities.items()})
    # The largest of many R-hats exceeds 1.01 by chance alone, the more so in short runs.
    limit, problems = min(1.01 + 20 / (shape[0] * shape[1]), 1.05), []
    with np.errstate(all="ignore"):
        sizes = {str(name): float(x.min()) for name, x in az.ess(draws).items()}
        rhats = {str(k): float(x.max()) for k, x in az.rhat(draws).items()} if shape[0] > 1 else {}
    high = sorted((name for name in rhats if rhats[name] > limit), key=lambda x: -rhats[x])
    low = sorted((x for x in sizes if sizes[x] < _LEAST_EFFECTIVE_SIZE), key=lambda x: sizes[x])
    if high:
        problems.append(f"R-hat reaches {rhats[high[0]]:.3f} (for {'; '.join(high[:4])})")
    if low:
        problems.append(
            f"the effective size falls to {sizes[low[0]]:.0f} (for {'; '.join(low[:4])})"
        )
    if not problems:
        return []
    return [
        f"The chains have not converged: {', and '.join(problems)}. Fit again with more `tune` and "
        "`draws`. If that is not enough, see which quantities are slow in matss.convergence_table, "
        "and look for huge outliers, too many factors, or a variable that needs a tighter prior."
    ]


def _different_modes(groups: list[list[int]], statistics: xr.Dataset) -> str:
    found = [f"chains {group}" for group in groups]
    if "lp" in statistics:
        means = np.array([float(statistics["lp"].isel(chain=group).mean()) for group in groups])
        found = [f"{x} at {mean:.0f}" for x, mean in zip(found, means - means.max(), strict=True)]
    return (
        f"The chains ended in {len(groups)} different modes: {'; '.join(found)}"
        f"{' in mean log posterior' if 'lp' in statistics else ''}. Pooling them does not give "
        "the posterior. Call matss.fit, with more `starts` if you did: it begins in the best "
        "modes, and weighs those that are about equally high. Fewer factors leave fewer modes."
    )


def _rival_modes(groups: Mapping[str, xr.Dataset]) -> str:
    """A likely cause of slow mixing, if the search found it."""
    count = int((groups["modes"]["height"] >= -NEARLY_EQUAL).sum()) if "modes" in groups else 0
    if count < 2:
        return ""
    return f" The search found {count} modes of nearly equal height; fewer factors leave fewer."


def warn_about_chains(groups: Mapping[str, xr.Dataset], model: pm.Model, stacklevel: int) -> None:
    """Warn of divergences in any step, of chains in different modes, and of slow mixing."""
    posterior, statistics = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    messages = divergences(statistics)
    if STACKING_WEIGHTS in posterior.attrs:
        weights = ", ".join(f"{x:.2f}" for x in posterior.attrs[STACKING_WEIGHTS])
        messages.append(
            "The posterior has several modes of nearly equal height. The draws mix them, with the "
            f"stacking weights {weights}. Forecasts allow for that, but a parameter's mean may lie "
            'between modes: split the draws by sample_stats["mode"], or use fewer factors.'
        )
    elif posterior.sizes["draw"] >= FEWEST_DRAWS:
        quantities = identified_quantities(posterior, model)
        modes = chains_by_mode(quantities, posterior.sizes["chain"])
        if len(modes) > 1:
            messages.append(_different_modes(modes, statistics))
        else:
            messages += [x + _rival_modes(groups) for x in slow_mixing(quantities)]
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel + 1)
