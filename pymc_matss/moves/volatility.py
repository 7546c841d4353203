"""Paths of log variances, whose autoregressive prior has a tridiagonal precision.

Arrays here are (paths, dates), and a path is measured from its prior mean.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel, loop
from pymc_matss._types import Array

_BLOCK = 24
"""How many dates move at once. The normal approximation gets worse with their number."""

_T_DEGREES = 20.0
"""The degrees of freedom of the Student-t that stands in for a block's distribution."""

_MOST_NEWTON_STEPS = 100
_MOST_HALVINGS = 30
_MOST_SHRINKINGS = 30


class Bands(NamedTuple):
    """Symmetric tridiagonal matrices."""

    diagonal: Array
    before: Array  # entry t joins date t to the date before; entry 0 is zero

    def times(self, paths: Array) -> Array:
        out = self.diagonal * paths
        out[:, 1:] += self.before[:, 1:] * paths[:, :-1]
        out[:, :-1] += self.before[:, 1:] * paths[:, 1:]
        return out


class Terms(NamedTuple):
    """The log likelihood of one path x: a sum over these arrays' entries, (groups, dates).

    With u = half_squares exp(-x) and c = half_counts, a term is -c x - u for normal disturbances,
    which have a shape of zero, and -c x - (shape + c) log(1 + u) for Student-t ones.
    """

    half_squares: Array
    half_counts: Array
    shapes: Array


def prior_precision(rho: Array, sigma: Array, dates: int) -> Bands:
    rho, precision = rho.reshape(-1, 1), sigma.reshape(-1, 1) ** -2.0
    diagonal, before = (np.repeat(x * precision, dates, 1) for x in (1 + rho**2, -rho))
    diagonal[:, :1] -= rho**2 * precision
    diagonal[:, -1:] -= rho**2 * precision
    before[:, 0] = 0.0
    return Bands(diagonal, before)


@loop
def _factor(diagonal: Array, before: Array, linear: Array, root: Array, below: Array) -> None:
    """The Cholesky factor L's two bands; `linear` becomes L^-1 linear."""
    for t in range(len(diagonal)):
        below[t] = before[t] / root[t - 1] if t else 0.0
        root[t] = np.sqrt(diagonal[t] - below[t] ** 2)
        linear[t] = (linear[t] - (below[t] * linear[t - 1] if t else 0.0)) / root[t]


@loop
def _back(root: Array, below: Array, x: Array) -> None:
    """x becomes L'^-1 x."""
    last = len(x) - 1
    for t in range(last, -1, -1):
        x[t] = (x[t] - (below[t + 1] * x[t + 1] if t < last else 0.0)) / root[t]


@kernel
def _normal_paths(diagonal: Array, before: Array, linear: Array, noise: Array) -> Array:
    out, below = np.empty((3, *diagonal.shape)), np.empty(diagonal.shape[1])
    for j in range(len(diagonal)):
        paths, whitened, root = out[0, j], out[1, j], out[2, j]
        for t in range(len(root)):
            whitened[t] = linear[j, t]
        _factor(diagonal[j], before[j], whitened, root, below)
        for t in range(len(root)):
            paths[t] = whitened[t] + noise[j, t]
        _back(root, below, paths)
    return out


def normal_paths(precision: Bands, linear: Array, noise: Array) -> tuple[Array, Array]:
    """With precision L L': the paths L'^-1 (L^-1 linear + noise), and L^-1 linear."""
    paths, whitened, _ = _normal_paths(*map(contiguous, (*precision, linear, noise)))
    return paths, whitened


@loop
def _log_density(
    x: Array, begin: int, end: int, prior: Array, terms: Array, slopes: Array
) -> float:
    """Of x[begin:end] given the other dates. `slopes` gets its gradient and curvature."""
    total = 0.0
    for t in range(begin, end):
        earlier = prior[1, t] * x[t - 1] if t else 0.0
        later = prior[1, t + 1] * x[t + 1] if t + 1 < len(x) else 0.0
        total -= x[t] * (prior[0, t] * x[t] / 2 + earlier + (later if t + 1 == end else 0.0))
        slope, curvature = -prior[0, t] * x[t] - earlier - later, prior[0, t]
        precision = np.exp(-x[t])
        for g in range(terms.shape[1]):
            u, c, shape = terms[0, g, t] * precision, terms[1, g, t], terms[2, g, t]
            if shape > 0 and c > 0:
                total -= c * x[t] + (shape + c) * np.log1p(u)
                weighted = (shape + c) * u / (1 + u)
                slope, curvature = slope + weighted - c, curvature + weighted / (1 + u)
            elif c > 0:
                total -= c * x[t] + u
                slope, curvature = slope + u - c, curvature + u
        slopes[0, t], slopes[1, t] = slope, curvature
    return total


