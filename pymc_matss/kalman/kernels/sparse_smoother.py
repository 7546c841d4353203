"""The backward pass for `sparse_filter`: the smoother's u and G, and the gradient.

The formulas are those of `smoother` and `gradient`, with a date's rows taken together. Only the
entries that a model has are formed, and for Z and T only those in the columns of kept states. Their
terms in the smoothed states come from a last pass forward, so that no state is stored.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import add, assign, at, blank, clear, dot, scratch, zeros
from pymc_matss._compiled.products import add_product, multiply, transpose
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_filter import (
    Entries,
    SparseGains,
    SparseModel,
    add_right_product,
    advance,
    placed,
)


class SparseScore(NamedTuple):
    """The gradient for the values of each `Entries`, then for C, A1 and P1, which are padded."""

    Z: Array
    H: Array
    T: Array
    RQR: Array
    C: Array
    A1: Array  # holds G along the way
    P1: Array  # holds N along the way


class _Room(NamedTuple):
    """Scratch matrices, named after what they hold."""

    w: Array  # (m, columns)
    later: Array  # (computed, columns): rows of the next date's G
    NT: Array  # (computed, s): rows of the next date's N T
    border: Array  # (computed, s)
    corner: Array  # (computed, computed)
    gain_N: Array  # (m, s)
    KN: Array  # (m, s): K' N
    inner: Array  # (m, m)
    half: Array  # (m, m)
    M: Array  # (m, m)
    Z: Array  # (m, s)
    T: Array  # (computed, s)
    places: Array  # one for each entry of Z or T
    G: Array  # (dates, driven, columns), or no dates if no state is kept
    among_kept: Array  # (s,)
    among_driven: Array  # (s,)


@inlined
def _add_transposed_times(out: Array, matrix: Entries, t: int, places: Array, X: Array) -> None:
    """out += matrix' @ X, where the rows of `out` are in their places."""
    values = at(matrix.values, t)
    for e in range(len(values)):
        place = places[np.uintp(matrix.columns[e])]
        add(out[np.uintp(place)], values[e], X[np.uintp(matrix.rows[e])])


@inlined
def _absorb_mean(
    G: Array, V: Array, model: SparseModel, gains: SparseGains, t: int, w: Array
) -> None:
    """Take a date's rows into G, overwriting their innovations V with u."""
    assign(w, 1.0, V)
    add_product(w, -1.0, gains.gain[t], G)
    multiply(V, gains.whitener[t].T, w)
    _add_transposed_times(G, model.Z, t, model.places[t], V)


@inlined
def _carry_mean(G: Array, model: SparseModel, t: int, later: Array) -> None:
    """G = T' G, leaving the old rows of the computed states in `later`."""
    for a in range(len(model.computed)):
        assign(later[a], 1.0, G[model.places[t, model.computed[a]]])
        clear(G[model.places[t, model.computed[a]]])
    _add_transposed_times(G, model.T, t, model.places[t - 1], later)


@loop
def _smooth(
    model: SparseModel, gains: SparseGains, V: Array, out: Array, room: tuple[Array, Array, Array]
) -> None:
    G, w, later = room
    for t in range(len(V) - 1, -1, -1):
        _absorb_mean(G, V[t], model, gains, t, w)
        for a in range(len(G) if len(out) else 0):
            assign(out[t, a], 1.0, G[model.places[t, a]])
        if t > 0:
            _carry_mean(G, model, t, later)


@kernel
def smooth(model: SparseModel, gains: SparseGains, V: Array, keep_G: bool) -> Array:
    """Overwrite innovations V with u. Returns G at the start of each date, if it is to be kept."""
    (dates, m, width), s = V.shape, model.places.shape[1]
    out = zeros(dates * keep_G, s, width)
    room = scratch(s, width), scratch(m, width), scratch(len(model.computed), width)
    _smooth(model, gains, V, out, room)
    return out


@inlined
def _look_back(N: Array, whitener: Array, gain: Array, room: _Room) -> None:
    """Set K' N and M = F^-1 + K' N K."""
    multiply(room.gain_N, gain, N)
    for i in range(len(gain)):
        for j in range(i + 1):
            room.inner[i, j] = room.inner[j, i] = dot(room.gain_N[i], gain[j])
        room.inner[i, i] += 1.0
    multiply(room.half, room.inner, whitener)
    multiply(room.M, whitener.T, room.half)
    multiply(room.KN, whitener.T, room.gain_N)


@inlined
def _carry_covariance(N: Array, model: SparseModel, t: int, room: _Room) -> None:
    """N = T' N T, leaving the computed states' rows of the old N times T in `room.NT`."""
    before, places, computed, T = model.places[t - 1], model.places[t], model.computed, model.T
    border, corner = room.border, room.corner
    for a in range(len(computed)):
        assign(border[a], 1.0, N[places[computed[a]]])
        clear(N[places[computed[a]]])
    for a in range(len(computed)):
        place = np.uintp(places[computed[a]])
        for b in range(len(computed)):
            corner[b, a], border[b, place] = border[b, place], 0.0
        for b in range(len(N)):
            N[b, place] = 0.0
    entries = T.rows, placed(room.places, T, before), at(T.values, t)
    clear(room.NT)
    add_right_product(room.NT, 0.5, corner, entries, room.T)
    add(border, 1.0, room.NT)
    add(room.NT, 1.0, border)
    _add_transposed_times(N, T, t, before, border)
    add_right_product(N, 1.0, border.T, entries, room.T)


