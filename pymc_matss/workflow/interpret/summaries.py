"""ArviZ's summary table, for draws that have a dim named "variable"."""

from typing import Any

import arviz as az
import pandas as pd
import xarray as xr

from pymc_matss._compat import groups_of
from pymc_matss._dates import format_date


def summary(draws: Any, **options: Any) -> pd.DataFrame | xr.Dataset:
    """ArviZ's table of means, intervals, effective sizes and R-hat.

    Use it in place of `az.summary`, which in ArviZ 1 fails on a dim named "variable", as a panel's
    is. For a factor model, summarise the result of `identify`, not the raw fit.

    Parameters
    ----------
    draws : xarray.Dataset or DataArray, or a fit
        Such as `identify` returns; of a fit, its posterior is summarised.
    **options
        Passed to `az.summary`.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    draws = matss.identify(idata, model=model)
    print(matss.summary(draws[["Lambda", "Phi"]]))
    ```
    """
    if isinstance(draws, xr.DataArray):
        draws = draws.to_dataset(name=draws.name or "x")
    elif not isinstance(draws, xr.Dataset):
        groups = groups_of(draws)
        if "posterior" not in groups:
            raise ValueError(f"draws must have a posterior group; got only {sorted(groups)}.")
        draws = groups["posterior"]
    coords = options.pop("coords", None)
    if coords:
        draws = draws.sel(coords)
    for dim in [dim for dim in draws.dims if isinstance(draws.indexes.get(dim), pd.MultiIndex)]:
        labels = [", ".join(map(format_date, cell)) for cell in draws.indexes[dim]]
        draws = draws.reset_index(dim, drop=True).assign_coords({dim: labels})
    for dim, index in draws.indexes.items():
        if isinstance(index.dtype, pd.DatetimeTZDtype | pd.PeriodDtype):  # ArviZ cannot stack these
            draws = draws.assign_coords({dim: list(map(format_date, index))})
    if "variable" in {*draws.dims, *draws.coords}:
        draws = draws.rename(variable="series")
    return az.summary(draws, **options)
