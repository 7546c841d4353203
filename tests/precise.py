"""The ordinary Kalman filter on the vectorised model, in 100 digits."""

from typing import NamedTuple

import mpmath
import numpy as np

exact = np.vectorize(mpmath.mpf, otypes=[object])


class Precise(NamedTuple):
    loglik: mpmath.mpf
    first: np.ndarray  # the first state's mean given all dates
    first_variances: np.ndarray
    last: np.ndarray


@mpmath.workdps(100)
def precise(Y, *, Z, T, Q, H=None, H_diag=None, P1=None, W=None, U=None, Psi=0.0):
    """Constant matrices and no intercepts. P1 is stationary if None, and may have infinite rows."""
    _, m, n = Y.shape
    W = exact(np.eye(n) if W is None else W)
    Z, T, Q, H = map(exact, (Z, T, Q, np.diag(H_diag) if H is None else H))
    s, r = len(T), W.shape[1]
    U, off = exact(np.eye(r) if U is None else U), np.eye(n) - W @ W.T
    loglik, wide = mpmath.mpf(0), mpmath.mpf(10) ** 35
    if P1 is None:
        solved = mpmath.lu_solve((np.eye(s * s) - np.kron(T, T)).tolist(), Q.ravel().tolist())
        P1 = np.array(solved.tolist()).reshape(s, s)
    else:  # in the limit, the density under a flat prior
        flat = np.isinf(P1)
        P1 = np.where(flat, wide, exact(P1))
        loglik += flat.sum() * mpmath.log(mpmath.det((wide * U).tolist())) / 2
    Z, T, Q = np.kron(Z, W), np.kron(T, np.eye(r)), np.kron(Q, U)
    H = np.kron(H, W @ U @ W.T + exact(Psi) * off @ off)

    # The joint law of the state, a copy of the first state, and the date's cells.
    k = s * r
    mean, cov = exact(np.zeros(2 * k + m * n)), exact(np.zeros((2 * k + m * n,) * 2))
    cov[: 2 * k, : 2 * k] = np.tile(np.kron(P1, U), (2, 2))
    for t, cells in enumerate(Y.reshape(len(Y), -1)):
        if t:
            mean[:k], cov[:k] = T @ mean[:k], T @ cov[:k]
            cov[:, :k] = cov[:, :k] @ T.T
            cov[:k, :k] += Q
        mean[2 * k :], cov[2 * k :] = Z @ mean[:k], Z @ cov[:k]
        cov[:, 2 * k :] = cov[:, :k] @ Z.T
        cov[2 * k :, 2 * k :] += H
        for i in np.flatnonzero(~np.isnan(cells)):
            column = cov[2 * k + i].copy()
            error, variance = mpmath.mpf(cells[i]) - mean[2 * k + i], column[2 * k + i]
            loglik -= (mpmath.log(2 * mpmath.pi * variance) + error**2 / variance) / 2
            mean += column * (error / variance)
            cov -= np.outer(column, column / variance)
    moments = mean[k : 2 * k], np.diag(cov)[k : 2 * k], mean[:k]
    return Precise(loglik, *(x.astype(float).reshape(s, r) for x in moments))
