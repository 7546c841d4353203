"""ArviZ's summary table, for draws that have a dim named "variable"."""

from typing import Any

import arviz as az
import xarray as xr

from pymc_matss._compat import groups_of


def summary(draws: Any, **options: Any) -> Any:
    """`az.summary`, which in ArviZ 1 fails on a dim named "variable", as a panel's is.

    Parameters
    ----------
    draws : xarray.Dataset, or a fit
        Such as `identify` returns; of a fit, its posterior is summarised.
    **options
        Passed to `az.summary`.
    """
    dataset = draws if isinstance(draws, xr.Dataset) else groups_of(draws)["posterior"]
    return az.summary(
        dataset.rename(variable="series") if "variable" in dataset.dims else dataset, **options
    )
