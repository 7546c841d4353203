"""The log-likelihood and its gradient for every keyword."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.padded import padded, zeros
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.idiosyncratic.systems import Varying
from pymc_matss.kalman.kernels import right_scales
from pymc_matss.kalman.kernels.columns import ProjectionScore
from pymc_matss.kalman.kernels.sparse_states import is_semidefinite
from pymc_matss.kalman.kernels.split_rows import cross
from pymc_matss.kalman.keywords import OWN
from pymc_matss.kalman.matrices import Matrices, sizes_of


def _are_covariances(matrices: Matrices) -> bool:
    assert matrices.own is not None
    H = matrices.stacks.H
    errors = is_semidefinite(H) if matrices.form.full_H else (H >= 0).all()
    return errors and is_semidefinite(matrices.stacks.Q) and is_semidefinite(matrices.own.Q)


def _right_gradients(
    data: TwoFilters, u: Array, rest: Array, squares: float, dK: Array, for_W: bool
) -> dict[str, Array]:
    """For W, U, Psi and U_Y, from both filters' u, the outside's squares, and K's gradient."""
    matrices, split, r = data.matrices, data.split, data.matrices.r
    stacks, columns, (_, X, outside) = matrices.stacks, matrices.columns, data.rows
    rows = np.full(1, data.informative_rows, float)
    out = {name: np.zeros(getattr(stacks, name).shape) for name in ("W", "U", "Psi", "U_Y")}

    def times_data(first: Array, count: int, inside: Array) -> Array:
        """first' (Y - D), given first' X."""
        return split.joined(inside, cross(first, count, outside)[:, : split.width])

    uX = cross(u, r, X)[:, :r]
    if split.is_scalar:
        dW, back = np.zeros((r, matrices.n)), matrices.unwhiten.T
        if for_W:
            dW = -matrices.K @ times_data(u, r, uX)
            dW += split.rank and back @ cross(X, r, rest)[:, : matrices.n] / split.deviation
        mixer = padded(contiguous(-back @ uX.T)[None])[0]
        score = ProjectionScore(padded(dW[None]), mixer, np.full(1, squares), rows)
        dPsi = out["Psi"] if split.rank else out["Psi"][:0]
        right_scales.pull_back_scalar_columns(columns, score, dK, out["W"], out["U"], dPsi)
        return out
    basis = times_data(u, r, uX)
    if split.rank:
        basis = np.vstack([basis, times_data(rest, split.rank, cross(rest, split.rank, X)[:, :r])])
    basis = padded(-basis[None])
    score = ProjectionScore(basis, zeros(1, 1, 1)[0], np.zeros(1), rows)
    out["U_Y"] = right_scales.pull_back_gls_columns(columns, score, dK, out["W"])
    if matrices.form.columns == "dense":
        given = stacks.W, stacks.U[0], stacks.Psi
        right_scales.pull_back_right_scale(*given, out["U_Y"], out["W"], out["U"], out["Psi"])
    return out


def loglik_and_gradients(
    data: TwoFilters, wanted: Collection[str]
) -> tuple[float, dict[str, Array]]:
    """The gradients are stacks, by keyword, and for "Y". Those not `wanted` may be left out."""
    matrices, systems, (inside, outside) = data.matrices, data.systems, data.data
    stacks, K, s = matrices.stacks, matrices.K, matrices.s
    squares, u, score = data.inside.gradient(inside, matrices.r)
    rest_squares, rest, rest_score = 0.0, outside.X, None
    if data.split.rank:
        rest_squares, rest, rest_score = data.outside.gradient(outside, data.split.rank)

    dH, common, own = systems.split(score, rest_score)
    out = systems.common.pull_back(common, (matrices.A1[:, : matrices.r], score.A1[:s]))
    out |= {OWN + name: x for name, x in systems.own.pull_back(own, None).items()}
    dC, dA1 = score.C, score.A1[None, :s] * (not matrices.form.stationary)
    dC[min(1, len(dC) - 1)] += out.get("C", 0.0)
    out |= {"H": dH, "H_diag": dH, "C": dC @ K.T, "A1": dA1 @ K.T}

    if {"W", "U", "Psi", "U_Y"} & {*wanted}:
        dK = np.einsum("tai,taj->ij", stacks.C, dC) + stacks.A1[0].T @ dA1[0]
        dK -= np.diag(len(matrices.flat_rows) / K.diagonal())
        out |= _right_gradients(data, u, rest, rest_squares, dK, "W" in wanted)
    if {"Y", "D"} & {*wanted}:
        dD = data.split.pulled_back(u[..., : matrices.r], rest[..., : data.split.width])
        out |= {"Y": -dD, "D": dD if len(stacks.D) > 1 else dD.sum(axis=0)}
    return data.loglik_from(squares + rest_squares), out


def _refuse_partial_rows(Y: Array) -> None:
    if (np.isnan(Y).any(axis=-1) & ~np.isnan(Y).all(axis=-1)).any():
        raise ValueError(
            "A row of the data is missing in part. Such cells are imputed only where the data "
            "are given as `observed=` of MatrixStateSpace; System.loglik integrates them out."
        )


def evaluate(
    Y: Array, given: Mapping[str, Array], start: str, varying: Varying, wanted: Collection[str]
) -> tuple[float, dict[str, Array]]:
    """The log-likelihood, and the `wanted` gradients; -inf and none for invalid parameters."""
    sizes_of(given, Y.shape)
    try:
        with np.errstate(all="ignore"):
            matrices = Matrices(given, start, Y.shape)
            if not _are_covariances(matrices):
                return -np.inf, {}
            data = TwoFilters(matrices, Y, varying if wanted else None)
            value, stacks = loglik_and_gradients(data, wanted) if wanted else (data.loglik(), {})
    except ValueError:
        value = -np.inf
    if not np.isfinite(value):
        _refuse_partial_rows(Y)
        return -np.inf, {}
    shapes = {"Y": Y.shape} | {name: x.shape for name, x in given.items()}
    return value, {name: stacks[name].reshape(shapes[name]) for name in wanted if stacks[name].size}
