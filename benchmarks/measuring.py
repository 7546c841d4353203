"""Timing on a machine whose speed drifts, and running in a process of one's own."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median
from time import perf_counter
from typing import Any, TypeVar

Key = TypeVar("Key")


def seconds_a_call(call: Callable[[], object], clock: Callable[[], float] = perf_counter) -> float:
    start, count = clock(), 0
    while (elapsed := clock() - start) < 0.05 or not count:
        call()
        count += 1
    return elapsed / count


def in_turn(timers: Mapping[Key, Callable[[], float]], quick: bool) -> dict[Key, float]:
    """The median of the seconds that each timer reports, over rounds that take all in turn."""
    times: dict[Key, list[float]] = {name: [] for name in timers}
    for _ in range(1 if quick else 9):
        for name, timer in timers.items():
            if sum(times[name]) < 10:
                times[name].append(timer())
    return {name: median(seconds) for name, seconds in times.items()}


def interleaved(calls: Mapping[Key, Callable[[], object]], quick: bool) -> dict[Key, float]:
    """Each call's median time, taking them in turn. Compile them first."""
    return in_turn({name: partial(seconds_a_call, call) for name, call in calls.items()}, quick)


def caches_in(folder: str) -> dict[str, str]:
    """The environment variables that keep all compiled code in this folder."""
    return {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}


def _set_environment(variables: Mapping[str, str]) -> None:
    os.environ.update(variables)


def worker(**environment: str) -> ProcessPoolExecutor:
    """A new process, which sets these variables before it imports any library."""
    return ProcessPoolExecutor(1, get_context("spawn"), _set_environment, (environment,))


def in_fresh_process(function: Callable[..., Any], *arguments: Any, **environment: str) -> Any:
    """The result of a module's function."""
    with worker(**environment) as process:
        return process.submit(function, *arguments).result()
