"""What each series' own states add to the time of the likelihood with its gradient."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pymc_matss as matss
from benchmarks.measuring import interleaved
from benchmarks.problems import PAPER, TINY, Parameters, Size, compile_model, make_problem
from benchmarks.reporting import print_table

RETAIL = Size(441, 15, 8, k=2, r=2, varying=False)


def autocorrelated(a: Any, b: Any) -> Any:
    return matss.autoregression(a, b)


def level_and_season(a: Any, b: Any, start: Any) -> Any:
    return matss.local_level(a, start=start) + matss.seasonal(b, 12, start=start)


def compiled(size: Size, own: Callable[..., Any] | None) -> Callable[[], object]:
    def likelihood(Y: np.ndarray, given: Parameters) -> None:
        rest = {name: x for name, x in given.items() if name not in "ab"}
        states = own and own(given["a"], given["b"])
        matss.MatrixStateSpace("Y", **rest, idiosyncratic=states, observed=Y)

    Y, values = make_problem(size)
    more = dict.fromkeys("ab", np.full(size.m, 0.5)) if own else {}
    call = compile_model(likelihood, Y, values | more)
    assert np.isfinite(call()[0])
    return call


def run(options: Namespace) -> None:
    paper, retail = (
        (TINY, TINY._replace(dates=40, quarterly=0)) if options.quick else (PAPER, RETAIL)
    )
    cases = {
        "no own states": (paper, None),
        "AR(1) errors": (paper, autocorrelated),
        "the same, four times the dates": (paper._replace(dates=4 * paper.dates), autocorrelated),
        "the same, four times the units": (paper._replace(n=4 * paper.n), autocorrelated),
        "a level and a monthly season": (retail, partial(level_and_season, start=1.0)),
        "the same, diffuse": (retail, partial(level_and_season, start="diffuse")),
    }
    times = interleaved({name: compiled(*x) for name, x in cases.items()}, options.quick)
    rows = (
        [name, cases[name][0], f"{1000 * x:.1f} ms", f"{x / times['no own states']:.1f}"]
        for name, x in times.items()
    )
    print_table(("own states", "size, and common states", "time", "relative"), rows)
