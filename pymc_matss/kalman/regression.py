"""The concentrated estimate of regression coefficients (de Jong, 1991)."""

from dataclasses import dataclass

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.keywords import as_real_array
from pymc_matss.kalman.whitened import Whitened


@dataclass(frozen=True)
class Concentrated:
    """The coefficients that maximise the likelihood, the other matrices held fixed.

    Attributes
    ----------
    coefficients : (covariates, r)
    scale : (covariates, covariates)
        The estimate's left scale; its right scale is U.
    loglik : float
        The profile log-likelihood.
    """

    coefficients: Array
    scale: Array
    loglik: float


def covariates(name: str, given: Array | None, dates: int, rows: int) -> Array | None:
    if given is None:
        return None
    values = as_real_array(name, given)
    if values.ndim not in (2, 3) or values.shape[:-1] not in ((rows,), (dates, rows)):
        raise ValueError(
            f"{name} must have shape ({dates}, {rows}, covariates), or ({rows}, covariates) if "
            f"constant; got shape {values.shape}."
        )
    if name == "X_state" and values.ndim == 3:
        values = np.concatenate([np.zeros_like(values[:1]), values[1:]])  # entry 0 is unused
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite; got {values[~np.isfinite(values)][0]}.")
    return np.broadcast_to(values, (dates, rows, values.shape[-1]))


def concentrate(data: Whitened, X: Array | None, X_state: Array | None) -> Concentrated:
    matrices = data.matrices
    X = covariates("X", X, matrices.dates, matrices.m)
    X_state = covariates("X_state", X_state, matrices.dates, matrices.s)
    counts = {given.shape[2] for given in (X, X_state) if given is not None}
    if len(counts) != 1:
        raise ValueError(
            "Pass X, X_state, or both with the same number of covariates; got "
            f"{' and '.join(map(str, sorted(counts))) or 'neither'}."
        )
    (count,) = counts
    rows = np.zeros((matrices.dates, matrices.m, count)) if X is None else -data.mix(X)
    deviation = np.sqrt(data.gains.F)[..., None]
    slopes = data.run(rows, X_state, data.best_start(rows, X_state)).rows / deviation
    slopes, V = (
        slopes.reshape(-1, count),
        (data.run_data().rows / deviation).reshape(-1, matrices.r),
    )
    # Sizes from before a diffuse start absorbs a covariate, so that its remains count as nothing.
    sizes = np.linalg.norm(data.run(rows, X_state).rows / deviation, axis=(0, 1))
    sizes[sizes == 0] = 1.0
    left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
    if (rank := int((singular > 1e-9).sum())) < count:
        raise ValueError(
            f"The {count} covariates must be linearly independent, of each other and of a diffuse "
            f"start; got rank {rank}."
        )
    root, explained = right.T / singular / sizes[:, None], left.T @ V
    loglik = data.loglik() + 0.5 * float((explained**2).sum())
    return Concentrated(-root @ explained @ matrices.unwhiten, root @ root.T, loglik)
