"""The values that a backtest's dated `pm.Data` take after an origin."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, TensorVariable, subtensor

from pymc_matss._dates import format_date
from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.tensors import shape_of
from pymc_matss.kalman.keywords import varies
from pymc_matss.workflow.batch.releases import with_values


def _fixed_arrays(keyword: TensorVariable, free: Sequence[TensorVariable]) -> list[Any]:
    """The constants that enter a keyword as numbers, and not only as indices."""
    nodes = [x.owner for x in ancestors([keyword], blockers=free) if x.owner]
    indexing = [node for node in nodes if type(node.op).__module__ == subtensor.__name__]
    indices = {x for node in indexing for x in node.inputs[1:] if not _is_float(x)}
    reached = set(ancestors([keyword], blockers=[*free, *indices])) - indices
    return [x.data for x in reached if isinstance(x, TensorConstant)]


def _is_float(x: TensorVariable) -> bool:
    return getattr(x, "dtype", "").startswith("float")


def check_no_fixed_covariates(block: Block) -> None:
    """Refuse now an array of covariates, which a forecast would refuse only after the fit."""
    dates = len(block.Y)
    if dates in (*block.Y.shape[1:], *block.sizes.values()):
        return  # an axis of that length need not be the dates
    for name, keyword in block.keywords.items():
        for x in _fixed_arrays(keyword, block.model.free_RVs):
            if varies(name, keyword) and x.shape[:1] == (dates,) and (x[2:] != x[1:-1]).any():
                raise ValueError(
                    "build must put covariates in pm.Data, so that a forecast can take their later "
                    f"values; got a plain array of {dates} dates in {name}."
                )


def data_behind_dated_matrices(block: Block) -> dict[str, Array]:
    """The `pm.Data` that enter a matrix that varies over time, or a dated variable's prior."""
    model = block.model
    if not model.data_vars:
        return {}
    undated = [rv for rv in model.free_RVs if len(block.Y) not in shape_of(rv.name, rv)]
    dated = [x for name, x in block.keywords.items() if varies(name, x)]
    reached = set(ancestors(dated, blockers=undated))
    return {x.name: x.get_value() for x in model.data_vars if x in reached}


def _data(model: pm.Model) -> dict[str, Array]:
    return {x.name: x.get_value() for x in model.data_vars}


def _axes_of_dates(block: Block, whole: Mapping[str, Array], end: str) -> dict[str, int]:
    """Of the `pm.Data` that grow with the panel, once they are known to continue the sample's."""
    found = {}
    for name, seen in data_behind_dated_matrices(block).items():
        axes = np.flatnonzero(np.not_equal(seen.shape, whole[name].shape))
        if not len(axes):
            continue
        found[name] = int(axes[0])
        earlier = np.split(whole[name], [len(block.Y)], axis=axes[0])[0]
        if earlier.shape != seen.shape or not np.allclose(earlier, seen, 1e-9, 0, equal_nan=True):
            raise ValueError(
                f"build must give {name!r} the same values up to {end} however long the panel "
                "is, so that its later values continue them; got others. Centre and scale a "
                "covariate by fixed numbers, outside build."
            )
    return found


def later_covariates(
    build: Callable[[xr.DataArray], pm.Model],
    block: Block,
    panel: xr.DataArray,
    hidden: Sequence[Array],
) -> list[dict[str, Array]]:
    """For each origin of one fit, in order, what `forecast` or `nowcast` takes as `future`.

    `hidden` marks the cells that each origin does not have, up to its last horizon. The covariates
    are read from the model of the whole of `panel`. That is built again with those cells changed,
    to show that no covariate gives away what is to be forecast.
    """
    dates, length = panel.get_index("time"), len(block.Y)
    whole = _data(build(panel))
    axes = _axes_of_dates(block, whole, format_date(dates[length - 1]))
    whole = {name: whole[name] for name in axes}
    futures = [
        {name: whole[name].take(range(length, len(cells)), axis) for name, axis in axes.items()}
        for cells in hidden
    ]
    for cells in hidden:
        onwards = np.pad(
            cells, [(0, len(panel) - len(cells)), (0, 0), (0, 0)], constant_values=True
        )
        other = _data(build(with_values(panel, onwards, lambda x: 1.1 * x + 0.1)))
        changed = {
            name: ~((x == other[name]) | (np.isnan(x) & np.isnan(other[name])))
            for name, x in whole.items()
        }
        for name, where in changed.items():
            if where.take(range(len(cells)), axes[name]).any():
                origin = dates[(~cells.all(axis=(1, 2))).sum() - 1]
                raise ValueError(
                    f"build must not compute {name!r} from the values that are to be forecast; got "
                    f"one that changes with the panel after {format_date(origin)}, or with what is "
                    "not yet published then. Lag it by at least `steps` dates and its publication "
                    "lag, or model the panel's own lags with lag_rows."
                )
        if not any(where.any() for where in changed.values()):
            break  # the later origins have all that this one has
    return futures
