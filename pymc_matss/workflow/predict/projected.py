"""The states' part of a sweep where only the errors' variances and the common shocks' Q change.

The data are then projected onto W once, and each sweep calls the filter's kernels alone.
"""

from collections.abc import Sequence

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import filter_means, filter_scales
from pymc_matss.kalman.kernels.shocks import shock_scales
from pymc_matss.kalman.kernels.smoother import smooth_means
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.simulation import propagate
from pymc_matss.kalman.whitened import Whitened, no_density
from pymc_matss.moves.regimes import filtered
from pymc_matss.moves.regimes.hidden_chain import Chain, quantiles


class Projected:
    """For a proper given start, a positive H_diag, and a stack of Q for each regime."""

    def __init__(self, matrices: Matrices, Y: Array, Q: Sequence[Array]) -> None:
        self._data, R = Whitened(matrices, Y), matrices.stacks.R
        self._RQR = np.stack([shock_scales(R, contiguous(x)) for x in Q])
        self._impacts = R @ root(np.stack(Q))
        self._start_root = root(matrices.P1[:, : matrices.s])

    def _tables(self, H_diag: Array) -> filtered.Tables:
        data, h = self._data, contiguous(H_diag.reshape(1, -1, H_diag.shape[-1]))
        Z, T, C, X = (x[None] for x in (data.model.Z, data.model.T, data.matrices.C, data.X))
        return filtered.Tables(Z, h, T, self._RQR, C, X)

    def regimes(self, H_diag: Array, chain: Chain, path: Array, rng: np.random.Generator) -> Array:
        matrices = self._data.matrices
        columns = filtered.Filter(self._tables(H_diag), self._data.observed, matrices.r)
        start = matrices.A1, matrices.P1
        return filtered.sweep([(columns, start)], chain, path, quantiles(len(path), rng))

    def error_squares(
        self, H_diag: Array, path: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """As `standardised_squares` gives them for H_diag, by the simulation smoother."""
        data, matrices, observed = self._data, self._data.matrices, self._data.observed
        model, X, C = filtered.model_along(self._tables(H_diag), observed, matrices.P1, path)
        valid, gains = filter_scales(model)
        if not valid:
            raise no_density()
        dates, r, h = matrices.dates, matrices.r, H_diag[..., None]
        inputs = filtered.along(self._impacts, path) @ rng.standard_normal((dates, matrices.q, r))
        inputs[0] = self._start_root @ rng.standard_normal((matrices.s, r))
        errors, V = np.sqrt(h) * rng.standard_normal((dates, matrices.m, r)), X.copy()
        V[..., :r] -= matrices.stacks.Z @ propagate(matrices, inputs) + errors
        V *= observed[..., None]
        smooth_means(model, gains, V, filter_means(model, gains, V, C, matrices.A1)[0], False)
        squares = ((errors + h * V[..., :r]) ** 2).sum(axis=2)
        squares += data.data.squares * (matrices.n > r)
        return squares * observed / H_diag, matrices.n * observed
