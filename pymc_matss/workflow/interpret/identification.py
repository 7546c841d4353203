"""Applying the paper's normalisation to posterior draws."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData
from pymc_matss._types import Array
from pymc_matss.distributions.block import NamedFunction
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.models import normalisation
from pymc_matss.workflow.groups import SAMPLE_DIMS
from pymc_matss.workflow.interpret.states import STATE_DIMS
from pymc_matss.workflow.posterior import Posterior


class Factors(NamedTuple):
    """A bilinear factor model's parameters, for one draw or with (chain, draw) in front."""

    Lambda: Array
    W: Array
    Omega: Array
    U: Array
    Phi: Array
    sigma2: Array
    Psi_trace: Array


def read_factors(keywords: Mapping[str, Array], n: int, Lambda: Array | None) -> Factors:
    """From constant keywords. Without `Lambda`, the loadings are Z's blocks added up."""
    Z, T, Omega = keywords["Z"], keywords["T"], keywords["Q"]
    (m, s), k = Z.shape, len(Omega)
    R = keywords.get("R", np.eye(s))
    if (
        s % k
        or k > m
        or not (np.allclose(R, np.eye(s, k)) and np.allclose(T[k:], np.eye(s - k, s)))
    ):
        raise ValueError(
            "model must be a bilinear factor model, with T and R those of a VAR's companion form "
            f"and no more factors than variables; got another, with {k} shocks and {s} states."
        )
    Lambda = Z.reshape(m, -1, k).sum(axis=1) if Lambda is None or Lambda.shape != (m, k) else Lambda
    W = keywords.get("W", np.eye(n))
    if "U_Y" in keywords:
        U = np.linalg.inv(W.T @ np.linalg.solve(keywords["U_Y"], W))
        trace = np.trace(keywords["U_Y"] - W @ U @ W.T)
    else:
        U, Psi = keywords.get("U", np.eye(W.shape[1])), keywords.get("Psi", np.zeros(()))
        trace = np.trace(Psi) - np.trace(W.T @ Psi @ W) if Psi.ndim else Psi * (n - W.shape[1])
    sigma2 = np.diag(keywords["H"]) if "H" in keywords else keywords["H_diag"]
    return Factors(Lambda, W, Omega, U, T[:k].reshape(k, -1, k).transpose(1, 0, 2), sigma2, trace)


def factor_draws(posterior: Posterior, progressbar: bool) -> Factors:
    named, n = posterior.model.named_vars, posterior.block.Y.shape[2]
    loadings = NamedFunction(
        {k: named[k] for k in ["Lambda"] if k in named}, posterior.model.free_RVs
    )
    draws = [
        read_factors(posterior.calm_keywords(values), n, loadings(values).get("Lambda"))
        for _, values, _ in posterior.draws("Identifying", progressbar)
    ]
    raw = Factors(
        *(np.reshape(x, (*posterior.shape, *np.shape(x[0]))) for x in zip(*draws, strict=True))
    )
    lags = np.flatnonzero(raw.Phi.any(axis=(0, 1, 3, 4))).max(initial=0) + 1
    return raw._replace(Phi=raw.Phi[:, :, :lags])


def _positions(
    name: str, anchors: Sequence[Any] | None, labels: pd.Index, count: int
) -> list[int] | None:
    if anchors is None:
        return None
    chosen = list(anchors) if np.ndim(anchors) else [anchors]
    if len(chosen) != count or not all(x in labels for x in chosen):
        raise ValueError(f"{name} must be {count} of the labels {list(labels)}; got {anchors!r}.")
    return [int(x) for x in labels.get_indexer(chosen)]


def change_of_basis(
    loadings: Array, scale: Array, form: str = "ordered", anchors: list[int] | None = None
) -> Array:
    """G for every draw, such that the normalised loadings are `loadings` G^-1."""
    if form == "triangular":
        if anchors is not None and len(set(anchors)) < len(anchors):
            raise ValueError("The triangular form needs distinct anchors; got a repeated one.")
        return normalisation.triangular_basis(loadings, anchors or range(loadings.shape[-1]))
    G = normalisation.principal_basis(loadings, scale)
    return G * normalisation.agreeing_signs(loadings @ np.linalg.inv(G), anchors)[..., None]


def _check_states(states: Any, posterior: Posterior) -> None:
    if not isinstance(states, xr.Dataset) or "states" not in states:
        raise TypeError(
            f"states must be what sample_states returns; got a {type(states).__name__}."
        )
    for dim in SAMPLE_DIMS:
        if dim not in states.dims or not states[dim].isin(posterior.dataset[dim]).all():
            raise ValueError(
                f"states must come from sample_states on this idata; got others along {dim!r}."
            )


