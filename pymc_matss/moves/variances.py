"""The Student-t errors' variances, one for each date and row."""

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import filter_means
from pymc_matss.kalman.kernels.gradient import blank_score, score
from pymc_matss.kalman.whitened import Whitened


def error_squares(data: Whitened, whitened_states: Array) -> Array:
    """(dates, m): e U_Y^-1 e' for each row e of errors, where H is diagonal; 0 if missing."""
    matrices = data.matrices
    errors = data.data.X[..., : matrices.r] - matrices.stacks.Z @ whitened_states
    squares = np.einsum("tij,tij->ti", errors, errors)
    return (squares + data.data.squares * (matrices.n > matrices.r)) * data.observed


def expected_squares(data: Whitened) -> Array:
    """The mean of `error_squares` over the states, from the likelihood's gradient for H."""
    matrices, (dates, m), r = data.matrices, data.observed.shape, data.matrices.r
    h = np.broadcast_to(data.h, (dates, m)).copy()
    model, V = data.model._replace(h=h), data.X.copy()
    A, _ = filter_means(model, data.gains, V, matrices.C, padded(contiguous(data.A1[None]))[0])
    gradient = blank_score(model, matrices.C, 0, False, False, False, False)
    score(model, data.gains, V, A, r, r, gradient)
    squares = r * h + 2 * h**2 * gradient.h
    return (squares + data.data.squares * (matrices.n > r)) * data.observed


def draw_variances(
    shape: Array, rate: Array, squares: Array, counts: Array, rng: np.random.Generator | None
) -> Array:
    """From an inverse gamma prior and `counts` errors whose squares add up to `squares`.

    Without `rng`, the variances whose logarithms are likeliest.
    """
    if rng is None:
        return (rate + squares / 2) / (shape + counts / 2)
    return (rate + squares / 2) / rng.standard_gamma(shape + counts / 2, squares.shape)
