"""A model's matrices for one shape of data, with what follows from them before any data."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.columns import Columns
from pymc_matss.kalman.kernels.right_scales import gls_columns, right_scale, scalar_columns
from pymc_matss.kalman.kernels.shocks import shock_scales, whiten_means
from pymc_matss.kalman.kernels.sparse_states import is_semidefinite
from pymc_matss.kalman.kernels.start import given_start, stationary_start, typical_variance
from pymc_matss.kalman.keywords import Stacks, as_stacks, common_part, find_sizes, form_of, own_part
from pymc_matss.kalman.transitions import unstable

_RIGHT = ("W", "U", "Psi", "U_Y")


@lru_cache(maxsize=64)
def _known_sizes(
    shapes: tuple[tuple[str, tuple[int, ...]], ...], data: tuple[int, ...]
) -> dict[str, int]:
    return find_sizes(dict(shapes), data)


def sizes_of(given: Mapping[str, Array], data: tuple[int, ...]) -> dict[str, int]:
    """As `find_sizes`, but quick for shapes that it has seen."""
    return dict(_known_sizes(tuple((name, x.shape) for name, x in given.items()), tuple(data)))


def root(scales: Array) -> Array:
    """L with L L' = scale, for a stack of scales that may be singular or of mixed magnitudes."""
    size = np.sqrt(np.diagonal(scales, axis1=-2, axis2=-1).clip(0))
    if np.count_nonzero(scales) == np.count_nonzero(size):
        return size[..., None] * np.eye(size.shape[-1])
    unit = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(scales / unit[..., :, None] / unit[..., None, :])
    values = np.where(values > 1e-14, values, 0.0)
    return size[..., :, None] * vectors * np.sqrt(values)[..., None, :]


class OwnStacks(NamedTuple):
    """The matrices of each series' own states: (1 or dates, rows, columns)."""

    Z: Array
    T: Array
    R: Array
    Q: Array


def _from_second_date(stack: Array) -> Array:
    """Entry 0 is unused and may hold anything, which must not reach a sum as 0 * NaN."""
    if len(stack) > 1 and not np.array_equal(stack[0], stack[1]):
        return np.concatenate([stack[1:2], stack[1:]])
    return stack


def _own_stacks(own: Mapping[str, Array]) -> OwnStacks:
    filled = {"R": np.eye(own["T"].shape[-1]), **own}
    Z, *rest = (contiguous(filled[x].reshape(-1, *filled[x].shape[-2:])) for x in OwnStacks._fields)
    return OwnStacks(Z, *map(_from_second_date, rest))


def _own_start(own: OwnStacks, P1: Array | None, H: Array) -> tuple[Array, Array]:
    """As in `given_start`, a flat row gets a finite variance that rounds well: that of a shock."""
    T, R, Q = (x[-1 if len(x) == 1 else 1][None] for x in own[1:])
    if P1 is None:
        valid, _, P1 = stationary_start(T, zeros(1, T.shape[1], 1), shock_scales(R, Q))
        if not valid:
            raise unstable(T[0], "idiosyncratic's ")
        return P1[:, : len(P1)], np.zeros(len(P1), bool)
    flat, shocks = P1.diagonal() == np.inf, (R[0] @ Q[0] * R[0]).sum(axis=1)
    variances = np.append(shocks, np.abs(H[0]).max())
    least = variances[variances > 0].min(initial=np.inf)
    P1 = (P1 + P1.T) / 2
    P1[flat, flat] = np.where(shocks > 0, shocks, least if least < np.inf else 1.0)[flat]
    if not is_semidefinite(P1[None]):
        raise ValueError("idiosyncratic's P1 must be positive semidefinite; got one that is not.")
    return P1, flat


