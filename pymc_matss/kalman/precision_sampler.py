"""The precision sampler: joint draws of the states from their banded posterior precision.

In a companion form only the first k rows of the state are new at each date. With the dates in
reverse, the distinct rows line up so that each A_t is a window of s rows, k rows from the next.
Full-rank shocks are the case k = s.
"""

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import contiguous, loop
from pymc_matss._compiled.padded import at
from pymc_matss._types import Array
from pymc_matss.kalman.draws_as_columns import one_by_one, side_by_side
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.transitions import is_companion
from pymc_matss.kalman.whitened import Whitened


@loop
def _add_gram(band: Array, rows: Array, first: int, last: int, step: int) -> None:
    """Add rows' rows for each date in [first, last), its window counted from the latest date."""
    dates = (len(band) - (band.shape[1] - step)) // step + 1
    for t in range(first, last):
        block, offset = at(rows, t), (dates - 1 - t) * step
        for i in range(len(block)):
            for a in range(block.shape[1]):
                if block[i, a] != 0.0:
                    for b in range(a, block.shape[1]):
                        band[offset + a, b - a] += block[i, a] * block[i, b]


def _refuse(expected: str) -> ValueError:
    return ValueError(
        f'method="precision" needs {expected}; got a model without. Use method="simulation", '
        "which always applies."
    )


def _whitener(scales: Array, expected: str) -> Array:
    try:
        lower = np.linalg.cholesky(scales)
    except np.linalg.LinAlgError:
        raise _refuse(expected) from None
    if (np.linalg.diagonal(lower) ** 2 < 1e-10 * np.linalg.diagonal(scales)).any():
        raise _refuse(expected)
    return np.linalg.inv(lower)


class PrecisionSampler:
    """Factorises once; each batch of draws then costs two banded triangular solves."""

    def __init__(self, data: Whitened | TwoFilters) -> None:
        if isinstance(data, TwoFilters):
            raise _refuse("common states alone, with no idiosyncratic ones")
        self.data, matrices, model = data, data.matrices, data.model
        dates, s, r = matrices.dates, matrices.s, matrices.r
        T, RQR, C = matrices.stacks.T, matrices.RQR[..., :s], matrices.C[..., :r]
        shocked = np.flatnonzero(RQR.any(axis=(0, 2)))
        self.k = k = int(shocked[-1]) + 1 if shocked.size else s
        dynamics = "shocks of full rank, or a VAR's companion form with such shocks"
        if not is_companion(T, k) or C[:, k:].any():
            raise _refuse(dynamics)
        if (model.observed & (model.h <= 0)).any():
            raise _refuse("a positive definite H")

        # Each equation becomes rows with unit variance: rows @ window = target + noise.
        self.weights = model.observed / np.sqrt(np.where(model.observed, model.h, 1.0))
        self.loadings = model.Z[..., :s] * self.weights[..., None]
        whitener = _whitener(RQR[:, :k, :k], dynamics)
        lagged = -whitener @ T[:, :k]
        transitions = np.concatenate([np.broadcast_to(whitener, (len(lagged), k, k)), lagged], 2)
        band = np.zeros(((dates - 1) * k + s, k + s))
        self.linear = np.zeros((len(band), r))
        _add_gram(band, contiguous(self.loadings), 0, dates, k)
        _add_gram(band, contiguous(transitions), 1, dates, k)
        intercepts = transitions.mT @ (whitener @ C[:, :k])
        self._add_windows(self.linear, np.broadcast_to(intercepts, (dates, k + s, r))[1:])
        proper = np.delete(np.eye(s), matrices.flat_rows, axis=0)
        start = _whitener(proper @ matrices.P1[:, :s] @ proper.T, "a positive definite P1") @ proper
        _add_gram(band, contiguous(start[None]), 0, 1, k)
        self.linear[-s:] += start.T @ start @ data.A1
        self.factor = linalg.cholesky_banded(band.T, lower=True, check_finite=False)

    def _add_windows(self, out: Array, windows: Array) -> None:
        """Add one window for each of the last `len(windows)` dates."""
        for a in range(windows.shape[1]):
            out[a : a + len(windows) * self.k : self.k] += windows[::-1, a]

    def _solve(self, right: Array, transpose: str) -> Array:
        return linalg.lapack.dtbtrs(self.factor, right, uplo="L", trans=transpose)[0]

    def draw(self, rng: np.random.Generator, count: int, shifts: Array | None = None) -> Array:
        """States (count, dates, s, r); draw i conditions on the data plus `shifts[i]`."""
        matrices = self.data.matrices
        s, r = matrices.s, matrices.r
        X = self.data.X[..., :r]
        if shifts is not None:
            X = side_by_side(X + self.data.mix(shifts @ matrices.J))
        linear = np.tile(self.linear, X.shape[2] // r)
        self._add_windows(linear, self.loadings.mT @ (X * self.weights[..., None]))
        half = np.tile(self._solve(linear, "N"), count * r // X.shape[2])
        rows = self._solve(half + rng.standard_normal(half.shape), "T")
        windows = np.arange(matrices.dates)[::-1, None] * self.k + np.arange(s)
        return one_by_one(rows[windows], count) @ matrices.unwhiten
