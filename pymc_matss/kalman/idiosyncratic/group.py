"""The sparse filter for one group of rows and states, with a diffuse start integrated out.

The innovations are linear in the start, so each diffuse state adds a column (de Jong, 1991). Where
those are many, only the first dates, the head, carry them. The start's posterior then goes into the
state's, and the tail is an ordinary filter. The head ends with the tail's first date, unobserved.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import scratch, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.layout import Layout, SparseSystem
from pymc_matss.kalman.kernels import sparse_smoother
from pymc_matss.kalman.kernels.sparse_filter import Means, filter_covariances, filter_means
from pymc_matss.kalman.kernels.sparse_rows import SparseModel
from pymc_matss.kalman.kernels.sparse_smoother import SparseScore
from pymc_matss.kalman.kernels.start import widened
from pymc_matss.kalman.whitened import UndeterminedStart, no_density, undetermined_start

_MANY_DIFFUSE = 32

_HEAD = 1 / 8
"""Its share of the dates. The gradient loses as many digits as the tail adds to the start's."""

_MOST_INFLATION = 1e4
"""Of a diffuse state's variance by the others, for the head to count as determining the start."""


class Data(NamedTuple):
    """Columns to filter. C and A1 may have the first states' rows only; the rest is zero."""

    X: Array  # (dates, m, columns), finite in missing rows too
    C: Array | None = None  # (1 or dates, states, columns)
    A1: Array | None = None  # (states, columns)
    width: int | None = None  # the number of columns, if X is padded

    @property
    def columns(self) -> Array:
        return self.X[..., : self.width]


def _between(stack: Array, dates: slice) -> Array:
    return stack[dates] if len(stack) > 1 else stack


def _model_between(model: SparseModel, dates: slice) -> SparseModel:
    Z, T = (x._replace(values=_between(x.values, dates)) for x in (model.Z, model.T))
    diagonal, RQR = (
        x._replace(values=_between(x.values, dates)) for x in (model.diagonal, model.RQR)
    )
    plan = model.plan._replace(places=model.plan.places[dates])
    return SparseModel(Z, _between(model.h, dates), T, diagonal, RQR, plan, model.observed[dates])


def _stacked(matrices: Array) -> Array:
    return matrices.reshape(-1, matrices.shape[-1])


def _combined(matrices: Array, weights: Array) -> Array:
    """The first columns of padded matrices, times `weights`."""
    product = _stacked(matrices)[:, : len(weights)] @ weights
    return product.reshape(*matrices.shape[:-1], weights.shape[1])


def _joined(head: Array, tail: Array) -> Array:
    """Padded stacks over all the dates, with the tail's columns."""
    return np.concatenate([head[:-1, :, : tail.shape[2]], tail])


def _added(head: Array, tail: Array) -> Array:
    """Gradients for a stack that may be dated. Both segments have a part of the date they share."""
    if len(tail) == 1:
        return head + tail
    tail[0] += head[-1]
    return np.concatenate([head[:-1], tail])


class _Segment:
    """Consecutive dates from `first` on. P goes from the first state's covariance to the last's."""

    def __init__(self, layout: Layout, model: SparseModel, P: Array, first: int = 0) -> None:
        self._layout, self.model, self.P = layout, model, P
        self._dates = slice(first, first + len(model.observed))
        self.log_determinant, self.gains = filter_covariances(model, P)
        if np.isnan(self.log_determinant):
            raise no_density()

    def _intercepts(self, data: Data, width: int) -> Array:
        if data.C is None:
            return np.empty((1, 0, width))
        states, given = self._layout.states, _between(data.C, self._dates)
        states = states[states < given.shape[1]]
        C = zeros(len(given), len(states), width)
        C[..., : given.shape[2]] = given[:, states]
        return C

    def filter(self, data: Data, start: Array) -> Means:
        X, C = contiguous(data.X[self._dates]), self._intercepts(data, start.shape[1])
        return filter_means(self.model, self.gains, X, self._layout.rows, C, start)

    def smooth(self, means: Means, G: Array, keep_G: bool) -> Array:
        return sparse_smoother.smooth(self.model, self.gains, means.V, G, keep_G)

    def score(
        self, data: Data, means: Means, weight: int, later: tuple[Array, Array]
    ) -> SparseScore:
        C = self._intercepts(data, means.first.shape[1])
        return sparse_smoother.score(self.model, self.gains, means, C, float(weight), later)


