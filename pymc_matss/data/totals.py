"""Weighted totals over groups of units or variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.panel import first_few, label_places, name_series, warn

SERIES_DIMS = PANEL_DIMS[1:]

Groups: TypeAlias = str | Mapping[Any, Any] | pd.Series | None
Weights: TypeAlias = Mapping[Any, float] | pd.Series | xr.DataArray | None

TOTAL_OPTIONS = ("units", "variables", "weights", "mean", "allow_prepared")
"""The keywords of `totals`, by which a backtest or a nowcast describes one."""


class Totals(NamedTuple):
    """Total (g, h) is the sum of rows[g, i] columns[h, j] weights[i, j] Y[i, j] / divisor[g, h]."""

    variables: pd.Index  # the labels of g
    units: pd.Index  # the labels of h
    rows: Array  # 1 for a group's members, else 0
    columns: Array
    weights: Array
    divisor: Array

    def among(self, chosen: Array) -> Array:
        """How many of each total's series a mask, (..., variable, unit), picks."""
        return self.rows @ (chosen & (self.weights != 0)) @ self.columns.T

    def of(self, values: Array) -> Array:
        """The totals of (..., variable, unit); NaN where one of their series is, or all weigh 0."""
        missing = np.isnan(values)
        sums = self.rows @ (np.where(missing, 0, values) * self.weights) @ self.columns.T
        unknown = (self.among(missing) > 0) | (self.among(self.weights != 0) == 0)
        return np.where(unknown, np.nan, sums / self.divisor)


def read_totals(
    panel: xr.DataArray,
    units: Groups = None,
    variables: Groups = None,
    *,
    weights: Weights = None,
    mean: bool = False,
) -> Totals:
    """The arguments of `totals`, matched to the variables and units of `panel`."""
    if units is None and variables is None:
        units = "total"
    labels = {dim: panel.get_index(dim) for dim in SERIES_DIMS}
    row_labels, rows = _members("variable", variables, labels["variable"])
    column_labels, columns = _members("unit", units, labels["unit"])
    weighed = _weights(weights, labels)
    divisor = np.ones((len(rows), len(columns)))
    if mean:
        if (weighed < 0).any():
            raise ValueError(f"The weights of a mean must not be negative; got {weighed.min():g}.")
        sums = rows @ weighed @ columns.T
        divisor = np.where(sums > 0, sums, 1)
    return Totals(row_labels, column_labels, rows, columns, weighed, divisor)


def _members(dim: str, groups: Any, labels: pd.Index) -> tuple[pd.Index, Array]:
    """The groups' names, and (group, label) with 1 for their members."""
    if groups is None:
        return labels, np.eye(len(labels))
    if isinstance(groups, str):
        return pd.Index([groups]), np.ones((1, len(labels)))
    if isinstance(groups, xr.DataArray) and groups.ndim == 1:
        groups = groups.to_series()
    if not isinstance(groups, Mapping | pd.Series) or not len(groups):
        raise TypeError(
            f"{dim}s must be a name for the total of all, a dict from each group to a list of its "
            f"members, or a dict or Series from each {dim} to its group; got {groups!r}."
        )
    listed = [pd.api.types.is_list_like(value) for _, value in groups.items()]
    if any(listed) and not all(listed):
        raise TypeError(
            f"{dim}s must give a list of members for every group; got a single label for "
            f"{list(groups.keys())[listed.index(False)]!r}. Put it in a list."
        )
    if not any(listed):
        group_of = pd.Series(groups).dropna()
        found = _places(f"{dim}s", labels, group_of.index, f"a group for each {dim}")
        codes, names = pd.factorize(group_of.iloc[found])
        return pd.Index(names), np.equal.outer(np.arange(len(names)), codes).astype(float)
    members = np.zeros((len(groups), len(labels)))
    for row, (name, given) in zip(members, groups.items(), strict=True):
        wanted = pd.Index(list(given))
        places = label_places(wanted, labels)
        if wanted.empty or (places < 0).any():
            raise ValueError(
                f"The group {name!r} must hold some of the {dim}s {first_few(labels)}; got "
                f"{first_few(wanted[places < 0]) or 'none'}."
            )
        row[places] = 1
    return pd.Index(list(groups.keys())), members


def _places(name: str, labels: pd.Index, given: pd.Index, what: str) -> Array:
    if given.has_duplicates:
        raise ValueError(f"{name} repeats {first_few(given[given.duplicated()])}. Give each once.")
    places = label_places(labels, given)
    if (places < 0).any():
        raise ValueError(
            f"{name} must give {what}; got none for {first_few(labels[places < 0])}. To leave "
            "some out, list each group's members, or give them a weight of 0."
        )
    return places


def _weights(weights: Weights, labels: dict[str, pd.Index]) -> Array:
    """(variable, unit)."""
    ones = xr.DataArray(np.ones([len(x) for x in labels.values()]), dims=SERIES_DIMS)
    if weights is None:
        return ones.to_numpy()
    if isinstance(weights, Mapping | pd.Series):
        series = pd.Series(weights)
        named = {dim: x.map(str).isin(series.index.map(str)).mean() for dim, x in labels.items()}
        if named["variable"] == named["unit"] == 1:
            raise ValueError(
                "weights has the labels of both the variables and the units. Pass a DataArray, "
                "whose dim says which are meant."
            )
        dim = "variable" if named["variable"] > named["unit"] else "unit"
        weights = xr.DataArray(series.to_numpy(), {dim: series.index.rename(None)}, dim)
    if not isinstance(weights, xr.DataArray) or not set(weights.dims) <= set(SERIES_DIMS):
        raise TypeError(
            "weights must be a dict or Series by unit or by variable, or a DataArray with one or "
            f"both of these dims; got {getattr(weights, 'dims', type(weights).__name__)}."
        )
    for dim in labels.keys() & weights.dims:
        given = weights.get_index(dim)
        weights = weights.isel({dim: _places("weights", labels[dim], given, f"one for each {dim}")})
    values = (ones.variable * weights.variable.astype(float)).to_numpy()
    if not np.isfinite(values).all():
        raise ValueError(
            "weights must be finite; got NaN or infinity. To leave a series out, give it a weight "
            "of 0."
        )
    return values