@inlined
def _add_covariance_terms(
    out: SparseScore, model: SparseModel, gains: SparseGains, t: int, weight: float, room: _Room
) -> None:
    """Those for Z at date t, and for T at the next, whose N T is still in `room`."""
    Z, T, P, whitener, gain = model.Z, model.T, gains.kept[t], gains.whitener[t], gains.gain[t]
    for e in range(len(T.rows) if t + 1 < len(gains.kept) else 0):
        b = room.among_kept[np.uintp(T.columns[e])]
        if b >= 0:
            covariance = dot(room.NT[np.uintp(T.rows[e])], P[np.uintp(b)])
            at(out.T, t + 1)[e] -= weight * covariance
    for e in range(len(Z.rows)):
        b = room.among_kept[np.uintp(Z.columns[e])]
        if b >= 0:
            row, place = np.uintp(Z.rows[e]), np.uintp(room.places[e])
            covariance = -dot(room.KN[row], P[np.uintp(b)])
            for j in range(len(gain)):
                covariance += whitener[j, row] * gain[j, place]
            at(out.Z, t)[e] -= weight * covariance


@loop
def _go_back(
    model: SparseModel, gains: SparseGains, V: Array, weight: float, out: SparseScore, room: _Room
) -> None:
    G, N, Z, H, RQR = out.A1, out.P1, model.Z, model.H, model.RQR
    t = len(V)
    while t > 0:
        t -= 1
        places = model.places[t]
        _absorb_mean(G, V[t], model, gains, t, room.w)
        _look_back(N, gains.whitener[t], gains.gain[t], room)
        for e in range(len(H.rows)):
            i, j = np.uintp(H.rows[e]), np.uintp(H.columns[e])
            at(out.H, t)[e] += 0.5 * (dot(V[t, i], V[t, j]) - weight * room.M[i, j])
        entries = Z.rows, placed(room.places, Z, places), at(Z.values, t)
        _add_covariance_terms(out, model, gains, t, weight, room)
        assign(room.KN, -1.0, room.KN)
        add_right_product(room.KN, 0.5, room.M, entries, room.Z)
        _add_transposed_times(N, Z, t, places, room.KN)
        add_right_product(N, 1.0, room.KN.T, entries, room.Z)
        if t == 0:
            break
        for e in range(len(RQR.rows)):
            i, j = np.uintp(places[RQR.rows[e]]), np.uintp(places[RQR.columns[e]])
            at(out.RQR, t)[e] += 0.5 * (dot(G[i], G[j]) - weight * N[i, j])
        for a in range(out.C.shape[1]):
            add(at(out.C, t)[a], 1.0, G[places[a]])
        for a in range(len(model.driven) if len(room.G) else 0):
            assign(room.G[t, a], 1.0, G[np.uintp(places[model.driven[a]])])
        _carry_mean(G, model, t, room.later)
        _carry_covariance(N, model, t, room)


@loop
def _add_mean_terms(
    model: SparseModel, u: Array, C: Array, A: Array, out: SparseScore, room: _Room
) -> None:
    """Those for Z and T, as A goes on from the first smoothed state."""
    Z, T, RQR = model.Z, model.T, model.RQR
    for t in range(len(u)):
        places, G = model.places[t], room.G[t]
        if t > 0:
            for e in range(len(T.rows)):
                if room.among_kept[np.uintp(T.columns[e])] >= 0:
                    place = np.uintp(model.places[t - 1, T.columns[e]])
                    at(out.T, t)[e] += dot(G[np.uintp(T.rows[e])], A[place])
            advance(A, model, t, C, room.later)
            for e in range(len(RQR.rows)):
                place, b = places[RQR.rows[e]], room.among_driven[RQR.columns[e]]
                add(A[np.uintp(place)], at(RQR.values, t)[e], G[np.uintp(b)])
        for e in range(len(Z.rows)):
            if room.among_kept[np.uintp(Z.columns[e])] >= 0:
                place = np.uintp(places[Z.columns[e]])
                at(out.Z, t)[e] += dot(u[t, np.uintp(Z.rows[e])], A[place])


@kernel
def _positions(chosen: Array, count: int) -> Array:
    """Where each of so many states is among those chosen; negative for the others."""
    out = np.full(count, -1)
    for a in range(len(chosen)):
        out[chosen[a]] = a
    return out


@kernel
def score(
    model: SparseModel, gains: SparseGains, V: Array, start: tuple[Array, ...], weight: float
) -> SparseScore:
    """The gradient of -(the squares of V + `weight` times the sum of log |F|) / 2.

    `start` has the C, A1 and P1, each a stack, that gave the innovations V. Those become u.
    """
    (dates, m, width), s, c = V.shape, model.places.shape[1], len(model.computed)
    C, A1, P1 = start
    out = SparseScore(
        np.zeros(model.Z.values.shape),
        np.zeros(model.H.values.shape),
        np.zeros(model.T.values.shape),
        np.zeros(model.RQR.values.shape),
        zeros(len(C), C.shape[1], width),
        scratch(s, width),
        scratch(s, s),
    )
    room = _Room(
        scratch(m, width), scratch(c, width), scratch(c, s), scratch(c, s), scratch(c, c),
        scratch(m, s), scratch(m, s), scratch(m, m), scratch(m, m), scratch(m, m),
        scratch(m, s), scratch(c, s), np.empty(max(len(model.Z.rows), len(model.T.rows)), np.intp),
        blank(dates if len(model.kept) else 0, len(model.driven), width),
        _positions(model.kept, s), _positions(model.driven, s),
    )  # fmt: skip
    _go_back(model, gains, V, weight, out, room)
    if len(model.kept):
        A = A1[0].copy()
        add_product(A, 1.0, P1[0], out.A1)
        _add_mean_terms(model, V, C, A, out, room)
    G_transposed = scratch(width, s)
    transpose(G_transposed, out.A1)
    assign(out.P1, -0.5 * weight, out.P1)
    add_product(out.P1, 0.5, out.A1, G_transposed)
    return out
