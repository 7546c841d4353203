"""Fitting the dynamic factor model: the search for its mode, then `pm.sample`."""

import inspect
import logging
import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from pymc_matss._checks import as_generator, check_choice, check_count
from pymc_matss._compat import InferenceData, groups_of, set_group
from pymc_matss._memory import require_memory
from pymc_matss._types import Seed
from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.stiefel import StiefelRV
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.factor.search import Mode, distance, find_modes, scatter
from pymc_matss.steps.factor import FactorGibbs, FactorModel, FactorNUTS, factor_model_of
from pymc_matss.workflow.arguments import model_or_context
from pymc_matss.workflow.convergence import warn_about_chains
from pymc_matss.workflow.matching import settings_of

_log = logging.getLogger("pymc.matss")  # under PyMC's logger, to be shown and silenced with it


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _search(
    noted: FactorModel, model: Any, starts: int, rng: np.random.Generator, progressbar: bool
) -> list[Mode]:
    fixed = Parameters(**point_function(model, noted.tensors)(model.initial_point()))
    with Progress(console=Console(stderr=True), disable=not progressbar) as bar:
        task = bar.add_task("Searching for modes", total=1.0)
        return find_modes(
            noted.problem, fixed, starts, rng, lambda done: bar.update(task, completed=done)
        )


def _table(modes: list[Mode], starts: int) -> xr.Dataset:
    columns = {
        "height": [mode.height - modes[0].height for mode in modes],
        "starts": [mode.starts for mode in modes],
        "distance": [distance(mode.at, modes[0].at) for mode in modes],
    }
    attrs = {"best_height": modes[0].height, "starts": starts}
    return xr.Dataset(
        {name: ("mode", x) for name, x in columns.items()}, {"mode": range(len(modes))}, attrs
    )


def _initial_values(noted: FactorModel, model: Any, at: Parameters) -> dict[str, Any]:
    """The search's values, for the variables whose priors are known to allow them."""
    known = dict(noted.defaults)
    for name in ("Lambda", "W"):
        if noted.tensors[name] in model.free_RVs and isinstance(
            noted.tensors[name].owner.op, StiefelRV
        ):
            known[name] = noted.tensors[name]
    return {rv.name: getattr(at, name) for name, rv in known.items()}


def _check_options(options: Mapping[str, Any], model: Any, general_steps: bool) -> None:
    """Refuse now what `pm.sample` would refuse only after the search."""
    if clash := options.keys() & {"step", "initvals", "nuts_sampler", "return_inferencedata"}:
        raise TypeError(f"fit sets {min(clash)} itself; got one. Call pm.sample to choose it.")
    known = {*inspect.signature(pm.sample).parameters, *inspect.signature(fit).parameters}
    for name, value in options.items():
        for_a_step = name == "target_accept" or isinstance(value, Mapping)
        if for_a_step and name not in known and not general_steps:
            raise TypeError(
                f"{name} must be left out, for it tunes PyMC's general steps, which this model "
                f"does not use; got {value!r}."
            )
        if name not in known and not for_a_step:
            guesses = [x for x in sorted(known) if name in x] + get_close_matches(name, known)
            hint = f" Did you mean {guesses[0]}?" if guesses else ""
            raise TypeError(f"fit takes its own options and pm.sample's; got {name!r}.{hint}")
    if unknown := [name for name in options.get("var_names") or () if name not in model.named_vars]:
        raise ValueError(f"var_names must be among {list(model.named_vars)}; got {unknown[0]!r}.")


def fit(
    model: Any = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    *,
    sampler: Literal["nuts", "gibbs"] = "nuts",
    starts: int = 24,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> InferenceData:
    """Search for the posterior's modes, then sample from chains scattered around the best.

    It warns if the chains end in different modes, or have not converged. Variables whose prior you
    replaced, and those that move with them, are left to PyMC's general steps, with a warning; the
    search then still climbs under the default priors.

    Parameters
    ----------
    model : pm.Model, optional
        From `dynamic_factor_model`; by default the model of the `with` block.
    draws, tune, chains : int
        As in `pm.sample`.
    sampler : {"nuts", "gibbs"}
        `FactorNUTS`, or `FactorGibbs`, the paper's. They have the same target.
    starts : int
        How many starting points the search climbs from.
    cores : int, optional
        By default all, up to one a chain. The draws do not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    **options
        Passed to `pm.sample`.

    Returns
    -------
    What `pm.sample` returns, with one more group, `modes`: for each of the best modes found, its
    `height` in log units relative to the best, how many `starts` led to it (none, if it was found
    by sampling from another), and its `distance` from the best, counted in directions of W and
    Lambda.
    """
    model = model_or_context(model)
    noted = factor_model_of(model)
    check_choice("sampler", sampler, ("nuts", "gibbs"))
    for name, value in {"draws": draws, "chains": chains, "starts": starts}.items():
        check_count(name, value)
    check_count("tune", tune, least=0)
    cores = min(chains, available_cores()) if cores is None else check_count("cores", cores)
    search_rng, start_rng, sampling_rng = as_generator(random_seed).spawn(3)
    size = sum(value.size for value in model.initial_point().values())
    if "trace" not in options:
        way_out = "Ask for fewer draws, or pass a ZarrTrace as trace= to keep them on disk."
        require_memory((chains, draws + tune, size), "The draws", way_out)

    groups, broken = noted.movable(model)
    step = (FactorNUTS if sampler == "nuts" else FactorGibbs)(model=model) if groups else None
    general = [
        model.values_to_rvs[x].name for x in model.value_vars if not step or x not in step.vars
    ]
    _check_options(options, model, bool(general))
    if broken and general:
        warnings.warn(
            f"The model's own terms for {', '.join(broken)} break conjugacy, so PyMC's general "
            f"steps sample {', '.join(general)}. That is as valid, and slower.",
            stacklevel=2,
        )

    # With no general step, PyMC evaluates its graphs too rarely for compiling them to pay.
    interpreted = nullcontext() if general else pytensor.config.change_flags(mode="FAST_COMPILE")
    with threadpool_limits(1):
        modes = _search(noted, model, starts, search_rng, progressbar)
        table = _table(modes, starts)
        if not options.get("quiet"):
            _log.info("The best modes from %d starts:\n%s", starts, table.to_dataframe().round(1))
        points = [scatter(noted.problem, modes[0].at, rng) for rng in start_rng.spawn(chains)]
        defaults = {
            "compute_convergence_checks": False,
            "var_names": [variable.name for variable in model.unobserved_RVs],
        }
        with interpreted:
            idata = pm.sample(
                draws,
                tune=tune,
                chains=chains,
                cores=cores,
                step=step,
                initvals=[_initial_values(noted, model, at) for at in points],
                random_seed=sampling_rng,
                progressbar=progressbar,
                model=model,
                **defaults | options,
            )
        idata["posterior"].attrs.update(settings_of(model))
        set_group(idata, "modes", table)
        warn_about_chains(groups_of(idata)["posterior"], model, noted)
    return idata