@loop
def _climb(x: Array, begin: int, end: int, prior: Array, terms: Array, work: Array) -> None:
    """Newton's method on x[begin:end]. Rows 2 and 3 of `work` get the curvature's factor."""
    step, root, below = work[4, begin:end], work[2, begin:end], work[3, begin:end]
    height = _log_density(x, begin, end, prior, terms, work)
    for _ in range(_MOST_NEWTON_STEPS):
        gain = 0.0
        for i in range(end - begin):
            step[i] = work[0, begin + i]
        _factor(work[1, begin:end], prior[1, begin:end], step, root, below)
        for i in range(end - begin):
            gain += step[i] ** 2
            work[5, begin + i] = x[begin + i]
        if not gain > 1e-3:
            return
        _back(root, below, step)
        for halvings in range(_MOST_HALVINGS):
            for t in range(begin, end):
                x[t] = work[5, t] + work[4, t] * 0.5**halvings
            higher = _log_density(x, begin, end, prior, terms, work)
            if higher > height:
                break
        height = higher


@loop
def _distance(x: Array, begin: int, end: int, work: Array) -> float:
    """_T_DEGREES plus the squared standardised distance from the mode, which is row 5 of `work`."""
    total = _T_DEGREES
    for t in range(begin, end):
        later = work[3, t + 1] * (x[t + 1] - work[5, t + 1]) if t + 1 < end else 0.0
        total += (work[2, t] * (x[t] - work[5, t]) + later) ** 2
    return total


@loop
def _log_density_ratio(
    x: Array, begin: int, end: int, prior: Array, terms: Array, work: Array
) -> float:
    """The log density over that of the Student-t."""
    power = (_T_DEGREES + end - begin) / 2
    total = _log_density(x, begin, end, prior, terms, work)
    return total + power * np.log(_distance(x, begin, end, work))


@kernel
def _sweep_blocks(
    x: Array, prior: Array, terms: Array, edges: Array, noise: Array, uniforms: Array
) -> None:
    work, old = np.empty((6, len(x))), x.copy()
    for block in range(len(edges) - 1):
        begin, end, uniform = int(edges[block]), int(edges[block + 1]), uniforms[block]
        for t in range(begin, end):  # the approximation must not depend on the block's values
            x[t] = x[begin - 1] if begin else 0.0
        _climb(x, begin, end, prior, terms, work)
        for t in range(begin, end):
            work[5, t], x[t] = x[t], old[t]
        _back(work[2, begin:end], work[3, begin:end], noise[begin:end])
        spread = np.sqrt(_distance(x, begin, end, work))
        level = _log_density_ratio(x, begin, end, prior, terms, work) + np.log1p(-uniform[0])
        angle = 2 * np.pi * uniform[1]
        left, right = angle - 2 * np.pi, angle
        for attempt in range(2, len(uniform)):
            cosine, sine = np.cos(angle), spread * np.sin(angle)
            for t in range(begin, end):
                x[t] = work[5, t] + cosine * (old[t] - work[5, t]) + sine * noise[t]
            if _log_density_ratio(x, begin, end, prior, terms, work) > level:
                break
            left, right = (angle, right) if angle < 0 else (left, angle)
            angle = left + (right - left) * uniform[attempt]
            for t in range(begin, end):
                x[t] = old[t]


@kernel
def _to_mode(x: Array, first: int, prior: Array, terms: Array) -> None:
    _climb(x, first, len(x), prior, terms, np.empty((6, len(x))))


def update_path(
    path: Array, prior: Array, terms: Terms, first: int, rng: np.random.Generator | None
) -> Array:
    """A move of one path from date `first` on; without `rng`, its mode. `prior` holds two bands.

    Each block of dates takes a step of elliptical slice sampling around a Student-t with the
    Laplace approximation's mode and curvature (Nishihara, Murray and Adams, 2014). Unlike a
    proposal from that approximation, such a step soon leaves a start that is far out in the tails.
    """
    path, dates = np.array(path, float), len(path)
    prior, stacked = contiguous(prior), contiguous(np.array(terms))
    if rng is None:
        _to_mode(path, first, prior, stacked)
        return path
    inner = np.arange(first + 1 + rng.integers(_BLOCK), dates, _BLOCK)
    edges = np.concatenate([[first], inner, [dates]], dtype=float)
    uniforms = rng.uniform(size=(len(edges) - 1, 2 + _MOST_SHRINKINGS))
    lengths, noise = np.diff(edges).astype(int), rng.standard_normal(dates)
    noise[first:] /= np.repeat(np.sqrt(rng.chisquare(_T_DEGREES + lengths)), lengths)
    _sweep_blocks(path, prior, stacked, edges, noise, uniforms)
    return path


