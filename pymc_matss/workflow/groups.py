"""Putting results into a fit's groups, and reading them back."""

import xarray as xr

from pymc_matss._compat import InferenceData, groups_of, set_group

SAMPLE_DIMS = ("chain", "draw")


def check_same_draws(idata: InferenceData, group: str, name: str, draws: xr.Dataset) -> None:
    """Refuse to put `draws` of `name` into a group whose other variables have other draws."""
    others = groups_of(idata).get(group, xr.Dataset()).drop_vars(name, errors="ignore")
    if others.data_vars and not all(others[dim].equals(draws[dim]) for dim in SAMPLE_DIMS):
        raise ValueError(
            f"thin must keep the {others.sizes['draw']} draws for which idata.{group} holds "
            f"{next(iter(others))!r}; got {draws.sizes['draw']} draws. Use the same thin as "
            "before, or pass extend_inferencedata=False."
        )


def add_to_group(idata: InferenceData, group: str, array: xr.DataArray) -> InferenceData:
    """Add or replace one variable. Labels that clash with another's get its name in front."""
    old = groups_of(idata).get(group, xr.Dataset())
    others = old[[name for name in old if name != array.name]]
    clashes = [x for x in array.coords if x in others.coords and not array[x].equals(others[x])]
    array = array.rename({x: f"{array.name}_{x}" for x in clashes})
    set_group(idata, group, others.assign({array.name: array}))
    return idata


def stored(idata: InferenceData, group: str, var_name: str | None, source: str) -> xr.DataArray:
    """The only variable of a group, or the one named; `source` is the function that adds it."""
    variables = groups_of(idata).get(group, xr.Dataset())
    chosen = [name for name in variables if var_name in (None, name)]
    if len(chosen) != 1:
        raise ValueError(
            f"idata.{group} must hold one variable, or var_name must pick one; got "
            f"{list(variables) or 'none'} and var_name={var_name!r}. matss.{source} adds it."
        )
    return variables[chosen[0]]
