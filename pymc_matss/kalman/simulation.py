"""Drawing states and data from the model, before any conditioning."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_matss._compiled.jit import contiguous, loop
from pymc_matss._compiled.padded import at, padded
from pymc_matss._compiled.products import add_product
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.paths import draw_paths
from pymc_matss.kalman.matrices import Matrices, root


@loop
def _propagate(T: Array, A: Array) -> None:
    for t in range(1, len(A)):
        add_product(A[t], 1.0, at(T, t), A[t - 1])


def draw_deviations(
    matrices: Matrices, rng: np.random.Generator, columns: int
) -> tuple[Array, Array]:
    """Whitened states with no means, (dates, s, columns), and their shocks, (dates, q, columns)."""
    s = matrices.s
    shocks = matrices.shock_root @ rng.standard_normal((matrices.dates, matrices.q, columns))
    A = matrices.stacks.R @ shocks
    A[0] = root(matrices.P1[:, :s]) @ rng.standard_normal((s, columns))
    return propagate(matrices, A), shocks


def propagate(matrices: Matrices, inputs: Array) -> Array:
    """A_t = T_t A_{t-1} + inputs_t, starting from the first input."""
    A = padded(contiguous(inputs))
    _propagate(matrices.T, A)
    return A[..., : inputs.shape[2]]


def prior_mean(matrices: Matrices) -> Array:
    """The whitened states' mean, (dates, s, r)."""
    inputs = np.broadcast_to(matrices.C, (matrices.dates, *matrices.A1.shape)).copy()
    inputs[0] = matrices.A1
    return propagate(matrices, inputs[..., : matrices.r])


def draw_states_from_model(
    matrices: Matrices, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """The common states, and each series' own if it has any. A diffuse row starts near its A1."""
    if matrices.own is None:
        deviations, _ = draw_deviations(matrices, rng, matrices.r)
        return (prior_mean(matrices) + deviations) @ matrices.unwhiten, None
    paths = draw_paths(matrices, rng, 1)
    return paths.states[0], paths.own[0]


def simulate(matrices: Matrices, rng: np.random.Generator) -> tuple[Array, Array, Array | None]:
    """One draw of the data, the common states, and each series' own if it has any."""
    if matrices.is_diffuse:
        raise ValueError(
            "A diffuse start is an improper prior, so the first state cannot be drawn from it. "
            "Pass a finite matrix P1; after a fit, `replicate` starts from its posterior."
        )
    states, own = draw_states_from_model(matrices, rng)
    Y = matrices.signal(states, own) + matrices.draw_errors(rng, 1)[0]
    return feed_back_lags(Y, matrices.given), states, own


def _lagged(history: Any, given: Mapping[str, Any], lags: int, dates: int) -> Any:
    """The autoregressive term for the last `dates` dates of a history with `lags` more."""
    total = 0.0
    for lag in range(lags):
        term = given["lag_rows"][lag] @ history[lags - 1 - lag : lags - 1 - lag + dates]
        total = total + (term @ given["lag_columns"][lag].T if "lag_columns" in given else term)
    return total


def remove_lags(
    Y: Any, given: Mapping[str, Any], sizes: Mapping[str, int], join: Callable[..., Any]
) -> Any:
    """Y less its autoregressive term, for arrays or tensors; `join` concatenates them."""
    if "lag_rows" not in given:
        return Y
    presample = given.get("presample", np.zeros([sizes[axis] for axis in "pmn"]))
    return Y - _lagged(join([presample, Y]), given, sizes["p"], sizes["t"])


def feed_back_lags(rest: Array, given: Mapping[str, Array]) -> Array:
    """The inverse of `remove_lags`: each date's value enters the dates after it."""
    if "lag_rows" not in given:
        return rest
    lags = len(given["lag_rows"])
    Y = np.concatenate([given.get("presample", np.zeros((lags, *rest.shape[1:]))), rest])
    for t in range(len(rest)):
        Y[lags + t] += _lagged(Y[t:], given, lags, 1)[0]
    return Y[lags:]
