"""Applying the paper's normalisation to posterior draws."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData, groups_of
from pymc_matss._types import Array
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.models.normalisation import triangular_basis
from pymc_matss.workflow.convergence import warn_about_chains
from pymc_matss.workflow.groups import SAMPLE_DIMS
from pymc_matss.workflow.interpret.factors import factor_draws, factor_states, flag_ties, ordering
from pymc_matss.workflow.interpret.states import STATE_DIMS
from pymc_matss.workflow.posterior import Posterior


def _positions(
    name: str, anchors: Sequence[Any] | None, labels: pd.Index, count: int
) -> list[int] | None:
    if anchors is None:
        return None
    chosen = list(anchors) if np.ndim(anchors) else [anchors]
    if len(chosen) != count or not all(x in labels for x in chosen):
        raise ValueError(f"{name} must be {count} of the labels {list(labels)}; got {anchors!r}.")
    return [int(x) for x in labels.get_indexer(chosen)]


def _change_of_basis(
    loadings: Array,
    covariance: Array,
    form: str,
    anchors: list[int] | None,
    Phi: Array | None = None,
) -> Array:
    """G for every draw, such that the normalised loadings are `loadings` G^-1."""
    if form == "ordered":
        return ordering(loadings, covariance, anchors, Phi).basis
    if anchors is not None and len(set(anchors)) < len(anchors):
        raise ValueError(
            "The triangular form needs distinct anchors; got a repeated one. Name a different "
            "series for each factor."
        )
    return triangular_basis(loadings, anchors or range(loadings.shape[-1]))


def _check_states(states: Any, posterior: Posterior) -> None:
    if not isinstance(states, xr.Dataset) or "states" not in states:
        raise TypeError(
            f"states must be what sample_states returns; got a {type(states).__name__}."
        )
    for dim in SAMPLE_DIMS:
        if dim not in states.dims or not states[dim].isin(posterior.dataset[dim]).all():
            raise ValueError(
                f"states must come from sample_states on this idata; got others along {dim!r}. "
                "Draw them again, with sample_states(idata)."
            )


def identify(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    form: Literal["ordered", "triangular"] = "ordered",
    row_anchors: Sequence[Any] | None = None,
    column_anchors: Sequence[Any] | None = None,
    states: xr.Dataset | None = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Fix the rotation, signs and sizes of a model's factors, so that draws can be summarised.

    The likelihood does not change if factors and loadings are rotated together, so raw draws of the
    loadings mean little. This applies one normalisation to all draws, and changes no fitted value.
    Lambda and W become orthonormal, Omega and U diagonal and descending, and the mean of Omega's
    diagonal 1. It works from the keywords, so a hand-written block may name its variables freely.
    Omega is Q in regime 0, and sigma2 is H's diagonal with any `ScaleMixture` at its `variance`.
    So it is zero where idiosyncratic states take the errors' place, as under `error_lags`.
    Lambda is the matrix that `bilinear_factor` was given. Where Z is fixed, or is built in another
    way, it is the sum of Z's blocks, divided by the period in a row with the weights of "growth".

    If the model fixes Omega at a multiple of the identity, the more persistent factor comes first.
    It warns as `fit` does: of divergences, of chains in different modes, and of slow mixing.

    Parameters
    ----------
    idata, model, var_name, progressbar
        See `sample_states`.
    form : {"ordered", "triangular"}
        "triangular" is Geweke and Zhou's: the anchors' rows of Lambda and of W are lower triangular
        with a positive diagonal, and Omega and U are full matrices.
    row_anchors, column_anchors : labels of variables and of units, optional
        One for each factor, whose loading is made positive. By default the ordered form turns each
        column towards its main direction over all draws, and the other takes the first rows.
    states : xarray.Dataset, optional
        From `sample_states`, thinned or not. The result then holds those draws only, and `factors`
        (chain, draw, time, row_factor, column_factor).

    Returns
    -------
    xarray.Dataset
        Lambda, W, Omega, U, Phi, sigma2, Psi_trace, and each `MarkovChain`, with "_regime" after
        its name if that is one of these. Its attributes `tied_row_factors` and
        `tied_column_factors` list each j whose variance is too close to that of j + 1 for the two
        to be told apart; there is a warning if there are any.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    draws = matss.identify(idata, model=model, row_anchors=["jobs"])  # jobs loads positively
    print(draws["Lambda"].mean(("chain", "draw")).to_pandas())
    ```
    """
    check_choice("form", form, ("ordered", "triangular"))
    posterior = Posterior(idata, model, var_name)
    time, variable, unit = posterior.block.dims
    if states is not None:
        _check_states(states, posterior)
    raw = factor_draws(posterior, progressbar)
    warn_about_chains(groups_of(idata), posterior.model, stacklevel=2)
    k, r = raw.Omega.shape[-1], raw.U.shape[-1]
    rows = _positions("row_anchors", row_anchors, posterior.panel.get_index(variable), k)
    columns = _positions("column_anchors", column_anchors, posterior.panel.get_index(unit), r)
    G = _change_of_basis(raw.Lambda, raw.Omega, form, rows, raw.Phi)
    B = _change_of_basis(raw.W, raw.U, form, columns)
    Omega, U, G_inverse = G @ raw.Omega @ G.mT, B @ raw.U @ B.mT, np.linalg.inv(G)
    size = np.linalg.trace(Omega) / k
    covariances = {
        "Omega": (Omega / size[..., None, None], "row_factor"),
        "U": (U * size[..., None, None], "column_factor"),
    }

    label = posterior.label
    Phi = G[:, :, None] @ raw.Phi @ G_inverse[:, :, None]

    def label_covariance(x: Array, dim: str) -> xr.DataArray:
        return (
            label(np.linalg.diagonal(x).copy(), (dim,))
            if form == "ordered"
            else label(x, (dim, f"{dim}_"))
        )

    out = xr.Dataset({
        "Lambda": label(raw.Lambda @ G_inverse, (variable, "row_factor")),
        "W": label(raw.W @ np.linalg.inv(B), (unit, "column_factor")),
        **{name: label_covariance(*covariance) for name, covariance in covariances.items()},
        "Phi": label(Phi, ("lag", "row_factor", "row_factor_"), lag=1 + np.arange(Phi.shape[2])),
        "sigma2": label(raw.sigma2 / size[..., None], (variable,)),
        "Psi_trace": label(raw.Psi_trace * size, ()),
    })  # fmt: skip
    for rv in posterior.variables_of(MarkovChainRV):
        is_taken = rv.name in (*out.variables, "factors")
        name = f"{rv.name}_regime" if is_taken else rv.name
        out[name] = label(posterior.dataset[rv.name].to_numpy(), (time,))
    if form == "ordered":
        out.attrs |= flag_ties(
            ordering(raw.Lambda, raw.Omega, Phi=raw.Phi), ordering(raw.W, raw.U), 3
        )
    if states is None:
        return out

    kept = {dim: states[dim].to_numpy() for dim in SAMPLE_DIMS}
    left, right = (label(x, ("new", "old")).sel(kept).to_numpy()[:, :, None] for x in (G, B))
    factors = states["states"].transpose("chain", "draw", time, *STATE_DIMS).to_numpy()
    factors = factors[..., np.flatnonzero(factor_states(posterior))[:k], :]
    dims = ("chain", "draw", time, "row_factor", "column_factor")
    if time in out.dims:
        kept[time] = states[time].to_numpy()
    return (
        out.sel(kept)
        .assign_coords({time: states[time]})
        .assign(factors=(dims, left @ factors @ right.mT))
    )
