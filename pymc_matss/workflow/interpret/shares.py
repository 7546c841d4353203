"""How much of each series' variance each factor accounts for."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData
from pymc_matss._types import Seed
from pymc_matss.kalman.conditioning import states_given
from pymc_matss.workflow.interpret.factors import default_ordering, factor_states
from pymc_matss.workflow.posterior import Posterior


def variance_shares(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Each factor's share of each series' variance in the sample, like an R-squared.

    For each shock's share of a forecast's error, use `variance_decomposition` instead. This needs a
    bilinear factor model, and takes the factors in the ordered form of `identify`. A draw of the
    states splits a series, less its intercept D and any `lag_rows` terms, into a part for each
    factor and the noise. A part's share is its covariance with the series over the observed dates,
    divided by the series' variance. So the shares add up to one, parts that are correlated divide
    what they have in common equally, and a share near zero can be slightly negative. It warns, as
    `identify` does, of factors that are tied: add up their shares.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.

    Returns
    -------
    xarray.Dataset
        `factors` (chain, draw, variable, unit, row_factor, column_factor) and `noise` (chain, draw,
        variable, unit), and like it `idiosyncratic` and `other_common` if the model has such
        states beside its factors. NaN for a series that does not vary.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    shares = matss.variance_shares(idata, model=model, thin=5).mean(("chain", "draw"))
    print(1 - shares["noise"].to_pandas())  # what the factors explain of each series
    ```
    """
    posterior = Posterior(idata, model, var_name, thin)
    block = posterior.block
    G, B = (side.basis for side in default_ordering(posterior, progressbar))
    (dates, m, n), k, r = block.Y.shape, G.shape[-1], B.shape[-1]
    shares, seen = posterior.allocate("The variance shares", (m, n, k, r)), ~np.isnan(block.Y)
    own_shares, other_shares = np.zeros((2, *posterior.shape, m, n))
    chosen = factor_states(posterior)
    for index, values, rng in posterior.draws("Variance shares", progressbar, random_seed):
        matrices, Y = block.bind(posterior.keywords(values))
        Z, W, D = matrices.stacks.Z, matrices.stacks.W, matrices.stacks.D
        states, own = states_given(matrices, Y, rng)
        Z, rest, states = Z[..., chosen], Z[..., ~chosen] @ states[:, ~chosen], states[:, chosen]
        factors = G[index] @ states.reshape(dates, -1, k, r) @ B[index].T
        loadings = Z.reshape(len(Z), m, -1, k) @ np.linalg.inv(G[index])
        parts = loadings.transpose(0, 3, 1, 2) @ factors.transpose(0, 2, 1, 3)  # (dates, k, m, r)

        series = np.where(seen, Y - D if len(D) else Y, 0.0)
        series = (series - series.sum(axis=0) / seen.sum(axis=0).clip(1)) * seen
        squares = (series**2).sum(axis=0)
        weights = (series / np.where(squares > 0, squares, np.nan)).transpose(1, 2, 0)
        for column, loading in enumerate((W @ np.linalg.inv(B[index])).T):
            shares[index][..., column] = (weights * loading) @ parts[..., column].transpose(2, 0, 1)
        other_shares[index] = np.einsum("ijt,tij->ij", weights, rest @ W.mT)
        if matrices.own is not None:
            own_shares[index] = np.einsum("ijt,tij->ij", weights, matrices.own.Z @ own)
    series_dims = block.dims[1:]
    out = {"factors": posterior.label(shares, (*series_dims, "row_factor", "column_factor"))}
    if "b" in block.sizes:
        out["idiosyncratic"] = posterior.label(own_shares, series_dims)
    if not chosen.all():
        out["other_common"] = posterior.label(other_shares, series_dims)
    out["noise"] = posterior.label(
        1 - shares.sum(axis=(-2, -1)) - own_shares - other_shares, series_dims
    )
    return xr.Dataset(out)
