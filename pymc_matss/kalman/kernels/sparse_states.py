"""From a state equation's matrices to the entries that the sparse filter takes, and back."""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.linalg import (
    add_block,
    block,
    first_indefinite,
    product,
    symmetric,
    transposed,
)
from pymc_matss._compiled.padded import at, scratch
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_rows import Entries
from pymc_matss.kalman.kernels.start import sum_over_powers


class StateMatrices(NamedTuple):
    """Stacks, or their gradients; or masks of the entries that need one, which may be empty."""

    Z: Array
    T: Array
    R: Array
    Q: Array
    P1: Array


class StateEntries(NamedTuple):
    Z: Entries
    T: Entries
    RQR: Entries
    P1: Entries
    R: Entries
    kept: Array  # (2, s), boolean: the states whose columns of Z, and of T, need a gradient


class StateGradient(NamedTuple):
    """For the values of `StateEntries`, which may be dated where those are not, and for all P1."""

    Z: Array
    T: Array
    RQR: Array
    P1: Array


@kernel
def pattern(stack: Array, varying: Array) -> Array:
    """A mask of the entries that are not always zero, or are `varying`."""
    used = np.zeros(stack.shape[1:], np.bool_)
    flags, values = used.reshape(used.size), stack.reshape((len(stack), used.size))
    for t in range(len(stack)):
        for e in range(len(flags)):
            flags[e] |= values[t, e] != 0.0
    for i in range(len(varying)):
        for j in range(varying.shape[1]):
            used[i, j] |= varying[i, j]
    return used


@kernel
def is_semidefinite(stack: Array) -> bool:
    """Whether all of a stack are. Rows with nothing off the diagonal cost little."""
    used, size = pattern(stack, np.empty((0, 0), np.bool_)), stack.shape[1]
    linked, count, valid = np.empty(size, np.intp), 0, True
    for i in range(size):
        is_linked = False
        for j in range(size):
            is_linked |= j != i and (used[i, j] or used[j, i])
        linked[count] = i
        count += is_linked
    rest = np.empty((len(stack), count, count))
    for t in range(len(stack)):
        for i in range(size):
            valid &= stack[t, i, i] >= 0.0
        for i in range(count):
            for j in range(count):
                rest[t, i, j] = stack[t, linked[i], linked[j]]
    return valid and first_indefinite(rest, 0) == len(rest)


@kernel
def _blank_entries(used: Array, count: int) -> Entries:
    rows, columns, size = np.empty(used.size, np.intp), np.empty(used.size, np.intp), 0
    for i in range(len(used)):
        for j in range(used.shape[1]):
            rows[size], columns[size] = i, j
            size += used[i, j]
    return Entries(rows[:size], columns[:size], np.zeros((count, size)))


@kernel
def entries_where(stack: Array, varying: Array) -> Entries:
    """Those of the `pattern`, row by row."""
    out = _blank_entries(pattern(stack, varying), len(stack))
    for t in range(len(stack)):
        for e in range(len(out.rows)):
            out.values[t, e] = stack[t, out.rows[e], out.columns[e]]
    return out


@kernel
def _row_starts(matrix: Entries, rows: int) -> Array:
    starts = np.zeros(rows + 1, np.intp)
    for row in matrix.rows:
        starts[row + 1] += 1
    for row in range(rows):
        starts[row + 1] += starts[row]
    return starts


@loop
def _clear_rows(matrix: Array, rows: Array) -> None:
    for row in rows:
        for j in range(matrix.shape[1]):
            matrix[np.uintp(row), j] = 0.0


@kernel
def _shock_entries(R: Entries, Q: Array, linked: Array, s: int) -> Entries:
    """Those of R Q R', given Q's `pattern`."""
    q, starts, used = len(linked), _row_starts(R, s), np.zeros((s, s), np.bool_)
    for e in range(len(R.rows)):
        for f in range(len(R.rows)):
            i, j = R.columns[e], R.columns[f]
            used[R.rows[e], R.rows[f]] |= linked[i, j] or linked[j, i]
    out, RQ = _blank_entries(used, max(len(R.values), len(Q))), np.empty((s, q))
    for t in range(len(out.values)):
        impacts, scale = at(R.values, t), at(Q, t)
        _clear_rows(RQ, R.rows)
        for e in range(len(impacts)):
            a, i = np.uintp(R.rows[e]), np.uintp(R.columns[e])
            for j in range(q):
                RQ[a, j] += impacts[e] * 0.5 * (scale[i, j] + scale[j, i])
        for e in range(len(out.rows)):  # in an order that leaves the result exactly symmetric
            a, b = max(out.rows[e], out.columns[e]), min(out.rows[e], out.columns[e])
            for f in range(starts[b], starts[b + 1]):
                out.values[t, e] += RQ[a, R.columns[f]] * impacts[f]
    return out


