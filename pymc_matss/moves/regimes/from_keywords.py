"""The regime sweep for any model: from the keywords under each regime to the sweep's tables."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE, first_indefinite
from pymc_matss._types import Array
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_model
from pymc_matss.kalman.kernels.filter import filter_scales
from pymc_matss.kalman.kernels.start import (
    flat_start,
    given_start,
    stationary_start,
    typical_variance,
)
from pymc_matss.kalman.keywords import OWN, STARTS, as_stacks, varies
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.regimes import filtered
from pymc_matss.moves.regimes.hidden_chain import Chain, choose, quantiles
from pymc_matss.moves.regimes.running import Filter, Start, Tables

Keywords = Mapping[str, Array]

Starts = list[tuple[Array, Array, Array] | None]
"""Under each regime: A1, P1 and its flat rows, or None if there is no valid start."""


def _invalid_dates(name: str, value: Array) -> list[int]:
    """The dates at which a dated keyword is no scale."""
    if name == "H_diag" or (name == "Psi" and value.ndim == 1):
        return list(np.flatnonzero(~(value.reshape(len(value), -1) >= 0).all(axis=1)))
    kind = name.removeprefix(OWN)
    found = [-int(kind != "Q")]
    if kind in ("H", "Q", "Psi", "U_Y"):
        while (t := first_indefinite(contiguous(value), found[-1] + 1)) < len(value):
            found.append(t)
    return found[1:]


def _with_valid_dates(keywords: Sequence[Keywords], path: Array, weights: Array) -> list[Keywords]:
    """A regime may be invalid where the path is not in it. The path's own entry stands in."""
    out: list[Keywords] = []
    for regime, given in enumerate(keywords):
        valid = dict(given)
        for name, value in given.items():
            if varies(name, value) and (dates := _invalid_dates(name, value)):
                valid[name], weights[dates, regime] = value.copy(), -np.inf
                valid[name][dates] = [keywords[path[t]][name][t] for t in dates]
        out.append(valid)
    return out


def _models(matrices: Matrices, Y: Array, both: bool) -> list[tuple[Matrices, Array]]:
    """The model of each filter, with its data."""
    if matrices.own is None:
        return [(matrices, Y)]
    return [inside_model(matrices, Y), *([outside_model(matrices, Y)] if both else [])]


def _switches_outside(keywords: Sequence[Keywords]) -> bool:
    """Whether the regime enters what the columns outside W's span depend on."""
    names = [name for name in keywords[0] if name.startswith(OWN) or name in ("H", "H_diag", "D")]
    return any(not np.array_equal(x[name], keywords[0][name]) for x in keywords for name in names)


def _bind(
    keywords: Sequence[Keywords], Y: Array, weights: Array, like: Matrices | None
) -> list[Sequence[Whitened]]:
    """Each filter under each regime, with a stand-in for the start; adds to each date's weights."""
    bound = []
    for regime, given in enumerate(keywords):
        stand_ins = {
            f"{whose}P1": np.eye(given[f"{whose}T"].shape[-1])
            for whose in ("", OWN)
            if f"{whose}T" in given
        }
        rest = {name: value for name, value in given.items() if name not in STARTS}
        matrices = like = Matrices(rest | stand_ins, "given", Y.shape, like)
        both = matrices.own is not None and matrices.n > matrices.r and _switches_outside(keywords)
        bound.append([Whitened(*model) for model in _models(matrices, Y, both)])
        weights[:, regime] += bound[-1][0].rows_outside_filter().sum(axis=1)
    K = bound[0][0].matrices.K
    if any(
        np.abs(x.matrices.K - K).max() > CONSTRAINT_TOLERANCE * np.abs(K).max() for x, *_ in bound
    ):
        raise ValueError("The U that W and U_Y imply must be the same in all regimes; got several.")
    return list(zip(*bound, strict=True))


def _common_starts(keywords: Sequence[Keywords], kind: str, bound: Sequence[Whitened]) -> Starts:
    starts: Starts = []
    typical = typical_variance(bound[0].model.Z[0], bound[0].h[0], bound[0].model.RQR)
    for given, data in zip(keywords, bound, strict=True):
        matrices, flat = data.matrices, np.empty(0, np.intp)
        if kind == "stationary":
            valid, A1, P1 = stationary_start(matrices.stacks.T, matrices.C, matrices.RQR)
        else:
            stacks = as_stacks(given, kind, matrices.sizes)
            valid, A1, P1, flat = given_start(
                contiguous(stacks.A1), contiguous(stacks.P1), matrices.K, typical
            )
        starts.append((A1, P1, flat) if valid else None)
    return starts


