"""The two n x n sufficient statistics for W, U and Psi.

Stack the N observed rows of Y - D. Let S be the left covariance of the stacked signal plus errors,
H that of the errors alone, with each series' own states if it has any,
and M (N x r) the signal's prior mean before W. Then

    -2 log p = r log|S| + (N - d) log|U| + tr(U^-1 (Y W - M)' S^-1 (Y W - M))
             + (n - r) log|H| + N log|Psi| + tr(Psi^-1 W_' Y' H^-1 Y W_) + constant,

where W_ spans what W leaves out, and d rows of the first common state are diffuse. Each diffuse
row of the own states takes one off N.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.group import Data
from pymc_matss.kalman.idiosyncratic.sparse import SparseFilter
from pymc_matss.kalman.idiosyncratic.systems import Systems
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.keywords import OWN
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened

_STATE_KEYWORDS = ("Z", "H", "H_diag", "C", "T", "R", "Q", "A1", "P1")


class ColumnStatistics(NamedTuple):
    innovations: Array  # (n + r, n + r): [Y, -M]' S^-1 [Y, -M]
    errors: Array  # (n, n): Y' H^-1 Y, over a scalar Psi; zero if n = r
    rows: int
    diffuse: int
    log_constant: float  # the terms of the log-likelihood that are free of W, U and a dense Psi


class _Standardised(NamedTuple):
    """Rows standardised by a left covariance, and its log determinant."""

    rows: Array
    log_determinant: float


def _under_common_states(matrices: Matrices, E: Array) -> tuple[_Standardised, _Standardised]:
    """[E, -M] under S, and E under H."""
    data, r = Whitened(matrices, E[..., : matrices.r]), matrices.r
    observed = data.observed
    E = data.mix(np.where(observed[..., None], E, 0.0))
    deviations = np.sqrt(data.gains.F[observed])[:, None]
    V = data.run(E).rows[observed]
    if matrices.C.any() or matrices.A1.any():
        mean = data.run(np.zeros((*observed.shape, r)), matrices.C[..., :r], matrices.A1[:, :r])
        V = np.hstack([V, mean.rows[observed]])
    V /= deviations
    log_S = 2 * np.log(deviations).sum()
    if data.diffuse:
        _, root, log_root = data.start_posterior
        slopes = data.run_start(root).rows[observed] / deviations  # orthonormal columns
        V -= slopes @ (slopes.T @ V)
        log_S -= 2 * log_root
    if E.shape[2] == r:
        return _Standardised(V, log_S), _Standardised(E[0, :0], 0.0)
    variances = np.broadcast_to(data.h, observed.shape)[observed]
    errors = _Standardised(E[observed] / np.sqrt(variances)[:, None], np.log(variances).sum())
    return _Standardised(V, log_S), errors


def _under_own_states(matrices: Matrices, E: Array) -> tuple[_Standardised, _Standardised]:
    observed, (_, _, n), r = ~np.isnan(E[..., 0]), E.shape, matrices.r
    systems, E = Systems(matrices, {}), np.where(observed[..., None], E, 0.0)
    data = Data(E)
    if matrices.C.any() or matrices.A1.any():
        C, A1 = (
            np.pad(x[..., :r], ((0, 0), (0, 0), (n, 0))) for x in (matrices.C, matrices.A1[None])
        )
        data = Data(np.pad(E, ((0, 0), (0, 0), (0, r))), C, A1[0])
    inside = SparseFilter(systems.inside, observed)
    V = _Standardised(inside.innovations(data)[observed], inside.log_determinant)
    if n == r:
        return V, _Standardised(E[0, :0], 0.0)
    outside = SparseFilter(systems.outside, observed)
    return V, _Standardised(outside.innovations(Data(E))[observed], outside.log_determinant)


def column_statistics(given: Mapping[str, Array], start: str, Y: Array, r: int) -> ColumnStatistics:
    """From one pass of the filter over all n columns. Rows of Y are whole or wholly missing."""
    dates, m, n = Y.shape
    left = {name: x for name, x in given.items() if name.removeprefix(OWN) in _STATE_KEYWORDS}
    matrices = Matrices(left, start, (dates, m, r))
    standardise = _under_common_states if matrices.own is None else _under_own_states
    (V, log_S), (E, log_H) = standardise(matrices, Y - given.get("D", 0.0))
    innovations = np.zeros((n + r, n + r))
    innovations[: V.shape[1], : V.shape[1]] = V.T @ V

    rows = len(V) - (0 if matrices.own is None else int(matrices.own_start[1].sum()))
    if n > r and (Psi := given.get("Psi", np.ones(()))).ndim < 2:
        if Psi.ndim:
            Psi = Psi[np.nonzero(~np.isnan(Y[..., 0]))[0], None]
        E, log_H = E / np.sqrt(Psi), log_H + rows * np.log(Psi).mean()
    log_constant = -(r * log_S + (n - r) * log_H + len(V) * n * LOG_TWO_PI) / 2
    return ColumnStatistics(innovations, E.T @ E, rows, len(matrices.flat_rows), log_constant)
