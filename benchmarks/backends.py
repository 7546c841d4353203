"""The tuned back end against the portable one, in processor time, taking turns.

The entries are the function that NUTS calls, as in the `likelihood` section.
"""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import cache, partial
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

from benchmarks.measuring import caches_in, in_turn, seconds_a_call, worker
from benchmarks.problems import PAPER, QUICK_SIZES, SIZES, Size, compile_model, make_problem, ours
from benchmarks.reporting import duration, print_table, ratio

BACKENDS = ("tuned", "portable")


@cache
def _compiled(size: Size) -> Callable[[], tuple[Any, Any]]:
    return compile_model(ours, *make_problem(size))


def _first_call(size: Size) -> tuple[float, float]:
    """The log-likelihood, and the seconds that it took to build, compile and call."""
    start = process_time()
    return float(_compiled(size)()[0]), process_time() - start


def _later_calls(size: Size) -> float:
    return seconds_a_call(_compiled(size), process_time)


def _ask(process: Executor, task: Callable[[Size], Any], size: Size) -> Any:
    return process.submit(task, size).result()


def run(options: Namespace) -> None:
    times = {}
    with ExitStack() as stack:
        # The back end is chosen on import, so each needs a process of its own.
        folder, workers = stack.enter_context(TemporaryDirectory()), []
        for name in BACKENDS:
            caches = {} if options.quick else caches_in(f"{folder}/{name}")
            workers.append(stack.enter_context(worker(MATSS_KERNELS=name, **caches)))
        for size in QUICK_SIZES if options.quick else SIZES:
            logliks, first = zip(*(_ask(x, _first_call, size) for x in workers), strict=True)
            if not abs(logliks[1] / logliks[0] - 1) < 1e-9:
                raise RuntimeError(f"The back ends must agree; got {logliks}.")
            if size == PAPER:
                times["the first call, on empty caches"] = first
            timers = {x: partial(_ask, x, _later_calls, size) for x in workers}
            times[str(size)] = tuple(in_turn(timers, options.quick).values())
    print_table(
        ("", *BACKENDS, "portable over tuned"),
        ((name, *map(duration, pair), ratio(pair[1] / pair[0])) for name, pair in times.items()),
    )
