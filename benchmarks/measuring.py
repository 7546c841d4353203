"""Timing on a machine whose speed drifts, and running in a process of one's own."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter
from typing import Any, TypeVar

Key = TypeVar("Key")


def _seconds_a_call(call: Callable[[], object]) -> float:
    start, count = perf_counter(), 0
    while (elapsed := perf_counter() - start) < 0.05 or not count:
        call()
        count += 1
    return elapsed / count


def interleaved(calls: Mapping[Key, Callable[[], object]], quick: bool) -> dict[Key, float]:
    """Each call's median time, over rounds that take all of them in turn. Compile them first."""
    times: dict[Key, list[float]] = {name: [] for name in calls}
    for _ in range(1 if quick else 9):
        for name, call in calls.items():
            if sum(times[name]) < 10:
                times[name].append(_seconds_a_call(call))
    return {name: median(seconds) for name, seconds in times.items()}


def in_fresh_process(function: Callable[..., Any], *arguments: Any, **environment: str) -> Any:
    """The result of a module's function. It and the arguments must be plain enough for JSON."""
    script = (
        f"import json; from {function.__module__} import {function.__name__} as function; "
        f"print(json.dumps(function(*json.loads({json.dumps(arguments)!r}))))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment)
    return json.loads(output.splitlines()[-1])
