"""The log density of Lambda, Omega and Phi in a chart, and its gradient, compiled.

The likelihood is the same for Lambda G^-1, G Omega G' and G Phi G^-1, a curved ridge that would
take NUTS hundreds of steps. A chart fixes G instead: its loadings are B = centre + outside X. Its
vector holds X, then Omega = L D L' as log D and the entries of L below its diagonal, then Phi.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import (
    add_block,
    block,
    cholesky,
    identity,
    invert_lower,
    log_diagonal,
    product,
    sandwich,
    transposed,
)
from pymc_matss._compiled.padded import dot
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.banded import explained, second_moments, solve_upper
from pymc_matss.moves.factor.factors import Statistics, precision_of, shock_map, statistics_of
from pymc_matss.moves.factor.omega_prior import Omega_density
from pymc_matss.moves.factor.problem import Priors


class Chart(NamedTuple):
    centre: Array  # (m, k), orthonormal
    outside: Array  # (m, m - k)


class Given(NamedTuple):
    """What stays the same along a trajectory."""

    aggregation: Array
    weights: Array
    where: Array
    X: Array
    r: int
    M: Array  # (m, k): Lambda's von Mises-Fisher parameter, in the chart's rotation


@kernel
def unpack(x: Array, chart: Chart) -> tuple[Array, Array, Array]:
    """B, the Cholesky factor L D^1/2 of Omega, and Phi."""
    m, k = chart.centre.shape
    B, lower, edge = chart.centre.copy(), np.zeros((k, k)), (m - k) * k
    add_block(B, 1.0, product(chart.outside, x[:edge].reshape((m - k, k))))
    below = edge + k
    for a in range(k):
        lower[a, a] = np.exp(x[edge + a] / 2)
        for b in range(a):
            lower[a, b] = x[below] * lower[b, b]
            below += 1
    return B, lower, x[below:].reshape((-1, k, k))


@kernel
def _pack(
    dB: Array, dOmega: Array, d_log_D: Array, dPhi: Array, lower: Array, chart: Chart, out: Array
) -> None:
    m, k = dB.shape
    edge, slope = (m - k) * k, product(dOmega, lower)
    add_block(out[:edge].reshape((m - k, k)), 1.0, product(transposed(chart.outside), dB))
    below = edge + k
    for a in range(k):
        out[edge + a] = d_log_D[a]
        for i in range(a, k):
            out[edge + a] += slope[i, a] * lower[i, a]
        for b in range(a):
            out[below] = 2.0 * slope[a, b] * lower[b, b]
            below += 1
    add_block(out[below:].reshape((-1, k)), 1.0, dPhi.reshape((-1, k)))


@kernel
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += a[i, j] * b[i, j]
    return total


@kernel
def shock_squares(sums: Statistics, Phi: Array) -> Array:
    """(k, k): the sum of squares that Omega scales, the first window's included."""
    out = sandwich(shock_map(Phi), sums.dynamics)
    add_block(out, 1.0, sums.start)
    return out


@kernel
def Phi_prior(
    priors: Priors, Phi: Array, Omega: Array, inverse: Array, dPhi: Array, dOmega: Array
) -> float:
    """The log density of a stationary Phi, the same in every basis; adds to the gradients."""
    total = 0.0
    for lag in range(len(Phi)):
        E, precision = Phi[lag].copy(), 1.0 / priors.Phi_variance[lag]
        add_block(E, -priors.Phi_mean[lag], identity(len(E)))
        scaled = product(inverse, E)
        total -= 0.5 * precision * _inner(scaled, product(E, Omega))
        add_block(dPhi[lag], -precision, product(scaled, Omega))
        add_block(dOmega, 0.5 * precision, sandwich(scaled, Omega))
        add_block(dOmega, -0.5 * precision, product(transposed(E), scaled))
    return total


@kernel
def _loadings_priors(
    priors: Priors,
    M: Array,
    B: Array,
    inverse: Array,
    log_determinant: float,
    dB: Array,
    dOmega: Array,
) -> float:
    """The priors of Lambda and Omega, and B's Jacobian. `inverse` is that of the chart's Omega."""
    m, k = B.shape
    lower = product(transposed(B), B)
    cholesky(lower)
    root, log_volume = invert_lower(lower), log_diagonal(lower)
    Q = product(B, transposed(root))

    # B is Q lower', so the model's Omega is lower' Omega lower.
    scaled = product(root, inverse)
    total, slope = Omega_density(
        priors, product(scaled, transposed(root)), log_determinant + 2.0 * log_volume
    )
    add_block(dOmega, 1.0, product(lower, product(slope, scaled)))
    tangent = M.copy()
    add_block(tangent, 2.0, product(Q, slope))
    add_block(tangent, -float(m), Q)
    total -= m * log_volume

    # Lambda's own prior, through Q.
    overlap = product(transposed(M), Q)
    for a in range(k):
        for b in range(a):
            overlap[b, a] = overlap[a, b]
    add_block(tangent, -1.0, product(Q, overlap))
    add_block(dB, 1.0, product(tangent, root))
    return total + _inner(M, Q)


@kernel
def chart_density(x: Array, chart: Chart, priors: Priors, given: Given) -> tuple[float, Array]:
    """The density continues smoothly beyond the stationary region, to which callers restrict it."""
    B, lower, Phi = unpack(x, chart)
    (m, k), lags, gradient = B.shape, len(Phi), np.zeros(len(x))
    Omega = product(lower, transposed(lower))
    law = precision_of(given.aggregation, given.weights, B, Omega, Phi)
    if not np.isfinite(law.log_volume):
        return -np.inf, gradient

    # The likelihood. Its gradient is the expected gradient given the factors.
    F, window = explained(law.equations, law.factor, law.Z, given.where, given.X), law.Z.shape[1]
    logp = 0.5 * dot(F, F) + given.r * law.log_volume
    solve_upper(law.factor, window, F)
    moments = second_moments(law.factor, window, F, float(given.r))
    sums = statistics_of(law, given.aggregation, lags, given.where, given.X, F, moments)
    dB, dPhi = block(sums.loading_cross, m, k), np.empty((lags, k, k))
    dOmega = np.zeros((k, k))
    add_block(dOmega, 0.5, sandwich(law.Omega_inverse, shock_squares(sums, Phi)))
    along_lags = product(law.Omega_inverse, product(shock_map(Phi), sums.dynamics))
    for a in range(k):
        for b in range(k):
            for i in range(m):
                dB[i, a] -= sums.loading_squares[i, a, b] * B[i, b]
            for lag in range(lags):
                dPhi[lag, a, b] = along_lags[a, (lag + 1) * k + b]

    logp += Phi_prior(priors, Phi, Omega, law.Omega_inverse, dPhi, dOmega)
    log_determinant = 2.0 * log_diagonal(lower)
    logp += _loadings_priors(priors, given.M, B, law.Omega_inverse, log_determinant, dB, dOmega)
    d_log_D = np.empty(k)
    for a in range(k):
        power = k - a - (k + 1) / 2  # the Jacobian, in the measure of Omega's prior
        logp += 2.0 * power * np.log(lower[a, a])
        d_log_D[a] = power - given.r * (len(F) // k) / 2
    _pack(dB, dOmega, d_log_D, dPhi, lower, chart, gradient)
    return logp if np.isfinite(logp) else -np.inf, gradient
