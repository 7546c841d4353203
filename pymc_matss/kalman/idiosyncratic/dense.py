"""The two filters as ordinary models, for what needs the states' covariances at every date.

They treat T as dense, at a cost cubic in the number of states.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.columns import ColumnSplit, times
from pymc_matss.kalman.keywords import own_part
from pymc_matss.kalman.matrices import Matrices


def _side_by_side(first: Array, second: Array, diagonal: bool) -> Array:
    """Two stacks as one, the second to the right of the first and perhaps also below it."""
    (_, a, b), (_, c, d) = first.shape, second.shape
    out = np.zeros((max(len(first), len(second)), a + c if diagonal else a, b + d))
    out[:, :a, :b], out[:, -c:, b:] = first, second
    return out if len(out) > 1 else out[0]


def _with_flat_rows(P1: Array, flat: Array) -> Array:
    P1 = P1.copy()
    P1[flat, flat] = np.inf
    return P1


def _errors(given: Mapping[str, Array]) -> dict[str, Array]:
    return {name: given[name] for name in ("H", "H_diag") if name in given}


def inside_model(matrices: Matrices, Y: Array) -> tuple[Matrices, Array]:
    """The stacked states' model and its r whitened columns."""
    assert matrices.own is not None
    given, stacks, (own_P1, flat), r = (
        matrices.given,
        matrices.stacks,
        matrices.own_start,
        matrices.r,
    )
    split, s = ColumnSplit(matrices), matrices.s
    keywords = {
        name: _side_by_side(getattr(stacks, name), own, diagonal=name != "Z")
        for name, own in matrices.own._asdict().items()
    }
    C = np.pad(matrices.C[..., :r], ((0, 0), (0, len(flat)), (0, 0)))
    own_A1 = given.get("idiosyncratic_A1", np.zeros((len(flat), matrices.n)))
    P1 = given.get("stacked_P1", linalg.block_diag(matrices.P1[:, :s], own_P1))
    keywords |= {
        "C": C if len(C) > 1 else C[0],
        "A1": np.vstack([matrices.A1[:, :r], split.inside(own_A1)]),
        "P1": _with_flat_rows(P1, np.append(matrices.flat_rows, s + np.flatnonzero(flat))),
    }
    X = split.inside(matrices.less_intercept(Y))
    return Matrices(keywords | _errors(given), "given", X.shape), X


def outside_basis(matrices: Matrices) -> Array:
    """(n, n - r): takes a row to independent whitened columns outside W's span."""
    split = ColumnSplit(matrices)
    rest = linalg.null_space(matrices.stacks.W[0].T) if split.is_scalar else None
    return split.outside(np.eye(matrices.n)) if rest is None else rest / split.deviation


def outside_loadings(matrices: Matrices) -> Array:
    """(n - r, n): takes those columns back to the units."""
    return np.linalg.solve(matrices.right_precision(0), outside_basis(matrices)).T


def outside_model(matrices: Matrices, Y: Array) -> tuple[Matrices, Array]:
    """The own states' model and its n - r whitened columns."""
    keywords, basis = own_part(matrices.given), outside_basis(matrices)
    own_P1, flat = matrices.own_start
    keywords["P1"] = _with_flat_rows(own_P1, np.flatnonzero(flat))
    if "A1" in keywords:
        keywords["A1"] = keywords["A1"] @ basis
    X = times(matrices.less_intercept(Y), basis)
    return Matrices(keywords | _errors(matrices.given), "given", X.shape), X
