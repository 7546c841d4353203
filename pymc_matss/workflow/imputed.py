"""Draws of the missing cells, with their labels."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import Seed, check_choice
from pymc_matss._compat import InferenceData
from pymc_matss.data import restore
from pymc_matss.data.panel import DIMS
from pymc_matss.data.transforms import as_prepared
from pymc_matss.kalman.cells import with_cells
from pymc_matss.kalman.compiling import Array
from pymc_matss.kalman.disturbances import complete_errors
from pymc_matss.kalman.sampling import draw_states
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.workflow.posterior import Draw, Posterior

_BATCH = 5_000_000
"""How many numbers are restored at a time."""


def imputed_cells(
    idata: InferenceData,
    *,
    model: Any = None,
    var_name: str | None = None,
    whole_rows: bool = False,
    original_units: bool = False,
    layout: Literal["cells", "panel"] = "cells",
    thin: int = 1,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Joint posterior draws of the missing cells.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    whole_rows : bool
        Cells missing from rows that are observed in part were drawn by the sampler. With this, the
        wholly missing rows are drawn too, such as a quarterly variable's other months.
    original_units : bool
        Whether to undo `prepare`, whose result must have been the model's `observed`. See `restore`
        for how differences become levels.
    layout : {"cells", "panel"}

    Returns
    -------
    xarray.DataArray
        As "cells", (chain, draw, cell), indexed by time, variable and unit, as in
        `.sel(variable="UR", unit="CA")`. As "panel", (chain, draw, time, variable, unit): the data
        with those cells filled in.
    """
    check_choice("layout", layout, ("cells", "panel"))
    posterior = Posterior(idata, model, var_name, thin)
    block, shape = posterior.block, posterior.block.Y.shape
    gaps = np.isnan(block.Y)
    empty = np.broadcast_to(gaps.all(axis=2, keepdims=True), shape)
    wanted = gaps if whole_rows else gaps & ~empty
    if layout == "cells" and not wanted.any():
        got = "only wholly missing rows, which whole_rows=True draws" if gaps.any() else "none"
        raise ValueError(f"The data must have missing cells to impute; got {got}.")
    if original_units:
        renamed = {old: new for old, new in zip(block.dims, DIMS, strict=True) if old != new}
        prepared = as_prepared(posterior.panel.rename(renamed), "For original_units, observed")
    # A level is cumulated over every gap before it, wanted or not.
    draw_rows = (whole_rows or original_units) and bool(empty.any())

    out = posterior.allocate(
        "The imputed cells", shape if layout == "panel" else [int(wanted.sum())]
    )
    flat, batch, done = out.reshape(-1, *out.shape[2:]), [], 0
    for draw in posterior.draws("Imputing", progressbar, random_seed):
        batch.append(_completed(posterior, draw, draw_rows))
        if len(batch) * block.Y.size < _BATCH and done + len(batch) < len(flat):
            continue
        panels = np.stack(batch)
        if original_units:
            panels = restore(xr.DataArray(panels, dims=("draw", *DIMS)), prepared).to_numpy()
        panels[:, gaps & ~wanted] = np.nan
        flat[done : done + len(batch)] = panels if layout == "panel" else panels[:, wanted]
        batch, done = [], done + len(batch)
    if layout == "panel":
        return posterior.label(out, block.dims).rename(block.name)
    places = zip(block.dims, np.nonzero(wanted), strict=True)
    labels = [posterior.panel.get_index(dim)[at] for dim, at in places]
    index = xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_arrays(labels), "cell")
    return posterior.label(out, ("cell",)).rename(block.name).drop_vars("cell").assign_coords(index)


def _completed(posterior: Posterior, draw: Draw, draw_rows: bool) -> Array:
    block, values = posterior.block, posterior.keywords(draw.values)
    if not draw_rows:
        return with_cells(block.Y, block.cells, values.get("cells", np.empty(0)))
    matrices, Y = block.bind(values)
    data = Whitened(matrices, Y)
    signal = matrices.signal(draw_states(data, draw.rng))
    errors = complete_errors(data, Y - signal, matrices.draw_errors(draw.rng, 1)[0])
    return np.where(np.isnan(Y), signal + errors, Y)
