"""The left collapse: the time of value and gradient with it, over the time without.

It pays below 1. An asterisk marks the sizes at which it is chosen.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from benchmarks.measuring import interleaved
from benchmarks.problems import FIXED, Size, make_problem
from benchmarks.reporting import print_table
from pymc_matss._compiled.jit import contiguous
from pymc_matss.kalman.kernels.collapse import collapse_pays
from pymc_matss.kalman.kernels.likelihood import likelihood_kernel
from pymc_matss.kalman.keywords import Stacks, as_stacks, find_sizes, form_of

MULTIPLES = (0.25, 0.5, 1, 2, 4)
"""Of the fewest rows at which the collapse is chosen."""


def _kernel_call(size: Size, collapse: bool) -> Callable[[], float]:
    Y, given = make_problem(size)
    del given["P1"]
    sizes = find_sizes({name: value.shape for name, value in given.items()}, Y.shape)
    stacks = Stacks(*map(contiguous, as_stacks(given, "stationary", sizes)))
    wanted = {"H", *given} - set(FIXED)
    gradients = [
        np.zeros_like(x if name in wanted else x[:0]) for name, x in stacks._asdict().items()
    ]
    kernel = likelihood_kernel(form_of(given, "stationary", sizes), collapse)
    return partial(kernel, Y, stacks, Y[:0], Stacks(*gradients))


def _cell(size: Size, quick: bool) -> str:
    calls = {collapse: _kernel_call(size, collapse) for collapse in (False, True)}
    np.testing.assert_allclose(calls[True](), calls[False](), rtol=1e-9)
    times = interleaved(calls, quick)
    return f"{times[True] / times[False]:.2f}{'*' * collapse_pays(size.m, size.s)} (m = {size.m})"


def run(options: Namespace) -> None:
    # Factors and lags. Z has full rank with one lag, and a third of it with three.
    states = [(2, 1)] if options.quick else [(2, 1), (9, 1), (3, 3), (20, 1)]
    rows = []
    for k, lags in states:
        threshold = next(m for m in count(1) if collapse_pays(m, k * lags))
        for r in (2, 11):
            base = Size(12 if options.quick else 200, threshold, r + 1, k, r, lags)
            sizes = (base._replace(m=round(threshold * multiple)) for multiple in MULTIPLES)
            rows.append((base.s, k, r, *(_cell(size, options.quick) for size in sizes)))
    print_table(("s", "rank of Z", "r", *(f"{x} x threshold" for x in MULTIPLES)), rows)
