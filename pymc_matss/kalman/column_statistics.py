"""The two n x n matrices through which alone the data speak of W, U and Psi.

Stack the N observed rows of Y - D. Let S be the left covariance of the stacked signal plus errors,
H that of the errors alone, and M (N x r) the signal's prior mean before W. Then

    -2 log p = r log|S| + (N - d) log|U| + tr(U^-1 (Y W - M)' S^-1 (Y W - M))
             + (n - r) log|H| + N log|Psi| + tr(Psi^-1 W_' Y' H^-1 Y W_) + constant,

where W_ spans what W leaves out, and d rows of the first state are diffuse.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened

_STATE_KEYWORDS = ("Z", "H", "H_diag", "C", "T", "R", "Q", "A1", "P1")


class ColumnStatistics(NamedTuple):
    innovations: Array  # (n + r, n + r): [Y, -M]' S^-1 [Y, -M]
    errors: Array  # (n, n): Y' H^-1 Y, over a scalar Psi; zero if n = r
    rows: int
    diffuse: int
    log_constant: float  # the terms of the log-likelihood that are free of W, U and a dense Psi


def column_statistics(given: Mapping[str, Array], start: str, Y: Array, r: int) -> ColumnStatistics:
    """From one pass of the filter over all n columns. Rows of Y are whole or wholly missing."""
    dates, m, n = Y.shape
    left = {name: given[name] for name in _STATE_KEYWORDS if name in given}
    data = Whitened(Matrices(left, start, (dates, m, r)), Y[..., :r])
    observed, matrices = data.observed, data.matrices
    E = data.mix(np.where(observed[..., None], Y - given.get("D", 0.0), 0.0))
    deviations = np.sqrt(data.gains.F[observed])[:, None]

    V = data.run(E).rows[observed]
    if matrices.C.any() or matrices.A1.any():
        mean = data.run(np.zeros((dates, m, r)), matrices.C[..., :r], matrices.A1[:, :r])
        V = np.hstack([V, mean.rows[observed]])
    V /= deviations
    log_S = 2 * np.log(deviations).sum()
    if data.diffuse:
        _, root, log_root = data.start_posterior
        slopes = data.run_start(root).rows[observed] / deviations  # orthonormal columns
        V -= slopes @ (slopes.T @ V)
        log_S -= 2 * log_root
    innovations = np.zeros((n + r, n + r))
    innovations[: V.shape[1], : V.shape[1]] = V.T @ V

    errors, log_H = np.zeros((n, n)), 0.0
    if n > r:
        Psi = given.get("Psi", np.ones(()))
        h = data.h * Psi.reshape(-1, 1) if Psi.ndim < 2 else data.h
        variances = np.broadcast_to(h, observed.shape)[observed]
        weighted = E[observed] / np.sqrt(variances)[:, None]
        errors, log_H = weighted.T @ weighted, np.log(variances).sum()
    log_constant = -(r * log_S + (n - r) * log_H + len(V) * n * LOG_TWO_PI) / 2
    return ColumnStatistics(innovations, errors, len(V), data.diffuse, log_constant)
