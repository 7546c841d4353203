"""The states that `dynamic_factor_model` can add to the paper's, with their default priors.

Each standard deviation is a ratio to that of the variable's errors, with a prior that shrinks it
towards zero. Most seasonal patterns and the coefficients have an estimated prior scale. Levels
start diffuse: otherwise the zero means of centred data would count as evidence against a level.
"""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.state_names import StateName, state_names, with_state_names
from pymc_matss.distributions.stiefel import Stiefel
from pymc_matss.distributions.tensors import shape_of
from pymc_matss.models.aggregation import Aggregation
from pymc_matss.models.algebra import diagonal, place
from pymc_matss.models.autoregression import autoregression
from pymc_matss.models.components import Component
from pymc_matss.models.factor.extensions import Extensions, harmonics_for, shares_its_season
from pymc_matss.models.factor.priors import Variables
from pymc_matss.models.families import bilinear_factor
from pymc_matss.models.structural import local_level, local_trend, seasonal

_SPREAD = 1.5
"""The prior standard deviation of the logarithm of a standard deviation."""


class Errors(NamedTuple):
    """The errors' variances, to which each series' other shocks are proportional."""

    typical: Any  # (m,)
    dated: Any  # (dates, m), or `typical` if they are constant

    def at_each_date(self, rows: Array, ratios: Any = 1.0) -> Any:
        """The variances of some variables' shocks, given the ratios of their deviations."""
        variances = self.dated[..., rows] * ratios**2
        is_square = variances.ndim == 2 and shape_of("variance", variances)[0] == len(rows)
        return diagonal(variances, len(rows)) if is_square else variances


def _as_one(parts: list[Component]) -> Component:
    """The sum of components of one kind, for different variables, under that kind's name."""
    total, names = sum(parts[1:], parts[0]), [y for x in parts for y in state_names(x["Z"]) or ()]
    return total | {"Z": with_state_names(total["Z"], names)}


def _deviation(
    variables: Variables, name: str, dims: tuple[str, ...], median: Any
) -> TensorVariable:
    return variables.add(name, dims, partial(pm.LogNormal, mu=np.log(median), sigma=_SPREAD))


def _chosen(variables: Variables, kind: str, mask: Array) -> tuple[Array, tuple[str]]:
    """The rows of some variables, and a dim for them."""
    labels = variables.model.coords["variable"]
    variables.model.add_coord(
        f"{kind}_variable", [x for x, on in zip(labels, mask, strict=True) if on]
    )
    return np.flatnonzero(mask), (f"{kind}_variable",)


def _in_rows(component: Component, rows: Array, m: int) -> Component:
    """A component of some variables as one of all."""

    def renumbered(name: StateName) -> StateName:
        label = re.sub(r"\[(\d+)\]", lambda found: f"[{rows[int(found[1])]}]", name.label)
        return name._replace(label=label)

    names = map(renumbered, state_names(component["Z"]) or ())
    return component | {"Z": with_state_names(np.eye(m)[:, rows] @ component["Z"], names)}


def _stationary_coefficients(name: str, dims: tuple[str, ...], orders: Array) -> TensorVariable:
    """From partial autocorrelations, whose prior narrows with the lag; zero beyond each order."""
    lags, rows = np.nonzero(np.arange(orders.max())[:, None] < orders)
    concentration = 2.0 * (1 + lags) ** 2
    free = 2 * pm.Beta("error_partials", concentration, concentration) - 1
    partials = place(np.zeros((orders.max(), len(orders))), lags, rows, free)
    rho = partials[:1]
    for lag in range(1, orders.max()):
        rho = pt.concatenate([rho - partials[lag] * rho[::-1], partials[lag : lag + 1]])
    return pm.Deterministic(name, rho, dims=dims)


