"""The log-likelihood (Proposition 2) and its gradient for every input, in one compiled call."""

from functools import cache

import numpy as np

from pymc_matss._compiled.jit import Kernel, kernel
from pymc_matss._compiled.linalg import add_block, first_indefinite, log_diagonal
from pymc_matss._compiled.padded import at, padded, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.collapse import collapse_rows, expand_score
from pymc_matss.kalman.kernels.columns import outside_filter, project, pull_back_projection
from pymc_matss.kalman.kernels.filter import RowModel, filter_means, filter_scales, log_product
from pymc_matss.kalman.kernels.gradient import blank_score, score
from pymc_matss.kalman.kernels.right_scales import (
    gls_columns,
    pull_back_gls_columns,
    pull_back_right_scale,
    pull_back_scalar_columns,
    right_scale,
    scalar_columns,
)
from pymc_matss.kalman.kernels.rows import pull_back_H, pull_back_rows, uncorrelate
from pymc_matss.kalman.kernels.shocks import (
    pull_back_means,
    pull_back_shock_scales,
    shock_scales,
    shocked_rows,
    whiten_means,
)
from pymc_matss.kalman.kernels.start import (
    flat_start,
    given_start,
    pull_back_stationary_start,
    stationary_start,
    typical_variance,
    widened,
)
from pymc_matss.kalman.keywords import Form, Stacks


@kernel
def _add_stack(out: Array, factor: float, stack: Array) -> None:
    for t in range(len(stack) if len(out) else 0):
        add_block(at(out, t), factor, stack[t])


@kernel
def _are_finite_from(values: Array, least: float) -> bool:
    valid = True
    for value in values.flat:
        valid &= least <= value < np.inf
    return valid


@kernel
def _fits(stack: Array, dates: int, rows: int, columns: int) -> bool:
    count, found_rows, found_columns = stack.shape
    return (
        (count == 1 or count == dates) and found_rows == rows > 0 and found_columns == columns > 0
    )


@kernel
def _check_shapes(Y: Array, given: Stacks, full_H: bool, columns: int, given_start: bool) -> None:
    """A graph's shapes can change after it is built. `columns` counts scalar, dense, gls from 0."""
    dates, m, n = Y.shape
    s, q, r = given.Z.shape[2], given.R.shape[2], given.W.shape[2]
    fit = dates > 0 and r <= n and _fits(given.Z, dates, m, s) and _fits(given.W, dates, n, r)
    fit &= _fits(given.H, dates, m if full_H else 1, m) and _fits(given.C, dates, s, r)
    fit &= _fits(given.T, dates, s, s) and _fits(given.R, dates, s, q)
    fit &= _fits(given.Q, dates, q, q) and (len(given.D) == 0 or _fits(given.D, dates, m, n))
    if given_start:
        fit &= _fits(given.A1, 1, s, r) and _fits(given.P1, 1, s, s)
    if columns == 2:
        fit &= _fits(given.U_Y, dates, n, n)
    else:
        size = n if columns == 1 else 1
        fit &= _fits(given.U, 1, r, r)
        fit &= _fits(given.Psi, dates, size, size) or (columns == 0 and n == r)
    if not fit:
        raise ValueError(
            "The shapes of the matrices and of the data no longer agree. After pm.set_data, "
            "every time-varying matrix must have as many dates as the data."
        )


