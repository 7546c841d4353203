"""How well a fit has mixed, over all its draws and all that is identified."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._compat import groups_of
from pymc_matss.distributions.block import blocks_of, draw_function
from pymc_matss.kalman.conditioning import bind
from pymc_matss.workflow.convergence import identified_quantities


class Run(NamedTuple):
    idata: Any
    seconds: float
    warnings: list[str]

    @property
    def posterior(self) -> xr.Dataset:
        return groups_of(self.idata)["posterior"]

    @property
    def divergences(self) -> int:
        return int(self.idata["sample_stats"]["diverging"].sum())


def timed(sample: Callable[..., Any], **options: Any) -> Run:
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "The chains|The posterior|In the mode")
        idata = sample(progressbar=False, quiet=True, **options)
    ours = [str(x.message) for x in caught if "pymc_matss" in x.filename or x.filename == __file__]
    return Run(idata, time.perf_counter() - started, ours)


def compile_steps(model: Any) -> None:
    """Fill PyTensor's cache with the model's steps, and load the kernels."""
    short = {"draws": 1, "tune": 1, "chains": 1, "nuts": {"starts": 0, "max_treedepth": 1}}
    timed(pm.sample, model=model, **short)


def quantities(runs: Sequence[Run], model: Any) -> xr.Dataset:
    """With the chains of all runs pooled."""
    each = [identified_quantities(run.posterior, model, most_draws=10**9) for run in runs]
    pooled = {name: np.concatenate([x[name] for x in each]) for name in each[0]}
    return xr.Dataset({k: (("chain", "draw", f"entry of {k}"), x) for k, x in pooled.items()})


def worst_rhat(draws: xr.Dataset) -> float:
    return max(float(x.max()) for x in az.rhat(draws).values())


def slowest(draws: xr.Dataset) -> tuple[float, str]:
    """The least bulk effective size, and whose it is."""
    return min((float(x.min()), str(name)) for name, x in az.ess(draws).items())


def mean_log_likelihood(run: Run, model: Any) -> float:
    (block,) = blocks_of(model)
    read, draws = draw_function(model, block.tensors), run.posterior
    arrays = {name: draws[name].to_numpy() for name in read.names}
    keywords = (
        read({name: x[index] for name, x in arrays.items()})
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"])
    )
    return float(np.mean([bind(*block.bind(given)).loglik() for given in keywords]))
