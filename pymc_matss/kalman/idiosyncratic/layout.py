"""Splitting a sparse model into groups of rows and states that are independent of each other.

A layout depends on which entries a model has and not on their values, so a sampler needs only one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_filter import Entries

_GROUP_STATES = 16
"""Independent parts share a group up to this size, below which a date's cost is mostly overhead."""


class SparseSystem(NamedTuple):
    """A model for columns whose right covariance is the identity."""

    Z: Entries
    H: Entries
    T: Entries
    RQR: Entries
    P1: Entries  # with a finite variance in place of an infinite one
    flat: Array  # (s,), boolean: the states with a flat prior on their first mean
    kept: Array  # (s,), boolean: the states whose columns of Z and T need a gradient


class Selection(NamedTuple):
    """Some of a matrix's entries, with their rows and columns as a group counts them."""

    which: Array
    rows: Array
    columns: Array

    def of(self, entries: Entries) -> Entries:
        return Entries(self.rows, self.columns, entries.values.take(self.which, axis=1))


class Layout(NamedTuple):
    """One group. The last four are those of `SparseModel`."""

    rows: Array
    states: Array
    Z: Selection
    H: Selection
    T: Selection
    RQR: Selection
    P1: Selection
    computed: Array
    places: Array
    kept: Array
    driven: Array


def layouts_of(system: SparseSystem, dates: int, m: int) -> tuple[Layout, ...]:
    T = system.T
    may_copy = (T.values == 1).all(axis=0) & ~system.kept[T.columns]
    indices = tuple(np.stack(x[:2]).astype(np.int64).tobytes() for x in system[:5])
    return _layouts(indices, may_copy.tobytes(), system.kept.tobytes(), dates, m)


@lru_cache(maxsize=32)
def _layouts(
    indices: tuple[bytes, ...], may_copy: bytes, kept: bytes, dates: int, m: int
) -> tuple[Layout, ...]:
    Z, H, T, RQR, P1 = (np.frombuffer(x, np.int64).reshape(2, -1) for x in indices)
    is_kept, layouts = np.frombuffer(kept, bool), []
    s = len(is_kept)
    copies = np.frombuffer(may_copy, bool) & (np.bincount(T[0], minlength=s)[T[0]] == 1)
    group = _groups(np.hstack([Z + np.array([[s], [0]]), H + s, T, RQR, P1]), s, m)
    for number in range(group.max() + 1):
        states, rows = np.flatnonzero(group[:s] == number), np.flatnonzero(group[s:] == number)
        inside = _select(T, states, states)
        computed, places = _places(inside, copies[inside.which], len(states), dates)
        selections = (
            _select(Z, rows, states),
            _select(H, rows, rows),
            _select(T, states[computed], states),
            _select(RQR, states, states),
            _select(P1, states, states),
        )
        kept_here = np.flatnonzero(is_kept[states])
        driven = np.append(computed, np.setdiff1d(selections[3].rows, computed))
        layouts.append(Layout(rows, states, *selections, computed, places, kept_here, driven))
    return tuple(layouts)


def _groups(links: Array, s: int, m: int) -> Array:
    """The group of each state, and then of each row."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(s + m, s + m))
    count, part = csgraph.connected_components(graph, directed=False)
    states, rows = (np.bincount(x, minlength=count) for x in (part[:s], part[s:]))
    group, number, filled = np.zeros(count, np.intp), 0, 0
    for index, size in enumerate(np.maximum(states, rows)):
        if filled and filled + size > _GROUP_STATES:
            number, filled = number + 1, 0
        group[index], filled = number, filled + size
    return group[part]


def _select(indices: Array, rows: Array, columns: Array) -> Selection:
    which = np.flatnonzero(np.isin(indices[0], rows))
    i, j = indices[0][which], indices[1][which]
    return Selection(which, np.searchsorted(rows, i), np.searchsorted(columns, j))


def _places(T: Selection, copies: Array, s: int, dates: int) -> tuple[Array, Array]:
    """The computed states, and each state's place at each date. A state is copied only once."""
    taken, first = np.unique(T.columns[copies], return_index=True)
    source = np.full(s, -1)
    source[T.rows[copies][first]] = taken
    computed = np.flatnonzero(source < 0)
    source[computed] = np.setdiff1d(np.arange(s), taken)
    places = np.tile(np.arange(s), (dates, 1))
    for t in range(1, dates):
        places[t] = places[t - 1, source]
    return computed, places
