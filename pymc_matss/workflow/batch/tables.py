"""A backtest's scores beside its baselines', in one table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss.workflow.batch.scores import diebold_mariano

_SIGNIFICANCE = 0.05
_SCORES = ("forecast", "cell_crps", "cell_log_score", "covered")


def _targets(scores: xr.Dataset, baseline: str) -> Iterator[tuple[str, xr.Dataset]]:
    """The series and each set of totals under the same names, with nowcasts apart."""

    def part(prefix: str) -> xr.Dataset:
        own = {name: scores[prefix + name] for name in ("actual", *_SCORES)}
        theirs = {
            f"baseline_{name}": scores[f"baseline_{prefix}{name}"].sel(baseline=baseline, drop=True)
            for name in _SCORES
        }
        return xr.Dataset(own | theirs)

    parts = {"series": part("")}
    if "total" in scores.dims:
        totals = part("total_").rename(total_variable="variable", total_unit="unit")
        totals = totals.rename(total_publication_lag="publication_lag")
        for name in pd.unique(totals["total_name"].to_numpy()):
            parts[name] = totals.isel(total=totals["total_name"].to_numpy() == name)
    coming = scores["horizon"].to_numpy() > 0
    for name, cells in parts.items():
        yield name, cells.isel(horizon=coming)
        yield f"{name}, nowcast", cells.isel(horizon=~coming)


def _split(cells: xr.Dataset, by: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], xr.Dataset]]:
    if not by:
        yield (), cells
        return
    labels = cells[by[0]]
    for label in pd.unique(labels.to_numpy()):
        for rest, part in _split(cells.isel({labels.dims[0]: labels.values == label}), by[1:]):
            yield (label, *rest), part


def _row(cells: xr.Dataset) -> dict[str, Any] | None:
    """Over the cells that both the model and the baseline forecast; None if there are none."""
    both = cells["cell_crps"].notnull() & cells["baseline_cell_crps"].notnull()
    if not both.any():
        return None
    cells = cells.where(both)
    mean = {name: x.item() for name, x in cells.mean().items()}
    rmse, baseline_rmse = (
        np.sqrt(((cells[name] - cells["actual"]) ** 2).mean().item())
        for name in ("forecast", "baseline_forecast")
    )
    others = [dim for dim in both.dims if dim != "origin"]
    loss = (
        (cells["cell_crps"] - cells["baseline_cell_crps"]).sum(others).isel(origin=both.any(others))
    )
    overlap = int((cells["horizon"] + cells["publication_lag"]).where(both).max())
    statistic, p_value = diebold_mariano(loss.to_numpy(), loss["dates_seen"].to_numpy(), overlap)
    if np.isnan(p_value):
        verdict = "too few origins"
    else:
        verdict = "unclear" if p_value > _SIGNIFICANCE else "better" if statistic < 0 else "worse"
    with np.errstate(divide="ignore", invalid="ignore"):  # a baseline may be exact
        return {
            "crps": mean["cell_crps"],
            "crps_ratio": np.divide(mean["cell_crps"], mean["baseline_cell_crps"]),
            "rmse_ratio": np.divide(rmse, baseline_rmse),
            "log_score_gain": float(
                (cells["cell_log_score"] - cells["baseline_cell_log_score"]).mean()
            ),
            "coverage": mean["covered"],
            "p_value": p_value,
            "verdict": verdict,
        }


def backtest_table(scores: xr.Dataset, by: str | Sequence[str] = ()) -> pd.DataFrame:
    """A table that says whether a backtest's model beat its baselines.

    Parameters
    ----------
    scores : xarray.Dataset
        From `backtest`, or a selection from it such as ``scores.sel(origin=slice("2021", None))``.
    by : "horizon", "variable", "unit" or a list of them
        Give each its own row. By default all are averaged, so in original units the largest series
        count most.

    Returns
    -------
    pandas.DataFrame
        A row for each baseline and target: the series, each set of totals, and their nowcasts.

        - `crps`: the model's mean continuous ranked probability score. Lower is better.
        - `crps_ratio`, `rmse_ratio`: the model's over the baseline's. Below 1, the model wins.
        - `log_score_gain`: the model's less the baseline's. Above 0, the model wins.
        - `coverage`: of the model's central interval, which should be near `level`.
        - `p_value`: of the two-sided Diebold-Mariano test of equal CRPS, over the origins, with
          Harvey, Leybourne and Newbold's correction, and allowing for horizons that overlap.
        - `verdict`: "better" or "worse" at the 5% level, "unclear", or "too few origins".

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    from functools import partial

    build = partial(matss.dynamic_factor_model, row_factors=1, column_factors=1)
    scores = matss.backtest(levels, build, levels.time[-5:-2], refit=None, prepare={})
    print(matss.backtest_table(scores, by="variable").round(2))
    ```
    """
    if not isinstance(scores, xr.Dataset) or "cell_crps" not in scores:
        raise TypeError(f"scores must be what backtest returns; got a {type(scores).__name__}.")
    if "baseline" not in scores.coords:
        raise ValueError("scores must have a baseline; got none. Leave out baselines= in backtest.")
    by = [by] if isinstance(by, str) else list(by)
    for name in by:
        check_choice("by", name, ("horizon", "variable", "unit"))
    if selected := [
        x for x in ("origin", "horizon", "variable", "unit", "baseline") if x not in scores.dims
    ]:
        raise ValueError(
            f"scores must keep the dim {selected[0]}; got a single label. Select with a list, as "
            f"in scores.sel({selected[0]}=[...])."
        )
    rows = {}
    for baseline in scores.get_index("baseline"):
        for target, cells in _targets(scores, baseline):
            for labels, part in _split(cells, by):
                if row := _row(part):
                    rows[baseline, target, *labels] = row
    if not rows:
        raise ValueError(
            "scores must have a value that both the model and a baseline forecast; got none. A "
            "baseline needs a training sample longer than its lags and the horizon together."
        )
    index = pd.MultiIndex.from_tuples(rows, names=["baseline", "target", *by])
    return pd.DataFrame(list(rows.values()), index)