def _autocorrelated_errors(
    variables: Variables, panel: xr.DataArray, orders: Array, errors: Errors
) -> Component:
    variables.model.add_coord("error_lag", range(1, orders.max() + 1))
    prior = partial(_stationary_coefficients, orders=orders)
    rho, parts = variables.add("rho", ("error_lag", "variable"), prior), []
    for order in np.unique(orders[orders > 0]):
        rows = np.flatnonzero(orders == order)
        shocks, periods = errors.at_each_date(rows), panel.isel(variable=rows)
        part = autoregression(rho[:order, rows], shocks, periods=periods)
        parts.append(_in_rows(part, rows, len(orders)))
    return _as_one(parts)


def _unit_factor(
    variables: Variables, panel: xr.DataArray, aggregation: Aggregation, errors: Errors
) -> Component:
    """Its variance is constant: with n shocks a date, it would dominate a shared volatility."""
    loadings = variables.add("unit_loadings", ("variable",), partial(pm.Normal, sigma=0.5))
    rho = variables.add(
        "unit_rho", (), partial(pm.TruncatedNormal, mu=0.3, sigma=0.4, lower=-1, upper=1)
    )
    factor = bilinear_factor(
        (loadings * pt.sqrt(errors.typical))[:, None],
        rho[None, None],
        np.eye(1),
        periods=panel,
        aggregation=aggregation,
    )
    names = [
        StateName("unit_factor", x.label.replace("factor 0", "unit factor"))
        for x in state_names(factor["Z"]) or ()
    ]
    with_state_names(factor["Z"], names)
    return factor


def _levels(variables: Variables, extensions: Extensions, errors: Errors) -> list[Component]:
    rows, dims = _chosen(variables, "level", extensions.level)
    ratios = _deviation(variables, "level_sd", dims, 0.2)
    plain, trends = (np.flatnonzero(x[rows]) for x in (~extensions.trend, extensions.trend))
    parts = []
    if len(plain):
        level = local_level(errors.at_each_date(rows[plain], ratios[plain]))
        parts.append(_in_rows(level, rows[plain], len(extensions.level)))
    if len(trends):
        rows, dims = _chosen(variables, "trend", extensions.trend)
        # A slope lasts about a sixth of the sample; one that dies sooner is just more of the level.
        alpha = max(15, len(variables.model.coords["time"]) / 4)
        trend = local_trend(
            errors.at_each_date(rows, ratios[trends]),
            errors.typical[rows] * _deviation(variables, "slope_sd", dims, 0.02) ** 2,
            damping=variables.add("damping", dims, partial(pm.Beta, alpha=alpha, beta=1.5)),
        )
        parts.append(_in_rows(trend, rows, len(extensions.level)))
    return parts


def _seasons(
    variables: Variables, extensions: Extensions, errors: Errors, sizes: Array, panel: xr.DataArray
) -> list[Component]:
    """A pattern that the units share starts diffuse.

    A learnt size would be that of their small differences, and leave the shared pattern to the
    factors or the common trend, which would take it for shocks.
    """
    rows, dims = _chosen(variables, "season", extensions.season)
    parts, steps, Y = [], panel["period"].to_numpy(), panel.to_numpy()
    for number, period in enumerate(extensions.season_periods, 1):
        name, groups = "season" + f"_{number}" * (number > 1), []
        waves = np.array([harmonics_for(period, step) or 0 for step in steps[rows]])
        ratios = _deviation(variables, f"{name}_sd", dims, 0.3 / period**0.5 / waves.clip(1))
        # Two periods may have a wave in common, which the data could not divide between them.
        shared = np.array([number == 1 and shares_its_season(Y[:, i], period) for i in rows])
        if not shared.all():
            learnt = _deviation(variables, f"{name}_start", dims, sizes[rows] / 3) ** 2
        shocks = errors.typical[rows] * ratios**2
        for count, is_shared in sorted(set(zip(waves.tolist(), shared.tolist(), strict=True))):
            some = np.flatnonzero((waves == count) & (shared == is_shared))
            length = period if count else int(period)
            start = "diffuse" if is_shared else learnt[some]
            part = seasonal(shocks[some], length, harmonics=count or None, start=start)
            groups.append(_in_rows(part, rows[some], len(sizes)))
        parts.append(_as_one(groups))
    return parts


