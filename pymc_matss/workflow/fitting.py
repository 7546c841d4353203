"""Fitting any block: the search for its modes, then `pm.sample`."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from difflib import get_close_matches
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_matss._checks import as_generator, check_choice, check_count
from pymc_matss._compat import InferenceData, from_groups, groups_of, set_group
from pymc_matss._compiled.notices import Notice
from pymc_matss._memory import require_memory
from pymc_matss._types import Seed
from pymc_matss.moves.search import Mode
from pymc_matss.steps.base import initial_point_of
from pymc_matss.workflow import convergence, stacking
from pymc_matss.workflow.arguments import model_or_context
from pymc_matss.workflow.matching import settings_of
from pymc_matss.workflow.modes import search
from pymc_matss.workflow.samplers import Sampler, choose_sampler

_SWEEPS_TO_CROSS = 12
"""For each draw, where the chains cross between modes once in some hundreds of sweeps."""

_CROSSING = (
    "The chains cross between modes of nearly equal height, but seldom. Sampling again with "
    f"{_SWEEPS_TO_CROSS} sweeps for each draw, which takes up to {_SWEEPS_TO_CROSS} times as long. "
    "An interrupt keeps the first run; sweeps=1 would skip this one."
)

_UNREACHED = (
    "The chains did not reach mode {}, which is only {:.1f} below the best in log posterior. "
    "Sampling it too, which takes as long again. An interrupt keeps the finished runs; max_modes=1 "
    "would skip this one."
)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_options(options: Mapping[str, Any], model: pm.Model, tunable: bool) -> None:
    """Refuse now what `pm.sample` would refuse only after the search."""
    if clash := options.keys() & {"step", "initvals", "nuts_sampler", "return_inferencedata"}:
        raise TypeError(f"fit sets {min(clash)} itself; got one. Call pm.sample to choose it.")
    known = {*inspect.signature(pm.sample).parameters, *inspect.signature(fit).parameters}
    for name, value in options.items():
        for_a_step = name == "target_accept" or isinstance(value, Mapping)
        if for_a_step and name not in known and not tunable:
            raise TypeError(
                f"{name} must be left out, for it tunes steps that this model does not use; "
                f"got {value!r}."
            )
        if name not in known and not for_a_step:
            guesses = [x for x in sorted(known) if name in x] + get_close_matches(name, known)
            hint = f" Did you mean {guesses[0]}?" if guesses else ""
            raise TypeError(f"fit takes its own options and pm.sample's; got {name!r}.{hint}")
    if unknown := [name for name in options.get("var_names") or () if name not in model.named_vars]:
        raise ValueError(f"var_names must be among {list(model.named_vars)}; got {unknown[0]!r}.")


def _another_run(sample: Callable[[], InferenceData], like: InferenceData) -> InferenceData | None:
    """None if it is interrupted, so that the finished runs are kept."""
    try:
        run = sample()
    except ValueError as error:
        if "Not enough samples" not in str(error):  # PyMC's answer to an interrupted warm-up
            raise
    else:
        if groups_of(run)["posterior"].sizes == groups_of(like)["posterior"].sizes:
            return run
    Notice("That run was interrupted, and is left out of the fit.").now()
    return None


def _with_other_modes(
    best: InferenceData,
    modes: Sequence[Mode],
    sample: Callable[[Mode], InferenceData],
    sampler: Sampler,
    model: pm.Model,
    rng: np.random.Generator,
) -> tuple[InferenceData, np.ndarray]:
    """The fit of the first of `modes`, with the others sampled too, and each mode's weight."""
    runs, begun_in, weights = [groups_of(best)], [0], np.eye(len(modes))[0]
    chains = runs[0]["posterior"].sizes["chain"]
    for index, mode in enumerate(modes[1:], 1):
        values = sampler.values(mode.point)
        if not any(
            convergence.covers(run["posterior"], sampler.values(modes[start].point), values, model)
            for run, start in zip(runs, begun_in, strict=True)
        ):
            Notice(_UNREACHED.format(index, modes[0].height - mode.height)).now()
            if (run := _another_run(partial(sample, mode), best)) is None:
                break
            runs.append(groups_of(run))
            begun_in.append(index)
    joined = stacking.join_chains(runs)
    quantities = convergence.identified_quantities(joined["posterior"], model)
    found = convergence.chains_by_mode(quantities, chains * len(runs))
    if len(found) == 1:
        return best, weights

    with Notice("Weighting the modes by how well each predicts left-out data...").if_slow():
        stacked = stacking.weigh(joined["posterior"], found, model, rng)
    mixed = stacking.mixture(joined, found, stacked, chains, rng)
    mixed["posterior"].attrs[convergence.STACKING_WEIGHTS] = stacked
    weights = np.zeros(len(modes))
    for members, weight in zip(found, stacked, strict=True):
        np.add.at(weights, np.repeat(begun_in, chains)[members], weight / len(members))
        for message in convergence.slow_mixing({k: x[members] for k, x in quantities.items()}):
            warnings.warn(f"In the mode of weight {weight:.2f}: {message}", stacklevel=3)
    return from_groups(mixed), weights