def _stacked_starts(keywords: Sequence[Keywords], kind: str, Y: Array, count: int) -> list[Starts]:
    """For each of the `count` filters of a model with idiosyncratic states."""
    starts: list[Starts] = [[] for _ in range(count)]
    for given in keywords:
        try:
            models = [x for x, _ in _models(Matrices(given, kind, Y.shape), Y, count == 2)]
        except ValueError:  # all else was valid with a stand-in for the start
            models = []
        for each, x in zip_longest(starts, models):
            each.append(None if x is None else (x.A1, x.P1, x.flat_rows))
    return starts


def _proper_starts(
    columns: Filter, starts: Starts, path: Array, regime: int, rng: np.random.Generator | None
) -> list[Start | None]:
    """Given a draw of the diffuse rows' mean, under the path and the start of its `regime`."""
    if (current := starts[regime]) is None:
        raise ValueError("The current regimes give no valid law for the first state.")
    (A1, P1, flat), r = current, columns.columns
    if any(not np.array_equal(x[2], flat) for x in filter(None, starts)):
        raise ValueError("P1 must have the same diffuse rows in all regimes; got several sets.")
    if len(flat):
        model, X, C = filtered.model_along(columns.tables, columns.observed, P1, path)
        _, mean, root, _ = flat_start(model, filter_scales(model)[1], X, C, A1, flat, r)
        drawn = mean if rng is None else mean + root @ rng.standard_normal((len(flat), r))
        for x in filter(None, starts):
            x[0][flat, :r] = drawn[flat]
    return [x and x[:2] for x in starts]


def _as_filter(bound: Sequence[Whitened]) -> Filter:
    inputs = [(x.model.Z, x.h, x.model.T, x.model.RQR, x.matrices.C, x.X) for x in bound]
    tables = Tables(*map(filtered.tabulate, zip(*inputs, strict=True)))
    return Filter(tables, bound[0].observed, bound[0].matrices.r)


def redraw_regimes(
    keywords: Sequence[Keywords],
    kind: str,
    Y: Array,
    chain: Chain,
    path: Array,
    rng: np.random.Generator | None,
    decides: int = 0,
    like: Matrices | None = None,
) -> Array:
    """One sweep, given the keywords on each path that stays in one regime.

    A stationary `kind` of start follows the first transition's regime, and any other start that of
    the date that `decides`. `like` is as for `Matrices`.
    """
    decides = min(1 if kind == "stationary" else decides, len(Y) - 1)
    chain, path = chain._replace(dates=chain.dates.copy()), path.copy()
    keywords = _with_valid_dates(keywords, path, chain.dates)
    bound = _bind(keywords, Y, chain.dates, like)
    if f"{OWN}Z" in keywords[0]:
        laws = _stacked_starts(keywords, kind, Y, len(bound))
    else:
        laws = [_common_starts(keywords, kind, bound[0])]
    filters = [
        (columns, _proper_starts(columns, starts, path, path[decides], rng))
        for columns, starts in zip(map(_as_filter, bound), laws, strict=True)
    ]

    # The regimes that the start depends on need whole passes of the filter.
    is_fixed = all(
        x is not None and all(map(np.array_equal, x, starts[0] or ()))
        for _, starts in filters
        for x in starts
    )
    first = 0 if is_fixed else decides + 1
    for t in range(first):
        weights = chain.dates[t].copy()
        for regime in range(len(keywords)):
            path[t] = regime
            weights[regime] += chain.transition[path[:-1], path[1:]].sum()
            for columns, starts in filters if weights[regime] > -np.inf else ():
                weights[regime] += filtered.log_likelihood(columns, starts[path[decides]], path)
        path[t] = choose(weights, quantiles(1, rng)[0])
    current = [(columns, start) for columns, x in filters if (start := x[path[decides]])]
    return filtered.sweep(current, chain, path, rng, first)
