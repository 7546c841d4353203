"""The states' part of a sweep where only the variances of errors and shocks change.

The data are then projected onto W once, and each sweep calls the filter's kernels alone.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel
from pymc_matss._compiled.padded import add, at, clear, padded, zeros
from pymc_matss._compiled.products import add_product
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_model
from pymc_matss.kalman.kernels.filter import RowModel, filter_means, filter_scales
from pymc_matss.kalman.kernels.shocks import shock_scales
from pymc_matss.kalman.kernels.smoother import smooth_means
from pymc_matss.kalman.keywords import OWN
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.squares import Squares
from pymc_matss.kalman.whitened import Whitened, no_density
from pymc_matss.moves.regimes import filtered
from pymc_matss.moves.regimes.hidden_chain import Chain
from pymc_matss.moves.regimes.running import Filter, Tables
from pymc_matss.moves.shock_squares import reaching_shocks, squares_of_shocks, state_equation

_MOST_DENSE_WORK = 3e7
"""Multiplications in a sweep, beyond which the sparse filters repay their setting up."""

Factors = Mapping[str, Array]
"""By keyword, (dates, disturbances): what multiplies each variance, where anything does."""


def projection_pays(matrices: Matrices) -> bool:
    """Projected sweeps treat each series' own states as dense."""
    if matrices.own is None:
        return True
    s, n = matrices.s + matrices.own.T.shape[-1], matrices.n
    return matrices.dates * s**2 * (s + 2 * n) + n**3 <= _MOST_DENSE_WORK


@kernel
def _condition(
    model: RowModel, data: tuple[Array, ...], impacts: Array, drawn: tuple[Array, ...]
) -> tuple[bool, Array, Array]:
    """The simulation smoother: whether the data have a density, the errors, and the shocks.

    `data` is X, C and A1. `drawn` is a draw from the model of the first state less its mean, the
    errors, and standard normal shocks, which `impacts` (dates, s, q) take to the states.
    """
    X, C, A1 = data
    first, errors, shocks = padded(drawn[0]), padded(drawn[1]), padded(drawn[2])
    valid, gains = filter_scales(model)
    if not valid:
        return False, errors, shocks
    V, A = X.copy(), zeros(len(X), len(A1), X.shape[2])
    add(A[0], 1.0, first[0])
    for t in range(len(X)):
        if t:
            add_product(A[t], 1.0, at(model.T, t), A[t - 1])
            add_product(A[t], 1.0, impacts[t], shocks[t])
        add_product(V[t], -1.0, at(model.Z, t), A[t])
        add(V[t], -1.0, errors[t])
        for i in range(V.shape[1]):
            if not model.observed[t, i]:
                clear(V[t, i])
    G = smooth_means(model, gains, V, filter_means(model, gains, V, C, A1)[0], True)
    for t in range(len(X)):
        add_product(shocks[t], 1.0, impacts[t].T, G[t])
        for i in range(V.shape[1]):
            add(errors[t, i], at(model.h, t)[i], V[t, i])
    return True, errors, shocks


