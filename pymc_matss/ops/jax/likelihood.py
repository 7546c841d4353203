"""The function of `kalman.kernels.likelihood`, written for JAX to differentiate.

Shapes cannot depend on values here, so missing rows and diffuse rows are masked, not skipped.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.keywords import Form, Stacks
from pymc_matss.ops.jax.filter import Rows, Transition, innovations, stationary_start
from pymc_matss.ops.jax.scales import (
    RANK_TOLERANCE,
    are_orthonormal,
    are_semidefinite,
    are_symmetric,
    diagonal,
    log_diagonal,
    solve_lower,
    symmetric,
)

_GROUP = 16
"""The most rows of a diagonal H that are filtered at once, which keeps the cost linear in m."""


class Own(NamedTuple):
    """The stacks of each series' own states. P1 is empty for a stationary start."""

    Z: Array
    T: Array
    R: Array
    Q: Array
    P1: Array


class _Columns(NamedTuple):
    """The data in coordinates in which the complement of `basis` has the scale `psi` I."""

    E: Array  # (dates, m, n)
    basis: Array  # (., n, r), orthonormal
    psi: Array  # (., 1)
    mixer: Array  # (r, r): whitens E basis
    K: Array  # (r, r): whitens the state
    log_determinant: Array  # (.,), of U_Y


def _scalar_columns(E: Array, W: Array, U: Array, Psi: Array) -> tuple[Array, _Columns]:
    _, n, r = W.shape
    lower, psi = jnp.linalg.cholesky(U), Psi[:, 0] if n > r else jnp.ones((1, 1))
    K = solve_lower(lower, jnp.eye(r)).T
    log_determinant = 2 * log_diagonal(lower) + (n - r) * jnp.log(psi[:, 0])
    return are_orthonormal(W) & are_symmetric(U), _Columns(E, W, psi, K, K, log_determinant)


def _gls_columns(E: Array, W: Array, U_Y: Array) -> tuple[Array, _Columns]:
    _, n, r = W.shape
    lower = jnp.linalg.cholesky(U_Y)
    whitener = solve_lower(lower, jnp.eye(n))
    basis, upper = jnp.linalg.qr(whitener @ W)
    signs = jnp.sign(diagonal(upper))[:, None]
    basis, K = basis * signs, upper.mT * signs
    valid = are_symmetric(U_Y) & (diagonal(K) > RANK_TOLERANCE * jnp.linalg.norm(K, axis=2)).all()
    valid &= (jnp.abs(K - K[0]) <= CONSTRAINT_TOLERANCE * diagonal(K[0])[:, None]).all()
    return valid, _Columns(
        E @ whitener.mT, basis, jnp.ones((1, 1)), jnp.eye(r), K[0], 2 * log_diagonal(lower)
    )


def _columns(form: Form, E: Array, given: Stacks) -> tuple[Array, _Columns]:
    W, U = given.W, given.U[0]
    if form.columns == "scalar":
        return _scalar_columns(E, W, U, given.Psi)
    if form.columns == "gls":
        return _gls_columns(E, W, given.U_Y)
    off_span = jnp.eye(W.shape[1]) - W @ W.mT
    valid, columns = _gls_columns(E, W, symmetric(W @ U @ W.mT + off_span @ given.Psi @ off_span))
    return valid & are_orthonormal(W) & are_symmetric(U) & are_semidefinite(given.Psi), columns


def _complement_squares(E: Array, P: Array, columns: _Columns) -> Array:
    """(dates, m): the quadratic form of each row of E off the basis, where P = E basis."""
    whole = (E**2).sum(2)
    difference = whole - (P**2).sum(2)
    distance = ((E - P @ columns.basis.mT) ** 2).sum(2)
    return jnp.where(difference < 1e-7 * whole, distance, difference) / columns.psi


def _correlated_rows(
    H: Array, Z: Array, columns: _Columns, observed: Array
) -> tuple[Array, Rows, Array]:
    """Whether H is valid, the rows for the filter, and the deviance of the complement."""
    _, n, r = columns.basis.shape
    valid, P = are_semidefinite(H), columns.E @ columns.basis
    H = jnp.where(observed[:, None] & observed[..., None], symmetric(H), jnp.eye(H.shape[1]))
    lower, deviance = jnp.linalg.cholesky(H), jnp.zeros(())
    singular = ~(diagonal(lower) ** 2 > RANK_TOLERANCE * diagonal(H)).all(1, keepdims=True)
    if n > r:
        valid &= ~singular.any()
        squares = _complement_squares(solve_lower(lower, columns.E), solve_lower(lower, P), columns)
        deviance = squares.sum() + 2 * (n - r) * log_diagonal(lower).sum()
    parts = P @ columns.mixer, Z, H, singular & observed
    return valid, Rows(*(part[:, None] for part in parts)), deviance


