"""The simple forecasts that a model has to beat, with their own past errors as their densities."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._types import Array
from pymc_matss.data.periods import values_per_year

NAMES = ("autoregression", "seasonal_naive")
PENALTY = 5.0


class Information(NamedTuple):
    """All that a baseline has at an origin. The arrays start at the same date."""

    training: Array  # (time, variable, unit), for coefficients and errors
    known: Array  # the same, up to the origin
    due: Array  # (time, variable), up to the last date to forecast
    lags: Array  # (variable,), of publication
    per_year: Array  # (variable,): how many values make a year; 0 if the dates do not say


class Target(NamedTuple):
    """One variable at one of its own dates, which are counted from 0."""

    variable: int
    rows: Array  # where its own dates are in the panel
    position: int
    horizon: int  # how many own dates it comes after the last one published


class Prediction(NamedTuple):
    point: Array  # (unit,)
    errors: Array  # (own date, unit): the same rule's, in the training sample
    first: int  # the first own date with enough dates before it for the rule


def seasons(panel: xr.DataArray) -> Array:
    """(variable,): how many values make a year; all 0 if the dates do not divide one."""
    count = panel.sizes["variable"]
    periods = ("variable", np.full(count, panel.coords.get("period", 1)))
    try:
        return values_per_year(panel.assign_coords(period=periods), np.ones(count, bool))
    except ValueError:
        return np.zeros(count, int)


def read_baselines(names: Any, per_year: Array) -> tuple[str, ...]:
    if names is None:
        return NAMES if per_year.all() else NAMES[:1]
    names = tuple(dict.fromkeys(names if isinstance(names, list | tuple) else [names]))
    for name in names:
        check_choice("baselines", name, NAMES)
    if "seasonal_naive" in names and not per_year.all():
        raise ValueError(
            "The seasonal naive baseline needs dates that go by weeks, months, quarters or years; "
            'got others. Pass baselines=["autoregression"].'
        )
    return names


def _mean(values: Array, axis: int) -> Array:
    """Of the values that are there; NaN if none is."""
    count = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def _own_values(values: Array, target: Target) -> Array:
    """(own date, unit) up to the target, NaN after the end of `values`."""
    rows = target.rows[: target.position + 1]
    inside = (rows < len(values))[:, None]
    return np.where(inside, values[rows.clip(max=len(values) - 1), target.variable], np.nan)


def _shifted(values: Array, back: int) -> Array:
    return np.concatenate([np.full((back, *values.shape[1:]), np.nan), values])[: len(values)]


def _early_variables(given: Information, target: Target) -> Array:
    """(own date, unit, regressor): the other variables in the target's period, for the bridge.

    Each is averaged over as much of the period as the origin has; then come its means over units.
    """
    rows, seen = target.rows[: target.position + 1], len(given.known)
    starts = np.append(0, rows[:-1] + 1)
    ends = rows[:, None] + 1 - (given.lags - (seen - 1 - rows[-1])).clip(0)
    columns = []
    for j in np.flatnonzero(np.arange(len(given.lags)) != target.variable):
        if given.due[starts[-1] : max(ends[-1, j], 0), j].any():
            values, stops = given.known[:, j], np.maximum(ends[:, j], starts)
            sums, counts = (
                np.concatenate([np.zeros_like(values[:1]), np.cumsum(x, axis=0)])
                for x in (np.nan_to_num(values), ~np.isnan(values))
            )
            count = counts[stops] - counts[starts]
            own = (sums[stops] - sums[starts]) / np.where(count > 0, count, np.nan)
            columns += [own, np.broadcast_to(_mean(own, 1)[:, None], own.shape)]
    return np.stack(columns, -1) if columns else np.empty((len(rows), given.known.shape[2], 0))


def _ridge(given: Information, target: Target) -> Prediction:
    """`given` is standardised, so a regressor that is missing takes its mean, 0."""
    order = 4 if given.per_year[target.variable] == 4 else 5
    backs = range(target.horizon, target.horizon + order)
    y, known = _own_values(given.training, target), _own_values(given.known, target)
    X = np.stack([_shifted(known, back) for back in backs], axis=-1)
    usable = ~np.isnan(y) & ~np.isnan(X).any(axis=-1)
    if target.rows[target.position] < len(given.known):
        X = np.concatenate([X, _early_variables(given, target)], axis=-1)
    X = np.nan_to_num(X)
    gram = X[usable].T @ X[usable] + PENALTY * np.eye(X.shape[-1])
    fitted = X @ np.linalg.solve(gram, X[usable].T @ y[usable])
    return Prediction(fitted[-1], np.where(usable, y - fitted, np.nan), backs[-1])


def _last_year(given: Information, target: Target) -> Prediction:
    year = int(given.per_year[target.variable])
    back = year * -(-target.horizon // year)
    y, latest = _own_values(given.training, target), _own_values(given.known, target)
    for date in range(year + target.position % year, len(latest), year):
        latest[date] = np.where(np.isnan(latest[date]), latest[date - year], latest[date])
    return Prediction(latest[-1], y - _shifted(y, back), back)


def _without_gaps(errors: Array) -> Array:
    """A series that has no error at some date repeats those of its other dates."""
    gaps = np.isnan(errors)
    for j in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        errors[gaps[:, j], j] = np.resize(errors[~gaps[:, j], j], gaps[:, j].sum())
    return errors


def _paths(given: Information, rule: Callable[[Target], Prediction]) -> Array:
    """Each draw adds the errors that the rule made from one origin of the training sample."""
    seen, length = len(given.known), len(given.training)
    first, origins = seen - given.lags.max(), np.arange(1, length + 1)
    predictions, shared = {}, np.ones(length, bool)
    for i, lag in enumerate(given.lags):
        rows = np.flatnonzero(given.due[:, i])
        published = int(np.searchsorted(rows, seen - lag))
        for position in range(published, len(rows)):
            prediction = rule(Target(i, rows, position, position - published + 1))
            then = np.searchsorted(rows, origins - lag) + position - published
            inside = (then >= prediction.first) & (then < np.searchsorted(rows, length))
            if inside.any():
                shared &= inside
                predictions[rows[position] - first, i] = prediction, then
    paths = np.full(
        (1 + max(shared.sum(), 1), len(given.due) - first, *given.known.shape[1:]), np.nan
    )
    paths[:, : seen - first] = given.known[first:]
    for (date, i), (prediction, then) in predictions.items() if shared.any() else ():
        errors = _without_gaps(prediction.errors[then[shared]])
        paths[0, date, i] = np.where(np.isnan(errors[0]), np.nan, prediction.point)
        paths[1:, date, i] = prediction.point + errors
    return paths


def autoregression(given: Information) -> Array:
    """A ridge regression for each variable and horizon on own lags, pooled over units.

    A late variable's, at the dates up to the origin, is a bridge: it has the early variables too.
    Returns (1 + draws, time, variable, unit), the point forecast first, from the first date that
    is not published in full. A series whose training sample is too short is NaN.
    """
    center = _mean(given.training, 0)
    scale = np.sqrt(_mean((given.training - center) ** 2, 0))
    scale = np.where(scale > 0, scale, 1)
    standard = given._replace(
        training=(given.training - center) / scale, known=(given.known - center) / scale
    )
    return center + scale * _paths(standard, partial(_ridge, standard))


def seasonal_naive(given: Information) -> Array:
    """The last published value of the same season. Returns what `autoregression` does."""
    return _paths(given, partial(_last_year, given))
