"""The common states' moments, and the disturbances', where each series has states of its own."""

from dataclasses import replace

import numpy as np

from pymc_matss._compiled.linalg import log_diagonal
from pymc_matss._types import Array
from pymc_matss.kalman import disturbances, moments, regression
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_model
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened


def filtered(matrices: Matrices, Y: Array) -> moments.Filtered:
    data, s = Whitened(*inside_model(matrices, Y)), matrices.s
    stacked = moments.filtered(data)
    rows = data.observed.sum(axis=1)
    rows[0] -= matrices.own_start[1].sum()
    terms = stacked.loglik_terms - 0.5 * rows * matrices.columns.log_determinant[0]
    terms[0] -= len(matrices.flat_rows) * log_diagonal(matrices.K)
    if matrices.n > matrices.r:
        terms += moments.filtered(Whitened(*outside_model(matrices, Y))).loglik_terms
    assert stacked.scale is not None and stacked.predicted_scale is not None
    return moments.Filtered(
        stacked.mean[:, :s] @ matrices.unwhiten,
        stacked.scale[:, :s, :s].copy(),
        stacked.predicted_mean[:, :s] @ matrices.unwhiten,
        stacked.predicted_scale[:, :s, :s].copy(),
        terms,
    )


def smoothed(matrices: Matrices, Y: Array, two_filter: bool) -> moments.Smoothed:
    mean, scale = moments.smoothed(Whitened(*inside_model(matrices, Y)), two_filter)
    own, s = TwoFilters(matrices, Y).mean_paths().own[0], matrices.s
    mean = mean[:, :s] @ matrices.unwhiten
    return moments.Smoothed(mean, scale[:, :s, :s].copy(), matrices.signal(mean, own), own)


def smoothed_disturbances(matrices: Matrices, Y: Array) -> disturbances.SmoothedDisturbances:
    inside, X = inside_model(matrices, Y)
    stacked, q = disturbances.smoothed_disturbances(Whitened(inside, X), X), matrices.q
    assert stacked.shock_scale is not None
    return replace(
        stacked,
        errors=TwoFilters(matrices, Y).mean_paths().errors[0],
        shocks=stacked.shocks[:, :q] @ matrices.unwhiten,
        shock_scale=stacked.shock_scale[:, :q, :q].copy(),
    )


def concentrate(
    matrices: Matrices, Y: Array, X: Array | None, X_state: Array | None
) -> regression.Concentrated:
    data = Whitened(*inside_model(matrices, Y))
    if (X_state := regression.covariates("X_state", X_state, len(Y), matrices.s)) is not None:
        X_state = np.pad(X_state, ((0, 0), (0, matrices.sizes["b"]), (0, 0)))
    found = regression.concentrate(data, X, X_state)
    return replace(
        found,
        coefficients=found.coefficients @ matrices.unwhiten,
        loglik=found.loglik - data.loglik() + TwoFilters(matrices, Y).loglik(),
    )
