"""The regime sweep for any model: from the keywords under each regime to the sweep's tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE, first_indefinite
from pymc_matss._types import Array
from pymc_matss.kalman.kernels.filter import filter_scales
from pymc_matss.kalman.kernels.start import (
    flat_start,
    given_start,
    stationary_start,
    typical_variance,
)
from pymc_matss.kalman.keywords import as_stacks, varies
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.regimes import filtered
from pymc_matss.moves.regimes.filtered import Start, Tables
from pymc_matss.moves.regimes.hidden_chain import Chain, quantiles

Keywords = Mapping[str, Array]


def _invalid_dates(name: str, value: Array) -> list[int]:
    """The dates at which a dated keyword is no scale."""
    if name == "H_diag" or (name == "Psi" and value.ndim == 1):
        return list(np.flatnonzero(~(value.reshape(len(value), -1) >= 0).all(axis=1)))
    found = [-int(name != "Q")]
    if name in ("H", "Q", "Psi", "U_Y"):
        while (t := first_indefinite(contiguous(value), found[-1] + 1)) < len(value):
            found.append(t)
    return found[1:]


def _bind(keywords: Sequence[Keywords], Y: Array, path: Array, weights: Array) -> list[Whitened]:
    """The data under each regime, with a stand-in for the start; adds to each date's weights."""
    bound = []
    for regime, given in enumerate(keywords):
        valid = {name: value for name, value in given.items() if name not in ("A1", "P1")}
        for name, value in given.items():
            # A regime may be invalid where the path is not in it. The path's own entry stands in.
            if varies(name, value) and (dates := _invalid_dates(name, value)):
                valid[name], weights[dates, regime] = value.copy(), -np.inf
                valid[name][dates] = [keywords[path[t]][name][t] for t in dates]
        data = Whitened(Matrices(valid | {"P1": np.eye(given["T"].shape[-1])}, "given", Y.shape), Y)
        weights[:, regime] += data.rows_outside_filter().sum(axis=1)
        bound.append(data)
    K = bound[0].matrices.K
    if any(np.abs(x.matrices.K - K).max() > CONSTRAINT_TOLERANCE * np.abs(K).max() for x in bound):
        raise ValueError("The U that W and U_Y imply must be the same in all regimes; got several.")
    return bound


def _starts(
    keywords: Sequence[Keywords], kind: str, bound: Sequence[Whitened]
) -> tuple[list[Start | None], Array]:
    """The start under each regime, None where there is none, and its diffuse rows."""
    starts: list[Start | None] = []
    flat = np.empty(0, np.intp)
    typical = typical_variance(bound[0].model.Z[0], bound[0].h[0], bound[0].model.RQR)
    for given, data in zip(keywords, bound, strict=True):
        matrices = data.matrices
        if kind == "stationary":
            valid, A1, P1 = stationary_start(matrices.stacks.T, matrices.C, matrices.RQR)
        else:
            stacks = as_stacks(given, kind, matrices.sizes)
            valid, A1, P1, rows = given_start(
                contiguous(stacks.A1), contiguous(stacks.P1), matrices.K, typical
            )
            if starts and not np.array_equal(rows, flat):
                raise ValueError(
                    "P1 must have the same diffuse rows in all regimes; got several sets."
                )
            flat = rows
        starts.append((A1, P1) if valid else None)
    return starts, flat


def _draw_flat_rows(
    tables: Tables,
    observed: Array,
    start: Start,
    flat: Array,
    r: int,
    path: Array,
    rng: np.random.Generator | None,
) -> Array:
    """A draw of the diffuse rows' mean, (flat rows, r). Given it, the start is proper."""
    model, X, C = filtered.model_along(tables, observed, start[1], path)
    _, mean, root, _ = flat_start(model, filter_scales(model)[1], X, C, start[0], flat, r)
    return (mean if rng is None else mean + root @ rng.standard_normal((len(flat), r)))[flat]


def redraw_regimes(
    keywords: Sequence[Keywords],
    start: tuple[str, int],
    Y: Array,
    chain: Chain,
    path: Array,
    rng: np.random.Generator | None,
) -> Array:
    """One sweep, given the keywords on each path that stays in one regime.

    `start` is the kind of start, and the date whose regime it follows.
    """
    (kind, decides), first = start, 0
    chain = chain._replace(dates=chain.dates.copy())
    bound = _bind(keywords, Y, path, chain.dates)
    inputs = [(x.model.Z, x.h, x.model.T, x.model.RQR, x.matrices.C, x.X) for x in bound]
    tables = Tables(*map(filtered.tabulate, zip(*inputs, strict=True)))
    observed, r = bound[0].observed, bound[0].matrices.r
    starts, flat = _starts(keywords, kind, bound)

    def current() -> Start:
        if (found := starts[path[decides]]) is None:
            raise ValueError("The current regimes give no valid law for the first state.")
        return found

    if len(flat):
        drawn = _draw_flat_rows(tables, observed, current(), flat, r, path, rng)
        for A1, _ in filter(None, starts):
            A1[flat, :r] = drawn
    if any(x is None or not all(map(np.array_equal, x, starts[0] or ())) for x in starts):
        first = decides + 1
        for t in range(first):
            path = filtered.redraw_start_regime(
                tables, observed, chain, starts, decides, t, r, path, quantiles(1, rng)[0]
            )
    return filtered.sweep(
        tables, observed, chain, current(), r, path, quantiles(len(Y), rng), first
    )
