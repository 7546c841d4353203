"""Integrating the inverse gamma variances of a piece's rows out of its density.

The variable of integration is x, the logarithm of a variance over its value in the posterior draw.
That value only centres the search for the mass: the integral does not depend on it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_matss._types import Array
from pymc_matss.kalman.pointwise.cell_density import PieceDensity

_TAIL = 16.0
"""The grid ends where the log integrand has fallen by at least this much."""

_MOST_SAMPLES = 8192
_CHUNK = 30_000
"""How many numbers a work array holds, so that it stays in the processor's cache."""


class LogInverseGamma(NamedTuple):
    """The law of x for each row; both arrays are (pieces, rows)."""

    shape: Array
    rate: Array

    def take(self, which: Array) -> "LogInverseGamma":
        return LogInverseGamma(self.shape[which], self.rate[which])

    def log_density(self, x: Array, decay: Array) -> Array:
        """At x (pieces, rows, count), given `decay`, exp(-x)."""
        constant = self.shape * np.log(self.rate) - special.gammaln(self.shape)
        return constant[..., None] - self.shape[..., None] * x - self.rate[..., None] * decay

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        gammas = rng.standard_gamma(self.shape[..., None], (*self.shape.shape, count))
        return np.log(self.rate[..., None] / gammas.clip(1e-100))