@cache
def likelihood_kernel(form: Form, collapse: bool) -> Kernel:
    """The kernel for one form of the keywords. Branches for the others are never compiled.

    It takes the data, the matrices, and zeros to add the gradients of each to, empty for a gradient
    that is not wanted. It returns the log-likelihood, -inf where a parameter is invalid.
    """
    full_H = form.full_H
    scalar, dense_Psi = form.columns == "scalar", form.columns == "dense"
    stationary = form.stationary

    def likelihood(Y: Array, given: Stacks, dY: Array, d: Stacks) -> float:
        _check_shapes(Y, given, full_H, 0 if scalar else 2 - dense_Psi, not stationary)
        dates, m, n = Y.shape
        s, r = given.Z.shape[2], given.W.shape[2]
        first = min(1, len(given.Q) - 1)
        valid = first_indefinite(given.Q, first) == len(given.Q)

        # Uncorrelate the rows, then collapse and whiten the columns.
        if full_H:
            valid &= first_indefinite(given.H, 0) == len(given.H)
            valid &= _are_finite_from(given.D, -np.inf)  # or its NaN would pass for missing data
            rows = uncorrelate(Y, given.D, given.Z, given.H)
            E, D, Z, h = rows.E, given.D[:0], rows.Z, rows.h
        else:
            E, D, Z, h = Y, given.D, padded(given.Z), given.H.reshape((-1, m))
            valid &= _are_finite_from(given.H, 0.0)
        if scalar:
            built, columns = scalar_columns(given.W, given.U[0], given.Psi)
        elif dense_Psi:
            built, U_Y = right_scale(given.W, given.U[0], given.Psi)
            valid &= built
            built, columns = gls_columns(given.W, U_Y)
        else:
            built, columns = gls_columns(given.W, given.U_Y)
        if not (valid and built):
            return -np.inf
        data = project(E, D, columns)
        deviance = outside_filter(columns, data, h)

        # The state equation.
        RQR, C = shock_scales(given.R, given.Q), whiten_means(given.C, columns.K)
        if stationary:
            valid, A1, P1 = stationary_start(given.T, C, RQR)
            diffuse = 0
        else:
            typical = typical_variance(Z[0], h[0], RQR)
            valid, A1, P1, flat = given_start(given.A1, given.P1, columns.K, typical)
            diffuse = len(flat)
        if not valid:
            return -np.inf
        whole = model = RowModel(Z, h, data.observed, padded(given.T), RQR, P1)

        # Filter.
        V, width, collapsed = data.X, r, False
        if collapse:
            collapsed, few = collapse_rows(whole, V)
            collapsed &= not (diffuse or (full_H and len(d.H)))
            if collapsed:
                model, V = few.model, few.X
                deviance += few.squares + r * few.log_determinant
        valid, gains = filter_scales(model)
        if not valid:
            return -np.inf
        if not stationary and diffuse:
            # With A1 at its posterior mean, r log|root| is all that integrating it out adds. Its
            # gradient is that of the squares of further columns, which start at sqrt(r) root.
            valid, mean, root, log_root = flat_start(model, gains, V, C, A1, flat, r)
            if not valid:
                return -np.inf
            width = r + diffuse
            V, C, A1 = widened(V, width), widened(C, width), zeros(1, s, width)[0]
            for a in range(s):
                for j in range(width):
                    A1[a, j] = mean[a, j] if j < r else np.sqrt(r) * root[a, j - r]
            deviance += diffuse * (2.0 * log_diagonal(columns.K) - r) - 2.0 * r * log_root
        A, squares = filter_means(model, gains, V, C, A1)
        deviance += squares + r * log_product(gains.F, model.observed)
        if not np.isfinite(deviance):
            return -np.inf
        wanted = len(dY)
        for gradient in d:
            wanted += len(gradient)
        if not wanted:
            return -0.5 * deviance

        # Go back through the filter.
        transition = len(d.T) + len(d.R) + len(d.Q) + len(d.C) > 0 or given.C.any()
        links = full_H and len(d.H) > 0
        for_Z = len(d.Z) > 0 and not collapsed
        back = blank_score(model, C, shocked_rows(given.R), for_Z, transition, links, collapsed)
        score(model, gains, V, A, width, r, back)
        u, dZ, dh = V, back.Z, back.h
        if collapse and collapsed:
            u, dZ, dh = data.X, zeros(len(Z) * (len(d.Z) > 0), m, s), np.zeros(h.shape)
            expand_score(whole, u, A, back.smoothed_scales, r, dZ, dh)

        # Back through the state equation.
        dK = np.zeros((r, r))
        if stationary:
            if transition:
                pull_back_stationary_start(given.T, A1, P1, back)
        else:
            for j in range(r):
                dK[j, j] = -diffuse / columns.K[j, j]
            pull_back_means(given.A1, columns.K, back.A1.reshape((1, s, -1)), d.A1, dK)
            _add_stack(d.P1, 1.0, back.P1.reshape((1, s, -1)))
        if transition:
            _add_stack(d.T, 1.0, back.T)
            pull_back_means(given.C, columns.K, back.C, d.C, dK)
            pull_back_shock_scales(given.R, given.Q, back.RQR, d.R, d.Q)

        # Back through the columns and the rows.
        for_E = len(dY) + len(d.D) > 0
        dE = np.zeros(((dates if full_H else max(len(dY), len(d.D))) * for_E, m, n))
        for_basis = len(d.W) > 0 if scalar else len(d.W) + len(d.U) + len(d.Psi) + len(d.U_Y) > 0
        projection = pull_back_projection(E, D, columns, data, u, h, dE, dh, for_basis)
        if scalar:
            pull_back_scalar_columns(columns, projection, dK, d.W, d.U, d.Psi)
        elif for_basis:
            dU_Y = pull_back_gls_columns(columns, projection, dK, d.W)
            if dense_Psi:
                pull_back_right_scale(given.W, given.U[0], given.Psi, dU_Y, d.W, d.U, d.Psi)
            else:
                _add_stack(d.U_Y, 1.0, dU_Y)
        if full_H:
            if links:
                pull_back_H(rows, columns, data, u, back.M, dh, d.H)
            dZ, dE = pull_back_rows(rows, dZ), pull_back_rows(rows, dE)
        else:
            _add_stack(d.H, 1.0, dh.reshape((-1, 1, m)))
        _add_stack(d.Z, 1.0, dZ)
        _add_stack(dY, 1.0, dE)
        _add_stack(d.D, -1.0, dE)
        return -0.5 * deviance

    return Kernel(likelihood, "_".join(map(str, ("", *form, collapse))))
