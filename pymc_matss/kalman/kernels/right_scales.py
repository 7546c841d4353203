"""From W, U, Psi or U_Y to the `Columns` that collapse the data, and the gradient back."""

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.linalg import (
    CONSTRAINT_TOLERANCE,
    add_block,
    block,
    cholesky,
    first_indefinite,
    identity,
    invert_lower,
    is_symmetric,
    log_diagonal,
    product,
    sandwich,
    symmetric,
    transposed,
)
from pymc_matss._compiled.padded import at, scratch, zeros
from pymc_matss._compiled.products import mirror
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.columns import Columns, ProjectionScore


@kernel
def _are_orthonormal(W: Array) -> bool:
    for t in range(len(W)):
        error = product(transposed(W[t]), W[t])
        add_block(error, -1.0, identity(W.shape[2]))
        for value in error.flat:
            if not abs(value) <= CONSTRAINT_TOLERANCE:
                return False
    return True


@kernel
def _blank_columns(segments: int, n: int, c: int, r: int) -> Columns:
    basis, weights = zeros(segments, n, c), scratch(segments, c)
    whole, log_determinant = np.zeros(segments), np.zeros(segments)
    return Columns(np.zeros((r, r)), basis, scratch(c, r), weights, whole, log_determinant)


@kernel
def scalar_columns(W: Array, U: Array, psi: Array) -> tuple[bool, Columns]:
    """The orthogonal form with a scalar Psi (., 1, 1), which is ignored if W is square."""
    _, n, r = W.shape
    out = _blank_columns(max(len(W), len(psi)), n, r, r)
    lower = symmetric(U)
    valid = is_symmetric(U) and cholesky(lower) and _are_orthonormal(W)
    add_block(out.K, 1.0, transposed(invert_lower(lower)))
    add_block(out.mixer, 1.0, out.K)
    for t in range(len(out.basis)):
        add_block(out.basis[t], 1.0, at(W, t))
        out.log_determinant[t] = 2.0 * log_diagonal(lower)
        if n > r:
            variance = at(psi, t)[0, 0]
            valid &= 0.0 < variance < np.inf
            out.log_determinant[t] += (n - r) * np.log(variance)
            out.whole[t] = 1.0 / variance
            for j in range(r):
                out.weights[t, j] = -1.0 / variance
    return valid, out


@kernel
def pull_back_scalar_columns(
    columns: Columns, score: ProjectionScore, dK: Array, dW: Array, dU: Array, dpsi: Array
) -> None:
    """Add to those of dW, dU and dpsi that are not empty; dK is the gradient through the state."""
    K, n = columns.K, columns.basis.shape[1]
    r = len(K)
    inner = block(score.mixer, r, r)
    add_block(inner, 1.0, dK)
    inner = transposed(product(transposed(K), inner))
    mirror(inner)  # K is upper triangular, so only that triangle of K' dK counts
    for t in range(len(columns.basis)):
        add_block(inner, score.rows[t], identity(r))
        if len(dW):
            add_block(at(dW, t), 1.0, transposed(score.basis[t]))
        if len(dpsi):
            excess = score.squares[t] - (n - r) * score.rows[t]
            at(dpsi, t)[0, 0] += 0.5 * columns.whole[t] * excess
    if len(dU):
        add_block(dU[0], -0.5, sandwich(K, inner))


@kernel
def _off_span(W: Array) -> Array:
    out = identity(len(W))
    add_block(out, -1.0, product(W, transposed(W)))
    return out


@kernel
def right_scale(W: Array, U: Array, Psi: Array) -> tuple[bool, Array]:
    """U_Y = W U W' + P Psi P, for the orthogonal form with an n x n Psi."""
    n = W.shape[1]
    U_Y = np.zeros((max(len(W), len(Psi)), n, n))
    for t in range(len(U_Y)):
        add_block(U_Y[t], 1.0, sandwich(at(W, t), U))
        add_block(U_Y[t], 1.0, sandwich(_off_span(at(W, t)), at(Psi, t)))
    valid = _are_orthonormal(W) and is_symmetric(U) and first_indefinite(Psi, 0) == len(Psi)
    return valid, U_Y


