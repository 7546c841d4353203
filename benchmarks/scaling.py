"""Value and gradient at ten times the dates, rows or units, and on a very large panel."""

import resource
import sys
import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from benchmarks.measuring import in_fresh_process, interleaved
from benchmarks.problems import TINY, Size, compile_model, make_problem, ours
from benchmarks.reporting import duration, print_table, ratio

BASE = Size(500, 12, 50, k=3, r=11, lags=2, quarterly=3)
LARGE = BASE._replace(dates=10_000, m=50, n=500)


def _peak_allocation(call: Callable[[], object]) -> int:
    """Bytes, of NumPy's arrays and Numba's alike."""
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _peak_of_process() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure would include the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def whole_process(*fields: int) -> tuple[float, int, int, int]:
    """Seconds a call, and the bytes of the data, of a call, and of the process at its peak."""
    Y, values = make_problem(Size(*fields))  # type: ignore[arg-type]
    call = compile_model(ours, Y, values)
    call()
    seconds, allocated = interleaved({"": call}, quick=True)[""], _peak_allocation(call)
    return seconds, Y.nbytes, allocated, _peak_of_process()


def run(options: Namespace) -> None:
    base, large = (TINY, TINY) if options.quick else (BASE, LARGE)
    seconds, data, allocated, peak = in_fresh_process(whole_process, *large)

    sizes = [base, *(base._replace(**{x: 10 * getattr(base, x)}) for x in ("dates", "m", "n"))]
    calls = {size: compile_model(ours, *make_problem(size)) for size in sizes}
    for call in calls.values():
        call()
    times = interleaved(calls, options.quick)
    memory = {size: _peak_allocation(call) for size, call in calls.items()}
    print_table(
        ("size", "time", "over the first", "peak memory of a call", "over the first"),
        (
            (
                x,
                duration(times[x]),
                ratio(times[x] / times[base]),
                f"{memory[x] / 1e6:.3g} MB",
                ratio(memory[x] / memory[base]),
            )
            for x in sizes
        ),
    )
    gigabytes = (f"{x / 1e9:.3g} GB" for x in (data, allocated, peak))
    print_table(
        ("size", "time", "data", "a call", "peak of a fresh process", "over the data"),
        [(large, duration(seconds), *gigabytes, ratio(peak / data))],
    )
