"""The model as a user of other libraries would write it. `xp` is NumPy, PyTensor or JAX."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import Parameters

LOG_TWO_PI = np.log(2 * np.pi)


class VectorModel(NamedTuple):
    """A state space model of vectors, whose first state has mean zero."""

    y: Any  # (dates, series), with any finite number where missing
    observed: np.ndarray  # (dates, series)
    Z: Any
    H: Any  # (series, series), or with dates first
    T: Any
    R: Any
    Q: Any
    P1: Any
    rest: Any  # the part of the log-likelihood that this model leaves out


def collapse_columns(xp: Any, Y: np.ndarray, p: Parameters) -> tuple[Any, np.ndarray, Any]:
    """Y W, which rows are observed, and the log density of the data off W's span."""
    observed, Y, h = ~np.isnan(Y[..., 0]), np.nan_to_num(Y), p["H_diag"] * p["Psi"]
    X = xp.reshape(xp.dot(Y.reshape(-1, Y.shape[2]), p["W"]), (*observed.shape, p["W"].shape[1]))
    squares, spare = (Y**2).sum(2) - (X**2).sum(2), Y.shape[2] - p["W"].shape[1]
    deviance = (squares / h + spare * (LOG_TWO_PI + xp.log(h))) * observed
    return X, observed, -0.5 * deviance.sum()


def vector_model(xp: Any, Y: np.ndarray, p: Parameters, r: int, collapse: bool) -> VectorModel:
    """Each date's rows end to end: all m n cells, or the m r that remain after the collapse."""
    dates, m, n = Y.shape
    kron, eye, W, U = xp.kron if xp is np else xp.linalg.kron, np.eye(r), p["W"], p["U"]
    if collapse:
        (X, observed, rest), W, right, n = collapse_columns(xp, Y, p), eye, U, r
    else:
        X, observed, rest = np.nan_to_num(Y), ~np.isnan(Y[..., 0]), 0.0
        right = W @ U @ W.T + p["Psi"] * (np.eye(n) - W @ W.T)
    row_variances = p["H_diag"][..., np.repeat(np.arange(m), n), None]
    return VectorModel(
        y=X.reshape((dates, m * n)),
        observed=np.repeat(observed, n, axis=1),
        Z=kron(p["Z"], W),
        H=row_variances * kron(np.eye(m), right),
        T=kron(p["T"], eye),
        R=np.kron(p["R"], eye),
        Q=kron(p["Q"], U),
        P1=kron(p["P1"], U),
        rest=rest,
    )


def whitened_rows(xp: Any, linalg: Any, Y: np.ndarray, p: Parameters) -> tuple[list[Any], Any]:
    """What `matrix_step` takes from each date, and the terms that need no filter."""
    X, observed, rest = collapse_columns(xp, Y, p)
    lower = xp.linalg.cholesky(p["U"])
    X = X @ linalg.solve_triangular(lower, xp.eye(lower.shape[0]), lower=True).T
    rest -= observed.sum() * (LOG_TWO_PI / 2 + xp.log(xp.diag(lower))).sum()
    return [X, xp.where(observed, p["H_diag"], 1.0), 1.0 * observed], rest


def matrix_step(
    xp: Any, linalg: Any, X: Any, h: Any, observed: Any, A: Any, P: Any, Z: Any, T: Any, RQR: Any
) -> tuple[Any, Any, Any]:
    """The matrix Kalman filter: the next A and P, and the date's log density."""
    Z = observed[:, None] * Z
    ZP = Z @ P
    lower = xp.linalg.cholesky(ZP @ Z.T + xp.diag(h))
    gain, V = (linalg.solve_triangular(lower, x, lower=True) for x in (ZP, X - Z @ A))
    loglik = -0.5 * (V**2).sum() - V.shape[1] * xp.log(xp.diag(lower)).sum()
    return T @ (A + gain.T @ V), T @ (P - gain.T @ gain) @ T.T + RQR, loglik
