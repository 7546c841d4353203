"""What a draw of the disturbances says about factors on their variances.

For each date and disturbance it gives a standardised square and a count. Variances that are
multiplied by f, in blocks that are uncorrelated with the rest, then have the log likelihood
-(count log f + square / f) / 2, summed over each block.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel
from pymc_matss._types import Array
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.squares import Squares, disturbance_squares, unexplained_squares

VARIANCE_KEYWORDS = ("H_diag", "Q", "idiosyncratic_Q")

_MOST_DOUBLINGS = 60
_NEGLIGIBLE = 1e-13
"""An eigenvalue of a correlation matrix that counts as zero."""


def state_equation(given: Mapping[str, Array], keyword: str) -> tuple[Array, Array, Array]:
    """Z, T and R of the state whose shocks have the covariance `keyword`, as stacks over dates."""
    prefix = keyword.removesuffix("Q")
    Z, T = given[prefix + "Z"], given[prefix + "T"]
    R = given.get(prefix + "R", np.eye(T.shape[-1]))
    Z, T, R = (x if x.ndim == 3 else x[None] for x in (Z, T, R))
    return Z, T, R


@kernel
def reaching_shocks(observed: Array, Z: Array, T: Array, R: Array) -> Array:
    """(dates, q): 1 for each shock that some chain of non-zero coefficients takes to the data."""
    dates, (s, q) = len(observed), R.shape[1:]
    shocks, states = np.zeros((dates, q)), np.zeros((dates, s))
    for t in range(dates - 1, 0, -1):
        loadings, transition, impact = Z[t % len(Z)], T[t % len(T)], R[t % len(R)]
        for a in range(s):
            for i in range(len(loadings)):
                if observed[t, i] and loadings[i, a] != 0:
                    states[t, a] = 1.0
            if states[t, a]:
                for b in range(s):
                    if transition[a, b] != 0:
                        states[t - 1, b] = 1.0
                for j in range(q):
                    if impact[a, j] != 0:
                        shocks[t, j] = 1.0
    return shocks


def _correlations(covariances: Array) -> tuple[Array, Array, Array]:
    """Standard deviations, and the correlations' eigenvalues, small ones zero, and vectors."""
    sizes = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1).clip(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariances / sizes[..., :, None] / sizes[..., None, :])
    return sizes, np.where(values > _NEGLIGIBLE, values, 0.0), vectors


def _over(numerator: Array, denominator: Array) -> Array:
    out = np.zeros(np.broadcast_shapes(numerator.shape, denominator.shape))
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def squares_of_shocks(Q: Array, drawn: Squares, reaching: Array) -> tuple[Array, Array]:
    """Shocks that never reach the data are integrated out, or they would hold their prior back."""
    Q = np.where(reaching[:, :, None] * reaching[:, None, :], Q, 0.0)
    variances = np.diagonal(Q, axis1=1, axis2=2)
    if np.count_nonzero(Q) == np.count_nonzero(variances):
        squares = _over(np.diagonal(drawn.gram, axis1=1, axis2=2), variances)
        return squares, drawn.counts[:, None] * (variances > 0)
    sizes, values, vectors = _correlations(Q)
    inverse = _over(vectors, values[:, None]) @ vectors.mT / sizes[:, :, None] / sizes[:, None]
    inverse *= (variances > 0)[:, :, None] * (variances > 0)[:, None]
    return (inverse * drawn.gram).sum(axis=2), drawn.counts[:, None] * (inverse * Q).sum(axis=2)