@kernel
def pull_back_right_scale(
    W: Array, U: Array, Psi: Array, dU_Y: Array, dW: Array, dU: Array, dPsi: Array
) -> None:
    for t in range(len(dU_Y)):
        w, off_span = at(W, t), _off_span(at(W, t))
        if len(dU):
            add_block(dU[0], 1.0, sandwich(transposed(w), dU_Y[t]))
        if len(dPsi):
            add_block(at(dPsi, t), 1.0, sandwich(off_span, dU_Y[t]))
        if len(dW):
            through_span = symmetric(product(product(dU_Y[t], off_span), symmetric(at(Psi, t))))
            add_block(at(dW, t), 2.0, product(product(dU_Y[t], w), symmetric(U)))
            add_block(at(dW, t), -4.0, product(through_span, w))


@kernel
def _rotate_to_triangle(B: Array, rider: Array) -> bool:
    """Triangulate B by Givens rotations of its rows and the rider's; False if singular."""
    n, r = B.shape
    for j in range(r):
        length = 0.0
        for i in range(n):
            length += B[i, j] ** 2
        for i in range(j + 1, n):
            radius = np.hypot(B[j, j], B[i, j])
            if radius > 0.0:
                cosine, sine = B[j, j] / radius, B[i, j] / radius
                for matrix in (B, rider):
                    for k in range(matrix.shape[1]):
                        top, bottom = matrix[j, k], matrix[i, k]
                        matrix[j, k] = cosine * top + sine * bottom
                        matrix[i, k] = cosine * bottom - sine * top
        if B[j, j] < 0.0:
            for matrix in (B, rider):
                for k in range(matrix.shape[1]):
                    matrix[j, k] = -matrix[j, k]
        if not B[j, j] > 1e-13 * np.sqrt(length):
            return False
    return True


@kernel
def gls_columns(W: Array, U_Y: Array) -> tuple[bool, Columns]:
    """The GLS form. It is valid only if every date implies the same U."""
    _, n, r = W.shape
    out = _blank_columns(max(len(W), len(U_Y)), n, n, r)
    add_block(out.mixer, 1.0, identity(r))
    for t in range(len(out.basis)):
        lower = symmetric(at(U_Y, t))
        if not (is_symmetric(at(U_Y, t)) and cholesky(lower)):
            return False, out
        whitener = invert_lower(lower)
        loadings = product(whitener, at(W, t))
        if not _rotate_to_triangle(loadings, whitener):
            return False, out
        for i in range(r):
            for j in range(i + 1):
                if t == 0:
                    out.K[i, j] = loadings[j, i]
                elif abs(out.K[i, j] - loadings[j, i]) > CONSTRAINT_TOLERANCE * out.K[i, i]:
                    return False, out
        add_block(out.basis[t], 1.0, transposed(whitener))
        out.log_determinant[t] = 2.0 * log_diagonal(lower)
        for j in range(r, n):
            out.weights[t, j] = 1.0
    return True, out


@kernel
def pull_back_gls_columns(columns: Columns, score: ProjectionScore, dK: Array, dW: Array) -> Array:
    """Add to dW unless it is empty, and return dU_Y for each segment.

    Differentiate J' U_Y J = I and W' J = [K 0] with K lower triangular. In the basis J the
    gradient for J is `gamma`; that for U_Y is -`inner` / 2, and that for W is `turn` K^-1.
    """
    segments, n, _ = columns.basis.shape
    r = len(columns.K)
    dU_Y = np.zeros((segments, n, n))
    for t in range(segments):
        J = block(columns.basis[t], n, n)
        gamma = transposed(product(block(score.basis[t], n, n), J))
        add_block(gamma, score.rows[t], identity(n))
        inner, turn = gamma.copy(), np.empty((n, r))
        if t == 0:
            add_block(inner, 1.0, product(transposed(columns.K), dK))
        for i in range(n):
            for j in range(i):
                inner[j, i] = inner[i, j]
            for j in range(r):
                turn[i, j] = inner[max(i, j), min(i, j)] - gamma[j, i]
        add_block(dU_Y[t], -0.5, sandwich(J, inner))
        if len(dW):
            add_block(at(dW, t), 1.0, product(product(J, turn), invert_lower(columns.K)))
    return dU_Y