def fit(
    model: pm.Model | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    *,
    sampler: Literal["nuts", "gibbs"] = "nuts",
    starts: int = 24,
    sweeps: int | None = None,
    max_modes: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> InferenceData:
    """Search for the posterior's modes, then sample from chains scattered around the best.

    Where the chains cross to other modes of nearly equal height, but seldom, they run again for
    longer. Such modes that they do not reach get `chains` chains of their own, and the result then
    mixes their draws with weights found by stacking. It warns of that, of divergences, and of
    chains that have not converged.

    Parameters
    ----------
    model : pm.Model, optional
        Any that holds an observed `MatrixStateSpace`; by default the model of the `with` block.
    draws, tune, chains : int
        As in `pm.sample`.
    sampler : {"nuts", "gibbs"}
        `StateSpaceStep`, or `FactorNUTS` for `dynamic_factor_model` under its default priors; or
        `FactorGibbs`, the paper's sampler of that model. They have the same target.
    starts : int
        How many starting points the search climbs from.
    sweeps : int, optional
        How many times the sampler moves for each draw that it keeps. By default once, and 12 times
        in that second run; a number given here rules the second run out.
    max_modes : int
        How many modes of nearly equal height may be sampled, the best included. With 1 the chains
        run once, from the best.
    cores : int, optional
        By default all, up to one a chain. The draws do not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    **options
        Passed to `pm.sample`.

    Returns
    -------
    What `pm.sample` returns, with one more group, `modes`. For each of the best modes found it has
    its `height`, the log posterior density relative to the best; how many `starts` led to it (none,
    if it was found from another); how far it is from the best, as a `distance` in directions of the
    loadings and as a difference in `dynamics`; and the `weight` of the chains that began there.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).normal(size=(60, 3, 5))
    model = matss.dynamic_factor_model(Y, row_factors=1, column_factors=1)
    idata = matss.fit(model, chains=2, starts=4, random_seed=0)
    print(idata["modes"]["height"])
    ```
    """
    model = model_or_context(model)
    check_choice("sampler", sampler, ("nuts", "gibbs"))
    counts = {"draws": draws, "chains": chains, "starts": starts, "max_modes": max_modes}
    for name, value in counts.items():
        check_count(name, value)
    check_count("tune", tune, least=0)
    first_sweeps = 1 if sweeps is None else check_count("sweeps", sweeps)
    cores = min(chains, available_cores()) if cores is None else check_count("cores", cores)
    search_rng, start_rng, sampling_rng = as_generator(random_seed).spawn(3)
    quiet = bool(options.get("quiet"))  # a Notice looks for this name in its callers
    chosen = choose_sampler(model, sampler, options)
    size = sum(value.size for value in initial_point_of(model).values())
    if "trace" not in options:
        way_out = "Ask for fewer draws, or pass a ZarrTrace as trace= to keep them on disk."
        require_memory((chains, draws + tune, size), "The draws", way_out)
    has_other_steps = not chosen.step or len(chosen.step.vars) < len(model.value_vars)
    _check_options(chosen.options, model, has_other_steps)

    def sample(mode: Mode, sweeps: int = first_sweeps) -> InferenceData:
        if chosen.step:
            chosen.step.sweeps = sweeps
        points = chosen.posterior.scatter(mode.point, start_rng.spawn(chains))
        defaults = {
            "compute_convergence_checks": False,
            "var_names": [variable.name for variable in model.unobserved_RVs],
        }
        # With no other step, PyMC evaluates its graphs too rarely for compiling them to pay.
        interpreted = pytensor.config.change_flags(mode="FAST_COMPILE")
        with nullcontext() if has_other_steps else interpreted:
            idata = pm.sample(
                draws,
                tune=tune,
                chains=chains,
                cores=cores,
                step=chosen.step,
                initvals=[chosen.values(point) for point in points],
                random_seed=sampling_rng,
                progressbar=progressbar,
                model=model,
                **defaults | chosen.options,
            )
        idata["posterior"].attrs.update(settings_of(model))
        return idata

    with threadpool_limits(1):
        shows_bar = bool(progressbar) and not quiet
        with Notice("Searching for modes, and compiling what the search needs...").if_slow():
            modes, table = search(chosen.posterior, starts, search_rng, shows_bar, quiet)
        lowest = modes[0].height - convergence.NEARLY_EQUAL
        highest = [x for x in modes[:max_modes] if x.height >= lowest]
        idata, weights = sample(modes[0]), np.eye(len(modes))[0]
        posterior = groups_of(idata)["posterior"]
        is_whole = all(rv.name in posterior for rv in model.free_RVs) and "trace" not in options
        if is_whole and posterior.sizes["draw"] == draws >= convergence.FEWEST_FOR_MODES:
            if sweeps is None and len(highest) > 1 and convergence.cross_slowly(posterior, model):
                Notice(_CROSSING).now()
                longer = _another_run(partial(sample, modes[0], _SWEEPS_TO_CROSS), idata)
                idata = idata if longer is None else longer
            idata, weights[: len(highest)] = _with_other_modes(
                idata, highest, sample, chosen, model, start_rng
            )
        set_group(idata, "modes", table.assign(weight=xr.DataArray(weights, dims="mode")))
        convergence.warn_about_chains(groups_of(idata), model, stacklevel=2)
    return idata
