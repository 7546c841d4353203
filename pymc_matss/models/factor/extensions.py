"""What `dynamic_factor_model` can add to the paper's model: reading those options."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import days_per_step, steps_per_day
from pymc_matss._types import Array
from pymc_matss.data.panel import first_few
from pymc_matss.kalman.keywords import as_real_array
from pymc_matss.models.factor.arguments import by_label

_LONGEST_WITH_ALL_SEASONS = 13
_HARMONICS = 4
"""A longer period, or one that is no whole number, has this many Fourier waves at most."""


class Extensions(NamedTuple):
    """The options of `dynamic_factor_model` by these names. Variables are chosen by masks."""

    error_lags: Array  # for each variable
    unit_factor: bool
    variable_factor: bool
    level: Array
    trend: Array
    common_trend: bool
    season: Array
    season_periods: tuple[float, ...]
    covariates: Array | None
    stochastic_volatility: bool

    def in_use(self) -> dict[str, Any]:
        """Those that differ from the paper's model."""
        used = {name: x for name, x in self._asdict().items() if x is not None and np.any(x)}
        return used | ({} if self.covariates is None else {"covariates": self.covariates})


def harmonics_for(period: float, step: int = 1) -> int | None:
    """For a variable that is observed every `step` dates; None for an effect for each season."""
    if step == 1 and period % 1 == 0 and period <= _LONGEST_WITH_ALL_SEASONS:
        return None
    return int(np.clip(period / step // 2, 1, _HARMONICS))


def seasonal_waves(dates: int, period: float) -> Array:
    """(dates, waves): those that the model's seasonal of this period spans."""
    harmonics = np.arange(1, (harmonics_for(period) or int(period // 2)) + 1)
    angles = 2 * np.pi * np.outer(np.arange(dates), harmonics) / period
    return np.hstack([np.cos(angles), np.sin(angles)[:, 2 * harmonics < period]])


def shares_its_season(series: Array, period: float) -> bool:
    """Whether one pattern makes most of the units' seasons, and most of their mean's changes."""
    changes = np.diff(series, axis=0)
    dates, units = (np.isfinite(changes).any(axis=axis) for axis in (1, 0))
    waves, changes = seasonal_waves(len(changes), period)[dates], changes[dates][:, units]
    count = waves.shape[1]
    if units.sum() < 2 or len(waves) < 3 * count or np.linalg.matrix_rank(waves) < count:
        return False
    changes = np.nan_to_num(changes - np.nanmean(changes, axis=0))
    patterns = waves @ np.linalg.lstsq(waves, changes)[0]
    shared = (patterns.mean(axis=1) ** 2).mean()
    return bool(2 * shared > max((patterns**2).mean(), (changes.mean(axis=1) ** 2).mean()))


def calendar_periods(panel: xr.DataArray) -> tuple[float, ...]:
    """The day, the week and the year in dates, as far as the panel covers each twice."""
    days = days_per_step(panel.get_index("time"))
    if days is None:
        return ()
    if days > 27:
        periods = [float(round(365.25 / days))]
    else:
        day, week = steps_per_day(panel.get_index("time"))
        periods = [round(day * span, 6) for span in (1, week, 365.25 * week / 7)]
    return tuple(x for x in periods if 2 <= x <= len(panel) / 2)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _mask(name: str, chosen: Any, panel: xr.DataArray) -> Array:
    """From True or False for all variables, one of those for each, or labels."""
    labels = panel.get_index("variable")
    if np.asarray(chosen).dtype == bool:
        chosen = by_label(name, chosen, {"variable": labels})
        if np.shape(chosen) not in ((), labels.shape):
            raise ValueError(
                f"{name} must have one entry for each of {len(labels)} variables; got "
                f"{np.shape(chosen)}."
            )
        return np.full(len(labels), chosen)
    if isinstance(chosen, xr.DataArray):
        chosen = chosen.to_numpy().tolist()
    is_one = isinstance(chosen, str) or not isinstance(chosen, Iterable)
    wanted = [chosen] if is_one else list(chosen)
    if unknown := [x for x in wanted if x not in labels]:
        raise ValueError(
            f"{name} must be True, False, or labels among {first_few(labels)}; got {unknown[0]!r}."
        )
    return labels.isin(wanted)


def _error_lags(lags: Any, panel: xr.DataArray) -> Array:
    labels = panel.get_index("variable")
    lags = by_label("error_lags", lags, {"variable": labels})
    if np.shape(lags) not in ((), labels.shape):
        raise ValueError(
            f"error_lags must be one number, or one for each of {len(labels)} variables; got shape "
            f"{np.shape(lags)}."
        )
    return np.array([check_count("error_lags", x, 0) for x in np.broadcast_to(lags, len(labels))])


def _season_periods(periods: Any, panel: xr.DataArray, needed: bool) -> tuple[float, ...]:
    if not needed:
        if periods is not None:
            raise ValueError("season_periods needs variables with a season; pass season=True too.")
        return ()
    found = calendar_periods(panel) if periods is None else as_real_array("season_periods", periods)
    if (
        not np.size(found)
        or np.ndim(found) > 1
        or not (np.isfinite(found) & (np.array(found) >= 2)).all()
    ):
        raise ValueError(
            "season_periods must say in how many dates the seasons repeat, at least 2, unless the "
            f"panel has two years of dates that go by the calendar; got {periods!r}."
        )
    return tuple(map(float, np.atleast_1d(found)))


def _covariates(covariates: Any, panel: xr.DataArray) -> Array | None:
    if covariates is None:
        return None
    labelled = by_label("covariates", covariates, {"time": panel.get_index("time")})
    values = as_real_array("covariates", labelled)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != len(panel) or not values.size:
        raise ValueError(
            f"covariates must have shape ({len(panel)} dates, covariates); got {values.shape}."
        )
    if not (np.isfinite(values).all() and values.any(axis=0).all()):
        raise ValueError(
            "covariates must be finite, with no column of zeros. Fill in the gaps, or drop it."
        )
    return values.copy()


def covariate_coords(covariates: Any) -> dict[str, Any]:
    """Their labels, if they have any, by which a forecast then matches their later values."""
    if isinstance(covariates, xr.DataArray) and covariates.ndim == 2:
        covariates = covariates.transpose("time", ..., missing_dims="ignore").to_pandas()
    if not isinstance(covariates, pd.DataFrame) or isinstance(covariates.columns, pd.RangeIndex):
        return {}
    return {"covariate": list(covariates.columns)} if covariates.columns.is_unique else {}


def read_extensions(panel: xr.DataArray, options: dict[str, Any]) -> Extensions:
    trend, season = (_mask(name, options[name], panel) for name in ("trend", "season"))
    extensions = Extensions(
        error_lags=_error_lags(options["error_lags"], panel),
        unit_factor=_flag("unit_factor", options["unit_factor"]),
        variable_factor=_flag("variable_factor", options["variable_factor"]),
        level=_mask("level", options["level"], panel) | trend,
        trend=trend,
        common_trend=_flag("common_trend", options["common_trend"]),
        season=season,
        season_periods=_season_periods(options["season_periods"], panel, bool(season.any())),
        covariates=_covariates(options["covariates"], panel),
        stochastic_volatility=_flag("stochastic_volatility", options["stochastic_volatility"]),
    )
    if extensions.common_trend and not extensions.level.any():
        raise ValueError(
            "common_trend serves the variables that have a level; pass level=True too."
        )
    return extensions


def short_run_changes(panel: xr.DataArray, extensions: Extensions) -> Array:
    """The panel, with about the size that its errors and factors have beside levels and seasons."""
    Y = panel.to_numpy().copy()
    for i in np.flatnonzero(extensions.level | extensions.season):
        dates, step = np.flatnonzero(~np.isnan(Y[:, i]).all(axis=1)), int(panel["period"][i])
        lags = [1] * int(extensions.level[i])
        if extensions.season[i]:
            lags.append(max(1, round(min(extensions.season_periods) / step)))
        x = Y[dates, i]
        for lag in lags:
            change = (x[lag:] - x[:-lag]) / np.sqrt(2)
            x = change if np.nansum(change**2) > 0 else x
        Y[:, i] = np.nan
        Y[dates[: len(x)], i] = x
    return Y
