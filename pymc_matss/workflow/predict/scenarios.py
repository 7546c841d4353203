"""Conditioning a forecast on chosen future cells, or on levels, which are sums of cells.

A free draw y becomes one given B y = b as y + V B' (B V B')^-1 (b - B y). The cells' covariance V
is a sum of a few Kronecker products, so the cost follows the number of cells fixed.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse

from pymc_matss._dates import format_date
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.differences import Group, groups_of
from pymc_matss.data.history import History
from pymc_matss.data.panel import with_panel_dims
from pymc_matss.data.periods import due_dates
from pymc_matss.data.transforms import as_prepared
from pymc_matss.kalman.keywords import as_real_array
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import feed_back_lags
from pymc_matss.workflow.predict.covariances import covariance_roots, covariance_times
from pymc_matss.workflow.predict.last_dates import LAGS, with_own_lags
from pymc_matss.workflow.predict.timeline import position_of


def on_grid(name: str, values: xr.DataArray, labels: Mapping[str, pd.Index]) -> Array:
    """(steps, m, n), NaN where free."""
    values = with_panel_dims(values, name)
    if values.ndim != 3:
        raise ValueError(f"{name} must have only the dims {PANEL_DIMS}; got {values.dims}.")
    places = []
    for dim, index in labels.items():
        if dim in values.indexes:
            found = [position_of(f"{name}'s {dim}", x, index) for x in values.get_index(dim)]
        elif values.sizes[dim] == len(index):
            found = list(range(len(index)))
        else:
            raise ValueError(
                f"{name} must have labels along {dim}, or {len(index)} entries; got "
                f"{values.sizes[dim]} without labels."
            )
        if len(set(found)) < len(found):
            raise ValueError(f"{name} must name each {dim} once; got a repeated one.")
        places.append(found)
    grid = np.full([len(index) for index in labels.values()], np.nan)
    grid[np.ix_(*places)] = as_real_array(name, values)
    return grid


class Scenario:
    """Constraints on the cells of `dates`, which follow those of `panel`."""

    def __init__(
        self, scenario: xr.DataArray, panel: xr.DataArray, dates: pd.Index, original_units: bool
    ) -> None:
        self._labels = {"time": dates} | {dim: panel.get_index(dim) for dim in PANEL_DIMS[1:]}
        grid = on_grid("scenario", scenario, self._labels)
        fixed, due = ~np.isnan(grid), due_dates(panel, len(panel) + len(dates))
        if not fixed.any():
            raise ValueError(
                "scenario must fix at least one cell; got only NaN. Give it a value, or leave "
                "scenario out."
            )
        self._refuse(np.isinf(grid), "be finite, or NaN where free")
        self._refuse(fixed & ~due[len(panel) :, :, None], "keep to each variable's own dates")
        self._grid = grid
        if original_units:
            panel = as_prepared(panel, "panel")
            self._refuse(
                fixed & np.isnan(panel["scale"].values), "leave free the series that have no data"
            )
            groups = groups_of(panel, len(due))
            constraints = [x for group in groups for x in self._from_levels(panel, group)]
        else:
            constraints = [([cell], [1.0], grid.flat[cell]) for cell in np.flatnonzero(fixed)]
        cells, weights, values = zip(*constraints, strict=True)
        edges = np.cumsum([0, *map(len, cells)])
        self._values = np.array(values)
        self._weights = sparse.csr_array(
            (np.concatenate(weights), np.concatenate(cells), edges), (len(cells), grid.size)
        )

    @property
    def weights(self) -> Array:
        """(constraints, dates, m, n)."""
        require_memory((2, *self._weights.shape), "The scenario's weights", "Fix fewer cells.")
        return self._weights.toarray().reshape(-1, *self._grid.shape)

    def _refuse(self, wrong: Array, need: str) -> None:
        if wrong.any():
            cell = zip(self._labels.values(), np.argwhere(wrong)[0], strict=True)
            date, variable, unit = (index[i] for index, i in cell)
            raise ValueError(
                f"scenario must {need}; got {variable} in {unit} at {format_date(date)}."
            )

    def _from_levels(self, panel: xr.DataArray, group: Group) -> Iterator[tuple[Any, Any, float]]:
        """For each fixed level, the cells that lead to it, their weights, and the weighted sum."""
        steps = group.rows[group.rows >= len(panel)] - len(panel)
        own = np.ix_(steps[steps < len(self._grid)], group.variables)

        def refuse(wrong: Array, need: str) -> None:
            cells = np.zeros(self._grid.shape, bool)
            cells[own] = wrong
            self._refuse(cells, need)

        transform, fixed = group.transform, ~np.isnan(self._grid[own])
        if not fixed.any():
            return
        bound = "positive" if transform.floor == 0 else f"above {transform.floor}"
        refuse(self._grid[own] <= transform.floor, f"be {bound} where logs are taken")
        sums, responses = transform.apply(self._grid[own]), np.eye(1, len(fixed))[0]
        if not transform.is_linear:
            refuse(
                fixed & ~np.logical_and.accumulate(fixed),
                "fix a level under pct_change_diff only if it fixes all the earlier ones too",
            )
        if transform.change is not None:
            sums, responses = History(panel, group).changes_to_reach(sums)
        refuse(
            fixed & np.isnan(sums),
            "leave free the level of a differenced series that stops before the panel does, or "
            "lacks the level that it would start from (fix its changes instead, without "
            "original_units)",
        )
        center, scale = (panel[name].values[group.variables] for name in ("center", "scale"))
        flat = np.arange(self._grid.size).reshape(self._grid.shape)[own]
        for t, i, j in np.argwhere(fixed):
            back = np.flatnonzero(responses[: t + 1])
            total = (sums[t, i, j] - responses[back].sum() * center[i, j]) / scale[i, j]
            yield flat[t - back, i, j], responses[back], total

    def impose(
        self, matrices: Matrices, rest: Array, given: Mapping[str, Array], past: Array
    ) -> Array:
        """Move a free draw, without own lags, of all dates of `matrices` but the first."""
        weights = self._weights
        gap = self._values - weights @ with_own_lags(rest, given, past).ravel()
        if "lag_rows" in given:  # a cell is then a sum over all that came before it
            backwards = weights.toarray().reshape(-1, *rest.shape).swapaxes(0, 1)[::-1]
            backwards = feed_back_lags(backwards, {k: given[k].mT for k in LAGS[:2] if k in given})
            weights = sparse.csr_array(backwards[::-1].swapaxes(0, 1).reshape(len(gap), -1))
        used = np.unique(weights.indices)
        require_memory((3, len(used), len(used)), "The scenario's covariance", "Fix fewer cells.")
        weights, (t, i, j) = weights[:, used], np.unravel_index(used, rest.shape)

        roots, H, U_Y = covariance_roots(matrices, 1)
        covariance = np.sum([a[t, i] @ a[t, i].T * (b[t, j] @ b[t, j].T) for a, b in roots], 0)
        a, b = np.nonzero(t[:, None] == t)
        covariance[a, b] += H[t[a], i[a], i[b]] * U_Y[t[a], j[a], j[b]]
        covariance = weights @ (weights @ covariance).T
        try:
            factor = linalg.cho_factor(covariance)
            free = (np.diag(factor[0]) ** 2 > 1e-12 * np.diag(covariance)).all()
        except linalg.LinAlgError:
            free = False
        if not free:
            raise ValueError(
                "scenario must fix only cells that the model leaves free; got one that the data "
                "and the other cells determine exactly. Set one of them to NaN."
            )
        multipliers = np.zeros(rest.shape)
        multipliers[t, i, j] = weights.T @ linalg.cho_solve(factor, gap)
        return rest + covariance_times(multipliers, roots, H, U_Y)
