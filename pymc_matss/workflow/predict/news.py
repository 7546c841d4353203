"""Splitting the change in a nowcast between two panels into the news of each release."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._compat import InferenceData
from pymc_matss._dates import format_date
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.data.periods import due_dates
from pymc_matss.kalman.cells import fill_cells
from pymc_matss.kalman.conditioning import bind, with_missing_rows
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.workflow.posterior import Posterior
from pymc_matss.workflow.predict.covariances import MEANS
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import Tail
from pymc_matss.workflow.predict.sweeps import Latent
from pymc_matss.workflow.predict.timeline import (
    first_change,
    padded_to,
    position_of,
    ragged_edge,
    timeline_of,
)
from pymc_matss.workflow.predict.updating import Updater, updatable_variables
from pymc_matss.workflow.predict.vintages import read_vintage

Cell = tuple[int, int, int]

_FARTHEST = 120
"""How many dates after the panels' end a target may lie."""


def _with_data(tail: Tail, Y: Array) -> Array:
    """The tail's data, with Y at its last dates."""
    return np.concatenate([tail.Y[: len(tail.Y) - len(Y)], Y])


def expectations(tail: Tail, Y: Array) -> Array:
    """The mean of every cell of Y, the tail's last dates, given those observed."""
    matrices = tail.matrices()
    filled, _ = fill_cells(matrices, _with_data(tail, Y))
    return with_missing_rows(matrices, filled, None)[-len(Y) :]


def weights_on(tail: Tail, Y: Array, target: Cell) -> Array:
    """The slope of the target's mean in each observed cell of Y, the tail's last dates.

    They are the target's column of the joint precision of itself and the observed cells, divided
    by minus its diagonal entry. One pass of the smoother gives that column.
    """
    picked = np.zeros(Y.shape)
    picked[target] = 1.0
    if not np.isnan(Y[target]):
        return picked
    unit = 0 * _with_data(tail, Y)
    unit[-len(Y) :][target] = 1.0
    centred = {name: x for name, x in tail.given.items() if name not in MEANS}
    matrices = Matrices(centred, tail.start, unit.shape)
    filled, _ = fill_cells(matrices, unit)
    column = bind(matrices, filled).precision_times_data()[-len(Y) :]
    return np.where(np.isnan(Y), 0.0, -column / column[target])


def _split(earlier: Tail, later: Tail, old: Array, new: Array, target: Cell) -> dict[str, Any]:
    """From `old` under the first tail's model to `new` under the second's, step by step."""
    released, shared = np.isnan(old) & ~np.isnan(new), ~np.isnan(old) & ~np.isnan(new)
    kept, revised = np.where(shared, old, np.nan), np.where(shared, new, np.nan)
    changes = np.nan_to_num(revised - kept)
    withdrawn = (~np.isnan(old) & ~shared).any()
    start = expectations(later, old)
    without = expectations(later, kept) if withdrawn else start
    expected = expectations(later, revised) if changes.any() else without
    revisions = weights_on(later, revised, target) * changes if changes.any() else changes
    before = start if earlier is later else expectations(earlier, old)
    return {
        "before": before[target],
        "reweighting": start[target] - before[target],
        "withdrawals": without[target] - start[target],
        "revisions": revisions.sum(axis=(0, 2)),
        "expected": expected[released],
        "weight": weights_on(later, new, target)[released],
        "after": expectations(later, new)[target],
    }


def _locate(target: Any, panel: xr.DataArray) -> Cell:
    if isinstance(target, Mapping) and set(target) == set(PANEL_DIMS):
        target = [target[dim] for dim in PANEL_DIMS]
    if not isinstance(target, tuple | list) or len(target) != 3:
        raise TypeError(f"target must be the labels (date, variable, unit); got {target!r}.")
    i = position_of("target's variable", target[1], panel.get_index("variable"))
    j = position_of("target's unit", target[2], panel.get_index("unit"))
    timeline = timeline_of(panel, len(panel) + _FARTHEST)
    own = np.flatnonzero(due_dates(panel, len(timeline))[:, i])
    return int(own[position_of(f"target's date for {target[1]}", target[0], timeline[own])]), i, j