class _Start:
    """The posterior of the diffuse states, which are at the places `flat`, given a segment.

    Unless `strict`, it is zero in any directions that the segment leaves open.
    """

    def __init__(self, segment: _Segment, flat: Array, strict: bool) -> None:
        start, d = scratch(len(segment.P), len(flat)), len(flat)
        start[flat, np.arange(d)] = 1.0
        self.slopes = segment.filter(Data(np.empty((*segment.model.observed.shape, 0))), start)
        self._V = _stacked(self.slopes.V)[:, :d]
        gram, self.log_determinant = self._V.T @ self._V, 0.0
        if strict:
            lower, failed = linalg.lapack.dpotrf(gram, lower=True, clean=True)
            if failed or not (lower.diagonal() ** 2 > 1e-13 * gram.diagonal()).all():
                raise undetermined_start()
            self.log_determinant = 2 * np.log(lower.diagonal()).sum()
            self.root = linalg.lapack.dtrtri(lower, lower=True)[0].T
        else:
            sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            self.root = vectors / sizes[:, None] / np.sqrt(np.where(values > 1e-11, values, np.inf))
        self.inflation = ((self.root**2).sum(axis=1) * gram.diagonal()).max()
        self.last_root = _combined(self.slopes.last, self.root)
        """A root of what it adds to the covariance of the segment's last state."""

    def estimate(self, means: Means, count: int) -> Array:
        """How far the diffuse states are from their posterior mean."""
        return -self.root @ (self.root.T @ (self._V.T @ _stacked(means.V)[:, :count]))

    def shift(self, means: Means, change: Array) -> None:
        """Make `means` those of a start whose diffuse states have changed by so much."""
        for part, slope in zip(means, self.slopes, strict=True):
            part[..., : change.shape[1]] += _combined(slope, change)


