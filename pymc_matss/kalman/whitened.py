"""A model bound to data whose rows are whole or wholly missing: the kernels, called in order."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.linalg import log_diagonal
from pymc_matss._compiled.padded import padded, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.collapse import collapse_pays, collapse_rows
from pymc_matss.kalman.kernels.columns import outside_filter, project
from pymc_matss.kalman.kernels.filter import (
    LOG_TWO_PI,
    Gains,
    RowModel,
    filter_means,
    filter_scales,
    log_product,
)
from pymc_matss.kalman.kernels.rows import uncorrelate
from pymc_matss.kalman.kernels.smoother import smooth_means
from pymc_matss.kalman.kernels.start import flat_start
from pymc_matss.kalman.matrices import Matrices


class UndeterminedStart(ValueError):
    """The data do not determine the diffuse rows of the first state."""


def undetermined_start() -> UndeterminedStart:
    return UndeterminedStart(
        "A diffuse P1 needs data that determine those rows of the first state; got too few dates, "
        "a state row that never reaches the data, or two that play the same part, such as a common "
        "level beside each series' own. Pass a finite P1, or start= to one of the components."
    )


def no_density() -> ValueError:
    return ValueError(
        "The data have no density: Z P Z' + H must be positive definite at every date; got a row "
        "that the rows and dates before it fix exactly. Give it a positive variance."
    )


class Pass(NamedTuple):
    """A pass over some columns; without padding."""

    rows: Array  # (dates, m, columns): innovations, or u once smoothed; zero in missing rows
    means: Array  # (dates, s, columns): filtered, or smoothed
    G: Array  # (dates, s, columns) if smoothed and asked for, else empty


class Whitened:
    """The model of `filter` for the data Y, whose own lags have been removed.

    With `collapse`, the rows are collapsed from the left where that pays: `model` and `X` then
    hold pseudo-rows, which serve for everything about the states, but not about the rows.
    """

    def __init__(self, matrices: Matrices, Y: Array, *, collapse: bool = False) -> None:
        if matrices.own is not None:
            raise TypeError("A model with idiosyncratic states needs TwoFilters, not Whitened.")
        self.matrices, self._Y, stacks = matrices, Y, matrices.stacks
        self.mixing: Array | None = None  # (dates, m, m): uncorrelates the rows of a full H
        if matrices.form.full_H:
            rows = uncorrelate(contiguous(Y), stacks.D, stacks.Z, stacks.H)
            self.mixing, Z, self.h = rows.G[rows.which], rows.Z, rows.h
            self.data = project(rows.E, stacks.D[:0], matrices.columns)
        else:
            Z, self.h = padded(stacks.Z), stacks.H.reshape(-1, matrices.m)
            self.data = project(contiguous(Y), stacks.D, matrices.columns)
        self.observed = self.data.observed
        if matrices.n > matrices.r and (self.observed & (self.h <= 0)).any():
            raise ValueError(
                "H must be positive definite when W has fewer columns than rows, or the data off "
                "W's span have no density; got a singular H."
            )
        self.model = RowModel(Z, self.h, self.observed, matrices.T, matrices.RQR, matrices.P1)
        self.X, self._collapsed_deviance = self.data.X, 0.0
        if collapse and collapse_pays(matrices.m, matrices.s):
            accurate, few = collapse_rows(self.model, self.X)
            if accurate:
                self.model, self.X = few.model, few.X
                self._collapsed_deviance = few.squares + matrices.r * few.log_determinant
        self.diffuse = len(matrices.flat_rows)

    @cached_property
    def gains(self) -> Gains:
        valid, gains = filter_scales(self.model)
        if not valid:
            raise no_density()
        return gains

    @cached_property
    def start_posterior(self) -> tuple[Array, Array, float]:
        """For a diffuse start: A1's posterior mean, a root of its scale, and log |root|."""
        matrices = self.matrices
        valid, *posterior = flat_start(
            self.model, self.gains, self.X, matrices.C, matrices.A1, matrices.flat_rows, matrices.r
        )
        if not valid:
            raise undetermined_start()
        return tuple(posterior)  # type: ignore[return-value]

    @property
    def A1(self) -> Array:
        """The start that gives the right means: for a diffuse one, its posterior mean."""
        return self.start_posterior[0] if self.diffuse else self.matrices.A1[:, : self.matrices.r]

    def run(
        self,
        X: Array,
        C: Array | None = None,
        A1: Array | None = None,
        *,
        smooth: bool = False,
        keep_G: bool = False,
    ) -> Pass:
        """Filter, and perhaps smooth, any columns X (dates, rows, columns); None is zero."""
        columns, blank = X.shape[2], zeros(1, self.matrices.s, X.shape[2])
        V = padded(contiguous(X * self.model.observed[..., None]))
        C = blank if C is None else padded(contiguous(C))
        A1 = blank if A1 is None else padded(contiguous(A1[None]))
        A, _ = filter_means(self.model, self.gains, V, C, A1[0])
        G = smooth_means(self.model, self.gains, V, A, keep_G) if smooth else A[:0]
        return Pass(V[..., :columns], A[..., :columns], G[..., :columns])

    def run_data(self, *, smooth: bool = False, keep_G: bool = False) -> Pass:
        r = self.matrices.r
        C = self.matrices.C[..., :r]
        return self.run(self.X[..., :r], C, self.A1, smooth=smooth, keep_G=keep_G)

    def run_start(self, A1: Array, *, smooth: bool = False) -> Pass:
        """How a pass moves with the start: no data, and A1 (s, columns)."""
        X = np.zeros((*self.model.observed.shape, A1.shape[1]))
        return self.run(X, None, A1, smooth=smooth, keep_G=smooth)

    def best_start(self, X: Array, C: Array | None = None, A1: Array | None = None) -> Array | None:
        """A1, with its diffuse rows at their GLS estimate from other columns than the data's."""
        if not self.diffuse:
            return A1
        root = self.start_posterior[1]
        slopes = self.run_start(root).rows / self.gains.F[..., None]
        change = root @ np.tensordot(slopes, self.run(X, C, A1).rows, axes=([0, 1], [0, 1]))
        return -change if A1 is None else A1 - change

    def mix(self, rows: Array) -> Array:
        """Uncorrelate (..., dates, m, columns) as the data's rows were."""
        return rows if self.mixing is None else self.mixing @ rows

    def unmix_gradient(self, rows: Array) -> Array:
        return rows if self.mixing is None else self.mixing.mT @ rows

    def loglik(self) -> float:
        matrices, r = self.matrices, self.matrices.r
        A1 = padded(contiguous(self.A1[None]))[0]
        _, squares = filter_means(self.model, self.gains, self.X.copy(), matrices.C, A1)
        deviance = outside_filter(matrices.columns, self.data, self.h) + self._collapsed_deviance
        deviance += squares + r * log_product(self.gains.F, self.model.observed)
        if self.diffuse:
            deviance += 2 * (self.diffuse * log_diagonal(matrices.K) - r * self.start_posterior[2])
        return -0.5 * deviance

    def precision_times_data(self) -> Array:
        """(dates, m, n): the precision of all cells times the data less their mean; uncollapsed."""
        matrices, J = self.matrices, self.matrices.J
        rows = self.run_data(smooth=True).rows @ J.mT
        if matrices.n > matrices.r:
            right = np.stack([matrices.right_precision(t) for t in range(len(J))]) - J @ J.mT
            left = self.observed / np.where(self.observed, self.h, 1.0)
            E = np.nan_to_num(matrices.less_intercept(self._Y))
            rows += left[..., None] * self.mix(E) @ right
        return self.unmix_gradient(rows)

    def last_state(self) -> dict[str, Array]:
        """The keywords of a start at the last date, given the data."""
        P = self.gains.P[-1, :, : self.matrices.s]
        if self.diffuse:
            reach = self.run_start(self.start_posterior[1]).means[-1]
            P = P + reach @ reach.T
        return {"A1": self.run_data().means[-1] @ self.matrices.unwhiten, "P1": P}

    def rows_outside_filter(self) -> Array:
        """(dates, m): each row's share of the log-likelihood terms that need no filter."""
        matrices = self.matrices
        deviance = matrices.n * LOG_TWO_PI + matrices.columns.log_determinant[:, None]
        if spare := matrices.n - matrices.r:
            h = np.where(self.observed, self.h, 1.0)
            deviance = deviance + spare * np.log(h) + self.data.squares / h
        return -0.5 * deviance * self.observed
