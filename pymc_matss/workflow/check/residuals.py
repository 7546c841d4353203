"""Standardised one-step residuals."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData
from pymc_matss._types import Array
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.pointwise.leave_out import given_past, pieces_of
from pymc_matss.workflow.posterior import Posterior


def residuals(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    progressbar: bool = True,
) -> xr.DataArray:
    """One-step residuals that are independent and standard normal if the model is right.

    Look in them for autocorrelation, changing volatility or heavy tails that the model misses. Each
    row is predicted from the earlier dates and the earlier variables of its own date, given the
    draw's regimes, `ScaleMixture` variances and imputed cells. The units are then decorrelated by
    the symmetric square root of U_Y, which keeps each residual as close to its own unit as can be.

    Parameters
    ----------
    idata, model, var_name, thin, progressbar
        See `sample_states`.

    Returns
    -------
    xarray.DataArray
        (chain, draw, time, variable, unit). NaN where the data are missing, and at the dates that
        determine a diffuse start.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    errors = matss.residuals(idata, model=model, thin=5)
    print(float((errors * errors.shift(time=1)).mean()))  # autocorrelation, ideally near 0
    ```
    """
    posterior = Posterior(idata, model, var_name, thin)
    block = posterior.block
    out, gaps = posterior.allocate("The residuals", block.Y.shape), np.isnan(block.Y)
    for index, values, _ in posterior.draws("Residuals", progressbar):
        matrices, Y = block.bind(posterior.keywords(values))
        out[index] = _standardised(matrices, Y)
        out[index][gaps] = np.nan
    return posterior.label(out, block.dims).rename(block.name)


def _standardised(matrices: Matrices, Y: Array) -> Array:
    rows = pieces_of(given_past, matrices, Y, by_row=True)
    inside, outside = (
        x.reshape(*Y.shape[:2], -1)
        for x in (rows.V / np.sqrt(rows.S), rows.E * np.sqrt(rows.precision))
    )
    # Each row then has the covariance U_Y: its projection on W from V, and the rest from E.
    alike = outside + (inside - outside @ matrices.J) @ matrices.unwhiten @ matrices.stacks.W.mT
    alike[~rows.defined.reshape(Y.shape[:2])] = np.nan
    values, vectors = np.linalg.eigh([matrices.right_precision(t) for t in range(len(matrices.J))])
    return alike @ ((vectors * np.sqrt(values)[:, None]) @ vectors.mT)
