"""Fits made by hand, for tests of what comes after sampling."""

import numpy as np
import xarray as xr

from pymc_matss._compat import from_groups
from pymc_matss.distributions.block import blocks_of


def hand_made_fit(model, **draws):
    """An idata whose posterior holds the given arrays, each with (chain, draw) in front."""

    def labelled(name, values, front=()):
        values = np.asarray(values)
        default = [f"{name}_dim_{i}" for i in range(values.ndim - len(front))]
        dims = (*front, *model.named_vars_to_dims.get(name, default))
        coords = {
            dim: np.arange(size) if model.coords.get(dim) is None else list(model.coords[dim])
            for dim, size in zip(dims, values.shape, strict=True)
        }
        return xr.DataArray(values, coords, dims)

    groups = {
        "posterior": {name: labelled(name, x, ("chain", "draw")) for name, x in draws.items()},
        "observed_data": {block.name: labelled(block.name, block.Y) for block in blocks_of(model)},
        "constant_data": {x.name: labelled(x.name, x.get_value()) for x in model.data_vars},
    }
    return from_groups({name: xr.Dataset(group) for name, group in groups.items() if group})
