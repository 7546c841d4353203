"""A fit, and the recipe of a ready-made model, in one netCDF file.

Format 1: each group of the fit is a group of the file, as ArviZ writes them. The group `pymc_matss`
has the attributes `format` and `model`. For `model = "dynamic_factor_model"` it also holds the
panel, the array arguments as variables, and the other arguments as JSON in the attribute
`arguments`. `storable.py` says how values are stored for which netCDF has no type.
"""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData, from_groups, groups_of
from pymc_matss.distributions.block import blocks_of
from pymc_matss.models.factor.model import dynamic_factor_model
from pymc_matss.workflow.arguments import as_path, model_or_context
from pymc_matss.workflow.matching import check_same_model
from pymc_matss.workflow.storable import restored, storable

FORMAT = 1
_GROUP = "pymc_matss"
_COVARIATES = "covariates_1"
"""The recipe's dim for the covariates' columns, which may have labels."""


def _recipe(model: pm.Model | None) -> xr.Dataset:
    built = getattr(model, "factor_model", None)
    if built is None or not built.is_ready_made(model):
        return xr.Dataset(attrs={"format": FORMAT, "model": "none"})
    arguments = dict(built.arguments)
    recipe, plain = xr.Dataset({"panel": arguments.pop("panel")}), {}
    for name, value in arguments.items():
        if np.ndim(value):
            recipe[name] = ([f"{name}_{axis}" for axis in range(np.ndim(value))], np.asarray(value))
        else:
            plain[name] = np.asarray(value).item()
    if model is not None and (labels := model.coords.get("covariate")):
        recipe.coords[_COVARIATES] = pd.Index(labels, tupleize_cols=False)
    return recipe.assign_attrs(
        format=FORMAT, model="dynamic_factor_model", arguments=json.dumps(plain)
    )


def _check_model(groups: Mapping[str, xr.Dataset], model: pm.Model | None) -> None:
    for block in [] if model is None else blocks_of(model_or_context(model)):
        check_same_model(groups, block)


def write_atomically(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write beside `path`, and put the file in its place only once it is whole."""
    tree = xr.DataTree.from_dict({name: storable(name, group) for name, group in groups.items()})
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"path must be in a folder that exists; got {str(path)!r}. Create the folder first."
        )
    if path.is_dir():
        raise IsADirectoryError(f"path must name a file; got the folder {str(path)!r}.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        tree.to_netcdf(draft, engine="h5netcdf")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    if not path.is_file():
        raise FileNotFoundError(f"path must be a saved fit; got {str(path)!r}, which is no file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            stored = groups_of(tree.load())
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"path must be a whole file written by matss.save; got {str(path)!r}, which is cut "
            f"short, damaged or not netCDF ({error})."
        ) from None
    return {name: restored(group) for name, group in stored.items()}


def save(
    idata: InferenceData, path: str | os.PathLike[str], *, model: pm.Model | None = None
) -> None:
    """Save a fit as one netCDF file, which ArviZ opens too.

    Nothing is pickled. An existing file is replaced only once the new one is whole.

    Parameters
    ----------
    idata
        What `pm.sample` or `fit` returned, with any groups added since.
    path : str or path
    model : pm.Model, optional
        A model as `dynamic_factor_model` built it, with no priors of your own, is saved with its
        panel. Any other model is code, which you keep, and pass to `load`.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.save(idata, "fit.nc", model=model)
    ```
    """
    groups = {name: group for name, group in groups_of(idata).items() if name != _GROUP}
    _check_model(groups, model)
    write_atomically(groups | {_GROUP: _recipe(model)}, as_path(path))


def load(
    path: str | os.PathLike[str], *, model: pm.Model | None = None
) -> tuple[InferenceData, pm.Model | None]:
    """Open a fit that `save` wrote, with its model if that was saved too.

    Parameters
    ----------
    path : str or path
    model : pm.Model, optional
        A hand-written model, built again. It is checked against the fit's data and shapes.

    Returns
    -------
    idata
        In memory; the file is closed.
    model : pm.Model or None
        The one you passed, or else the ready-made model that was saved, or else None.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.save(idata, "fit.nc", model=model)
    idata, model = matss.load("fit.nc")  # in this process or a later one
    ```
    """
    groups = read_groups(as_path(path))
    recipe = groups.pop(_GROUP, xr.Dataset())
    if "format" not in recipe.attrs:
        raise ValueError(
            f"path must be a file written by matss.save; got {str(path)!r}, which has no "
            f"{_GROUP!r} group. ArviZ's own files open with az.from_netcdf."
        )
    if recipe.attrs["format"] != FORMAT:
        raise ValueError(
            f"path must have format {FORMAT}; got format {recipe.attrs['format']}. "
            "Upgrade pymc_matss."
        )
    if model is None and recipe.attrs["model"] == "dynamic_factor_model":
        arrays: dict[str, Any] = {
            str(name): x.to_numpy() for name, x in recipe.items() if name != "panel"
        }
        if _COVARIATES in recipe.coords:
            arrays["covariates"] = recipe["covariates"].to_pandas()
        model = dynamic_factor_model(
            recipe["panel"], **json.loads(recipe.attrs["arguments"]), **arrays
        )
    _check_model(groups, model)
    return from_groups(groups), model
