"""From each variable's needs, and what their errors share, to the model's options."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_matss._types import Array
from pymc_matss.data.periods import due_dates, months_of
from pymc_matss.models.automatic.series import Needs, needs_of, winsorised
from pymc_matss.models.factor.extensions import calendar_periods, harmonics_for

_MOST_ROW_FACTORS = 3
_MOST_COLUMN_FACTORS = 4
"""More factors add modes and little else, for Psi carries the rest of the units' covariance."""

_MANY_VARIABLES = 40
"""Beyond this, own states cost too much, and growth rates get the paper's model."""

_OF_THE_PAPER = ("row_factors", "column_factors", "lags", "aggregation", "Psi")

_MOST_WORK = 4e8
"""Dates times rows times squared states: a gradient then takes about a tenth of a second."""


def _residuals(panel: xr.DataArray, needs: Sequence[Needs], due: Array) -> Array:
    """(dates, m, n), each variable's with unit variance; NaN where there is none."""
    out = np.full(panel.shape, np.nan)
    for i, variable in enumerate(needs):
        size = np.sqrt(
            np.nansum(variable.residuals**2) / max(np.isfinite(variable.residuals).sum(), 1)
        )
        out[due[:, i], i] = variable.residuals / (size or 1.0)
    return out


def _correlations(columns: Array) -> Array:
    """Around zero, each from the rows that its two columns share."""
    values, seen = np.nan_to_num(columns), np.isfinite(columns)
    squares = (values**2).T @ seen
    return (
        values.T @ values / np.sqrt(np.where(squares * squares.T > 0, squares * squares.T, np.inf))
    )


def _above_noise(columns: Array) -> tuple[int, Array]:
    """How many eigenvalues exceed those of independent columns, and the eigenvectors in order."""
    values, vectors = np.linalg.eigh(_correlations(columns))
    rows = max(np.median(np.isfinite(columns).sum(axis=0)), 1)
    return int((values > (1 + np.sqrt(len(values) / rows)) ** 2).sum()), vectors[:, ::-1]


