"""Draws of the missing cells, with their labels."""

from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.data import restore
from pymc_matss.kalman.cells import with_cells
from pymc_matss.kalman.conditioning import with_missing_rows
from pymc_matss.workflow.posterior import Draw, Posterior
from pymc_matss.workflow.predict.output import in_batches, require_prepared, units_of


def imputed_cells(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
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
        Return the missing cells alone, or the whole panel with them filled in.

    Returns
    -------
    xarray.DataArray
        As "cells", (chain, draw, cell), indexed by time, variable and unit, as in
        `.sel(variable="UR", unit="CA")`. As "panel", (chain, draw, time, variable, unit): the data
        with those cells filled in.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    cells = matss.imputed_cells(idata, model=model, original_units=True)
    print(cells.median(("chain", "draw")).to_series())
    ```
    """
    check_choice("layout", layout, ("cells", "panel"))
    posterior = Posterior(idata, model, var_name, thin)
    block, shape = posterior.block, posterior.block.Y.shape
    gaps = np.isnan(block.Y)
    empty = np.broadcast_to(gaps.all(axis=2, keepdims=True), shape)
    wanted = gaps if whole_rows else gaps & ~empty
    if layout == "cells" and not wanted.any():
        got = "only wholly missing rows, which whole_rows=True draws" if gaps.any() else "none"
        raise ValueError(
            f"The data must have missing cells to impute; got {got}. For fitted values, use "
            "sample_states."
        )
    panel = posterior.under_panel_dims("observed", posterior.panel)
    if original_units:
        require_prepared(panel)
    # A level is cumulated over every gap before it, wanted or not.
    draw_rows = (whole_rows or original_units) and bool(empty.any())

    def complete(draw: Draw) -> Array:
        values = posterior.keywords(draw.values)
        if draw_rows:
            return with_missing_rows(*block.bind(values), draw.rng)
        return with_cells(block.Y, block.cells, values.get("cells", np.empty(0)))

    out = posterior.allocate(
        "The imputed cells", shape if layout == "panel" else [int(wanted.sum())]
    )
    flat = out.reshape(-1, *out.shape[2:])
    draws = map(complete, posterior.draws("Imputing", progressbar, random_seed))
    for batch, panels in in_batches(draws, block.Y.size):
        if original_units:
            panels = restore(xr.DataArray(panels, dims=("draw", *PANEL_DIMS)), panel).to_numpy()
        panels[:, gaps & ~wanted] = np.nan
        flat[batch] = panels if layout == "panel" else panels[:, wanted]
    labelled = posterior.label(out, block.dims if layout == "panel" else ("cell",))
    labelled = labelled.rename(block.name).assign_attrs(units_of(panel, original_units))
    if layout == "panel":
        return labelled
    places = zip(block.dims, np.nonzero(wanted), strict=True)
    labels = [posterior.panel.get_index(dim)[positions] for dim, positions in places]
    index = xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_arrays(labels), "cell")
    return labelled.drop_vars("cell").assign_coords(index)