def _regression(variables: Variables, covariates: Array, sizes: Array) -> Component:
    """A fixed coefficient for each covariate and series."""
    X, m = pm.Data("covariates", covariates, dims=("time", "covariate")), len(sizes)
    s, X = m * covariates.shape[1], pt.specify_shape(X, covariates.shape)
    which, rows = np.divmod(np.arange(s), m)
    variances = _deviation(variables, "coefficient_sd", ("variable",), sizes / 3) ** 2
    names = (
        StateName("regression", f"regression[{i}], covariate {j}")
        for i, j in zip(rows, which, strict=True)
    )
    return Component(
        Z=with_state_names(place(np.zeros((m, s)), rows, np.arange(s), X[:, which]), names),
        T=np.eye(s),
        R=np.eye(s),
        Q=np.zeros((s, s)),
        P1=diagonal(variances[rows] / (covariates**2).mean(axis=0)[which], s),
    )


def own_states(
    variables: Variables,
    panel: xr.DataArray,
    extensions: Extensions,
    errors: Errors,
    *,
    aggregation: Aggregation,
) -> Component | None:
    """The model's `idiosyncratic`."""
    sizes, parts = np.sqrt(np.nanmean(panel.to_numpy() ** 2, axis=(0, 2))), []
    if extensions.error_lags.any():
        parts.append(_autocorrelated_errors(variables, panel, extensions.error_lags, errors))
    if extensions.unit_factor:
        parts.append(_unit_factor(variables, panel, aggregation, errors))
    if extensions.level.any():
        parts += _levels(variables, extensions, errors)
    if extensions.season.any():
        parts += _seasons(variables, extensions, errors, sizes, panel)
    if extensions.covariates is not None:
        parts.append(_regression(variables, extensions.covariates, sizes))
    return sum(parts[1:], parts[0]) if parts else None


def variable_factor(variables: Variables, sigma2: Any, factor_volatility: Any) -> Component:
    """A row of factors for each variable. It persists, so a slower variable reads its last date."""
    dims, m = ("variable",), len(variables.model.coords["variable"])
    rho = variables.add("variable_rho", dims, partial(pm.Beta, alpha=3, beta=1.5))
    variances = sigma2 * _deviation(variables, "variable_sd", dims, 0.2) ** 2
    names = (StateName("variable_factor", f"variable_factor[{i}]") for i in range(m))
    return Component(
        Z=with_state_names(np.eye(m), names),
        T=diagonal(rho, m),
        R=np.eye(m),
        Q=factor_volatility * diagonal(variances, m),
        P1=diagonal(variances / (1 - rho**2), m),
    )


def common_trend(variables: Variables, has_level: Array, size: float) -> Component:
    """One row of factors with a level and a damped slope; `size` is a shock's typical variance."""
    rows, dims = np.flatnonzero(has_level), ("level_variable",)
    loadings = np.ones(1)
    if len(rows) > 1:
        variables.model.add_coord("trend_factor", [0])
        prior = partial(Stiefel, M=np.full((len(rows), 1), 2.0 * len(rows) ** 0.5))
        loadings = variables.add("trend_loadings", (*dims, "trend_factor"), prior)[:, 0]
    level, slope = (
        _deviation(variables, f"common_{name}_sd", (), ratio * size**0.5)[None] ** 2
        for name, ratio in (("level", 0.3), ("slope", 0.05))
    )
    damping = variables.add("common_damping", (), partial(pm.Beta, alpha=15, beta=1.5))
    trend = local_trend(level, slope, damping=damping, start=level)
    Z = place(np.zeros((len(has_level), 2)), rows, 0 * rows, loadings)
    return trend | {"Z": with_state_names(Z, state_names(trend["Z"]) or ())}
