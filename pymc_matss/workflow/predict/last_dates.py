"""The last dates of a panel as a model of their own, which starts from the filtered state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.conditioning import bind
from pymc_matss.kalman.kernels.sparse_states import is_semidefinite
from pymc_matss.kalman.keywords import INTO_DATE, at_dates, varies
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import feed_back_lags, remove_lags
from pymc_matss.kalman.whitened import UndeterminedStart

LAGS = ("lag_rows", "lag_columns", "presample")


class Tail(NamedTuple):
    """The model of the dates from `offset` on, given all data before; without own lags."""

    given: dict[str, Array]
    start: str
    Y: Array
    offset: int
    like: Matrices | None = None  # whose factorisation on the right may serve again

    def matrices(self) -> Matrices:
        return Matrices(self.given, self.start, self.Y.shape, self.like)


def tail_from(
    given: Mapping[str, Array],
    start: str,
    Y: Array,
    first: int,
    state: dict[str, Array] | None = None,
) -> Tail:
    """A tail that holds date `first`, before which the rows of Y are whole or wholly missing.

    It opens with an empty date that carries the filtered state. It is the whole panel where the
    dates before do not determine a diffuse start. An empty `state` is filled with the filtered one,
    and spares a later call with the same past the filtering.
    """
    if "lag_rows" in given:
        sizes = dict(zip("ptmn", (len(given["lag_rows"]), *Y.shape), strict=True))
        Y = remove_lags(Y, given, sizes, np.concatenate)
    whole = Tail({k: x for k, x in given.items() if k not in LAGS}, start, Y, 0)
    if not first:
        return whole
    head = at_dates(whole.given, slice(first))
    if first == 1:  # a stationary start reads entry 1
        head |= {k: x[1:2] for k, x in whole.given.items() if k in INTO_DATE and varies(k, x)}
    past = Matrices(head, start, Y[:first].shape)
    state = {} if state is None else state
    if not state:
        try:
            last = bind(past, Y[:first], collapse=True).last_state()
        except UndeterminedStart:
            if np.isnan(Y[first:]).all():
                raise
            return whole
        state |= {k: np.array(_semidefinite(x) if k.endswith("P1") else x) for k, x in last.items()}
    rest = np.concatenate([np.full_like(Y[:1], np.nan), Y[first:]])
    later = at_dates(whole.given, slice(first - 1, None)) | state
    return Tail(later, "given", rest, first - 1, past)


def _semidefinite(P: Array) -> Array:
    """A state that the data fix may have a variance that is rounded below zero."""
    if is_semidefinite(contiguous(P[None])):
        return P
    values, vectors = np.linalg.eigh(P)
    root, (_, part) = vectors * np.sqrt(values.clip(0)), csgraph.connected_components(P != 0)
    return root @ root.T * (part[:, None] == part)


def with_own_lags(rest: Array, given: Mapping[str, Array], past: Array) -> Array:
    """The dates that follow `past`, from what they are without their autoregressive term."""
    if "lag_rows" not in given:
        return rest
    lags = len(given["lag_rows"])
    history = np.concatenate([given.get("presample", np.zeros((lags, *past.shape[1:]))), past])
    return feed_back_lags(rest, {**given, "presample": history[-lags:]})
