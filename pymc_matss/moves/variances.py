"""The Student-t errors' variances, one for each date and row."""

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.whitened import Whitened


def error_squares(data: Whitened, whitened_states: Array) -> Array:
    """(dates, m): e U_Y^-1 e' for each row e of errors, where H is diagonal; 0 if missing."""
    matrices = data.matrices
    errors = data.data.X[..., : matrices.r] - matrices.stacks.Z @ whitened_states
    squares = np.einsum("tij,tij->ti", errors, errors)
    return (squares + data.data.squares * (matrices.n > matrices.r)) * data.observed


def draw_variances(
    shape: Array, rate: Array, squares: Array, counts: Array, rng: np.random.Generator
) -> Array:
    """From an inverse gamma prior and `counts` errors whose squares add up to `squares`."""
    return (rate + squares / 2) / rng.standard_gamma(shape + counts / 2, squares.shape)