def _independent_rows(
    H: Array, Z: Array, columns: _Columns, observed: Array
) -> tuple[Array, Rows, Array]:
    """The same for the variances of a diagonal H."""
    (dates, m), (_, n, r) = observed.shape, columns.basis.shape
    P, h, deviance = columns.E @ columns.basis, jnp.where(observed, H[:, 0], 1.0), jnp.zeros(())
    if n > r:
        deviance = (_complement_squares(columns.E, P, columns) / h + (n - r) * jnp.log(h)).sum()
    groups = -(-m // _GROUP)
    size = -(-m // groups)

    def grouped(rows: Array, fill: float) -> Array:
        spare = jnp.full((dates, groups * size - m, *rows.shape[2:]), fill)
        return jnp.concatenate([rows, spare], 1).reshape(dates, groups, size, *rows.shape[2:])

    h = grouped(h, 1.0)
    rows = Rows(
        grouped(P @ columns.mixer, 0.0), grouped(Z, 0.0), h[..., None] * jnp.eye(size), h == 0
    )
    return ((H >= 0) & jnp.isfinite(H)).all(), rows, deviance


def _from_stationary_start(rows: Rows, transition: Transition) -> tuple[Array, Array]:
    """Whether the model is valid, and the filter's deviance."""
    stable, A1, P1 = stationary_start(*(stack[0] for stack in transition))
    valid, V, log_determinant = innovations(rows, transition, A1, P1)
    return stable & valid, (V**2).sum() + V.shape[1] * log_determinant


def _from_given_start(
    rows: Rows, transition: Transition, A1: Array, P1: Array, columns: int
) -> tuple[Array, Array]:
    """The same for a whitened A1, integrating out the rows with infinite variance.

    The data may have more columns than the number of independent ones, `columns`.
    """
    (s, r), flat = A1.shape, diagonal(P1) == jnp.inf
    h = diagonal(rows.H[0])
    information = jnp.where(h > 0, (rows.Z[0] ** 2).sum(-1) / h, 0.0).sum()
    typical = diagonal(transition.RQR[0]).max() + jnp.where(information > 0, 1 / information, 0.0)
    P1 = jnp.where(jnp.diag(flat), lax.stop_gradient(jnp.where(typical > 0, typical, 1.0)), P1)

    def widened(matrices: Array) -> Array:
        return jnp.concatenate([matrices, jnp.zeros((*matrices.shape[:-1], s))], -1)

    valid, V, log_determinant = innovations(
        rows._replace(X=widened(rows.X)),
        transition._replace(C=widened(transition.C)),
        jnp.hstack([A1, jnp.diag(flat)]),
        symmetric(P1),
    )
    V, slopes = V[:, :r], V[:, r:]
    gram = slopes.T @ slopes + jnp.diag(~flat)
    lower = jnp.linalg.cholesky(gram)
    valid &= are_semidefinite(P1) & (diagonal(lower) ** 2 > RANK_TOLERANCE * diagonal(gram)).all()
    basis = solve_lower(lower, slopes.T)
    deviance = ((V - basis.T @ (basis @ V)) ** 2).sum()
    return valid, deviance + columns * (log_determinant + 2 * log_diagonal(lower))


def _transition(C: Array, T: Array, R: Array, Q: Array) -> tuple[Array, Transition]:
    """Entry 0 is dropped, whatever it holds. The last date's prediction is never used."""
    C, T, R, Q = (jnp.concatenate([x[1:], x[-1:]]) for x in (C, T, R, Q))
    return are_semidefinite(Q), Transition(C, T, symmetric(R @ Q @ R.mT))


def _joined(first: Array, second: Array, diagonal: bool = True) -> Array:
    """Two stacks as one, the second to the right of the first and perhaps also below it."""
    (_, a, b), (_, c, d) = first.shape, second.shape
    out = jnp.zeros((max(len(first), len(second)), a + c if diagonal else a, b + d))
    return out.at[:, :a, :b].set(first).at[:, -c:, b:].set(second)


def _with_own_states(
    form: Form, given: Stacks, own: Own, columns: _Columns, observed: Array, common: Transition
) -> tuple[Array, Array]:
    """Whether the model is valid, and the deviance of both filters."""
    (_, n, r), states = columns.basis.shape, own.T.shape[1]
    valid, transition = _transition(jnp.zeros((1, states, n)), own.T, own.R, own.Q)
    A1, P1, own_P1 = given.A1[0] @ columns.K, given.P1, own.P1
    if form.stationary:
        stable, A1, P1 = stationary_start(*(stack[0] for stack in common))
        valid, P1 = valid & stable, P1[None]
    if not len(own_P1):
        stable, _, own_P1 = stationary_start(*(stack[0] for stack in transition))
        valid, own_P1 = valid & stable, own_P1[None]

    def filtered(X: Array, Z: Array, *model: Any) -> tuple[Array, Array]:
        whole = jnp.eye(X.shape[2])
        split = _correlated_rows if form.full_H else _independent_rows
        white = columns._replace(E=X, basis=whole[None], mixer=whole)
        valid_rows, rows, _ = split(
            given.H, jnp.where(observed[..., None], Z, 0.0), white, observed
        )
        valid, deviance = _from_given_start(rows, *model)
        return valid & valid_rows, deviance

    P, below = columns.E @ columns.basis, ((0, states), (0, 0))
    stacked = Transition(
        jnp.pad(common.C, ((0, 0), *below)),
        _joined(common.T, transition.T),
        _joined(common.RQR, transition.RQR),
    )
    Z, start = _joined(given.Z, own.Z, False), (jnp.pad(A1, below), _joined(P1, own_P1)[0])
    valid_inside, deviance = filtered(P @ columns.mixer, Z, stacked, *start, r)
    deviance -= (diagonal(own_P1) == jnp.inf).sum() * columns.log_determinant[0]
    if n == r:
        return valid & valid_inside, deviance
    X = (columns.E - P @ columns.basis.mT) / jnp.sqrt(columns.psi[..., None])
    valid_outside, rest = filtered(X, own.Z, transition, transition.C[0], own_P1[0], n - r)
    return valid & valid_inside & valid_outside, deviance + rest


def log_likelihood(form: Form, Y: Array, given: Stacks, own: Own | None) -> Array:
    """The log density: -inf for invalid parameters, and NaN if a row is missing in part."""
    dates, _, n = Y.shape
    for name, stack in [*given._asdict().items(), *(own._asdict().items() if own else ())]:
        if len(stack) not in (0, 1, dates):
            raise ValueError(
                f"The shapes of the matrices and of the data no longer agree: {name} must have "
                f"{dates} dates, as the data do; got {len(stack)}."
            )
    observed = ~jnp.isnan(Y).all(2)
    E = jnp.where(observed[..., None], Y - given.D if len(given.D) else Y, 0.0)
    valid_columns, columns = _columns(form, E, given)
    valid_shocks, transition = _transition(given.C, given.T, given.R, given.Q)
    transition = transition._replace(C=transition.C @ columns.K)
    deviance = (observed.sum(1) * (n * LOG_TWO_PI + columns.log_determinant)).sum()
    if not form.stationary:
        deviance += 2 * (diagonal(given.P1) == jnp.inf).sum() * log_diagonal(columns.K)
    if own is not None:
        valid, filtered = _with_own_states(form, given, own, columns, observed, transition)
    else:
        split = _correlated_rows if form.full_H else _independent_rows
        Z = jnp.where(observed[..., None], given.Z, 0.0)
        valid_rows, rows, complement = split(given.H, Z, columns, observed)
        if form.stationary:
            valid, filtered = _from_stationary_start(rows, transition)
        else:
            start = given.A1[0] @ columns.K, given.P1[0]
            valid, filtered = _from_given_start(rows, transition, *start, len(columns.K))
        valid, filtered = valid & valid_rows, filtered + complement
    deviance += filtered
    valid &= valid_columns & valid_shocks & jnp.isfinite(deviance)
    partly_missing = (observed[..., None] & jnp.isnan(Y)).any()
    return jnp.where(partly_missing, jnp.nan, jnp.where(valid, -0.5 * deviance, -jnp.inf))
