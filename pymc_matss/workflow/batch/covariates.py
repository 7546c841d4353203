"""The values that a backtest's dated `pm.Data` take after an origin."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, subtensor

from pymc_matss._dates import format_date
from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.tensors import shape_of
from pymc_matss.kalman.keywords import varies
from pymc_matss.workflow.arguments import find_block


def _fixed_arrays(keyword: Any, free: Sequence[Any]) -> list[Any]:
    """The constants that enter a keyword as numbers, and not only as indices."""
    nodes = [x.owner for x in ancestors([keyword], blockers=free) if x.owner]
    indexing = [node for node in nodes if type(node.op).__module__ == subtensor.__name__]
    indices = {x for node in indexing for x in node.inputs[1:] if not _is_float(x)}
    reached = set(ancestors([keyword], blockers=[*free, *indices])) - indices
    return [x.data for x in reached if isinstance(x, TensorConstant)]


def _is_float(x: Any) -> bool:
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


def later_covariates(
    build: Callable[[xr.DataArray], Any], panel: xr.DataArray, dates: int
) -> dict[str, Array]:
    """What `forecast` takes as `future`, for a fit to the first `dates` of `panel`.

    They are read from the model of the whole of `panel`. That is built twice, the second time with
    the later values changed, to show that no covariate gives away what is to be forecast.
    """
    altered = panel.copy()
    altered[dates:] = 1.1 * panel[dates:] + 0.1
    sample = data_behind_dated_matrices(find_block(build(panel[:dates]), None))
    whole, other = ({x.name: x.get_value() for x in build(Y).data_vars} for Y in (panel, altered))
    origin, future = format_date(panel.get_index("time")[dates - 1]), {}
    for name, seen in sample.items():
        axes = np.flatnonzero(np.not_equal(seen.shape, whole[name].shape))
        if not len(axes):
            continue
        earlier, future[name] = np.split(whole[name], [dates], axis=axes[0])
        if earlier.shape != seen.shape or not np.allclose(earlier, seen, 1e-9, 0, equal_nan=True):
            raise ValueError(
                f"build must give {name!r} the same values up to {origin} however long the panel "
                "is, so that its later values continue them; got others. Centre and scale a "
                "covariate by fixed numbers, outside build."
            )
        if not np.array_equal(whole[name], other[name], equal_nan=True):
            raise ValueError(
                f"build must not compute {name!r} from the values that are to be forecast; got one "
                f"that changes with the panel after {origin}. Lag it by at least `steps` dates, or "
                "model the panel's own lags with lag_rows."
            )
    return future
