"""Running many fits on any executor, so that a killed run resumes and a failure loses nothing."""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import as_generator
from pymc_matss._compat import InferenceData
from pymc_matss._types import Seed
from pymc_matss.workflow.batch.fingerprints import fingerprint, model_fingerprint
from pymc_matss.workflow.batch.folders import Folder
from pymc_matss.workflow.fitting import available_cores, fit
from pymc_matss.workflow.posterior import progress

_MOST_PROCESSES_ON_WINDOWS = 61
_ONE_JOB_AT_A_TIME = threading.Lock()
"""A fit changes PyTensor's flags and the warning filters, which a process's threads share."""


class Job(NamedTuple):
    """Build a model, fit it, and boil the fit down."""

    build: Callable[[], Any]
    summarise: Callable[[InferenceData, Any, np.random.Generator], xr.Dataset]
    inputs: Any = None  # what this job's summary reads beside its fit and the run's settings

    def fingerprint(self, model: Any) -> str:
        return fingerprint(model_fingerprint(model), self.inputs)


def _fit(model: Any, rng: np.random.Generator, options: Mapping[str, Any]) -> InferenceData:
    sample = fit if hasattr(model, "factor_model") else pm.sample
    settings: dict[str, Any] = {"cores": 1, "progressbar": False, "quiet": True, **options}
    return sample(model=model, random_seed=rng, **settings)


def _work(
    name: str, pickled_job: bytes, seed: int, options: Mapping[str, Any], folder: Folder | None
) -> xr.Dataset:
    job: Job = cloudpickle.loads(pickled_job)
    fit_rng, summary_rng = np.random.default_rng((seed, *name.encode())).spawn(2)
    with _ONE_JOB_AT_A_TIME:
        model = job.build()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            if folder is None:
                idata = _fit(model, fit_rng, options)
            else:
                built, idata = job.fingerprint(model), folder.read_fit(name, model)
                if idata is None:
                    idata = _fit(model, fit_rng, options)
                    folder.write_fit(name, idata, model, built)
        notes = [str(note.message) for note in caught if note.category is UserWarning]
        summary = job.summarise(idata, model, summary_rng).assign(warning=" ".join(notes), error="")
        if folder is not None:
            folder.write_summary(name, summary, built)
        return summary


def _local_processes(jobs: int) -> Executor:
    count = min(available_cores(), max(jobs, 1))
    if sys.platform == "win32":
        count = min(count, _MOST_PROCESSES_ON_WINDOWS)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _finished(jobs: Mapping[str, Job], folder: Folder) -> dict[str, xr.Dataset]:
    """The summaries in the folder, once all its files are known to be of these models."""
    for name, job in jobs.items():
        if folder.has(name):
            folder.check_model(name, job.fingerprint(job.build()))
    summaries = {name: folder.read_summary(name) for name in jobs}
    return {name: summary for name, summary in summaries.items() if summary is not None}


def run_jobs(
    jobs: Mapping[str, Job],
    settings: str,
    options: Mapping[str, Any],
    *,
    executor: Executor | None,
    folder: str | os.PathLike[str] | None,
    random_seed: Seed,
    progressbar: bool,
) -> dict[str, xr.Dataset]:
    """Each job's summary with its `error` and `warning`; a failed job's has nothing else.

    A job's seed comes from its name alone, so neither the order nor the other jobs matter.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(); got a {type(executor).__name__}."
        )
    kept = None if folder is None else Folder(folder)
    seed, results = int(as_generator(random_seed).integers(2**62)), {}
    if kept is not None:
        seed = kept.claim(fingerprint(settings, options), seed, random_seed is not None)
        results = _finished(jobs, kept)
    waiting = [name for name in jobs if name not in results]
    failures, futures = [], {}
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(_local_processes(len(waiting)))
        for name in waiting:
            pickled = cloudpickle.dumps(jobs[name])
            future = executor.submit(_work, name, pickled, seed, options, kept)
            stack.callback(future.cancel)  # so that an interrupt does not wait for the queue
            futures[future] = name
        for future in progress(as_completed(futures), len(futures), "Fitting", progressbar):
            try:
                results[futures[future]] = future.result()
            except Exception as error:
                failures.append(error)
                message = f"{type(error).__name__}: {error}"
                results[futures[future]] = xr.Dataset({"error": message, "warning": ""})
    if len(failures) == len(jobs):
        if kept is not None:
            kept.release_if_unused()
        raise failures[0]
    for kind, verb in (("error", "failed"), ("warning", "warned")):
        if named := [name for name in jobs if results[name][kind].item()]:
            first = results[named[0]][kind].item()
            warnings.warn(
                f"The fits {', '.join(named)} {verb}; see `{kind}`. The first: {first}",
                stacklevel=3,
            )
    return {name: results[name] for name in jobs}


def stack_results(results: list[xr.Dataset], dim: Any) -> xr.Dataset:
    """Concatenate summaries, with NaN for a failed job and for the labels that another lacks."""
    template = next(result for result in results if not result["error"].item())
    blank = xr.full_like(template.drop_vars(["error", "warning"]), np.nan, dtype=float)
    return xr.concat(
        [blank.assign(result) if result["error"].item() else result for result in results],
        dim,
        coords="minimal",
        compat="override",
        join="outer",
    )