def _chunks(which: Array, size: int) -> list[Array]:
    step = max(1, _CHUNK // size)
    return [which[first : first + step] for first in range(0, len(which), step)]


def _log_integrand(density: PieceDensity, prior: LogInverseGamma, which: Array, x: Array) -> Array:
    value = density.at(which, x) + prior.take(which).log_density(x, np.exp(-x)).sum(axis=1)
    # Far below an outlier's variance, where there is no mass, S can be rounded to indefinite.
    return np.where(np.isnan(value), -np.inf, value)


def _extremes(
    density: PieceDensity, prior: LogInverseGamma
) -> tuple[LogInverseGamma, LogInverseGamma]:
    """A row's law if the states explain all of it that they can, and if they explain nothing."""
    pieces = density.pieces
    counts = density.counts * (pieces.h > 0)
    spare = (counts - density.r).clip(0)
    inside = np.einsum("pir,pir->pi", pieces.V, pieces.V) * np.linalg.diagonal(pieces.precision)
    return (
        LogInverseGamma(prior.shape + spare / 2, prior.rate + density.squares / 2),
        LogInverseGamma(prior.shape + counts / 2, prior.rate + (density.squares + inside) / 2),
    )


def by_quadrature(density: PieceDensity, prior: LogInverseGamma) -> Array:
    """(pieces,): log integrals for pieces of one row, by the trapezoidal rule.

    The integrand may have two modes. Its slope in x lies between -steep + least exp(-x) and
    -gentle + most exp(-x), which bounds where its mass is and how narrow a mode can be.
    """
    explained, unexplained = _extremes(density, prior)
    gentle, steep, most = explained.shape, unexplained.shape, unexplained.rate
    least = np.where(density.whole, explained.rate, prior.rate)
    low = np.log(least / steep) - np.log1p(_TAIL / steep + np.sqrt(2 * _TAIL / steep))
    high = np.log(most / gentle) + _TAIL / gentle + np.sqrt(2 * _TAIL / gentle)
    needed = ((high - low) * np.sqrt(steep + 3) + 1)[:, 0]
    points, out = 16 * np.ceil(needed / 16).astype(int), np.zeros(len(low))
    points *= density.pieces.observed[:, 0]
    for count in np.unique(points[points > 0]):
        for which in _chunks(np.flatnonzero(points == count), count):
            step = (high - low)[which] / (count - 1)
            x = (low[which] + step * np.arange(count))[:, None]
            values = _log_integrand(density, prior, which, x)
            peak = values.max(axis=1, keepdims=True)
            out[which] = (peak + np.log(step * np.exp(values - peak).sum(1, keepdims=True)))[:, 0]
    return out


def _fit_mode(
    density: PieceDensity, prior: LogInverseGamma, which: Array, start: Array, rounds: int
) -> LogInverseGamma:
    """For each row, the law that agrees with the integrand at three points about a mode.

    The search begins at `start` (pieces, rows). Pieces other than `which` keep the prior.
    """
    rows, step = start.shape[1], 0.5
    probes = step * np.hstack([np.eye(rows), -np.eye(rows), np.zeros((rows, 1))])
    out = LogInverseGamma(prior.shape.copy(), prior.rate.copy())
    for part in _chunks(which, probes.size):
        centre, least = start[part], prior.take(part)
        for _ in range(rounds):
            values = _log_integrand(density, prior, part, centre[..., None] + probes)
            up, down, middle = values[:, :rows], values[:, rows:-1], values[:, -1:]
            bend, slope = (2 * middle - up - down) / (2 * np.cosh(step) - 2), (up - down) / step / 2
            shape = bend * np.sinh(step) / step - slope
            shape = shape.clip(least.shape, least.shape + density.counts[part] / 2)
            rate = np.maximum(np.exp(centre) * (shape + slope) * step / np.sinh(step), least.rate)
            centre = np.log(rate / shape)
        out.shape[part], out.rate[part] = shape, rate
    return out


def _propose(
    modes: list[LogInverseGamma],
    scouts: list[LogInverseGamma],
    count: int,
    rng: np.random.Generator,
) -> tuple[list[Array], Array]:
    """Samples from each part of the proposal, the scouts first, and the whole one's log density."""
    each = 3 * count // 4 // len(modes)
    calm, wild = (law.draw(rng, count - each * len(modes)) for law in scouts)
    parts = [np.where(rng.random(calm.shape) < 0.5, calm, wild)]
    parts += [law.draw(rng, each) for law in modes]
    x = np.concatenate(parts, axis=2)
    decay = np.exp(-x)
    calm, wild = (law.log_density(x, decay) for law in scouts)
    either = np.maximum(calm, wild) + np.log(0.5 + 0.5 * np.exp(-np.abs(calm - wild).clip(0, 40)))
    logs = [either, *(law.log_density(x, decay) for law in modes)]
    shares = np.log([part.shape[2] / count for part in parts])
    return parts, np.logaddexp.reduce(np.stack([x.sum(axis=1) for x in logs], -1) + shares, axis=-1)


def by_sampling(
    density: PieceDensity, prior: LogInverseGamma, tolerance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(pieces,): log integrals and their standard errors, by importance sampling.

    Three samples in four come from laws fitted at a mode. The rest are scouts, in which each row is
    an outlier or not by the toss of a coin: they bound the weights, and find the modes in which
    other rows take the blame. A piece whose error is above `tolerance` starts again, with more
    samples and with one more law, fitted where its largest weight was.
    """
    calm, outlier = _extremes(density, prior)
    scouts = calm, LogInverseGamma(prior.shape / 2, outlier.rate * prior.shape / outlier.shape)
    pieces, rows = prior.shape.shape
    out, errors, start = np.zeros(pieces), np.zeros(pieces), np.zeros((pieces, rows))
    modes: list[LogInverseGamma] = []
    waiting = np.flatnonzero(density.pieces.observed.any(axis=1))
    # Cells off W's span tell a row's variance directly; with few of them there may be many modes.
    pinned = np.median(density.counts[density.pieces.observed]) >= density.r + 16
    count = 16 if pinned else 128
    while len(waiting) and count <= _MOST_SAMPLES:
        modes.append(_fit_mode(density, prior, waiting, start, 1 if pinned and not modes else 2))
        for which in _chunks(waiting, rows * count):
            parts, log_proposal = _propose(
                [law.take(which) for law in modes], [law.take(which) for law in scouts], count, rng
            )
            x = np.concatenate(parts, axis=2)
            log_weights = _log_integrand(density, prior, which, x) - log_proposal
            peak = log_weights.max(axis=1)
            weights = np.exp(log_weights - peak[:, None])
            strata = np.split(weights, np.cumsum([part.shape[2] for part in parts[:-1]]), axis=1)
            variance = sum(w.shape[1] * w.var(axis=1, ddof=1) for w in strata)
            out[which] = peak + np.log(weights.mean(axis=1))
            errors[which] = np.sqrt(variance) / weights.sum(axis=1)
            start[which] = x[np.arange(len(which)), :, weights.argmax(axis=1)]
        waiting, count = waiting[errors[waiting] > tolerance], 4 * count
    return out, errors
