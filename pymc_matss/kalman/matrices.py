"""A model's matrices for one shape of data, with what follows from them before any data."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.columns import Columns
from pymc_matss.kalman.kernels.right_scales import gls_columns, right_scale, scalar_columns
from pymc_matss.kalman.kernels.shocks import shock_scales, whiten_means
from pymc_matss.kalman.kernels.start import given_start, stationary_start, typical_variance
from pymc_matss.kalman.keywords import Stacks, as_stacks, find_sizes, form_of
from pymc_matss.kalman.transitions import unstable


def root(scales: Array) -> Array:
    """L with L L' = scale, for a stack of scales that may be singular or of mixed magnitudes."""
    size = np.sqrt(np.diagonal(scales, axis1=-2, axis2=-1).clip(0))
    unit = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(scales / unit[..., :, None] / unit[..., None, :])
    values = np.where(values > 1e-14, values, 0.0)
    return size[..., :, None] * vectors * np.sqrt(values)[..., None, :]


class Matrices:
    """Keywords, already sorted, checked against `shape`, the (dates, m, n) of the data.

    What is *whitened* has been multiplied by K on the right, so that its right scale is I.
    """

    def __init__(self, given: Mapping[str, Array], start: str, shape: tuple[int, ...]) -> None:
        sizes = find_sizes({name: value.shape for name, value in given.items()}, shape)
        self.given, self.sizes, self.form = given, sizes, form_of(given, start, sizes)
        self.dates, self.m, self.n, self.s, self.r, self.q = (sizes[axis] for axis in "tmnsrq")
        stacks = Stacks(*map(contiguous, as_stacks(given, start, sizes)))
        # Entry 0 is unused and may hold anything, which must not reach a sum as 0 * NaN.
        self.stacks = stacks._replace(**{
            name: np.concatenate([stack[1:2], stack[1:]])
            for name in "CTRQ"
            if len(stack := getattr(stacks, name)) > 1
        })  # fmt: skip
        self.columns = self._columns()
        self.K = self.columns.K
        self.T = padded(self.stacks.T)
        self.RQR = shock_scales(self.stacks.R, self.stacks.Q)
        self.C = whiten_means(self.stacks.C, self.K)
        self.A1, self.P1, self.flat_rows = self._start()

    def _columns(self) -> Columns:
        W, U, Psi, U_Y = self.stacks.W, self.stacks.U[0], self.stacks.Psi, self.stacks.U_Y
        if self.form.columns == "scalar":
            valid, columns = scalar_columns(W, U, Psi)
            expected = "W must be orthonormal, U positive definite and Psi positive"
        elif self.form.columns == "dense":
            built, U_Y = right_scale(W, U, Psi)
            valid, columns = gls_columns(W, U_Y)
            valid &= built
            expected = "W must be orthonormal, and U, and Psi off W's span, positive definite"
        else:
            valid, columns = gls_columns(W, U_Y)
            expected = (
                "U_Y must be positive definite, W must have full column rank, and the implied "
                "U = (W' U_Y^-1 W)^-1 must be the same at every date"
            )
        if not valid:
            raise ValueError(f"{expected}; got matrices for which this fails.")
        return columns

    def _start(self) -> tuple[Array, Array, Array]:
        if self.form.stationary:
            valid, A1, P1 = stationary_start(self.stacks.T, self.C, self.RQR)
            if not valid:
                raise unstable(self.stacks.T[0])
            return A1, P1, np.empty(0, np.intp)
        h = np.diagonal(self.stacks.H[0]) if self.form.full_H else self.stacks.H[0, 0]
        typical = typical_variance(self.stacks.Z[0], h.copy(), self.RQR)
        valid, A1, P1, flat = given_start(self.stacks.A1, self.stacks.P1, self.K, typical)
        if not valid:
            raise ValueError("P1 must be positive semidefinite; got a matrix that is not.")
        return A1, P1, flat

    @cached_property
    def unwhiten(self) -> Array:
        """K^-1, which takes a whitened state back."""
        return np.linalg.inv(self.K)

    @cached_property
    def J(self) -> Array:
        """(., n, r): takes a row of the data to its whitened columns."""
        c = len(self.columns.mixer)
        return self.columns.basis[..., :c] @ self.columns.mixer[:, : self.r]

    @cached_property
    def H(self) -> Array:
        """(., m, m), even where it is diagonal."""
        return self.stacks.H if self.form.full_H else self.stacks.H * np.eye(self.m)

    def complement_precision(self, t: Array, i: Array, j: Array) -> Array:
        """Entries (i, j) of what U_Y^-1 has beyond J J' at dates t; the indices broadcast."""
        columns = self.columns
        t = t if len(columns.basis) > 1 else np.zeros_like(t)
        weighted = columns.basis[t, i] * columns.weights[t]
        inner = np.einsum("...c,...c->...", weighted, columns.basis[t, j])
        return inner + columns.whole[t] * (i == j)

    def right_precision(self, t: int) -> Array:
        """U_Y^-1 at a date."""
        units = np.arange(self.n)
        J = self.J[t if len(self.J) > 1 else 0]
        return J @ J.T + self.complement_precision(np.array(t), units[:, None], units)

    def signal(self, states: Array) -> Array:
        """D + Z A W' for states (..., dates, s, r), which are not whitened."""
        signal = self.stacks.Z @ states @ self.stacks.W.mT
        return signal + self.stacks.D if len(self.stacks.D) else signal

    def draw_errors(self, rng: np.random.Generator, count: int) -> Array:
        """(count, dates, m, n) from MN(0, H, U_Y)."""
        E = rng.standard_normal((count, self.dates, self.m, self.n))
        if self.form.columns == "scalar":
            W = self.stacks.W
            off_span = np.sqrt(self.stacks.Psi) if self.n > self.r else 0.0
            E = off_span * E + (E @ W) @ (self.unwhiten - off_span * np.eye(self.r)) @ W.mT
        else:
            E = E @ np.linalg.inv(self.columns.basis[..., : self.n])
        return root(self.stacks.H) @ E if self.form.full_H else np.sqrt(self.stacks.H.mT) * E

    @cached_property
    def shock_root(self) -> Array:
        return root(self.stacks.Q)
