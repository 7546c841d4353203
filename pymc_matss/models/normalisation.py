"""The paper's normalisation of a bilinear factor model, as changes of basis.

The likelihood is the same for factors G F B, loadings Lambda G^-1 and W B^-T, and for
covariances multiplied on one side of the Kronecker product and divided on the other.
"""

from collections.abc import Sequence

import numpy as np

from pymc_matss._types import Array


def principal_basis(loadings: Array, covariance: Array) -> Array:
    """G with loadings G^-1 orthonormal and G covariance G' diagonal, descending; for stacks."""
    _, R = np.linalg.qr(loadings)
    _, vectors = np.linalg.eigh(R @ covariance @ R.mT)
    return vectors[..., ::-1].mT @ R


def triangular_basis(loadings: Array, anchors: Sequence[int]) -> Array:
    """G with loadings G^-1 orthonormal, lower triangular and positive at its anchor rows."""
    Q, R = np.linalg.qr(loadings)
    rotation, triangle = np.linalg.qr(Q[..., list(anchors), :].mT)
    return (rotation * np.sign(np.linalg.diagonal(triangle))[..., None, :]).mT @ R


def agreeing_signs(loadings: Array, anchors: Sequence[int] | None) -> Array:
    """(..., k): the signs that line up draws (..., rows, k) of loadings.

    With anchors, the sign that makes each column's anchor row positive. Without, the anchor is the
    column's main direction over all draws, turned so that its largest entry is positive: a whole
    vector is a safer anchor than one row, which may be near zero in some draws.
    """
    if anchors is not None:
        return np.where(loadings[..., list(anchors), range(len(anchors))] < 0, -1.0, 1.0)
    flat = loadings.reshape(-1, *loadings.shape[-2:]).transpose(2, 0, 1)
    directions = np.linalg.eigh(flat.mT @ flat)[1][..., -1]
    directions *= np.sign(np.take_along_axis(directions, np.abs(directions).argmax(1)[:, None], 1))
    return np.where((loadings * directions.T).sum(axis=-2) < 0, -1.0, 1.0)


def nearly_tied(ordered: Array) -> list[int]:
    """The factors j whose variance, in draws (..., k), is not clearly above factor j + 1's.

    Sorting alone gives exactly tied variances a mean gap of about two standard deviations.
    """
    gaps = -np.diff(np.log(ordered.reshape(-1, ordered.shape[-1]).clip(np.finfo(float).tiny)))
    return np.flatnonzero(gaps.mean(axis=0) <= 3.5 * gaps.std(axis=0)).tolist()
