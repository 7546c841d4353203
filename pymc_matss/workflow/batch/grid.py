"""The paper's grid over the numbers of row and column factors."""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_matss._checks import check_count
from pymc_matss._compat import InferenceData, elpd_of
from pymc_matss._types import Seed
from pymc_matss.models.factor.model import dynamic_factor_model
from pymc_matss.workflow.arguments import as_options
from pymc_matss.workflow.batch.fingerprints import fingerprint
from pymc_matss.workflow.batch.jobs import Job, run_jobs, stack_results
from pymc_matss.workflow.check.criteria import loo, waic
from pymc_matss.workflow.check.pointwise import Per, compute_log_likelihood, read_per
from pymc_matss.workflow.groups import SAMPLE_DIMS
from pymc_matss.workflow.interpret.identification import identify


def concentration_ratio(draws: xr.Dataset) -> xr.DataArray:
    """How much of each column factor rests on a single unit.

    For each column of W's posterior mean, it is the largest squared loading over the sum of all.
    The paper takes a ratio above 0.4 to mean that a factor serves a single unit, and so that there
    are too many column factors.

    Parameters
    ----------
    draws : xarray.Dataset
        From `identify`.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    print(matss.concentration_ratio(matss.identify(idata, model=model)).values)
    ```
    """
    if not isinstance(draws, xr.Dataset) or "W" not in draws:
        got = list(draws) if isinstance(draws, xr.Dataset) else f"a {type(draws).__name__}"
        raise TypeError(f"draws must be the Dataset with W that identify returns; got {got}.")
    squares = draws["W"].mean([dim for dim in SAMPLE_DIMS if dim in draws["W"].dims]) ** 2
    unit = [dim for dim in squares.dims if dim != "column_factor"][:1]
    return (squares.max(unit) / squares.sum(unit)).rename("concentration")


def _summarise(
    per: Per,
    thin: int,
    idata: InferenceData,
    model: pm.Model,
    rng: np.random.Generator,
) -> xr.Dataset:
    compute_log_likelihood(
        idata, model=model, per=per, thin=thin, random_seed=rng, progressbar=False
    )
    with warnings.catch_warnings():
        # The table has a column for high Pareto k, and ties do not bear on the comparison.
        warnings.filterwarnings("ignore", "Estimated shape parameter|The scales of")
        validated, draws = loo(idata), identify(idata, model=model)
    criterion = waic(idata)
    return xr.Dataset({
        "waic": criterion["waic"],
        "waic_se": criterion["se"],
        "p_waic": criterion["p_waic"],
        "loo": -2 * elpd_of(validated),
        "high_pareto_k": float((np.asarray(validated.pareto_k) > 0.7).mean()),
        "smallest_Omega": float(draws["Omega"].isel(row_factor=-1).mean()),
        "concentration": float(concentration_ratio(draws).max()),
    })  # fmt: skip


def factor_grid(
    panel: ArrayLike,
    row_factors: Sequence[int],
    column_factors: Sequence[int],
    *,
    model_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    unit: Per = "row",
    thin: int = 1,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    per: Per | None = None,
) -> xr.Dataset:
    """Fit `dynamic_factor_model` for every pair of factor counts, and compare the fits.

    Parameters
    ----------
    panel : xarray.DataArray
    row_factors, column_factors : sequences of int
        The numbers of factors to try.
    model_options, fit_options : dict, optional
        Further arguments of `dynamic_factor_model` and of `fit`.
    per : {"row", "date"}, default "row"
        What one term of WAIC and LOO covers: see `compute_log_likelihood`.
    unit : {"row", "date"}
        The older name of `per`.
    thin : int
        Use every `thin`-th draw for the terms.
    executor : concurrent.futures.Executor, optional
        By default a local process for each core, which needs a script's `if __name__ ==
        "__main__":` guard. For a Dask cluster, pass `client.get_executor()`.
    folder : path, optional
        Where finished fits are kept, as files that `load` opens; workers must be able to reach it.
        The same call then resumes where a killed one stopped; one with other models is refused.
    random_seed : int or numpy.random.Generator, optional
        The result does not depend on the executor, nor one fit on which others are asked for.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over (row_factors, column_factors): `waic`, `waic_se`, `p_waic`; `loo`, which is -2 elpd so
        that lower is better for both, and the share of its terms with `high_pareto_k`; the paper's
        diagnostics `smallest_Omega` and the largest `concentration` ratio; and any `warning` or
        `error` of that fit. A failed fit is NaN.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    table = matss.factor_grid(panel, row_factors=[1], column_factors=[1, 2], random_seed=0)
    print(table[["waic", "loo", "concentration"]].to_dataframe())
    ```
    """
    per = read_per(per, unit, default="row")
    counts = {"row_factors": row_factors, "column_factors": column_factors}
    for name, values in counts.items():
        if np.ndim(values) != 1 or not len(values) or len(set(values)) < len(values):
            raise ValueError(f"{name} must be a sequence of distinct integers; got {values!r}.")
    model_options = as_options("model_options", model_options, tuple(counts))
    summarise, jobs = partial(_summarise, per, check_count("thin", thin)), {}
    for k, r in itertools.product(row_factors, column_factors):
        build = partial(dynamic_factor_model, panel, k, r, **model_options)
        build()  # bad input is refused before any fit starts
        jobs[f"{k}x{r}"] = Job(build, summarise)
    results = run_jobs(
        jobs,
        fingerprint(panel, model_options, per, thin),
        as_options("fit_options", fit_options, ("model", "random_seed")),
        executor=executor,
        folder=folder,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    pairs = pd.MultiIndex.from_product(list(counts.values()), names=list(counts))
    table = stack_results(list(results.values()), "fit")
    return table.assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, "fit")).unstack("fit")
