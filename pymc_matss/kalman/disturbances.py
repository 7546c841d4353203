"""The measurement errors E and the shocks e, given the data."""

from dataclasses import dataclass

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.kernels.smoother import smooth_scales
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened


@dataclass(frozen=True)
class SmoothedDisturbances:
    """The means and scales of the disturbances given all dates.

    No shock carries the state into date 0, so its entries are NaN. The scales are None where rows
    are missing in part.

    Attributes
    ----------
    errors : (dates, m, n)
    shocks : (dates, q, r)
    error_scale : (dates, m, m) or None
        The left scale of the errors' r collapsed columns, E W in the orthogonal form, whose right
        scale is U. Without idiosyncratic states, the rest of an observed row's error is known.
    shock_scale : (dates, q, q) or None
        The right scale is U.
    """

    errors: Array
    shocks: Array
    error_scale: Array | None
    shock_scale: Array | None


@dataclass(frozen=True)
class DisturbanceDraws:
    """Joint draws given all dates.

    Attributes
    ----------
    errors : (draws, dates, m, n)
    shocks : (draws, dates, q, r)
        NaN at date 0.
    states : (draws, dates, s, r)
    idiosyncratic : (draws, dates, s°, n) or None
        Each series' own states.
    """

    errors: Array
    shocks: Array
    states: Array
    idiosyncratic: Array | None = None


def _regression_on_observed(data: Whitened) -> Array:
    """(dates, m, m): the mean of every row's error given the observed rows' errors."""
    if data.mixing is None:
        return data.observed[:, None] * np.eye(data.matrices.m)
    weights = np.divide(1.0, data.h, out=np.zeros_like(data.h), where=data.h > 0)
    return data.matrices.H @ (data.mixing.mT * weights[:, None]) @ data.mixing


def complete_errors(data: Whitened, errors: Array, fresh: Array | float = 0.0) -> Array:
    """Fill the missing rows of (..., dates, m, n): with means, or with draws given `fresh` ones."""
    observed = data.observed[..., None]
    if data.mixing is not None:
        fresh = fresh + _regression_on_observed(data) @ np.where(observed, errors - fresh, 0.0)
    return np.where(observed, errors, fresh)


def smoothed_means(data: Whitened) -> tuple[Array, Array]:
    """Of the states and the shocks; the shock of date 0 has no meaning."""
    stacks, unwhiten = data.matrices.stacks, data.matrices.unwhiten
    _, A, G = data.run_data(smooth=True, keep_G=True)
    return A @ unwhiten, stacks.Q @ stacks.R.mT @ G @ unwhiten


def smoothed_disturbances(data: Whitened, Y: Array) -> SmoothedDisturbances:
    matrices: Matrices = data.matrices
    s, Z, Q = matrices.s, matrices.stacks.Z, matrices.stacks.Q
    QR = Q @ matrices.stacks.R.mT
    states, shocks = smoothed_means(data)
    scales = smooth_scales(data.model, data.gains, False)
    P, N = scales.P[..., :s], scales.N[..., :s]
    if data.diffuse:
        _, state_slopes, G_slopes = data.run_start(data.start_posterior[1], smooth=True)
        P, N = P + state_slopes @ state_slopes.mT, N - G_slopes @ G_slopes.mT
    shock_scale = Q - QR @ N @ QR.mT
    shocks[0] = shock_scale[0] = np.nan
    errors = complete_errors(data, Y - matrices.signal(states))
    slope = _regression_on_observed(data)
    error_scale = matrices.H + slope @ (Z @ P @ Z.mT - matrices.H) @ slope.mT
    return SmoothedDisturbances(errors, shocks, error_scale, shock_scale)
