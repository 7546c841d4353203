"""Filtered and smoothed moments, in the user's coordinates."""

from dataclasses import dataclass

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.linalg import log_diagonal
from pymc_matss._compiled.padded import padded
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.information import combine, filter_backward
from pymc_matss.kalman.kernels.smoother import smooth_scales
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened


@dataclass(frozen=True)
class Filtered:
    """The state given the dates so far, MN(mean, scale, U).

    The scales are None where rows are missing in part, for the covariance is then no Kronecker
    product. Under a diffuse start they are infinite until the data determine the state.

    Attributes
    ----------
    mean, predicted_mean : (dates, s, r)
        Given the dates up to this one, and up to the one before.
    scale, predicted_scale : (dates, s, s) or None
    loglik_terms : (dates,)
        Each date's log density given the dates before it. They add up to the log-likelihood.
    """

    mean: Array
    scale: Array | None
    predicted_mean: Array
    predicted_scale: Array | None
    loglik_terms: Array


@dataclass(frozen=True)
class Smoothed:
    """The state given all dates, MN(mean, scale, U).

    Attributes
    ----------
    mean : (dates, s, r)
    scale : (dates, s, s) or None
        None where rows are missing in part, for the covariance is then no Kronecker product.
    signal : (dates, m, n)
        The mean of D + Z A W', with each series' own states and lags if the model has any.
    idiosyncratic : (dates, s°, n) or None
        The mean of each series' own states.
    """

    mean: Array
    scale: Array | None
    signal: Array
    idiosyncratic: Array | None = None


def predicted_means(matrices: Matrices, mean: Array) -> Array:
    predicted = matrices.stacks.C + matrices.stacks.T @ np.roll(mean, 1, axis=0)
    predicted[0] = matrices.A1[:, : matrices.r] @ matrices.unwhiten
    return predicted


def _predicted_scales(matrices: Matrices, scale: Array) -> Array:
    T, s = matrices.stacks.T, matrices.s
    predicted = T @ np.roll(scale, 1, axis=0) @ T.mT + matrices.RQR[..., :s]
    predicted[0] = matrices.P1[:, :s]
    return predicted


def filtered(data: Whitened) -> Filtered:
    matrices, F = data.matrices, data.gains.F
    s, r = matrices.s, matrices.r
    V, A, _ = data.run_data()
    P = data.gains.P[..., :s]
    terms = data.rows_outside_filter() - 0.5 * (r * np.log(F) + (V**2).sum(axis=2) / F)
    terms = terms.sum(axis=1)
    if not data.diffuse:
        mean = A @ matrices.unwhiten
        predicted = predicted_means(matrices, mean), _predicted_scales(matrices, P)
        return Filtered(mean, P.copy(), *predicted, terms)

    # Regress the innovations so far on their slopes in the start, in units of its posterior root.
    _, root, log_root = data.start_posterior
    slopes, state_slopes, _ = data.run_start(root)
    weighted = (slopes / F[..., None]).mT
    values, vectors = np.linalg.eigh(np.cumsum(weighted @ slopes, axis=0))
    known = values > 1e-11
    values = np.where(known, values, 1.0)
    score = vectors.mT @ np.cumsum(weighted @ V, axis=0) * known[..., None]
    state_slopes = state_slopes @ vectors
    mean = (A - state_slopes @ (score / values[..., None])) @ matrices.unwhiten
    P = P + (state_slopes * (known / values)[:, None]) @ state_slopes.mT
    gained = 0.5 * ((score**2).sum(axis=2) / values - r * np.log(values)).sum(axis=1)
    terms += np.diff(gained, prepend=0.0)
    terms[0] += r * log_root - data.diffuse * log_diagonal(matrices.K)

    def unbounded(scale: Array, state_slopes: Array, known: Array) -> Array:
        free = (state_slopes**2 * ~known[:, None]).sum(axis=2) > 1e-16 * (state_slopes**2).sum(
            axis=2
        )
        return np.where(free[:, :, None] & free[:, None, :], np.inf, scale)

    earlier = matrices.stacks.T @ np.roll(state_slopes, 1, axis=0), np.roll(known, 1, axis=0)
    predicted_scale = unbounded(_predicted_scales(matrices, P), *earlier)
    predicted_scale[0] = matrices.stacks.P1[0]
    scale = unbounded(P, state_slopes, known)
    return Filtered(mean, scale, predicted_means(matrices, mean), predicted_scale, terms)


def smoothed(data: Whitened, two_filter: bool = False) -> tuple[Array, Array]:
    """The smoothed means and scales."""
    matrices = data.matrices
    if two_filter:
        A, P = padded(contiguous(data.run_data().means)), data.gains.P.copy()
        combine(filter_backward(data.model, data.X, matrices.C), A, P)
    else:
        A, P = data.run_data(smooth=True).means, smooth_scales(data.model, data.gains, False).P
    P = P[..., : matrices.s].copy()
    if data.diffuse:
        state_slopes = data.run_start(data.start_posterior[1], smooth=True).means
        P += state_slopes @ state_slopes.mT
    return A[..., : matrices.r] @ matrices.unwhiten, P
