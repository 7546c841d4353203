"""The law of each date, or of each row, given other data: the rest, the past, or the states.

Whatever is given, the rows of a *piece* have the covariance S (x) W U W' + H (x) (U_Y - W U W'),
where S is H plus the left scale of the signal. So one record describes all three. Where
each series has states of its own, the left scale of those and the errors takes the place of H.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_loadings, outside_model
from pymc_matss.kalman.kernels.smoother import smooth_scales
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.moments import filtered
from pymc_matss.kalman.whitened import Whitened


class Pieces(NamedTuple):
    """Dates of m rows each, or all dates' rows as pieces of one row.

    A missing row is zero throughout, but for a one on the diagonal of S.
    """

    observed: Array  # (pieces, rows), boolean
    defined: Array  # (pieces,): False where what is given leaves a diffuse start open
    V: Array  # (pieces, rows, r): the whitened columns less their mean
    S: Array  # (pieces, rows, rows): their left scale
    E: Array  # (pieces, rows, n): rows whose part off W's span is all error
    h: Array  # (pieces, rows): H's diagonal, or the pivots of a full H
    precision: Array  # (pieces, rows, rows): H^-1, where H is positive definite


def pieces_of(
    given: Callable[[Whitened, Array, bool], Pieces], matrices: Matrices, Y: Array, by_row: bool
) -> Pieces:
    """`given_rest` or `given_past`, for any model."""
    if matrices.own is None:
        return given(Whitened(matrices, Y), Y, by_row)
    model, X = inside_model(matrices, Y)
    inside = given(Whitened(model, X), X, by_row)
    if matrices.n == matrices.r:
        return inside
    model, X = outside_model(matrices, Y)
    outside = given(Whitened(model, X), X, by_row)
    seen = inside.observed
    return inside._replace(
        defined=inside.defined & outside.defined,
        E=outside.V @ outside_loadings(matrices),
        h=np.linalg.diagonal(np.linalg.cholesky(outside.S)) ** 2 * seen,
        precision=np.linalg.inv(outside.S) * (seen[:, :, None] & seen[:, None]),
    )


def given_rest(data: Whitened, Y: Array, by_row: bool) -> Pieces:
    """Given all other pieces: the smoother's u and M are the gradient and precision of a date."""
    u, M = data.run_data(smooth=True).rows, smooth_scales(data.model, data.gains, True).M
    if data.mixing is not None:
        u, M = data.mixing.mT @ u, data.mixing.mT @ M @ data.mixing
    M = _completed(M, data.observed)
    defined = np.ones(data.observed.shape if by_row else len(M), bool)
    if data.diffuse:
        slopes = data.unmix_gradient(data.run_start(data.start_posterior[1], smooth=True).rows)
        # The share of all information on the start that is lost with a piece.
        if by_row:
            lost = (slopes**2).sum(axis=2) / np.linalg.diagonal(M)
        else:
            lost = np.linalg.eigvalsh(slopes.mT @ np.linalg.solve(M, slopes))[:, -1]
        defined = lost < 1 - 1e-9
        slopes = slopes * defined.reshape(len(M), -1, 1)
        M = M - slopes @ slopes.mT
    return _from_precision(data, Y, u, M, defined, by_row)


def given_states(data: Whitened, Y: Array, states: Array, by_row: bool) -> Pieces:
    """Given the states (dates, s, r), and for a row the other rows of its date."""
    if (data.observed & (data.h <= 0)).any():
        raise ValueError(
            'kind="conditional" needs a positive definite H, or the states fix some of the data; '
            'got a singular H. Use kind="one_step".'
        )
    matrices, precision = data.matrices, _noise_precision(data)
    u = precision @ (_errors(data, Y) @ matrices.J - matrices.stacks.Z @ states @ matrices.K)
    defined = np.ones(data.observed.shape if by_row else len(Y), bool)
    return _from_precision(data, Y, u, _completed(precision, data.observed), defined, by_row)


def given_past(data: Whitened, Y: Array, by_row: bool) -> Pieces:
    """Given the earlier dates, and for a row the earlier rows of its date."""
    matrices, observed, E = data.matrices, data.observed, _errors(data, Y)
    moments, Z = filtered(data), matrices.stacks.Z * observed[..., None]
    P = np.asarray(moments.predicted_scale)
    defined = ~(np.isinf(np.linalg.diagonal(P)) & Z.any(axis=1)).any(axis=1)
    V = E @ matrices.J - Z @ moments.predicted_mean @ matrices.K
    S = _completed(Z @ np.where(np.isinf(P), 0.0, P) @ Z.mT + matrices.H, observed)
    S[~defined] = np.eye(matrices.m)
    if not by_row:
        return Pieces(observed, defined, V, S, E, data.h * observed, _noise_precision(data))
    V, variances = _in_turn(S, V)
    h = data.h
    if data.mixing is not None and matrices.n > matrices.r:
        E, h = _in_turn(_completed(matrices.H, observed), E)
    return _rows(observed, np.repeat(defined, matrices.m), V, variances, E, h)


def _from_precision(
    data: Whitened, Y: Array, u: Array, M: Array, defined: Array, by_row: bool
) -> Pieces:
    observed, E, precision = data.observed, _errors(data, Y), _noise_precision(data)
    if not by_row:
        S = np.linalg.inv(M)
        return Pieces(observed, defined, S @ u, S, E, data.h * observed, precision)
    variances, h = 1 / np.linalg.diagonal(M), data.h
    if data.mixing is not None:
        h = _reciprocal(np.linalg.diagonal(precision))
        E = h[..., None] * (precision @ E)
    return _rows(observed, defined.ravel(), variances[..., None] * u, variances, E, h)


def _rows(observed: Array, defined: Array, V: Array, S: Array, E: Array, h: Array) -> Pieces:
    h = (h * observed).reshape(-1, 1)
    V, S, E = (x.reshape(len(h), 1, -1) for x in (V, S, E))
    return Pieces(observed.reshape(-1, 1), defined, V, S, E, h, _reciprocal(h)[..., None])


def _in_turn(scale: Array, rows: Array) -> tuple[Array, Array]:
    """Each row less its mean given the rows before it, and the variance of that."""
    lower = np.linalg.cholesky(scale)
    size = np.linalg.diagonal(lower)
    return size[..., None] * (np.linalg.inv(lower) @ rows), size**2


def _errors(data: Whitened, Y: Array) -> Array:
    return np.where(data.observed[..., None], data.matrices.less_intercept(Y), 0.0)


def _noise_precision(data: Whitened) -> Array:
    weights = _reciprocal(data.h * data.observed)[:, None]
    if data.mixing is None:
        return weights * np.eye(data.matrices.m)
    return (data.mixing.mT * weights) @ data.mixing


def _completed(matrix: Array, observed: Array) -> Array:
    """The observed rows' block, with the identity in the other rows."""
    return np.where(observed[:, :, None] & observed[:, None], matrix, np.eye(observed.shape[1]))


def _reciprocal(x: Array) -> Array:
    return np.divide(1.0, x, out=np.zeros(x.shape), where=x > 0)
