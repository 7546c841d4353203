"""The backward pass for `sparse_filter`: the smoother's u and G, and the gradient.

The formulas are those of `smoother` and `gradient`. Only the entries that a model has are formed,
and for Z and T only those in the columns of kept states.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import inlined, kernel, loop
from pymc_matss._compiled.padded import (
    add,
    assign,
    at,
    clear,
    dot,
    prefetch_date,
    scratch,
    zeros,
)
from pymc_matss._compiled.products import add_product, multiply, transpose
from pymc_matss._compiled.simd import LANES, load, prefetch, store, sum_lanes, used_lanes, zero
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.sparse_filter import Means, Room, SparseGains, room_for, rows_in_use
from pymc_matss.kalman.kernels.sparse_rows import (
    Placed,
    SparseModel,
    diagonal_of,
    entries_in,
    placed,
    scale_both_sides,
    scale_rows,
    scatter,
)


class SparseScore(NamedTuple):
    """The gradient for the values of a `SparseModel`, then for C, A1 and P1, which are padded."""

    Z: Array
    h: Array
    T: Array
    diagonal: Array
    RQR: Array
    C: Array
    A1: Array  # in its places; holds G along the way
    P1: Array  # in its places; holds N along the way


class _Work(NamedTuple):
    """Padded scratch for the covariances, named after what it holds."""

    NT: Array  # (computed, s): rows of the next date's N, times T less its diagonal part
    border: Array  # (computed, s)
    corner: Array  # (computed, computed)
    T: Array  # (computed, s)
    Z: Array  # (m, s)
    gain_N: Array  # (m, s)
    P: Array  # (kept, s)


@inlined
def _absorb_mean(G: Array, V: Array, Z: Placed, gains: SparseGains, t: int, blocks: Array) -> None:
    """Take a date's rows into G, overwriting their innovations V with u."""
    i, width = rows_in_use(gains.whitener[t]), V.shape[1]
    prefetch_date(gains.gain, t - 1)
    add_product(V[:i], -1.0, gains.gain[t], G)
    prefetch_date(gains.links, t - 1)
    while i > 0:
        i -= 1
        whitener, links = gains.whitener[t, i], gains.links[t, i]
        for group in range(width // LANES if whitener else 0):
            start = group * LANES
            prefetch(V[i], start - V.size)
            u = whitener * load(V[i], start)
            store(V[i], start, u)
            scatter(G, Z, i, start, u)
            for j in range(blocks[i, 0], i):
                offset = j * width + start
                store(V, offset, load(V, offset) - links[np.uintp(j)] * u)


@inlined
def _carry_mean(G: Array, T: Placed, computed: Array, places: Array, later: Array) -> None:
    """G = T' G but for T's diagonal part, leaving the computed states' old rows in `later`."""
    for a in range(len(computed)):
        row = G[np.uintp(places[computed[a]])]
        assign(later[a], 1.0, row)
        clear(row)
    for a in range(len(computed)):
        for group in range(G.shape[1] // LANES):
            scatter(G, T, a, group * LANES, load(later[a], group * LANES))


@loop
def _smooth(
    model: SparseModel, gains: SparseGains, V: Array, G: Array, out: Array, room: Room
) -> None:
    plan = model.plan
    for t in range(len(V) - 1, -1, -1):
        places = plan.places[t]
        _absorb_mean(G, V[t], placed(model.Z, t, places, room.Z), gains, t, plan.blocks)
        for a in range(len(G) if len(out) else 0):
            assign(out[t, a], 1.0, G[places[a]])
        if t > 0:
            T = placed(model.T, t, plan.places[t - 1], room.T)
            _carry_mean(G, T, plan.computed, places, room.computed)
            scale_rows(G, model.diagonal, t, places)


@kernel
def smooth(model: SparseModel, gains: SparseGains, V: Array, G: Array, keep_G: bool) -> Array:
    """Overwrite innovations V with u, and G, from any later dates, with the first date's.

    Returns G at the start of each date, if it is to be kept.
    """
    (dates, _, width), s = V.shape, model.plan.places.shape[1]
    out = zeros(dates * keep_G, s, width)
    _smooth(model, gains, V, G, out, room_for(model, width))
    return out


@inlined
def _two_dots(x: Array, y: Array, factor: float, a: Array, b: Array) -> float:
    """x @ y + factor * a @ b, with one sum over the lanes."""
    total = zero()
    for j in range(len(a) // LANES):
        total += load(a, j * LANES) * load(b, j * LANES)
    total = factor * total
    for j in range(len(x) // LANES):
        total += load(x, j * LANES) * load(y, j * LANES)
    return sum_lanes(total)


@inlined
def _fill(out: Array, matrix: Placed) -> None:
    clear(out)
    for i in range(len(out)):
        for e in entries_in(matrix, i):
            out[i, np.uintp(matrix.places[e])] = matrix.values[e]


@inlined
def _add_border(
    N: Array, matrix: Placed, i: int, z: Array, w: Array, span: tuple[int, int]
) -> None:
    """N += z w' + w z', where z is matrix[i] filled in, and w is zero outside the `span`."""
    for group in range(len(z) // LANES):
        start = group * LANES
        scatter(N, matrix, i, start, load(w, start))
        along = load(z, start)
        if used_lanes(along):
            for b in range(span[0], span[1]):
                offset = b * len(z) + start
                store(N, offset, load(N, offset) + w[np.uintp(b)] * along)


@inlined
def _carry_covariance(N: Array, T: Placed, computed: Array, places: Array, work: _Work) -> None:
    """N = T' N T but for T's diagonal part. Sets `work.NT`."""
    border, corner = work.border, work.corner
    _fill(work.T, T)
    for a in range(len(computed)):
        row = N[np.uintp(places[computed[a]])]
        assign(border[a], 1.0, row)
        clear(row)
    for a in range(len(computed)):
        place = np.uintp(places[computed[a]])
        for b in range(len(computed)):
            corner[b, a], border[b, place] = border[b, place], 0.0
        for b in range(len(N)):
            N[b, place] = 0.0
    multiply(work.NT, corner, work.T)
    add(border, 0.5, work.NT)
    assign(work.NT, 0.5, work.NT)
    add(work.NT, 1.0, border)
    for a in range(len(computed)):
        _add_border(N, T, a, work.T[a], border[a], (0, len(N)))


class _Date(NamedTuple):
    """What the gradient reads of one date."""

    t: int
    weight: float
    u: Array  # (m, columns)
    A: Array  # (kept, columns): filtered, and then smoothed
    P: Array  # (kept, s): filtered


@inlined
def _go_back_a_date(
    out: SparseScore, model: SparseModel, date: _Date, room: Room, work: _Work
) -> None:
    """Carry G and N back from the next date, with the gradients of that transition."""
    plan, RQR, diagonal, G, N = model.plan, model.RQR, model.diagonal, out.A1, out.P1
    t, weight, A, P = date.t + 1, date.weight, date.A, work.P
    places, T = plan.places[t], placed(model.T, t, plan.places[t - 1], room.T)
    for e in range(len(RQR.rows)):
        i, j = np.uintp(places[np.uintp(RQR.rows[e])]), np.uintp(places[np.uintp(RQR.columns[e])])
        at(out.RQR, t)[e] += 0.5 * (dot(G[i], G[j]) - weight * N[i, j])
    for a in range(out.C.shape[1]):
        add(at(out.C, t)[a], 1.0, G[np.uintp(places[a])])
    _carry_mean(G, T, plan.computed, places, room.computed)
    _carry_covariance(N, T, plan.computed, places, work)

    diagonal_of(room.diagonal, diagonal, t, places)
    for group in range(P.shape[1] // LANES):
        along = load(room.diagonal, group * LANES)
        for k in range(len(P)):
            offset = k * P.shape[1] + group * LANES
            store(P, offset, along * load(date.P, offset))
    add_product(A, 1.0, P, G)
    for a in range(len(plan.computed)):
        for e in entries_in(T, a):
            k = plan.among_kept[np.uintp(model.T.columns[e])]
            if k >= 0:
                at(out.T, t)[e] += _two_dots(
                    room.computed[a], A[np.uintp(k)], -weight, work.NT[a], P[np.uintp(k)]
                )
    for e in range(len(diagonal.rows)):
        state = np.uintp(diagonal.rows[e])
        k, place = plan.among_kept[state], np.uintp(places[state])
        if k >= 0:
            at(out.diagonal, t)[e] += _two_dots(
                G[place], A[np.uintp(k)], -weight, N[place], P[np.uintp(k)]
            )
    if len(diagonal.rows):
        scale_rows(G, diagonal, t, places)
        scale_both_sides(N, room.diagonal)


@inlined
def _go_back_over_rows(
    out: SparseScore, model: SparseModel, gains: SparseGains, date: _Date, Z: Placed, work: _Work
) -> None:
    """Take a date's rows into N, with their gradients.

    One product gives each row's gain times N, which is then corrected for the rows after it.
    """
    plan, N, t, weight, P = model.plan, out.P1, date.t, date.weight, work.P[: model.plan.loaded]
    gain, gain_N, places, i = (
        gains.gain[t],
        work.gain_N,
        plan.places[t],
        rows_in_use(model.observed[t]),
    )
    multiply(gain_N[:i], gain, N)
    assign(P, 1.0, date.P)
    _fill(work.Z, Z)
    while i > 0:
        i -= 1
        whitener, y, z, u = gains.whitener[t, i], gain_N[i], work.Z[i], date.u[i]
        if not whitener:
            continue
        M = whitener**2 * (1.0 + dot(gain[i], y))
        at(out.h, t)[i] += 0.5 * (dot(u, u) - weight * M)
        for e in entries_in(Z, i):
            k = plan.among_kept[np.uintp(model.Z.columns[e])]
            if 0 <= k < len(P):
                slope = _two_dots(u, date.A[np.uintp(k)], weight * whitener, y, P[np.uintp(k)])
                at(out.Z, t)[e] += slope - weight * whitener * gain[i, np.uintp(Z.places[e])]
        for k in range(len(P)):  # as it was before this row
            add(P[k], gain[i, np.uintp(places[np.uintp(plan.kept[k])])], gain[i])
        assign(y, -whitener, y)
        add(y, M / 2, z)
        for j in range(np.uintp(plan.blocks[i, 0]), np.uintp(i)):
            link, other = gains.links[t, i, j], dot(gain[j], y)
            for group in range(len(z) // LANES):
                start = group * LANES
                change = link * load(y, start) + other * load(z, start)
                store(gain_N[j], start, load(gain_N[j], start) + change)
        _add_border(N, Z, i, z, y, (plan.blocks[i, 1], plan.blocks[i, 2]))


@loop
def _score(
    model: SparseModel, gains: SparseGains, means: Means, weight: float, out: SparseScore,
    rooms: tuple[Room, _Work],
) -> None:  # fmt: skip
    (room, work), plan, t = rooms, model.plan, len(means.V)
    while t > 0:
        t -= 1
        date = _Date(t, weight, means.V[t], means.kept[t], gains.kept[t])
        prefetch_date(means.kept, t - 1)
        if t + 1 < len(means.V):
            _go_back_a_date(out, model, date, room, work)
        prefetch_date(gains.kept, t - 1)
        Z = placed(model.Z, t, plan.places[t], room.Z)
        _absorb_mean(out.A1, date.u, Z, gains, t, plan.blocks)
        _go_back_over_rows(out, model, gains, date, Z, work)


@kernel
def score(
    model: SparseModel,
    gains: SparseGains,
    means: Means,
    C: Array,
    weight: float,
    later: tuple[Array, Array],
) -> SparseScore:
    """The gradient of -(the squares of the innovations + `weight` times the sum of log F) / 2.

    The innovations become u, and the kept means become smoothed ones. C only gives a shape.
    `later` is G and N from any later dates; they become the gradients for A1 and P1.
    """
    (s, width), m, c = means.first.shape, len(model.plan.blocks), len(model.plan.computed)
    out = SparseScore(
        np.zeros(model.Z.values.shape),
        np.zeros(model.h.shape),
        np.zeros(model.T.values.shape),
        np.zeros(model.diagonal.values.shape),
        np.zeros(model.RQR.values.shape),
        zeros(len(C), C.shape[1], width),
        later[0],
        later[1],
    )
    work = _Work(
        scratch(c, s), scratch(c, s), scratch(c, c), scratch(c, s), scratch(m, s), scratch(m, s),
        scratch(len(model.plan.kept), s),
    )  # fmt: skip
    _score(model, gains, means, weight, out, (room_for(model, width), work))
    G_transposed = scratch(width, s)
    transpose(G_transposed, out.A1)
    assign(out.P1, -0.5 * weight, out.P1)
    add_product(out.P1, 0.5, out.A1, G_transposed)
    return out