@kernel
def state_entries(given: StateMatrices, varying: StateMatrices) -> StateEntries:
    s, R = given.T.shape[1], entries_where(given.R, varying.R)
    kept = np.zeros((2, s), np.bool_)
    for side, mask in enumerate((varying.Z, varying.T)):
        for i in range(len(mask)):
            for a in range(s):
                kept[side, a] |= mask[i, a]
    return StateEntries(
        entries_where(given.Z, varying.Z),
        entries_where(given.T, varying.T),
        _shock_entries(R, given.Q, pattern(given.Q, varying.Q), s),
        entries_where(given.P1, varying.P1),
        R,
        kept,
    )


@kernel
def joined(first: Entries, second: Entries, rows: int, columns: int) -> Entries:
    """With the second's indices moved on by so many rows and columns."""
    count, size = len(first.rows), len(first.rows) + len(second.rows)
    values = np.empty((max(len(first.values), len(second.values)), size))
    out = Entries(np.empty(size, np.intp), np.empty(size, np.intp), values)
    for e in range(size):
        out.rows[e] = first.rows[e] if e < count else second.rows[e - count] + rows
        out.columns[e] = first.columns[e] if e < count else second.columns[e - count] + columns
    for t in range(len(values)):
        for e in range(count):
            values[t, e] = at(first.values, t)[e]
        for e in range(count, size):
            values[t, e] = at(second.values, t)[e - count]
    return out


@kernel
def dense_gradient(matrix: Entries, values: Array, like: Array) -> Array:
    """A gradient for entries, as a stack like the matrix's."""
    out = np.zeros(like.shape)
    for t in range(len(values)):
        for e in range(len(matrix.rows)):
            at(out, t)[matrix.rows[e], matrix.columns[e]] += values[t, e]
    return out


@kernel
def _pull_back_shocks(entries: StateEntries, dRQR: Array, Q: Array, dR: Array, dQ: Array) -> None:
    R, RQR, s, q = entries.R, entries.RQR, entries.kept.shape[1], Q.shape[1]
    starts, half = _row_starts(R, s), np.empty((s, q))
    for t in range(len(dRQR)):
        impacts, scale, out = at(R.values, t), at(Q, t), at(dQ, t)
        _clear_rows(half, R.rows)
        for e in range(len(RQR.rows)):
            for f in range(starts[RQR.columns[e]], starts[RQR.columns[e] + 1]):
                half[RQR.rows[e], R.columns[f]] += dRQR[t, e] * impacts[f]
        for e in range(len(impacts)):
            a, i, slope = np.uintp(R.rows[e]), np.uintp(R.columns[e]), 0.0
            for j in range(q):
                out[i, j] += impacts[e] * half[a, j]
                slope += half[a, j] * (scale[i, j] + scale[j, i])
            at(dR, t)[a, i] += slope


@kernel
def pull_back_state(
    given: StateMatrices, entries: StateEntries, gradient: StateGradient, A1: Array, dA1: Array
) -> tuple[StateMatrices, Array]:
    """The stacks' gradients, and what a stationary start adds to the first transition's C.

    A1 and its gradient have no rows unless the start is stationary. The gradient for RQR changes.
    """
    Z = dense_gradient(entries.Z, gradient.Z, given.Z)
    T = dense_gradient(entries.T, gradient.T, given.T)
    (s, r), P1, RQR = A1.shape, symmetric(gradient.P1), entries.RQR
    dC, dRQR = np.zeros((s, r)), gradient.RQR
    if s:
        first, mean, covariance = at(given.T, 1), scratch(s, r), scratch(s, s)
        add_block(mean, 1.0, dA1)
        add_block(covariance, 1.0, P1)
        _, mean, covariance = sum_over_powers(transposed(first), mean, covariance)
        dC, dP = block(mean, s, r), block(covariance, s, s)
        add_block(at(T, 1), 1.0, product(dC, transposed(A1)))
        add_block(at(T, 1), 2.0, product(product(dP, first), given.P1[0]))
        for e in range(len(RQR.rows)):
            at(dRQR, 1)[e] += dP[RQR.rows[e], RQR.columns[e]]
    R, Q = np.zeros(given.R.shape), np.zeros(given.Q.shape)
    _pull_back_shocks(entries, dRQR, given.Q, R, Q)
    return StateMatrices(Z, T, R, Q, P1.reshape(given.P1.shape)), dC
