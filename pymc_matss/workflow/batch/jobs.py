"""Running many fits on any executor, so that a killed run resumes and a failure loses nothing."""

import inspect
import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import as_generator
from pymc_matss._compat import InferenceData, from_groups, groups_of
from pymc_matss._types import Seed
from pymc_matss.data.panel import first_few
from pymc_matss.workflow import fitting
from pymc_matss.workflow.batch.fingerprints import fingerprint, model_fingerprint
from pymc_matss.workflow.batch.folders import Folder
from pymc_matss.workflow.fitting import available_cores, fit
from pymc_matss.workflow.posterior import progress

_MOST_PROCESSES_ON_WINDOWS = 61
_ONE_JOB_AT_A_TIME = threading.Lock()
"""A fit changes PyTensor's flags and the warning filters, which a process's threads share."""


_MOST_BATCHES = 16
"""The summaries of one fit go to workers in up to so many parts.

Each part takes a copy of the draws, and repeats the work that leads up to its first summary.
"""

_NOT_FOR_FIT = {"step", "initvals", "init", "n_init", "nuts_sampler", "return_inferencedata"}

Summarise = Callable[[InferenceData, Any, np.random.Generator], xr.Dataset]


class Job(NamedTuple):
    """Build a model, fit it, and summarise the fit: once, or in several ways that have names."""

    build: Callable[[], pm.Model]
    summarise: Summarise | Mapping[str, Summarise]
    inputs: Any = None  # what the fit is tied to beside its model and the run's settings
    stamps: Mapping[str, str] = {}  # by summary; a kept one with another stamp is made again

    def fingerprint(self, model: pm.Model) -> str:
        return fingerprint(model_fingerprint(model), self.inputs)

    def summaries(self, name: str) -> Mapping[str, Summarise]:
        return self.summarise if isinstance(self.summarise, Mapping) else {name: self.summarise}


class Run(NamedTuple):
    """What every worker is told."""

    seed: int
    options: Mapping[str, Any]
    folder: Folder | None

    def generators(self, name: str) -> list[np.random.Generator]:
        """For the fit and for the summary of this name."""
        return np.random.default_rng((self.seed, *name.encode())).spawn(2)


class Fitted(NamedTuple):
    idata: InferenceData
    model: pm.Model
    warning: str
    fingerprint: str


Results = dict[str, xr.Dataset | Exception]


def _needs_pm_sample(options: Mapping[str, Any]) -> bool:
    """Whether the options choose steps or starting values, or address a step by its name."""
    own, its = (inspect.signature(x).parameters.keys() for x in (fitting.fit, pm.sample))
    if options.keys() & (own - its):
        return False
    return bool(options.keys() & _NOT_FOR_FIT or options.keys() - its - {"target_accept"})


def _fit(model: pm.Model, rng: np.random.Generator, options: Mapping[str, Any]) -> InferenceData:
    by_hand = not hasattr(model, "factor_model")
    sample = pm.sample if by_hand and _needs_pm_sample(options) else fit
    settings: dict[str, Any] = {"cores": 1, "progressbar": False, "quiet": True, **options}
    return sample(model=model, random_seed=rng, **settings)


def _fit_or_read(name: str, job: Job, run: Run) -> Fitted:
    model = job.build()
    fingerprint = "" if run.folder is None else job.fingerprint(model)
    kept = None if run.folder is None else run.folder.read_fit(name, model)
    if kept is not None:
        return Fitted(kept[0], model, kept[1], fingerprint)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        idata = _fit(model, run.generators(name)[0], run.options)
    warning = " ".join(str(note.message) for note in caught if note.category is UserWarning)
    if run.folder is not None:
        run.folder.write_fit(name, idata, model, fingerprint, warning)
    return Fitted(idata, model, warning, fingerprint)


def _summary(name: str, summarise: Summarise, stamp: str, fitted: Fitted, run: Run) -> xr.Dataset:
    summary = summarise(fitted.idata, fitted.model, run.generators(name)[1])
    notes = [fitted.warning, summary["warning"].item() if "warning" in summary else ""]
    summary = summary.assign(warning=" ".join(filter(None, notes)), error="")
    if run.folder is not None:
        run.folder.write_summary(name, summary, fitted.fingerprint, stamp)
    return summary


