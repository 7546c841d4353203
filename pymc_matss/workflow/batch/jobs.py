"""Running many fits on any executor, so that a killed run resumes and a failure loses nothing."""

import hashlib
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_matss._checks import as_generator
from pymc_matss._compat import InferenceData
from pymc_matss._types import Seed
from pymc_matss.workflow.fitting import available_cores, fit
from pymc_matss.workflow.posterior import progress
from pymc_matss.workflow.saving import load, read_groups, save, write_atomically

_DATA = (int, float, str, tuple, np.generic, np.ndarray, xr.DataArray, pd.DataFrame, pd.Series)
"""The global variables that count as a function's settings. Lists and dicts may be its logs."""

_RECORD = "run.nc"
_ONE_JOB_AT_A_TIME = threading.Lock()
"""A fit changes PyTensor's flags and the warning filters, which a process's threads share."""


class Job(NamedTuple):
    """Build a model, fit it, and boil the fit down."""

    build: Callable[[], Any]
    summarise: Callable[[InferenceData, Any, np.random.Generator], xr.Dataset]


def _describe_code(code: CodeType, namespace: Mapping[str, Any]) -> Any:
    """The instructions, with the constants and the global data that they read."""
    constants = [
        _describe_code(x, namespace) if isinstance(x, CodeType) else _describe(x)
        for x in code.co_consts
    ]
    read = {name: x for name in code.co_names if isinstance(x := namespace.get(name), _DATA)}
    return code.co_code, code.co_names, constants, _describe(read)


def _describe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted((str(key), _describe(x)) for key, x in value.items())
    if isinstance(value, xr.DataArray):
        return _describe(value.to_numpy()), [list(map(str, x)) for x in value.indexes.values()]
    if isinstance(value, pd.DataFrame | pd.Series):
        return _describe(xr.DataArray(value))
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return _describe(value.tolist())
        return value.shape, hashlib.sha256(np.nan_to_num(value, nan=np.inf).tobytes()).hexdigest()
    if isinstance(value, list | tuple):
        return list(map(_describe, value))
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, partial):
        return _describe((value.func, value.args, value.keywords))
    if code := getattr(value, "__code__", None):
        enclosed = [x for cell in value.__closure__ or () if (x := cell.cell_contents) is not value]
        defaults = value.__defaults__, value.__kwdefaults__
        return _describe_code(code, value.__globals__), _describe((enclosed, defaults))
    if node := getattr(value, "owner", None):  # a prior made with .dist()
        inputs = [getattr(x, "data", x if x.owner else None) for x in node.inputs]
        return str(node.op), _describe(inputs)
    return repr(value) if " at 0x" not in repr(value) else type(value).__name__


def fingerprint(*values: Any) -> str:
    """A hash of settings and data that is the same in every process."""
    return hashlib.sha256(repr(_describe(values)).encode()).hexdigest()


def _load_or_fit(
    model: Any, rng: np.random.Generator, options: Mapping[str, Any], path: Path | None
) -> InferenceData:
    if path is not None and path.exists():
        return load(path, model=model)[0]
    sample = fit if hasattr(model, "factor_model") else pm.sample
    settings: dict[str, Any] = {"cores": 1, "progressbar": False, "quiet": True, **options}
    idata = sample(model=model, random_seed=rng, **settings)
    if path is not None:
        save(idata, path, model=model)
    return idata


def _work(
    pickled_job: bytes, seed: tuple[int, ...], options: Mapping[str, Any], path: Path | None
) -> xr.Dataset:
    job: Job = cloudpickle.loads(pickled_job)
    fit_rng, summary_rng = np.random.default_rng(seed).spawn(2)
    with _ONE_JOB_AT_A_TIME:
        model = job.build()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            idata = _load_or_fit(model, fit_rng, options, path)
        notes = [str(note.message) for note in caught if note.category is UserWarning]
        return job.summarise(idata, model, summary_rng).assign(warning=" ".join(notes))


def _root_seed(random_seed: Seed, folder: Path | None, settings: str) -> int:
    """The run's seed. A folder remembers it, and refuses a run with other data or settings."""
    seed = int(as_generator(random_seed).integers(2**62))
    if folder is None:
        return seed
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / _RECORD
    if not record.exists():
        write_atomically({"run": xr.Dataset(attrs={"settings": settings, "seed": seed})}, record)
    stored = read_groups(record)["run"].attrs
    if stored["settings"] != settings or (random_seed is not None and stored["seed"] != seed):
        raise ValueError(
            f"folder must be empty or hold this same run; got {str(folder)!r}, whose fits used "
            "other data, settings or another seed. Pass another folder."
        )
    return int(stored["seed"])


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
    root = None if folder is None else Path(folder).resolve()
    seed = _root_seed(random_seed, root, fingerprint(settings, options))
    results = {
        name: read_groups(root / f"{name}.summary.nc")["summary"]
        for name in jobs
        if root and (root / f"{name}.summary.nc").exists()
    }
    failures, futures = [], {}
    with ExitStack() as stack:
        if executor is None:
            context = multiprocessing.get_context("spawn")
            executor = stack.enter_context(ProcessPoolExecutor(available_cores(), context))
        for name in (name for name in jobs if name not in results):
            arguments = (seed, *name.encode()), options, root and root / f"{name}.nc"
            future = executor.submit(_work, cloudpickle.dumps(jobs[name]), *arguments)
            stack.callback(future.cancel)  # so that an interrupt does not wait for the queue
            futures[future] = name
        for future in progress(as_completed(futures), len(futures), "Fitting", progressbar):
            name = futures[future]
            try:
                results[name] = future.result().assign(error="")
            except Exception as error:
                failures.append(error)
                results[name] = xr.Dataset(
                    {"error": f"{type(error).__name__}: {error}", "warning": ""}
                )
            else:
                if root:
                    write_atomically({"summary": results[name]}, root / f"{name}.summary.nc")
    if len(failures) == len(jobs):
        if root and list(root.glob("*.nc")) == [root / _RECORD]:
            (root / _RECORD).unlink()  # nothing was kept, so a corrected call may use the folder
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
    """Concatenate summaries, with NaN for what a failed job lacks."""
    template = next(result for result in results if not result["error"].item())
    blank = xr.full_like(template.drop_vars(["error", "warning"]), np.nan, dtype=float)
    return xr.concat(
        [blank.assign(result) for result in results],
        dim,
        coords="minimal",
        compat="override",
        join="outer",
    )