class Matrices:
    """Keywords, already sorted, checked against `shape`, the (dates, m, n) of the data.

    What is *whitened* has been multiplied by K on the right, so that its right scale is I.
    The sizes, `stacks` and the start are those of the common states. If `like` has the very same
    arrays on the right (W, U, Psi, U_Y), its factorisation of them is used again.
    """

    def __init__(
        self,
        given: Mapping[str, Array],
        start: str,
        shape: tuple[int, ...],
        like: "Matrices | None" = None,
    ) -> None:
        sizes = sizes_of(given, shape)
        self.given, self.sizes, self.form = given, sizes, form_of(given, start, sizes)
        self.dates, self.m, self.n, self.s, self.r, self.q = (sizes[axis] for axis in "tmnsrq")
        stacks = Stacks(*map(contiguous, as_stacks(given, start, sizes)))
        self.stacks = stacks._replace(**{x: _from_second_date(getattr(stacks, x)) for x in "CTRQ"})
        self.own = _own_stacks(own_part(given)) if "idiosyncratic_Z" in given else None
        self.start = start
        if like is not None and all(given.get(x) is like.given.get(x) for x in _RIGHT):
            self.columns: Columns = like.columns
        else:
            self.columns = self._columns()
        self.K = self.columns.K
        self.C = whiten_means(self.stacks.C, self.K)
        self.A1, self.P1, self.flat_rows = self._start()
        if self.own is not None:
            self.own_start = _own_start(self.own, given.get("idiosyncratic_P1"), self.stacks.H)
            """The own states' P1, finite, and a mask of its flat rows."""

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
        RQR = shock_scales(self.stacks.R[:2], self.stacks.Q[:2])
        if self.form.stationary:
            valid, A1, P1 = stationary_start(self.stacks.T, self.C, RQR)
            if not valid:
                raise unstable(self.stacks.T[0])
            return A1, P1, np.empty(0, np.intp)
        h = np.diagonal(self.stacks.H[0]) if self.form.full_H else self.stacks.H[0, 0]
        typical = typical_variance(self.stacks.Z[0], h.copy(), RQR)
        valid, A1, P1, flat = given_start(self.stacks.A1, self.stacks.P1, self.K, typical)
        if not valid:
            raise ValueError("P1 must be positive semidefinite; got a matrix that is not.")
        return A1, P1, flat

    @cached_property
    def T(self) -> Array:
        return padded(self.stacks.T)

    @cached_property
    def RQR(self) -> Array:
        return shock_scales(self.stacks.R, self.stacks.Q)

    @property
    def is_diffuse(self) -> bool:
        return bool(len(self.flat_rows) or (self.own is not None and self.own_start[1].any()))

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

    def common(self) -> "Matrices":
        """The model without each series' own states."""
        return Matrices(common_part(self.given), self.start, (self.dates, self.m, self.n))

    def less_intercept(self, Y: Array) -> Array:
        return Y - self.stacks.D if len(self.stacks.D) else Y

    def signal(self, states: Array, own: Array | None = None) -> Array:
        """D + Z A W' + Z° B, for A (..., dates, s, r), not whitened, and B (..., dates, s°, n)."""
        signal = self.stacks.Z @ states @ self.stacks.W.mT
        if self.own is not None:
            signal += self.own.Z @ own
        return signal + self.stacks.D if len(self.stacks.D) else signal

    def with_right_scale(self, noise: Array) -> Array:
        """Rows (..., dates, rows, n) with the covariance U_Y, from standard normal ones."""
        if self.form.columns != "scalar":
            return noise @ np.linalg.inv(self.columns.basis[..., : self.n])
        W, off_span = self.stacks.W, np.sqrt(self.stacks.Psi) if self.n > self.r else 0.0
        return off_span * noise + (noise @ W) @ (self.unwhiten - off_span * np.eye(self.r)) @ W.mT

    def with_left_scale(self, noise: Array) -> Array:
        """Columns (..., dates, m, columns) with the covariance H, from standard normal ones."""
        H = self.stacks.H
        return root(H) @ noise if self.form.full_H else np.sqrt(H.mT) * noise

    def draw_errors(self, rng: np.random.Generator, count: int) -> Array:
        """(count, dates, m, n) from MN(0, H, U_Y)."""
        noise = rng.standard_normal((count, self.dates, self.m, self.n))
        return self.with_left_scale(self.with_right_scale(noise))

    @cached_property
    def shock_root(self) -> Array:
        return root(self.stacks.Q)