def _work(name: str, pickled_job: bytes, run: Run) -> Results | bytes:
    """The job's only summary, or else its pickled fit, for `_work_on_fit`."""
    with _ONE_JOB_AT_A_TIME:
        job: Job = cloudpickle.loads(pickled_job)
        fitted, summaries = _fit_or_read(name, job, run), job.summaries(name)
        if len(summaries) > 1:
            groups = groups_of(fitted.idata)
            needed = groups.keys() & {"posterior", "observed_data", "constant_data"}
            return cloudpickle.dumps(
                fitted._replace(idata=from_groups({x: groups[x] for x in needed}))
            )
        return {k: _summary(k, x, job.stamps.get(k, ""), fitted, run) for k, x in summaries.items()}


def _work_on_fit(
    pickled_fit: bytes, pickled_summaries: bytes, stamps: Mapping[str, str], run: Run
) -> Results:
    with _ONE_JOB_AT_A_TIME:
        fitted, results = cloudpickle.loads(pickled_fit), Results()
        for name, summarise in cloudpickle.loads(pickled_summaries).items():
            try:
                results[name] = _summary(name, summarise, stamps.get(name, ""), fitted, run)
            except Exception as error:
                results[name] = error
        return results


def _completed(
    jobs: Mapping[str, Job], run: Run, executor: Executor, batches: int, stack: ExitStack
) -> Iterator[tuple[str, xr.Dataset | Exception]]:
    """Each summary, or what went wrong with it, as it comes in."""
    pending: dict[Future[Any], tuple[Job, Mapping[str, Summarise]]] = {}

    def track(future: Future[Any], job: Job, summaries: Mapping[str, Summarise]) -> None:
        stack.callback(future.cancel)  # so that an interrupt does not wait for the queue
        pending[future] = job, summaries

    for name, job in jobs.items():
        track(executor.submit(_work, name, cloudpickle.dumps(job), run), job, job.summaries(name))
    while pending:
        for future in wait(pending, return_when=FIRST_COMPLETED).done:
            job, summaries = pending.pop(future)
            try:
                result = future.result()
            except Exception as error:
                result = dict.fromkeys(summaries, error)
            if not isinstance(result, bytes):
                yield from result.items()
                continue
            size = -(-len(summaries) // batches)
            for start in range(0, len(summaries), size):  # neighbours can share their work
                batch = dict(list(summaries.items())[start : start + size])
                pickled = cloudpickle.dumps(batch)
                track(executor.submit(_work_on_fit, result, pickled, job.stamps, run), job, batch)


def _local_processes(jobs: int) -> Executor:
    count = min(available_cores(), max(jobs, 1))
    if sys.platform == "win32":
        count = min(count, _MOST_PROCESSES_ON_WINDOWS)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _finished(jobs: Mapping[str, Job], folder: Folder) -> dict[str, xr.Dataset]:
    """The summaries in the folder, once all its files are known to be of these models."""
    for name, job in jobs.items():
        if held := [x for x in dict.fromkeys([name, *job.summaries(name)]) if folder.has(x)]:
            fingerprint = job.fingerprint(job.build())
            for kept in held:
                folder.check_model(kept, fingerprint)
    summaries = {
        kept: folder.read_summary(kept, job.stamps.get(kept, ""))
        for name, job in jobs.items()
        for kept in job.summaries(name)
    }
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
    """Each summary by name, with its `error` and `warning`; one that failed has nothing else.

    Each seed comes from a name alone, so neither the order nor the other jobs matter.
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
    names = [x for name, job in jobs.items() for x in job.summaries(name)]
    count, waiting, failures = len(names) - len(results), {}, []
    for name, job in jobs.items():
        if left := {k: x for k, x in job.summaries(name).items() if k not in results}:
            waiting[name] = job._replace(summarise=left)
    with ExitStack() as stack:
        batches = _MOST_BATCHES
        if executor is None:
            executor = stack.enter_context(_local_processes(count))
            batches = min(batches, 2 * available_cores())
        completed = _completed(waiting, Run(seed, options, kept), executor, batches, stack)
        for name, result in progress(completed, count, "Fitting", progressbar):
            if isinstance(result, Exception):
                failures.append(result)
                result = xr.Dataset({"error": f"{type(result).__name__}: {result}", "warning": ""})
            results[name] = result
    if len(failures) == len(names):
        if kept is not None:
            kept.release_if_unused()
        raise failures[0]
    for kind, verb in (("error", "failed"), ("warning", "warned")):
        if named := [name for name in names if results[name][kind].item()]:
            first = results[named[0]][kind].item()
            warnings.warn(
                f"The fits {first_few(named)} {verb}; see `{kind}`. The first: {first}",
                stacklevel=3,
            )
    return {name: results[name] for name in names}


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
