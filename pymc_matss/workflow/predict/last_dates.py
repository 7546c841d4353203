"""The last dates of a panel as a model of their own, which starts from the filtered state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.disturbances import complete_errors
from pymc_matss.kalman.keywords import varies
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import feed_back_lags, remove_lags
from pymc_matss.kalman.simulation_smoother import draw_states
from pymc_matss.kalman.whitened import Whitened

LAGS = ("lag_rows", "lag_columns", "presample")


def at_dates(given: Mapping[str, Array], dates: slice) -> dict[str, Array]:
    return {name: x[dates] if varies(name, x) else x for name, x in given.items()}


class Tail(NamedTuple):
    """The model of the dates from `offset` on, given all data before; without own lags."""

    given: dict[str, Array]
    start: str
    Y: Array
    offset: int

    def matrices(self) -> Matrices:
        return Matrices(self.given, self.start, self.Y.shape)


def tail_from(given: Mapping[str, Array], start: str, Y: Array, first: int) -> Tail:
    """A tail that holds date `first`, before which the rows of Y are whole or wholly missing.

    It opens with an empty date that carries the filtered state. It is the whole panel where the
    dates before might not determine a diffuse start.
    """
    if "lag_rows" in given:
        sizes = dict(zip("ptmn", (len(given["lag_rows"]), *Y.shape), strict=True))
        Y = remove_lags(Y, given, sizes, np.concatenate)
    whole = Tail({k: x for k, x in given.items() if k not in LAGS}, start, Y, 0)
    diffuse = start == "diffuse" or np.isinf(given.get("P1", 0.0)).any()
    if not first or (diffuse and not np.isnan(Y[first:]).all()):
        return whole

    head = Y[:first]
    if first == 1:  # a stationary start reads entry 1
        head = np.concatenate([head, np.full_like(head, np.nan)])
    matrices = Matrices(at_dates(whole.given, slice(len(head))), start, head.shape)
    data = Whitened(matrices, head, collapse=True)
    scale = data.gains.P[first - 1, :, : matrices.s]
    if data.diffuse:
        reach = data.run_start(data.start_posterior[1]).means[first - 1]
        scale = scale + reach @ reach.T
    values, vectors = np.linalg.eigh(scale)  # a state that the data fix may round below zero
    root = vectors * np.sqrt(values.clip(0))
    state = {"A1": data.run_data().means[first - 1] @ matrices.unwhiten, "P1": root @ root.T}
    rest = np.concatenate([np.full_like(Y[:1], np.nan), Y[first:]])
    return Tail(at_dates(whole.given, slice(first - 1, None)) | state, "given", rest, first - 1)


def draw_missing_rows(matrices: Matrices, Y: Array, rng: np.random.Generator) -> Array:
    """Y, whose rows are whole or wholly missing, with one joint draw of the missing ones."""
    data = Whitened(matrices, Y)
    signal = matrices.signal(draw_states(data, rng))
    errors = complete_errors(data, Y - signal, matrices.draw_errors(rng, 1)[0])
    return np.where(np.isnan(Y), signal + errors, Y)


def with_own_lags(rest: Array, given: Mapping[str, Array], past: Array) -> Array:
    """The dates that follow `past`, from what they are without their autoregressive term."""
    if "lag_rows" not in given:
        return rest
    lags = len(given["lag_rows"])
    history = np.concatenate([given.get("presample", np.zeros((lags, *past.shape[1:]))), past])
    return feed_back_lags(rest, {**given, "presample": history[-lags:]})
