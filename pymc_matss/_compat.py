"""The differences between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from pymc.backends.arviz import dict_to_dataset
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.op import Op

InferenceData = Any
"""What `pm.sample` returns: an `xarray.DataTree` in PyMC 6, an `arviz.InferenceData` in PyMC 5."""

USES_DATA_TREE = not az.__version__.startswith("0.")


class PullbackOp(Op):
    """An Op whose subclass defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class RestartingStep(BlockedStep):
    """A step whose `reset_tuning` runs before every chain. PyMC itself skips it in workers."""

    if hasattr(BlockedStep, "setup_chain"):

        def setup_chain(self, *arguments: Any, **options: Any) -> None:
            super().setup_chain(*arguments, **options)
            self.reset_tuning()

    else:

        def set_rng(self, rng: Any) -> None:
            super().set_rng(rng)
            self.reset_tuning()


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """Every group of a fit, by name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not USES_DATA_TREE and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(f"idata must be what pm.sample returns; got a {type(idata).__name__}.")


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    return xr.DataTree.from_dict(dict(groups)) if USES_DATA_TREE else az.InferenceData(**groups)


def set_group(idata: InferenceData, name: str, group: xr.Dataset) -> None:
    """Add a group to a fit, or replace it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: group})


def dataset_of(
    arrays: Mapping[str, Any], coords: Any, dims: Any, sample_dims: list[str]
) -> xr.Dataset:
    """Labelled as `pm.sample` would."""
    keyword = "sample_dims" if USES_DATA_TREE else "default_dims"
    return dict_to_dataset(dict(arrays), coords=coords, dims=dims, **{keyword: sample_dims})


def pointwise_elpd_of(result: Any) -> np.ndarray:
    """The terms in what `az.loo` returns."""
    return np.asarray(result.elpd_i if USES_DATA_TREE else result.loo_i)


def elpd_of(result: Any) -> float:
    """The estimate in what `az.loo` returns."""
    return float(result.elpd if USES_DATA_TREE else result.elpd_loo)
