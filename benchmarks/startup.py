"""From the start of a process to its first gradient, at the paper's size."""

from argparse import Namespace
from itertools import pairwise
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.measuring import caches_in, in_fresh_process
from benchmarks.reporting import duration, print_table


def first_gradient(quick: bool) -> list[float]:
    """Seconds to import PyMC, to import pymc_matss, and to build, compile and call the model."""
    marks = [perf_counter()]
    import pymc  # noqa: F401

    marks.append(perf_counter())
    from benchmarks.problems import PAPER, TINY, compile_model, make_problem, ours

    marks.append(perf_counter())
    compile_model(ours, *make_problem(TINY if quick else PAPER))()
    return [end - start for start, end in pairwise([*marks, perf_counter()])]


def run(options: Namespace) -> None:
    if options.quick:  # compilation takes as long at any size
        times = {"the usual caches": in_fresh_process(first_gradient, True)}
    else:
        with TemporaryDirectory() as folder:
            times = {
                name: in_fresh_process(first_gradient, False, **caches_in(folder))
                for name in ("empty caches", "a later process")
            }
    print_table(
        ("", "import PyMC", "import pymc_matss", "build, compile, call", "total"),
        ((name, *map(duration, [*parts, sum(parts)])) for name, parts in times.items()),
    )
