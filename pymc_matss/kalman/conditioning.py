"""What the data say of a model, whether or not each series has states of its own.

Rows of the data are whole or wholly missing, and their own lags have been removed.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.disturbances import complete_errors
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation_smoother import draw_states
from pymc_matss.kalman.whitened import Whitened


class States(NamedTuple):
    common: Array  # (dates, s, r)
    own: Array | None  # (dates, s°, n)


def bind(matrices: Matrices, Y: Array, *, collapse: bool = False) -> Whitened | TwoFilters:
    """Either has `loglik`, `precision_times_data` and `last_state`."""
    if matrices.own is None:
        return Whitened(matrices, Y, collapse=collapse)
    return TwoFilters(matrices, Y)


def _common_states(data: Whitened, rng: np.random.Generator | None) -> Array:
    if rng is None:
        return data.run_data(smooth=True).means @ data.matrices.unwhiten
    return draw_states(data, rng)


def states_given(matrices: Matrices, Y: Array, rng: np.random.Generator | None) -> States:
    """One joint draw, or without `rng` the mean."""
    data = bind(matrices, Y, collapse=True)
    if isinstance(data, Whitened):
        return States(_common_states(data, rng), None)
    paths = data.mean_paths() if rng is None else data.draw_paths(rng)
    return States(paths.states[0], paths.own[0])


def with_missing_rows(matrices: Matrices, Y: Array, rng: np.random.Generator | None) -> Array:
    """Y with one joint draw of its missing rows; without `rng`, their mean."""
    data = bind(matrices, Y)
    if isinstance(data, Whitened):
        signal = matrices.signal(_common_states(data, rng))
        fresh = 0.0 if rng is None else matrices.draw_errors(rng, 1)[0]
        errors = complete_errors(data, Y - signal, fresh)
    else:
        paths = data.mean_paths() if rng is None else data.draw_paths(rng)
        signal, errors = matrices.signal(paths.states[0], paths.own[0]), paths.errors[0]
    return np.where(np.isnan(Y), signal + errors, Y)