def start_by_shock(given: Mapping[str, Array], keyword: str, rows: Array) -> Array:
    """(q, rows, rows): what each shock of date 1 adds to those rows' stationary covariance."""
    _, T, R = (x[min(1, len(x) - 1)] for x in state_equation(given, keyword))
    sizes, values, vectors = _correlations(given[keyword][1])
    # A symmetric root keeps uncorrelated blocks of shocks apart.
    impacts = (R[rows] * sizes @ (vectors * np.sqrt(values)) @ vectors.T).T
    parts, power = impacts[:, :, None] * impacts[:, None], T[np.ix_(rows, rows)]
    with np.errstate(all="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            if not np.abs(power).max() > 1e-12:
                break
            parts, power = parts + power @ parts @ power.T, power @ power
    return parts


def _of_start(
    parts: Array, drawn: Squares, rows: Array, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """The first state is a sum of independent normal parts, one for each shock of date 1.

    Given a draw of those, it is just so many more shocks of that date.
    """
    columns, gram = int(drawn.counts), drawn.gram[np.ix_(rows, rows)]
    total = np.sqrt(parts.sum(axis=0).diagonal())
    unit = np.outer(*[_over(np.ones(()), total)] * 2)
    values, vectors = np.linalg.eigh(parts * unit)
    shock, which = np.nonzero(values > _NEGLIGIBLE)
    roots = vectors[shock, :, which].T * np.sqrt(values[shock, which])
    inverse = np.linalg.pinv(roots, rcond=_NEGLIGIBLE**0.5)
    free = np.eye(len(shock)) - inverse @ roots
    if rng is None:
        squares = (inverse @ (gram * unit) * inverse).sum(axis=1) + columns * free.diagonal()
    else:  # any state with this Gram matrix will do, for a rotation of its columns changes nothing
        values, vectors = np.linalg.eigh(gram * unit)
        state = (vectors * np.sqrt(values.clip(0)))[:, -columns:]
        noise = free @ rng.standard_normal((len(shock), columns))
        noise[:, : state.shape[1]] += inverse @ state
        squares = (noise**2).sum(axis=1)
    q = len(parts)
    return np.bincount(shock, squares, q), columns * np.bincount(shock, minlength=q)


def _standardised(
    drawn: Mapping[str, Squares],
    given: Mapping[str, Array],
    Y: Array,
    keywords: Sequence[str],
    starts: Mapping[str, Array],
    rng: np.random.Generator | None,
) -> tuple[Array, Array]:
    found = []
    for keyword in keywords:
        variances = given[keyword]
        if keyword == "H_diag":
            gram, counts = drawn[keyword]
            found.append((_over(gram, variances), counts * (variances > 0)))
            continue
        observed = ~np.isnan(Y[..., 0])
        reaching = reaching_shocks(*map(contiguous, (observed, *state_equation(given, keyword))))
        squares, counts = squares_of_shocks(variances, drawn[keyword], reaching)
        if keyword in starts:
            rows, first = starts[keyword], drawn[keyword.removesuffix("Q") + "P1"]
            more = _of_start(start_by_shock(given, keyword, rows), first, rows, rng)
            counts = counts.astype(float)
            squares[1] += more[0]
            counts[1] += more[1]
        found.append((squares, counts))
    squares, counts = zip(*found, strict=True)
    return np.hstack(squares), np.hstack(counts)


def standardised_squares(
    matrices: Matrices,
    Y: Array,
    keywords: Sequence[str],
    starts: Mapping[str, Array],
    rng: np.random.Generator | None,
) -> tuple[Array, Array]:
    """Squares and counts (dates, disturbances), with the `keywords` side by side.

    `starts` has, for a Q, the rows of the first state whose covariance is the stationary one under
    date 1's shocks. Without `rng`, the squares are expectations.
    """
    drawn = disturbance_squares(matrices, Y, rng)
    return _standardised(drawn, matrices.given, Y, keywords, starts, rng)


def effective_squares(
    matrices: Matrices, Y: Array, keywords: Sequence[str], starts: Mapping[str, Array]
) -> tuple[Array, Array]:
    """The expected squares and their counts, both less what the data leave unexplained.

    They give the likelihood's slope as the expected ones do, but about its curvature too (MacKay,
    1992). So a climb is not held back by shocks that the data hardly measure.
    """
    expected = disturbance_squares(matrices, Y, None)
    (squares, counts), (unexplained, _) = (
        _standardised(x, matrices.given, Y, keywords, starts, None)
        for x in (expected, unexplained_squares(matrices, Y, expected))
    )
    return squares - unexplained, counts - unexplained
