"""Splitting a sparse model into groups of rows and states that are independent of each other.

A layout depends on which entries a model has and not on their values, so a sampler needs only one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_rows import Entries, Plan, Rows

_GROUP_STATES = 16
"""Blocks share a group up to this size, below which a date's cost is mostly overhead."""


class SparseSystem(NamedTuple):
    """A model for columns whose right covariance is the identity."""

    Z: Entries
    H: Entries
    T: Entries
    RQR: Entries
    P1: Entries  # with a finite variance in place of an infinite one
    flat: Array  # (s,), boolean: the states with a flat prior on their first mean
    kept: Array  # (2, s), boolean: the states whose columns of Z, and of T, need a gradient


class Selection(NamedTuple):
    """Some of a matrix's entries, sorted by row, with rows and columns as a group counts them."""

    which: Array
    rows: Array
    columns: Array
    starts: Array

    def entries(self, matrix: Entries) -> Entries:
        return Entries(self.rows, self.columns, matrix.values.take(self.which, axis=1))

    def by_row(self, matrix: Entries) -> Rows:
        return Rows(self.starts, self.columns, matrix.values.take(self.which, axis=1))


class Layout(NamedTuple):
    """One group."""

    rows: Array
    states: Array
    Z: Selection
    T: Selection
    diagonal: Selection
    RQR: Selection
    plan: Plan


def layouts_of(system: SparseSystem, dates: int, m: int) -> tuple[Layout, ...]:
    """H must be diagonal."""
    T = system.T
    may_copy = (T.values == 1).all(axis=0) & ~system.kept[1, T.columns]
    # Scaling by more than one would let rounding errors grow.
    may_scale = (np.abs(T.values) <= 1).all(axis=0) & (T.rows == T.columns)
    indices = tuple(x.rows.tobytes() + x.columns.tobytes() for x in (system.Z, T, system.RQR))
    # Which entries of a filtered P1 round to zero differs by draw; which blocks it joins does not.
    block = _blocks_but_for_P1(indices, len(system.flat), m)
    joins = np.zeros((block.max() + 1,) * 2, bool)
    joins[block[system.P1.rows], block[system.P1.columns]] = True
    flags = tuple(x.tobytes() for x in (may_copy, may_scale, system.kept))
    return _layouts(indices, np.argwhere(joins).tobytes(), flags, dates, m)


@lru_cache(maxsize=32)
def _blocks_but_for_P1(indices: tuple[bytes, ...], s: int, m: int) -> Array:
    """The block of each state, and then of each row."""
    Z, T, RQR = (np.frombuffer(x, np.intp).reshape(2, -1) for x in indices)
    return _components(np.hstack([Z + np.array([[s], [0]]), T, RQR]), s + m)


@lru_cache(maxsize=32)
def _layouts(
    indices: tuple[bytes, ...], joins: bytes, flags: tuple[bytes, ...], dates: int, m: int
) -> tuple[Layout, ...]:
    Z, T, RQR = (np.frombuffer(x, np.intp).reshape(2, -1) for x in indices)
    may_copy, may_scale = (np.frombuffer(x, bool) for x in flags[:2])
    kept, layouts = np.frombuffer(flags[2], bool).reshape(2, -1), []
    s = kept.shape[1]
    is_only_in_row, is_only_in_column = (np.bincount(x, minlength=s)[x] == 1 for x in T)
    copies = may_copy & is_only_in_row
    scales = may_scale & is_only_in_row & is_only_in_column & ~copies
    # Scaling passes over all of a covariance, which does not pay for a few states among many.
    scales &= scales.sum() * _GROUP_STATES >= s
    block = _blocks_but_for_P1(indices, s, m)
    block = _components(np.frombuffer(joins, np.intp).reshape(-1, 2).T, block.max() + 1)[block]
    # States that T links lie together, so that each row of T and of Z fills few lanes.
    order, group = block[:s] * s + _components(T, s), _groups(block, s)
    for number in range(group.max() + 1):
        states, rows = np.flatnonzero(group[:s] == number), np.flatnonzero(group[s:] == number)
        staying = _select(T, states, states, copies | scales)
        computed, places = _places(staying, order[states], dates)
        loaded, leading = kept[:, states]
        chosen = np.append(np.flatnonzero(loaded), np.flatnonzero(leading & ~loaded))
        among_kept = np.full(len(states), -1)
        among_kept[chosen] = np.arange(len(chosen))
        blocks = _blocks(block[s + rows], np.sort(block[states]))
        layouts.append(
            Layout(
                rows,
                states,
                Z=_select(Z, rows, states),
                T=_select(T, states[computed], states),
                diagonal=_select(T, states, states, scales),
                RQR=_select(RQR, states, states),
                plan=Plan(places, computed, chosen, int(loaded.sum()), among_kept, blocks),
            )
        )
    return tuple(layouts)


def _components(links: Array, count: int) -> Array:
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)


def _groups(block: Array, s: int) -> Array:
    """From the block of each state and then of each row, its group."""
    states, rows = (np.bincount(x, minlength=block.max() + 1) for x in (block[:s], block[s:]))
    group, number, filled = np.zeros(len(states), np.intp), 0, 0
    for index, size in enumerate(np.maximum(states, rows)):
        if filled and filled + size > _GROUP_STATES:
            number, filled = number + 1, 0
        group[index], filled = number, filled + size
    return group[block]


def _blocks(of_rows: Array, of_places: Array) -> Array:
    """Those of a `Plan`, given the block of each row and of each place."""
    _, first, inverse = np.unique(of_rows, return_index=True, return_inverse=True)
    spans = (np.searchsorted(of_places, of_rows, side) for side in ("left", "right"))
    return np.stack([first[inverse], *spans], axis=1)


def _select(indices: Array, rows: Array, columns: Array, among: Array | bool = True) -> Selection:
    which = np.flatnonzero(np.isin(indices[0], rows) & among)
    which = which[np.argsort(indices[0][which], kind="stable")]
    i, j = np.searchsorted(rows, indices[0][which]), np.searchsorted(columns, indices[1][which])
    return Selection(which, i, j, np.searchsorted(i, np.arange(len(rows) + 1)))


def _places(staying: Selection, order: Array, dates: int) -> tuple[Array, Array]:
    """The computed states, and each state's place at each date. A state is copied only once."""
    taken, first = np.unique(staying.columns, return_index=True)
    source, by_place = np.full(len(order), -1), np.argsort(order, kind="stable")
    source[staying.rows[first]] = taken
    computed = by_place[source[by_place] < 0]
    source[computed] = by_place[~np.isin(by_place, taken)]
    places = np.tile(np.argsort(by_place), (dates, 1))
    for t in range(1, dates):
        places[t] = places[t - 1, source]
    return np.sort(computed), places
