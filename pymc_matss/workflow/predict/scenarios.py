"""Conditioning a forecast on chosen future cells, or on levels, which are sums of cells.

A free draw y becomes one given B y = b as y + V B' (B V B')^-1 (b - B y). The cells' covariance V
is a sum of two Kronecker products, so the cost follows the number of cells fixed.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse

from pymc_matss._dates import format_date
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.panel import with_panel_dims
from pymc_matss.data.periods import due_dates
from pymc_matss.data.transforms import DIFFERENCED, LOGGED
from pymc_matss.kalman.keywords import as_real_array
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.simulation import feed_back_lags, propagate
from pymc_matss.workflow.predict.last_dates import LAGS, with_own_lags
from pymc_matss.workflow.predict.timeline import position_of


def _on_grid(scenario: xr.DataArray, labels: Mapping[str, pd.Index]) -> Array:
    """(steps, m, n), NaN where free."""
    scenario = with_panel_dims(scenario, "scenario")
    if scenario.ndim != 3:
        raise ValueError(f"scenario must have only the dims {PANEL_DIMS}; got {scenario.dims}.")
    places = []
    for dim, index in labels.items():
        if dim in scenario.indexes:
            found = [position_of(f"scenario's {dim}", x, index) for x in scenario.get_index(dim)]
        elif scenario.sizes[dim] == len(index):
            found = list(range(len(index)))
        else:
            raise ValueError(
                f"scenario must have labels along {dim}, or {len(index)} entries; got "
                f"{scenario.sizes[dim]} without labels."
            )
        if len(set(found)) < len(found):
            raise ValueError(f"scenario must name each {dim} once; got a repeated one.")
        places.append(found)
    grid = np.full([len(index) for index in labels.values()], np.nan)
    grid[np.ix_(*places)] = as_real_array("scenario", scenario)
    return grid


class Scenario:
    """Constraints on the cells of `dates`, which follow those of `panel`."""

    def __init__(
        self, scenario: xr.DataArray, panel: xr.DataArray, dates: pd.Index, original_units: bool
    ) -> None:
        self._labels = {"time": dates} | {dim: panel.get_index(dim) for dim in PANEL_DIMS[1:]}
        grid = _on_grid(scenario, self._labels)
        fixed, due = ~np.isnan(grid), due_dates(panel, len(panel) + len(dates))
        if not fixed.any():
            raise ValueError("scenario must fix at least one cell; got only NaN.")
        self._refuse(np.isinf(grid), "be finite, or NaN where free")
        self._refuse(fixed & ~due[len(panel) :, :, None], "keep to each variable's own dates")
        flat = np.arange(grid.size).reshape(grid.shape)
        if original_units:
            terms, self._values = self._from_levels(grid, panel, due, flat)
        else:
            terms, self._values = list(flat[fixed][:, None]), grid[fixed]
        edges = np.cumsum([0, *map(len, terms)])
        self._weights = sparse.csr_array(
            (np.ones(edges[-1]), np.concatenate(terms), edges), (len(terms), grid.size)
        )

    def _refuse(self, wrong: Array, need: str) -> None:
        if wrong.any():
            cell = zip(self._labels.values(), np.argwhere(wrong)[0], strict=True)
            date, variable, unit = (index[i] for index, i in cell)
            raise ValueError(
                f"scenario must {need}; got {variable} in {unit} at {format_date(date)}."
            )

    def _from_levels(
        self, grid: Array, panel: xr.DataArray, due: Array, flat: Array
    ) -> tuple[list[Array], Array]:
        """For each fixed level, the cells that lead to it from the one before, and their sum."""
        transforms, dates = panel["transform"].to_numpy(), len(panel)
        logged, differenced = np.isin(transforms, LOGGED), np.isin(transforms, DIFFERENCED)
        center, scale = panel["center"].to_numpy(), panel["scale"].to_numpy()
        last = dates - 1 - due[dates - 1 :: -1].argmax(axis=0), np.arange(len(transforms))
        anchors, fixed = panel["original"].to_numpy()[last], ~np.isnan(grid)
        self._refuse(logged[:, None] & (grid <= 0), "be positive where logs are taken")
        self._refuse(fixed & np.isnan(scale), "leave free the series that have no data")
        self._refuse(
            fixed & differenced[:, None] & np.isnan(panel.to_numpy()[last]),
            "leave free the level of a differenced series that stops before the panel does (fix "
            "its changes instead, without original_units)",
        )
        terms, sums = [], []
        for i, j in np.argwhere(fixed.any(axis=0)):
            transform = np.log if logged[i] else np.asarray
            level, first = transform(anchors[i, j]) if differenced[i] else 0.0, 0
            for t in np.flatnonzero(fixed[:, i, j]).tolist():
                span = slice(first if differenced[i] else t, t + 1)
                terms.append(flat[span, i, j][due[dates:][span, i]])
                change = transform(grid[t, i, j]) - level
                sums.append((change - len(terms[-1]) * center[i, j]) / scale[i, j])
                level, first = level + change * differenced[i], t + 1
        return terms, np.array(sums)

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

        left, right, H, U_Y = _scales(matrices)
        covariance = left[t, i] @ left[t, i].T * (right[t, j] @ right[t, j].T)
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
                "and the other cells determine exactly."
            )
        pull = np.zeros(rest.shape)
        pull[t, i, j] = weights.T @ linalg.cho_solve(factor, gap)
        shocks = np.tensordot(left, pull @ right, axes=([0, 1], [0, 1]))
        return rest + left @ shocks @ right.mT + H @ pull @ U_Y


def _scales(matrices: Matrices) -> tuple[Array, ...]:
    """At each date but the first: the signal's left and right roots, and the errors' two scales."""
    dates, s, q, stacks = matrices.dates, matrices.s, matrices.q, matrices.stacks
    inputs = np.zeros((dates, s, s + dates * q))
    inputs[0, :, :s] = root(matrices.P1[:, :s])
    shocks = np.broadcast_to(stacks.R @ matrices.shock_root, (dates, s, q))
    for t in range(1, dates):
        inputs[t, :, s + t * q : s + (t + 1) * q] = shocks[t]
    scales = (
        stacks.Z @ propagate(matrices, inputs),
        stacks.W @ matrices.unwhiten.T,
        matrices.H,
        np.linalg.inv([matrices.right_precision(t) for t in range(len(matrices.J))]),
    )
    return tuple(np.broadcast_to(x, (dates, *x.shape[1:]))[1:] for x in scales)