def identify(
    idata: InferenceData,
    *,
    model: Any = None,
    var_name: str | None = None,
    form: Literal["ordered", "triangular"] = "ordered",
    row_anchors: Sequence[Any] | None = None,
    column_anchors: Sequence[Any] | None = None,
    states: xr.Dataset | None = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Normalise a bilinear factor model's draws, and line up its chains. No fitted value changes.

    Lambda and W become orthonormal, Omega and U diagonal and descending, and the mean of Omega's
    diagonal 1. It works from the keywords, so a hand-written block may name its variables freely.
    Omega is Q in regime 0, and sigma2 is H's diagonal with any `ScaleMixture` at its `variance`.
    Lambda is the model's variable of that name, or else the sum of Z's blocks.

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
        Lambda, W, Omega, U, Phi, sigma2, Psi_trace, and each `MarkovChain`. Its attributes
        `tied_row_factors` and `tied_column_factors` list each j whose scale is too close to that
        of j + 1 for the two to be told apart; there is a warning if there are any.
    """
    check_choice("form", form, ("ordered", "triangular"))
    posterior = Posterior(idata, model, var_name)
    time, variable, unit = posterior.block.dims
    if states is not None:
        _check_states(states, posterior)
    raw = factor_draws(posterior, progressbar)
    k, r = raw.Omega.shape[-1], raw.U.shape[-1]
    rows = _positions("row_anchors", row_anchors, posterior.panel.get_index(variable), k)
    columns = _positions("column_anchors", column_anchors, posterior.panel.get_index(unit), r)
    G, B = (
        change_of_basis(raw.Lambda, raw.Omega, form, rows),
        change_of_basis(raw.W, raw.U, form, columns),
    )
    Omega, U, G_inverse = G @ raw.Omega @ G.mT, B @ raw.U @ B.mT, np.linalg.inv(G)
    size = np.linalg.trace(Omega) / k
    scales = {
        "Omega": (Omega / size[..., None, None], "row_factor"),
        "U": (U * size[..., None, None], "column_factor"),
    }

    label = posterior.label
    Phi = G[:, :, None] @ raw.Phi @ G_inverse[:, :, None]

    def label_scale(x: Array, dim: str) -> xr.DataArray:
        return (
            label(np.linalg.diagonal(x).copy(), (dim,))
            if form == "ordered"
            else label(x, (dim, f"{dim}_"))
        )

    out = xr.Dataset({
        "Lambda": label(raw.Lambda @ G_inverse, (variable, "row_factor")),
        "W": label(raw.W @ np.linalg.inv(B), (unit, "column_factor")),
        **{name: label_scale(*scale) for name, scale in scales.items()},
        "Phi": label(Phi, ("lag", "row_factor", "row_factor_"), lag=1 + np.arange(Phi.shape[2])),
        "sigma2": label(raw.sigma2 / size[..., None], (variable,)),
        "Psi_trace": label(raw.Psi_trace * size, ()),
    })  # fmt: skip
    for rv in posterior.variables_of(MarkovChainRV):
        out[rv.name] = label(posterior.dataset[rv.name].to_numpy(), (time,))
    if form == "ordered":
        _flag_ties(
            out,
            {
                dim: normalisation.nearly_tied(out[name].to_numpy())
                for name, (_, dim) in scales.items()
            },
        )
    if states is None:
        return out

    kept = {dim: states[dim].to_numpy() for dim in SAMPLE_DIMS}
    left, right = (label(x, ("new", "old")).sel(kept).to_numpy()[:, :, None] for x in (G, B))
    factors = states["states"].transpose("chain", "draw", time, *STATE_DIMS).to_numpy()[..., :k, :]
    dims = ("chain", "draw", time, "row_factor", "column_factor")
    if time in out.dims:
        kept[time] = states[time].to_numpy()
    return (
        out.sel(kept)
        .assign_coords({time: states[time]})
        .assign(factors=(dims, left @ factors @ right.mT))
    )


def _flag_ties(out: xr.Dataset, ties: Mapping[str, list[int]]) -> None:
    out.attrs |= {f"tied_{dim}s": found for dim, found in ties.items()}
    pairs = [
        f"{dim.replace('_', ' ')}s {j} and {j + 1}" for dim, found in ties.items() for j in found
    ]
    if pairs:
        warnings.warn(
            f"The scales of {', '.join(pairs)} are nearly tied, given their uncertainty, so their "
            "loadings are identified only together. Judge them by W W' or Lambda Lambda'.",
            stacklevel=3,
        )
