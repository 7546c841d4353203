"""A bilinear factor model's parameters, read from any block's keywords, and their ordering."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.distributions.block import draw_function
from pymc_matss.kalman.transitions import is_companion
from pymc_matss.models import normalisation
from pymc_matss.workflow.interpret.loadings import loadings_of, source_of
from pymc_matss.workflow.posterior import Posterior


class Factors(NamedTuple):
    """A bilinear factor model's parameters, with (chain, draw) in front."""

    Lambda: Array
    W: Array
    Omega: Array
    U: Array
    Phi: Array
    sigma2: Array
    Psi_trace: Array


class Ordering(NamedTuple):
    """One side of the ordered form, with (chain, draw) in front."""

    basis: Array  # (k, k): takes the model's factors to the ordered ones
    variances: Array  # (k,): those of the ordered factors' shocks
    ranked_by: Array  # (k,): the variances, or what stands in for them


def is_factor_model(keywords: Mapping[str, Array]) -> bool:
    """Whether constant keywords are those of a VAR in no more factors than there are variables."""
    (m, s), k = keywords["Z"].shape, len(keywords["Q"])
    shocks_enter_first = np.allclose(keywords.get("R", np.eye(s)), np.eye(s, k))
    return s % k == 0 and k <= m and shocks_enter_first and is_companion(keywords["T"], k)


def factor_states(posterior: Posterior) -> Array:
    """A mask of the common states: those of `bilinear_factor` in a sum that has it, or else all."""
    named = np.array([x.component == "factors" for x in posterior.block.state_names[0]])
    return named if named.any() else ~named


def shocks_of(keywords: Mapping[str, Array], states: Array) -> Array:
    """A mask of the common shocks that enter these states."""
    if states.all():
        return np.ones(len(keywords["Q"]), bool)
    return keywords.get("R", np.eye(len(states)))[states].any(axis=0)


def of_factors(keywords: Mapping[str, Array], states: Array) -> dict[str, Array]:
    """Constant keywords, less the other states and their shocks."""
    if states.all():
        return dict(keywords)
    R, shocks = keywords.get("R", np.eye(len(states)))[states], shocks_of(keywords, states)
    Z, T, Q = keywords["Z"][:, states], keywords["T"][states], keywords["Q"][shocks]
    return {**keywords, "Z": Z, "T": T[:, states], "R": R[:, shocks], "Q": Q[:, shocks]}


def _read(keywords: Mapping[str, Array], n: int) -> dict[str, Array]:
    """From constant keywords: the fields of `Factors`, with Z's `blocks` in place of Lambda."""
    (m, s), k = keywords["Z"].shape, len(keywords["Q"])
    if not is_factor_model(keywords):
        raise ValueError(
            "model must be a bilinear factor model, with T and R those of a VAR's companion form "
            f"and no more factors than variables; got another, with {k} shocks and {s} states. "
            "Write the factors with bilinear_factor. For any other model, call summary on the fit "
            'itself, and use basis="cholesky" for impulse responses.'
        )
    W = keywords.get("W", np.eye(n))
    if "U_Y" in keywords:
        U = np.linalg.inv(W.T @ np.linalg.solve(keywords["U_Y"], W))
        trace = np.trace(keywords["U_Y"] - W @ U @ W.T)
    else:
        U, Psi = keywords.get("U", np.eye(W.shape[1])), keywords.get("Psi", np.zeros(()))
        trace = np.trace(Psi) - np.trace(W.T @ Psi @ W) if Psi.ndim else Psi * (n - W.shape[1])
    return {
        "blocks": keywords["Z"].reshape(m, -1, k),
        "W": W,
        "Omega": keywords["Q"],
        "U": U,
        "Phi": keywords["T"][:k].reshape(k, -1, k).transpose(1, 0, 2),
        "sigma2": np.diag(keywords["H"]) if "H" in keywords else keywords["H_diag"],
        "Psi_trace": trace,
    }


def factor_draws(posterior: Posterior, progressbar: bool) -> Factors:
    _, m, n = posterior.block.Y.shape
    states = factor_states(posterior)
    k = len(of_factors(posterior.calm_keywords(posterior.values()), states)["Q"])
    source = source_of(posterior, (m, k))
    read_source = draw_function(posterior.model, {} if source is None else {"source": source})
    draws = [
        _read(of_factors(posterior.calm_keywords(values), states), n) | read_source(values)
        for _, values, _ in posterior.draws("Identifying", progressbar)
    ]
    stacks = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
    stacks["Lambda"] = loadings_of(stacks.pop("blocks"), stacks.pop("source", None))
    lags = np.flatnonzero(stacks["Phi"].any(axis=(0, 2, 3))).max(initial=0) + 1
    stacks["Phi"] = stacks["Phi"][:, :lags]
    return Factors(**{name: x.reshape(posterior.shape + x.shape[1:]) for name, x in stacks.items()})


def ordering(
    loadings: Array, covariance: Array, anchors: list[int] | None = None, Phi: Array | None = None
) -> Ordering:
    """For the row factors from Lambda, Omega and Phi, and for the column factors from W and U.

    If the model makes all shocks' variances equal, as Q = I does, they cannot order the factors.
    The variance that the first lag passes on does so instead.
    """
    G = normalisation.principal_basis(loadings, covariance)
    variances = np.linalg.diagonal(G @ covariance @ G.mT)
    if Phi is not None and np.allclose(variances, variances[..., :1], rtol=1e-9, atol=0):
        covariance = covariance + Phi[..., 0, :, :] @ covariance @ Phi[..., 0, :, :].mT
        G = normalisation.principal_basis(loadings, covariance)
    G = G * normalisation.agreeing_signs(loadings @ np.linalg.inv(G), anchors)[..., None]
    return Ordering(G, variances, np.linalg.diagonal(G @ covariance @ G.mT))


def default_ordering(posterior: Posterior, progressbar: bool) -> tuple[Ordering, Ordering]:
    """The rows' and columns' ordering that `identify` gives the kept draws, with its warning.

    Signs and ties are judged from all draws, so that thinning changes neither.
    """
    raw = factor_draws(posterior.unthinned(), progressbar)
    sides = ordering(raw.Lambda, raw.Omega, Phi=raw.Phi), ordering(raw.W, raw.U)
    flag_ties(*sides, stacklevel=4)
    rows, columns = (Ordering(*(x[:, :: posterior.thin] for x in side)) for side in sides)
    return rows, columns


def flag_ties(rows: Ordering, columns: Ordering, stacklevel: int) -> dict[str, list[int]]:
    """The factors that are tied with the next, with a warning if any are."""
    sides = {"row": rows, "column": columns}
    ties = {side: normalisation.nearly_tied(x.ranked_by) for side, x in sides.items()}
    pairs = [f"{side} factors {j} and {j + 1}" for side, found in ties.items() for j in found]
    if pairs:
        warnings.warn(
            f"The scales of {', '.join(pairs)} are nearly tied: their variances are too close to "
            "rank, so the draws mix up their loadings, shocks and shares. Fitted values and "
            "forecasts are not affected. Interpret them together, by W W' or Lambda Lambda' and "
            "by the sum of their shares, or use fewer factors.",
            stacklevel=stacklevel,
        )
    return {f"tied_{side}_factors": found for side, found in ties.items()}