def news(
    idata: InferenceData,
    before: xr.DataArray,
    after: xr.DataArray,
    target: tuple[Any, Any, Any],
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    future: Mapping[str, Any] | None = None,
    standardized: bool = True,
    sweeps: int = 10,
    random_seed: Seed = None,
    progressbar: bool = True,
    undo_standardization: bool = False,
) -> xr.Dataset:
    """Explain the change in a nowcast between two vintages by the news in each release.

    In each draw, `after - before` is the sum of `impact`, `revisions`, `withdrawals` and
    `reweighting`.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    before, after : xarray.DataArray, (time, variable, unit)
        Two vintages, each as `nowcast` takes its panel.
    target : (date, variable, unit)
        Labels. The date of a quarterly variable may be written as "2020Q2".
    future, sweeps
        See `nowcast`.
    undo_standardization : bool
        Report growth rates or changes as the data have them, not in standard deviations. Logs and
        differences always stay, because the parts do not add up in levels.
    standardized : bool
        False is the older way to write `undo_standardization=True`.

    Returns
    -------
    xarray.Dataset
        With (chain, draw) in front of all but `observed`:

        - `before`, `after`: the target's mean given each panel.
        - `observed`, `expected`, `weight`, `impact` (release): for each cell that only `after` has,
          its value, its mean given the revised earlier cells, the target's slope in it, and
          `weight * (observed - expected)`. Coordinates give its time, variable and unit.
        - `revisions` (revised_variable): the effect of cells whose values changed.
        - `withdrawals`: the effect of cells that only `before` has.
        - `reweighting`: the effect of the change in regimes and Student-t variances.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    before, after = levels[:-1], levels  # the last month is released
    causes = matss.news(idata, before, after, ("2023-12", "sales", "CA"), model=model, thin=10)
    print(causes["impact"].mean(("chain", "draw")).groupby("unit").sum().to_pandas())
    ```
    """
    posterior = Posterior(idata, model, var_name, thin)
    block = posterior.block
    if "lag_rows" in block.keywords:
        raise ValueError(
            "model must have no lag_rows, which rule out missing cells; got them. For news, put "
            "the lags in the state, as with `companion`."
        )
    panels = read_vintage("before", before, posterior), read_vintage("after", after, posterior)
    panel = max(panels, key=len)
    undo_standardization = undo_standardization or not standardized
    if undo_standardization and "scale" not in panel.coords:
        raise ValueError(
            "undo_standardization=True (or standardized=False) needs panels that go through "
            "`prepare`; got others, which have no standardisation to undo. Leave the option out."
        )
    t, i, j = _locate(target, panel)
    extended = Future(posterior, max(t + 1 - len(block.Y), len(panel) - len(block.Y), 0), future)
    fitted, old, new = (padded_to(np.asarray(Y), extended.total) for Y in (block.Y, *panels))
    edge = ragged_edge(new, due_dates(panel, extended.total))
    first = min(t, edge, first_change(fitted, old), first_change(fitted, new))
    latent = updatable_variables(extended) if check_count("sweeps", sweeps, least=0) else Latent()
    # `expectations` integrates the cells out, so only latent variables call for sweeps.
    updates = [
        Updater(extended, Y, first, latent, sweeps if latent.variables else 0) for Y in (old, new)
    ]

    dates, rows, units = released = np.nonzero(np.isnan(old) & ~np.isnan(new))
    sizes = {"revised_variable": new.shape[1], "release": len(dates)}
    dims = dict.fromkeys(("before", "after", "withdrawals", "reweighting"), ()) | {
        "revisions": ("revised_variable",),
        "expected": ("release",),
        "weight": ("release",),
    }
    parts = {k: posterior.allocate("The news", [sizes[dim] for dim in dims[k]]) for k in dims}
    for draw in posterior.draws("News", progressbar, random_seed):
        later = updates[1](draw).tail
        earlier = updates[0](draw).tail if latent.variables else later
        for name, value in _split(
            earlier, later, old[first:], new[first:], (t - first, i, j)
        ).items():
            parts[name][draw.position] = value

    observed = new[released]
    if undo_standardization:
        center, scale = panel["center"].to_numpy(), panel["scale"].to_numpy()
        for name in ("before", "after", "withdrawals", "reweighting", "revisions", "weight"):
            parts[name] = parts[name] * scale[i, j]
        for name in ("before", "after"):
            parts[name] += center[i, j]
        center, scale = center[rows, units], scale[rows, units]
        observed, parts["expected"] = observed * scale + center, parts["expected"] * scale + center
        parts["weight"] /= scale
    labels = [extended.timeline, panel.get_index("variable"), panel.get_index("unit")]
    out = xr.Dataset(
        {
            k: posterior.label(x, dims[k], revised_variable=labels[1].to_numpy())
            for k, x in parts.items()
        },
        {
            dim: ("release", x[positions])
            for dim, x, positions in zip(block.dims, labels, released, strict=True)
        },
        {"target": f"{labels[1][i]} in {labels[2][j]} at {format_date(labels[0][t])}"},
    )
    out["observed"] = ("release", observed)
    return out.assign(impact=out["weight"] * (out["observed"] - out["expected"]))