class Group:
    def __init__(
        self, layout: Layout, system: SparseSystem, P1: Array, observed: Array, strict: bool
    ) -> None:
        self.layout, self.places, s = layout, layout.plan.places[0], len(layout.states)
        model = SparseModel(
            layout.Z.by_row(system.Z),
            system.H.values.take(layout.rows, axis=1),
            layout.T.by_row(system.T),
            layout.diagonal.entries(system.T),
            layout.RQR.entries(system.RQR),
            layout.plan,
            observed.take(layout.rows, axis=1),
        )
        P, flat = scratch(s, s), self.places[system.flat[layout.states]]
        P[self.places[:, None], self.places] = P1[layout.states[:, None], layout.states]
        self._start: _Start | None
        self._tail: _Segment | None
        if parts := self._split(model, P, flat):
            self._head, self._start, self._tail = parts
        else:
            self._head, self._tail = _Segment(layout, model, P), None
            self._start = _Start(self._head, flat, strict) if len(flat) else None
        self.log_determinant = sum(
            x.log_determinant for x in (self._head, self._start, self._tail) if x
        )

    def _split(
        self, model: SparseModel, P: Array, flat: Array
    ) -> tuple[_Segment, _Start, _Segment] | None:
        """None if it would not pay, or if the head may say too little about the start."""
        first = int(_HEAD * len(model.observed))
        if len(flat) <= _MANY_DIFFUSE or not first or len(model.Z.values) > 1:
            return None
        early = _model_between(model, slice(first + 1))
        early = early._replace(observed=early.observed & (np.arange(first + 1) < first)[:, None])
        head = _Segment(self.layout, early, widened(P[None], len(P))[0])
        try:
            start = _Start(head, flat, strict=True)
        except UndeterminedStart:
            return None
        if start.inflation > _MOST_INFLATION:
            return None
        head.P[:, : len(P)] += start.last_root @ start.last_root.T
        later = _model_between(model, slice(first, None))
        return head, start, _Segment(self.layout, later, head.P, first)

    def _from_given_start(self, data: Data) -> Means:
        states, count = self.layout.states, data.columns.shape[2]
        start = scratch(len(states), count)
        if data.A1 is not None:
            known = states[states < len(data.A1)]
            start[self.places[: len(known)], :count] = data.A1[known]
        return self._head.filter(data, start)

    def _forward(self, data: Data) -> tuple[Means, Means | None]:
        """The head's, with the diffuse states at its estimate of them, and the tail's."""
        means = self._from_given_start(data)
        if self._start:
            self._start.shift(means, self._start.estimate(means, data.columns.shape[2]))
        return means, self._tail.filter(data, means.last) if self._tail else None

    def innovations(self, data: Data) -> Array:
        early, late = self._forward(data)
        return _joined(early.V, late.V) if late else early.V

    def smooth(self, data: Data, keep_G: bool) -> tuple[Array, Array, Array]:
        """Padded: u, G if it is to be kept, and the start with its diffuse states estimated."""
        (early, late), start, count = self._forward(data), self._start, data.columns.shape[2]
        G = scratch(*early.first.shape)
        if not (self._tail and late and start):
            return early.V, self._head.smooth(early, G, keep_G), early.first[self.places]
        later_G = self._tail.smooth(late, G, keep_G)
        start.shift(early, start.root @ (start.last_root.T @ G[:, :count]))
        earlier_G = self._head.smooth(early, G, keep_G)
        return _joined(early.V, late.V), _joined(earlier_G, later_G), early.first[self.places]

    def last_state(self, data: Data) -> tuple[Array, Array]:
        """Its mean and covariance."""
        (early, late), places = self._forward(data), self.layout.plan.places[-1]
        P = (self._tail or self._head).P[np.ix_(places, places)]
        if self._start and not self._tail:
            P += self._start.last_root[places] @ self._start.last_root[places].T
        return (late or early).last[places, : data.columns.shape[2]], P

    def score(self, data: Data, weight: int) -> tuple[float, Array, SparseScore]:
        """The innovations' squares, u, and the gradient."""
        means, start, count = self._from_given_start(data), self._start, data.columns.shape[2]
        s = len(means.first)
        G, N = scratch(s, count + (len(start.root) if start else 0)), scratch(s, s)
        if not start:
            return np.vdot(means.V, means.V), means.V, self._head.score(data, means, weight, (G, N))
        estimate, root, squares = start.estimate(means, count), start.root, 0.0
        if self._tail:
            means.last[:, :count] += _combined(start.slopes.last, estimate)
            late = self._tail.filter(data, means.last)
            squares = np.vdot(late.V, late.V)
            of_tail = self._tail.score(data, late, weight, (scratch(s, count), scratch(s, s)))
            shift, shrinkage = _given_tail(start.last_root, of_tail, count, weight, (G, N))
            estimate, root = estimate + root @ shift, root @ shrinkage
            squares -= np.vdot(shift, shift)

        # The start's log determinant has the gradient of further columns' squares.
        first, shifts = widened(means.first[None], G.shape[1])[0], [estimate, weight**0.5 * root]
        first[:, : count + len(root)] += _combined(start.slopes.first, np.hstack(shifts))
        means = self._head.filter(data, first)
        squares += (means.V[..., :count] ** 2).sum()
        found = self._head.score(data, means, weight, (G, N))
        if not self._tail:
            return squares, means.V, found
        found = found._replace(C=found.C[..., : of_tail.C.shape[2]])
        dated = ("Z", "h", "T", "diagonal", "RQR", "C")
        both = {x: _added(getattr(found, x), getattr(of_tail, x)) for x in dated}
        return squares, _joined(means.V, late.V), found._replace(**both)


def _given_tail(
    last_root: Array, tail: SparseScore, count: int, weight: int, later: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The mean and a covariance root, given the tail, of the start standardised by the head.

    `later` gets the G and N that the tail would pass back if the start were known.
    """
    (G, N), (s, d) = later, last_root.shape
    G[:, :count] = of_data = tail.A1[:, :count]
    N[:, :s] = (of_data @ of_data.T - 2 * tail.P1[:, :s]) / weight
    weighted = N[:, :s] @ last_root
    root = np.linalg.cholesky(np.eye(d) - last_root.T @ weighted)
    further = linalg.solve_triangular(root, weighted.T, lower=True, check_finite=False).T
    G[:, count : count + d] = -(weight**0.5) * further
    N[:, :s] += further @ further.T
    return last_root.T @ of_data, root