def common_shift(
    common: Array,
    specific: Array,
    priors: tuple[Bands, Bands],
    first: int,
    rng: np.random.Generator | None,
) -> Array:
    """What to add to a common path from date `first` on, and to take from each specific one.

    The data see only their sums, so its distribution is normal. Without `rng`, its mean.
    """
    of_common, of_specific = priors
    linear = (of_specific.times(specific).sum(axis=0) - of_common.times(common))[:, first:]
    bands = Bands(*((a + b.sum(axis=0))[:, first:] for a, b in zip(*priors, strict=True)))
    noise = np.zeros(linear.shape) if rng is None else rng.standard_normal(linear.shape)
    return np.concatenate([np.zeros(first), normal_paths(bands, linear, noise)[0][0]])


@kernel
def _following(parameters: Array, precision: Array, linear: Array, errors: Array) -> Array:
    """For each set of parameters, each of a `Surrogate`'s paths and then its log Jacobian.

    All are factored side by side, so that no division waits for the one before it.
    """
    sets, (count, dates) = len(parameters), precision.shape
    out, inverse = np.zeros((sets, count, dates + 1)), np.empty((dates, sets, count))
    product = np.ones((sets, count))
    for t in range(dates):
        for i in range(sets):
            for j in range(count):
                rho, weight = parameters[i, 0, j], 1 / parameters[i, 1, j] ** 2
                inner = (1.0 if t else 0.0) - (0.0 if t + 1 < dates else 1.0)
                below = -rho * weight * inverse[t - 1, i, j] if t else 0.0
                pivot = (1 + inner * rho**2) * weight + precision[j, t] - below**2
                inverse[t, i, j] = 1 / np.sqrt(pivot)
                rest = linear[j, t] - precision[j, t] * parameters[i, 2, j]
                out[i, j, t] = (rest - (below * out[i, j, t - 1] if t else 0.0)) * inverse[t, i, j]
                product[i, j] *= inverse[t, i, j]
                if t % 8 == 7 or t + 1 == dates:
                    out[i, j, dates] += np.log(product[i, j])
                    product[i, j] = 1.0
    for i in range(sets):
        for j in range(count):
            before, later = -parameters[i, 0, j] / parameters[i, 1, j] ** 2, 0.0
            for t in range(dates - 1, -1, -1):
                rest = out[i, j, t] + errors[j, t] - before * inverse[t, i, j] * later
                later = rest * inverse[t, i, j]
                out[i, j, t] = later + parameters[i, 2, j]
    return out


class Surrogate(NamedTuple):
    """Normal measurements of log paths, and the paths' standardised errors given those.

    While both are held, the paths follow their prior's parameters: a little where the measurements
    are precise, and wholly where they are not (Murray and Adams, 2010). So those parameters move
    far whether the data say much about each date or little.
    """

    precision: Array
    linear: Array  # the measurements times their precision
    errors: Array

    @classmethod
    def around(
        cls, logs: Array, parameters: Array, precision: Array, rng: np.random.Generator | None
    ) -> "Surrogate":
        """`parameters` is (3, paths): rho, sigma and the mean.

        Without `rng`, the measurements are those that make the paths their own posterior mean.
        """
        rho, sigma, mean = parameters
        prior, zeros = prior_precision(rho, sigma, logs.shape[1]), np.zeros(logs.shape)
        prior_slope = prior.times(logs - mean[:, None])
        noise = prior_slope if rng is None else np.sqrt(precision) * rng.standard_normal(logs.shape)
        posterior = Bands(prior.diagonal + precision, prior.before)
        errors = normal_paths(posterior, prior_slope - noise, zeros)[1]
        return cls(*map(contiguous, (precision, precision * logs + noise, errors)))

    def paths(self, parameters: Array) -> tuple[Array, Array]:
        """The log paths under these parameters, and for each the log Jacobian of its errors."""
        out = _following(contiguous(parameters[None]), *self)[0]
        return out[:, :-1], out[:, -1]

    def log_density(self, logs: Array) -> tuple[float, Array]:
        """Of the measurements, with its gradient for the paths."""
        weighted = self.precision * logs
        return float(((self.linear - weighted / 2) * logs).sum()), self.linear - weighted

    def pull_back(self, parameters: Array, at: tuple[Array, Array], gradient: Array) -> Array:
        """The parameters' gradient through `paths`, which gave `at`, Jacobians included.

        It is taken by differences, whose small error can only cost NUTS some acceptance.
        """
        rho, sigma, mean = parameters
        steps = 1e-6 * np.array([1 - rho**2, sigma, np.ones_like(mean)])
        moved = _following(parameters + np.eye(3)[:, :, None] * steps, *self)
        change = np.einsum("ijt,jt->ij", moved[..., :-1] - at[0], gradient)
        return (change + moved[..., -1] - at[1]) / steps
