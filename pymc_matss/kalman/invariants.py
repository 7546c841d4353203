"""What the data can tell about a model: functions of the keywords that no change of basis alters.

The likelihood is the same for states G A B', and for a factor moved from the left covariances to
the right ones. The quantities here are the same too, so chains and modes can be compared by them.
"""

from collections.abc import Mapping

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.keywords import AXES, own_part, varies

LEVERAGES = "the diagonal of W W'"
RESPONSES = "the responses to the state's shocks"

_LAGS = 3


def typical_keywords(given: Mapping[str, Array]) -> dict[str, Array]:
    """Constant keywords: the mean over time, but the median of H_diag, which has heavy tails."""
    typical = {}
    for name in given.keys() & AXES.keys():
        value, average = given[name], np.median if name == "H_diag" else np.mean
        dated = varies(name, value)
        typical[name] = average(value[min(1, len(value) - 1) :], axis=0) if dated else value
    return typical


def _responses(given: Mapping[str, Array]) -> Array:
    """(lags, m, m): the left covariance of the signal with what a shock some dates before added."""
    R = given.get("R", np.eye(given["Z"].shape[1]))
    reached, responses = R @ given["Q"] @ (given["Z"] @ R).T, []
    for _ in range(_LAGS):
        responses.append(given["Z"] @ reached)
        reached = given["T"] @ reached
    return np.array(responses)


def invariants(given: Mapping[str, Array], n: int) -> dict[str, Array]:
    """From `typical_keywords`, by names that a warning can quote."""
    W = given.get("W", np.eye(n))
    if "U_Y" in given:
        U = np.linalg.inv(W.T @ np.linalg.solve(given["U_Y"], W))
        errors = given["U_Y"].diagonal()
    else:
        U, Psi = given.get("U", np.eye(W.shape[1])), given.get("Psi", np.zeros(()))
        if Psi.ndim:
            across = Psi @ W
            off_span = Psi.diagonal() + ((W @ (W.T @ across) - 2 * across) * W).sum(axis=1)
        else:
            off_span = Psi * (1 - (W**2).sum(axis=1))
        errors = (W @ U * W).sum(axis=1) + off_span
    size, (basis, triangle) = errors.mean(), np.linalg.qr(W)

    own = own_part(given)
    responses = {"the responses to each series' own shocks": size * _responses(own)} if own else {}
    return responses | {
        "the variables' error variances": size * given.get("H_diag", given.get("H")),
        RESPONSES: size * _responses(given),
        "the units' error variances": errors / size,
        "the column factors' variances": np.linalg.eigvalsh(triangle @ U @ triangle.T) / size,
        LEVERAGES: (basis**2).sum(axis=1),
    }


def spans(given: Mapping[str, Array]) -> list[Array]:
    """Orthonormal bases of W, and of the variables' directions that the state's shocks reach."""
    loadings = [given["Z"] @ given["R"] if "R" in given else given["Z"]]
    return [np.linalg.qr(x)[0] for x in [*loadings, *([given["W"]] if "W" in given else [])]]


def response_shape(given: Mapping[str, Array]) -> Array:
    """The responses to the state's shocks, in units of each variable's standard deviation."""
    errors, responses = given["H_diag"] if "H_diag" in given else given["H"], _responses(given)
    variances = responses[0].diagonal() + (errors if errors.ndim == 1 else errors.diagonal())
    if own := own_part(given):
        variances = variances + _responses(own)[0].diagonal()
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    return responses / np.outer(deviations, deviations)