class _Columns:
    """Whitened columns that share a model, whose Q is (regimes, dates, q, q)."""

    def __init__(self, data: Whitened, Q: Array) -> None:
        self.data, self._Q, self._roots = data, Q, root(Q)
        self._start_root = root(data.matrices.P1[:, : data.matrices.s])
        self._RQR = self._shock_scales(Q)

    def _shock_scales(self, Q: Array) -> Array:
        return np.stack([shock_scales(self.data.matrices.stacks.R, contiguous(x)) for x in Q])

    def filter(self, h: Array, factors: Array | None) -> Filter:
        """With the errors' variances h, and with Q multiplied by `factors` (dates, q)."""
        data = self.data
        RQR = self._RQR if factors is None else self._shock_scales(self._Q * factors[..., None])
        Z, T, C, X = (x[None] for x in (data.model.Z, data.model.T, data.matrices.C, data.X))
        tables = Tables(Z, h[None], T, RQR, C, X)
        return Filter(tables, data.observed, data.matrices.r)

    def draw(
        self, h: Array, factors: Array | None, path: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The errors' squares (dates, m) and the shocks' Gram matrices, given the data."""
        data, matrices = self.data, self.data.matrices
        dates, r, roots = matrices.dates, matrices.r, filtered.along(self._roots, path)
        if factors is not None:
            roots = np.sqrt(factors)[..., None] * roots
        impacts = matrices.stacks.R @ roots
        model = data.model._replace(h=h, RQR=shock_scales(impacts, np.eye(matrices.q)[None]))
        shocks = rng.standard_normal((dates, matrices.q, r))
        first = self._start_root @ rng.standard_normal((1, matrices.s, r))
        errors = np.sqrt(h)[..., None] * rng.standard_normal((dates, matrices.m, r))
        valid, errors, shocks = _condition(
            model, (data.X, matrices.C, matrices.A1), impacts, (first, errors, shocks)
        )
        if not valid:
            raise no_density()
        errors, shocks = errors[..., :r], roots @ shocks[..., :r]
        return np.vecdot(errors, errors), shocks @ shocks.mT


class Projected:
    """For a proper given start, a diagonal H, and a stack of the common Q for each regime."""

    def __init__(self, matrices: Matrices, Y: Array, Q: Sequence[Array]) -> None:
        self._matrices, dates, q = matrices, matrices.dates, matrices.q
        models = [(matrices, Y) if matrices.own is None else inside_model(matrices, Y)]
        if matrices.own is not None and matrices.n > matrices.r:
            models.append(outside_model(matrices, Y))
        inside, *outside = (Whitened(*model) for model in models)
        self._Q = np.empty((len(Q), dates, *inside.matrices.stacks.Q.shape[1:]))
        self._Q[:] = inside.matrices.stacks.Q
        self._Q[..., :q, :q] = Q
        self._Q[:, 0] = self._Q[:, 1]  # date 0 has no shock, and its entry may hold anything
        self._inside = _Columns(inside, self._Q)
        self._outside = _Columns(outside[0], self._Q[:1, :, q:, q:]) if outside else None
        self._shocks = {"Q": slice(q), f"{OWN}Q": slice(q, None)}
        self.reaching_shocks: dict[str, Array] = {}

    def _variances(self, factors: Factors) -> tuple[Array, Array | None]:
        """H's diagonal, and the factors on the common and the own shocks side by side."""
        h = self._inside.data.h * factors.get("H_diag", 1.0)
        if not factors.keys() & self._shocks.keys():
            return h, None
        on_shocks = np.ones(self._Q.shape[1:3])
        for keyword, rows in self._shocks.items():
            on_shocks[:, rows] = factors.get(keyword, 1.0)
        return h, on_shocks

    def regimes(
        self, factors: Factors, chain: Chain, path: Array, rng: np.random.Generator
    ) -> Array:
        matrices = self._inside.data.matrices
        columns, start = self._inside.filter(*self._variances(factors)), (matrices.A1, matrices.P1)
        return filtered.sweep([(columns, start)], chain, path, rng)

    def squares(
        self, keywords: Sequence[str], factors: Factors, path: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """As `standardised_squares` gives them."""
        matrices, data, found = self._matrices, self._inside.data, []
        h, on_shocks = self._variances(factors)
        errors, grams = self._inside.draw(h, on_shocks, path, rng)
        if self._outside is not None:
            own = self._shocks[f"{OWN}Q"]
            on_own = None if on_shocks is None else on_shocks[:, own]
            more_errors, more_grams = self._outside.draw(h, on_own, path, rng)
            errors += more_errors
            grams[:, own, own] += more_grams
        elif matrices.n > matrices.r:
            errors += data.data.squares
        for keyword in keywords:
            if keyword == "H_diag":
                counted = data.observed & (h > 0)
                found.append((errors / np.where(counted, h, np.inf), matrices.n * counted))
            else:
                found.append(self.squares_of_shocks(keyword, grams, factors.get(keyword), path))
        squares, counts = zip(*found, strict=True)
        return np.concatenate(squares, axis=1), np.concatenate(counts, axis=1)

    def squares_of_shocks(
        self, keyword: str, grams: Array, factors: Array | None, path: Array
    ) -> tuple[Array, Array]:
        matrices, rows = self._matrices, self._shocks[keyword]
        if keyword not in self.reaching_shocks:
            inputs = self._inside.data.observed, *state_equation(matrices.given, keyword)
            self.reaching_shocks[keyword] = reaching_shocks(*map(contiguous, inputs))
        Q = filtered.along(self._Q, path)[:, rows, rows]
        columns = np.full(matrices.dates, matrices.r if keyword == "Q" else matrices.n)
        return squares_of_shocks(
            Q if factors is None else Q * factors[..., None],
            Squares(grams[:, rows, rows], columns),
            self.reaching_shocks[keyword],
        )
