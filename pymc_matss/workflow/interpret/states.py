"""Draws of the states, and of what follows from them, for each posterior draw."""

from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData
from pymc_matss._types import Seed
from pymc_matss.kalman.conditioning import States, bind, states_given
from pymc_matss.kalman.precision_sampler import PrecisionSampler
from pymc_matss.workflow.components import Components
from pymc_matss.workflow.posterior import Posterior
from pymc_matss.workflow.predict.output import units_of

STATE_DIMS = ("state_row", "state_column")


def sample_states(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    signal: bool = True,
    components: bool = False,
    method: Literal["simulation", "precision"] = "simulation",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the states, such as factors or trends, and the fitted values, for each posterior draw.

    Parameters
    ----------
    idata
        What `pm.sample` or `fit` returned.
    model : pm.Model, optional
        By default the model of the `with` block.
    var_name : str, optional
        Which observed MatrixStateSpace, if the model has several.
    thin : int
        Use every `thin`-th draw, to save time and memory.
    signal : bool
        Whether to return the fitted values too. Each draw of them is as large as the data.
    components : bool
        Whether to return each component's part of the signal, such as the factors' or a season's.
    method : {"simulation", "precision"}
        See `System.sample_states`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        The common `states` (chain, draw, time, state_row, state_column), with the coordinate
        `state_name`; `signal`, the data's mean given all states, (chain, draw, time, variable,
        unit); and `components`, which add up to that along their dim `component`. A factor model
        leaves the states' rotation open, so pass this to `identify` as `states=` before you plot
        factors.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    states = matss.sample_states(idata, model=model, thin=5, random_seed=0)
    fitted = states["signal"].mean(("chain", "draw"))
    factors = matss.identify(idata, model=model, states=states)["factors"]
    ```
    """
    check_choice("method", method, ("simulation", "precision"))
    posterior = Posterior(idata, model, var_name, thin)
    block = posterior.block
    sizes = block.bind(posterior.keywords(posterior.values()))[0]
    states = posterior.allocate("The states", (sizes.dates, sizes.s, sizes.r))
    signals = posterior.allocate(
        "The signal (signal=False omits it)", block.Y.shape if signal else (0,)
    )
    split = Components(block)
    parts = posterior.allocate(
        "The components", (len(split.labels), *block.Y.shape) if components else (0,)
    )
    for index, values, rng in posterior.draws("States", progressbar, random_seed):
        matrices, Y = block.bind(posterior.keywords(values))
        if method == "precision":
            drawn = States(PrecisionSampler(bind(matrices, Y, collapse=True)).draw(rng, 1)[0], None)
        else:
            drawn = states_given(matrices, Y, rng)
        states[index] = drawn.common
        if signal:
            signals[index] = matrices.signal(*drawn) + np.nan_to_num(block.Y - Y)  # own lags
        if components:
            parts[index] = split.of(matrices, drawn, np.nan_to_num(block.Y - Y))
    out = xr.Dataset({"states": posterior.label(states, (block.dims[0], *STATE_DIMS))})
    out.coords["state_name"] = (STATE_DIMS[0], [x.label for x in block.state_names[0]])
    if components:
        out["components"] = posterior.label(
            parts, ("component", *block.dims), component=split.labels
        )
    if signal:
        units = units_of(posterior.panel, original_units=False)
        out["signal"] = posterior.label(signals, block.dims).assign_attrs(units)
    return out
