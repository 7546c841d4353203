"""Tables of a fit's draws and of their convergence, by ArviZ."""

from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._compat import InferenceData, groups_of
from pymc_matss._dates import format_date
from pymc_matss.distributions.block import blocks_of
from pymc_matss.workflow.arguments import model_or_context
from pymc_matss.workflow.convergence import identified_quantities
from pymc_matss.workflow.posterior import Posterior

_FEWEST_FOR_ARVIZ = 4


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


class Convergence(NamedTuple):
    worst: pd.DataFrame  # by quantity, the largest `r_hat` and the least `ess_bulk` of its entries
    slowest: xr.DataArray  # the draws of the entry with the least `ess_bulk` of all


def convergence_of(posterior: Posterior) -> Convergence | None:
    """None if the chains are too short to judge, or nothing in them varies."""
    draws = posterior.shape[1]
    if draws < _FEWEST_FOR_ARVIZ:
        return None
    quantities = identified_quantities(posterior.dataset, posterior.model, most_draws=draws)
    if not quantities:
        return None
    names = [name for name, x in quantities.items() for _ in range(x.shape[2])]
    entries = xr.DataArray(
        np.concatenate(list(quantities.values()), axis=2), dims=("chain", "draw", "entry")
    )
    table = pd.DataFrame(summary(entries, kind="diagnostics", round_to="none"))
    table = table[["r_hat", "ess_bulk"]].astype(float).set_axis(names)
    slowest = int(table["ess_bulk"].argmin())
    worst = table.groupby(level=0).agg({"r_hat": "max", "ess_bulk": "min"})
    return Convergence(worst, entries.isel(entry=slowest).rename(names[slowest]))


def convergence_table(idata: InferenceData, *, model: pm.Model | None = None) -> pd.DataFrame:
    """R-hat and the effective sample size of what no rotation or rescaling of the factors changes.

    These are the quantities that `fit` warns about and `plot_overview` shows: the model's own
    identified variables, and the variances and impulse responses that its matrices imply. Aim for
    an R-hat of at most 1.01 and at least 400 effective draws.

    Parameters
    ----------
    idata
        What `fit` or `pm.sample` returned.
    model : pm.Model, optional
        The one that was fitted; by default the model of the `with` block.

    Returns
    -------
    A row for each quantity, the worst first, with the largest `r_hat` and the least `ess_bulk` of
    its entries. One chain has no R-hat.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    print(matss.convergence_table(idata, model=model))
    ```
    """
    model = model_or_context(model)
    posterior = Posterior(idata, model, next((x.name for x in blocks_of(model)), None))
    if (found := convergence_of(posterior)) is None:
        raise ValueError(
            f"idata must have at least {_FEWEST_FOR_ARVIZ} draws in each chain, and they must "
            f"vary; got {posterior.shape[1]}. Pass the result of fit or pm.sample, with more draws."
        )
    table = found.worst.rename_axis("quantity")
    return table.sort_values(["r_hat", "ess_bulk"], ascending=[False, True])