def totals(
    draws: xr.DataArray | xr.Dataset,
    units: Groups = None,
    variables: Groups = None,
    *,
    weights: Weights = None,
    mean: bool = False,
    allow_prepared: bool = False,
) -> xr.DataArray:
    """Add up draws, or a panel, over groups of units or variables.

    Each draw is added up by itself, so a total's intervals allow for the correlation of its series.
    Take totals first, and means or quantiles over the draws afterwards.

    Parameters
    ----------
    draws : DataArray, (..., variable, unit), or the Dataset of `forecast` or `nowcast`
        In original units, as `original_units=True` and `restore` give them.
    units, variables : str, dict or Series, optional
        A name, for the total of all; a dict from each group to a list of its members, in which
        groups may overlap; or a dict or Series from each label to its group. A dim that has no
        groups is kept as it is. With neither, all units are added up, under the name "total".
    weights : dict, Series or DataArray, optional
        By unit, by variable or by both, matched by label. A weight of 0 leaves a series out.
    mean : bool
        Divide each total by the sum of its weights.
    allow_prepared : bool
        Accept values that are still transformed and standardised by `prepare`. These are otherwise
        refused, since a sum of standardised logs or growth rates is not the total of anything.

    Returns
    -------
    DataArray
        With the dims of `draws`, and the groups as the labels of `variable` and `unit`. A total is
        NaN wherever one of its series is.

    Examples
    --------
    ```py
    import xarray as xr

    labels = {"time": [2023, 2024], "variable": ["jobs"], "unit": ["CA", "OR", "NY"]}
    panel = xr.DataArray([[[17.8, 2.0, 9.7]], [[18.0, 2.0, 9.8]]], labels)
    matss.totals(panel, {"West": ["CA", "OR"], "all": ["CA", "OR", "NY"]})
    matss.totals(panel, "average", weights={"CA": 39, "OR": 4, "NY": 20}, mean=True)
    ```
    """
    array = _one_array(draws)
    if not allow_prepared and (
        "transform" in array.coords or array.attrs.get("original_units") == 0
    ):
        raise ValueError(
            "draws must be in original units, because sums of transformed, standardised series "
            "are not totals of the data; got prepared values. Forecast with original_units=True, "
            "or call restore. To average the standardised series themselves, pass "
            "allow_prepared=True."
        )
    selected = [dim for dim in SERIES_DIMS if dim not in array.dims]
    full = array.expand_dims(selected).transpose(..., *SERIES_DIMS)
    read = read_totals(full, units, variables, weights=weights, mean=mean)
    values = np.asarray(full, float)
    _warn_of_absent_series(full, values, read)
    grouped = {"variable": variables is not None, "unit": units is not None or variables is None}
    stale = [
        name
        for name, x in full.coords.items()
        if any(grouped.get(str(dim)) for dim in x.dims) or name == "transform"
    ]
    coords = {name: x.variable for name, x in full.coords.items() if name not in stale}
    labels = dict(zip(SERIES_DIMS, (read.variables, read.units), strict=True))
    coords |= {dim: xr.Variable(dim, labels[dim]) for dim in SERIES_DIMS if grouped[dim]}
    attrs = array.attrs | ({"original_units": 0} if "transform" in array.coords else {})
    out = xr.DataArray(read.of(values), coords, full.dims, array.name, attrs)
    return out.squeeze([dim for dim in selected if out.sizes[dim] == 1]).transpose(*array.dims, ...)


def _one_array(draws: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if isinstance(draws, xr.Dataset):
        panels = [x for x in draws.values() if "unit" in x.dims]
        if len(panels) != 1:
            raise ValueError(
                f"draws must hold one variable with the dim unit; got {list(draws)}. Pick one, as "
                'in draws["Y"].'
            )
        draws = panels[0]
    if not isinstance(draws, xr.DataArray):
        raise TypeError(f"draws must be an xarray.DataArray; got a {type(draws).__name__}.")
    if not set(SERIES_DIMS) <= {*draws.dims, *draws.coords}:
        raise ValueError(
            f"draws must have the dims variable and unit; got {draws.dims}. Rename yours, as in "
            'draws.rename(state="unit").'
        )
    return draws


def _warn_of_absent_series(array: xr.DataArray, values: Array, read: Totals) -> None:
    absent = np.isnan(values).reshape(-1, *values.shape[-2:]).all(axis=0)
    nan_totals = (read.among(absent) > 0) & (read.among(~absent) > 0)
    if nan_totals.any():
        causes = absent & (read.weights != 0) & (read.rows.T @ nan_totals @ read.columns > 0)
        warn(
            f"Some totals are NaN throughout, because {name_series(array, causes)} have no "
            'values. Leave these out with a weight of 0, as weights=panel.notnull().any("time") '
            "does."
        )
