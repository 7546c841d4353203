"""The search for modes, as `fit` runs it and on its own."""

import logging

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from pymc_matss._checks import as_generator, check_count
from pymc_matss._compat import InferenceData, dataset_of, from_groups
from pymc_matss._types import Seed
from pymc_matss.distributions.block import draw_function
from pymc_matss.moves.search import Mode, Posterior, differences, find_modes
from pymc_matss.workflow.arguments import model_or_context
from pymc_matss.workflow.matching import settings_of
from pymc_matss.workflow.samplers import choose_sampler

_log = logging.getLogger("pymc.matss")  # under PyMC's logger, to be shown and silenced with it

_MOST_SHOWN = 8


def search(
    posterior: Posterior, starts: int, rng: np.random.Generator, progressbar: bool, quiet: bool
) -> tuple[list[Mode], xr.Dataset]:
    """The modes, highest first, and their table."""
    with Progress(console=Console(stderr=True), disable=not progressbar) as bar:
        task = bar.add_task("Searching for modes", total=1.0)
        modes = find_modes(posterior, starts, rng, lambda done: bar.update(task, completed=done))
    gaps = [differences(posterior, mode.point, modes[0].point) for mode in modes]
    columns = {
        "height": [mode.height - modes[0].height for mode in modes],
        "starts": [mode.starts for mode in modes],
        "distance": [directions for directions, _ in gaps],
        "dynamics": [dynamics for _, dynamics in gaps],
    }
    table = xr.Dataset(
        {name: ("mode", x) for name, x in columns.items()},
        {"mode": range(len(modes))},
        {"best_height": modes[0].height, "starts": starts},
    )
    if not quiet:
        shown = table.to_dataframe().head(_MOST_SHOWN).round(2)
        _log.info("The best modes from %d starts:\n%s", starts, shown)
    return modes, table


def find_mode(
    model: pm.Model | None = None,
    *,
    starts: int = 24,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    """Search for the posterior's highest mode, as `fit` does before it samples.

    It is quicker than sampling, and so suits a first look at a model. Unlike `pm.find_MAP`, it
    climbs from many starts, moves regimes too, and counts the density of scales on their
    logarithms. Forecasts from it leave out the uncertainty about the parameters.

    Parameters
    ----------
    model : pm.Model, optional
        Any that holds an observed `MatrixStateSpace`; by default the model of the `with` block.
    starts : int
        How many starting points the search climbs from.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    A fit of one chain and one draw, for `forecast`, `nowcast`, `identify` and the rest. Its group
    `modes` is that of `fit`.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).normal(size=(60, 3, 5))
    model = matss.dynamic_factor_model(Y, row_factors=1, column_factors=2)
    best = matss.find_mode(model, starts=6, random_seed=0)
    matss.identify(best, model=model)["Lambda"]
    ```
    """
    model = model_or_context(model)
    rng, starts = as_generator(random_seed), check_count("starts", starts)
    sampler = choose_sampler(model, "nuts", {})
    with threadpool_limits(1):
        modes, table = search(sampler.posterior, starts, rng, bool(progressbar), quiet=True)
    values = sampler.values(modes[0].point)
    values |= draw_function(model, {x.name: x for x in model.deterministics})(values)
    coords, dims = coords_and_dims_for_inferencedata(model)
    draws = {name: np.asarray(value)[None, None] for name, value in values.items()}
    groups = {
        "posterior": dataset_of(draws, coords, dims, ["chain", "draw"]),
        "observed_data": dataset_of(find_observations(model), coords, dims, []),
        "constant_data": dataset_of(find_constants(model), coords, dims, []),
        "modes": table,
    }
    groups["posterior"].attrs.update(settings_of(model) | {"inference_library": pm.__name__})
    return from_groups({name: group for name, group in groups.items() if group.data_vars})