def _row_factors(wanted: int, m: int) -> int:
    return max(1, min(wanted, _MOST_ROW_FACTORS, m // 2))


class _Factors(NamedTuple):
    rows: int
    columns: int
    of_units: bool  # whether a unit's variables share more than those explain
    of_variables: bool  # whether the units share anything, and have more than that


def _factors(errors: Array) -> _Factors:
    _, m, n = errors.shape
    count, vectors = _above_noise(errors.reshape(-1, n))
    r = int(np.clip(count, 1, max(1, min(_MOST_COLUMN_FACTORS, n // 4))))
    if n <= min(_MOST_COLUMN_FACTORS, m // 5):  # so many variables measure each unit's own factors
        r = n
    rows = np.where(np.isfinite(errors).any(axis=2, keepdims=True), np.nan_to_num(errors), np.nan)
    inside, outside = (np.vstack((rows @ x).mT) for x in np.split(vectors, [r], axis=1))
    k = _row_factors(_above_noise(inside)[0], m)
    if n == r:
        return _Factors(k, r, False, False)
    is_shared = _above_noise(outside)[0] and np.linalg.eigvalsh(_correlations(outside))[-1] > 1.1
    return _Factors(k, r, bool(is_shared), count > 0 and m > 1)


def _volatility_persists(errors: Array) -> bool:
    """Whether a third of the variables have errors whose size is autocorrelated."""
    found = []
    for rows in errors.swapaxes(0, 1):
        counts = np.isfinite(rows).sum(axis=1)
        size = (np.nansum(np.abs(rows), axis=1) / counts.clip(1))[counts > 0]
        size = size - size.sum() / max(len(size), 1)
        total = sum(size[lag:] @ size[:-lag] for lag in (1, 2, 3))
        found.append(total > 2 * np.sqrt(3 / max(len(size), 1)) * (size @ size))
    return bool(np.mean(found) >= 1 / 3)


def _has_heavy_tails(errors: Array) -> bool:
    values = errors[np.isfinite(errors)]
    return bool(len(values) * (values**4).sum() > 3.5 * (values**2).sum() ** 2)


def _error_lags(needed: Array, steps: Array) -> Array:
    """One order for the fastest variables. Slower ones, whose lags cost more, have their own.

    A variable that needs any lag gets at least one.
    """
    fastest = steps == steps.min()
    order = int(np.ceil(np.quantile(needed[fastest], 0.75)))
    return np.where(
        fastest, np.maximum(order, needed.clip(0, 1)), np.maximum(needed, min(order, 1))
    )


def _work(panel: xr.DataArray, options: dict[str, Any]) -> float:
    """That of the filter in one gradient."""
    steps = panel["period"].to_numpy()
    states = options["error_lags"] @ steps + options["level"].sum() + options["trend"].sum()
    for period in options["season_periods"]:
        states += sum(
            2 * (harmonics_for(period, x) or period / 2) for x in steps[options["season"]]
        )
    states += options["row_factors"] * 2 * steps.max() + options["variable_factor"] * len(steps)
    return float(len(panel) * len(steps) * states**2 * (1 + options["unit_factor"]))


def _transform_has(panel: xr.DataArray, word: str) -> Array:
    names = np.broadcast_to(panel.coords.get("transform", "level"), panel.sizes["variable"])
    return np.array([word in str(name) for name in names])


def choose_options(panel: xr.DataArray, allow_common_trend: bool = True) -> dict[str, Any]:
    """Arguments of `dynamic_factor_model`, with masks for variables. The panel has its `period`."""
    Y, due, steps = panel.to_numpy(), due_dates(panel, len(panel)), panel["period"].to_numpy()
    periods = calendar_periods(panel)
    differenced = _transform_has(panel, "diff") | _transform_has(panel, "yoy")
    own_periods = [
        [12 / months if months else x / step for x in periods]
        for step, months in zip(steps, months_of(panel), strict=True)
    ]
    needs = [needs_of(Y[due[:, i], i], x, differenced[i]) for i, x in enumerate(own_periods)]
    errors = _residuals(panel, needs, due)
    factors = _factors(winsorised(errors))

    means = np.abs(np.nansum(Y, axis=0)) / np.isfinite(Y).sum(axis=0).clip(1)
    off_centre = np.sqrt((means**2).mean(axis=1) / np.nanmean(Y**2, axis=(0, 2))) > 0.3
    seasons = np.array([x.seasons for x in needs], bool).reshape(len(needs), len(periods))
    masks = {
        "level": np.array([x.level for x in needs]) | off_centre,
        "trend": np.array([x.trend for x in needs]),
        "season": seasons.any(axis=1),
    }
    in_levels = (masks["level"] & ~differenced).mean() > 0.5
    orders = _error_lags(np.array([x.lags for x in needs]), steps)
    if in_levels:  # then so are the other variables; the priors shrink what is not needed
        masks["level"] |= ~differenced
        for name in ("trend", "season"):
            masks[name] |= ~differenced & (masks[name].mean() > 0.5)
        orders = orders.clip(0, 1)  # more lags would only stand in for the level
    rows, n = np.isfinite(Y).any(axis=2).sum(), Y.shape[2]
    options: dict[str, Any] = {
        "row_factors": factors.rows,
        "column_factors": factors.columns,
        "lags": 2 if len(Y) >= 40 else 1,
        # A quarter's change on the year before is the average of its months' changes.
        "aggregation": "growth" if _transform_has(panel, "diff")[steps > 1].any() else "average",
        "Psi": "dense" if rows >= 10 * n else "scalar",
        "nu": "estimate" if _has_heavy_tails(errors) else None,
        "kappa": None,
        "error_lags": orders,
        "unit_factor": factors.of_units,
        "variable_factor": factors.of_variables and not in_levels,
        "common_trend": bool(n > 1 and in_levels and allow_common_trend),
        "season_periods": tuple(
            x for x, on in zip(periods, seasons.any(axis=0), strict=True) if on
        ),
        "stochastic_volatility": _volatility_persists(errors),
    }
    is_unadjusted = masks["season"].mean() > 0.2  # among so many, a few tests reject by chance
    if len(steps) > _MANY_VARIABLES and not (in_levels or off_centre.any() or is_unadjusted):
        # Student-t errors would take a crash for outliers, and the factors would fit the rest.
        return {name: options[name] for name in _OF_THE_PAPER} | {"nu": None}
    options |= masks
    # Options are dropped in order of cost for their benefit. Levels and seasons always stay.
    cuts: list[dict[str, Any]] = [
        {"unit_factor": False},
        {"error_lags": orders.clip(0, 2)},
        {"variable_factor": False},
        *({"error_lags": orders.clip(0, x)} for x in (1, 0)),
    ]
    for cut in cuts:
        options |= cut if _work(panel, options) > _MOST_WORK else {}
    if options["common_trend"]:  # it does a row factor's work
        options["row_factors"] = max(1, factors.rows - 1)
    elif options["variable_factor"]:  # one variable may lead another that it does not move with
        options["row_factors"] = _row_factors(factors.rows + 1, len(steps))
    return options
