"""The log-likelihood with its gradient for Z, T, Q, H_diag, W, U and a scalar Psi.

Entries that use PyTensor are the function that NUTS calls, in PyMC's default back end. H_diag
varies over time, except at n = 1, where a constant one lets pymc-extras use all its filters.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import rivals
from benchmarks.measuring import interleaved
from benchmarks.problems import PAPER, QUICK_SIZES, SIZES, Size, compile_model, make_problem, ours
from benchmarks.reporting import duration, installed_memory, print_table, ratio

US = "pymc_matss"
_PRODUCT = 512
"""The size of the matrix product whose rate gives the floor."""


def operations(size: Size, rows: int) -> int:
    """Floating point operations in the leading terms of our passes, taking Z and T as dense."""
    n, s, r = size.n, size.s, size.r
    projection = 2 * n * r + n + 3 * r * r
    update, prediction = 7 * s * s + 5 * s * r, 5 * s**3 + 5 * s * s * r
    return 2 * (rows * (projection + update) + size.dates * prediction)


class _Entry(NamedTuple):
    build: Callable[..., Any]
    memory: float = 0.0  # roughly, in bytes, where that may be a lot
    slow: bool = False


def _entries(size: Size) -> dict[str, _Entry]:
    def extras(**options: Any) -> Callable[..., Any]:
        return partial(compile_model, partial(rivals.pymc_extras, **options))

    # The gradient of each scan takes PyTensor a minute or more to compile, anew at each size.
    slow = size != PAPER
    scan = partial(compile_model, rivals.pytensor_scan)
    entries = {
        US: _Entry(partial(compile_model, ours)),
        "matrix recursion, `pytensor.scan`": _Entry(scan, slow=slow),
        "matrix recursion, `jax.lax.scan`": _Entry(rivals.jax_scan),
    }
    if size.n == 1:
        for kind in ("Standard", "Convergent", "Univariate"):
            build = extras(collapse=False, kind=f"{kind}Filter")
            entries[f"pymc-extras, {kind}Filter"] = _Entry(build, slow=kind == "Univariate")
        entries["statsmodels, value only"] = _Entry(partial(rivals.statsmodels, collapse=False))
        return entries
    for form, collapse in (("collapsed by hand", True), ("vectorised", False)):
        every_H = 8 * size.dates * (size.m * (size.r if collapse else size.n)) ** 2
        filter_alone = partial(rivals.statsmodels, collapse=collapse)
        entries[f"pymc-extras, {form}"] = _Entry(extras(collapse=collapse), 7 * every_H, slow)
        entries[f"statsmodels, {form}, value only"] = _Entry(filter_alone, 4 * every_H)
    return entries


def _compare(size: Size, options: Namespace) -> None:
    Y, values = make_problem(size)
    calls, skipped = {}, {}
    for name, (build, memory, slow) in _entries(size).items():
        if memory > 0.8 * installed_memory():
            skipped[name] = f"would need about {memory / 1e9:,.0f} GB"
        elif (slow or memory > 2e9) and not (options.all or options.quick):
            skipped[name] = "only with `--all`"
        else:
            calls[name] = build(Y, values)
    logliks = {name: float(call()[0]) for name, call in calls.items()}
    errors = {name: abs(loglik / logliks[US] - 1) for name, loglik in logliks.items()}
    if not all(error < 1e-9 for error in errors.values()):
        raise RuntimeError(f"The entries must compute the same likelihood; got {logliks}.")

    left, right, out = np.ones((3, _PRODUCT, _PRODUCT))
    times = interleaved(calls | {"product": lambda: np.matmul(left, right, out=out)}, options.quick)
    rate, count = (
        2 * _PRODUCT**3 / times.pop("product"),
        operations(size, np.isfinite(Y[..., 0]).sum()),
    )
    times[f"floor: {count / 1e6:.3g} MFLOP at {rate / 1e9:.0f} GFLOP/s"] = count / rate
    print(f"\n### {size}\n\nThe log-likelihoods agree to {max(errors.values()):.0e}, relatively.")
    timed = [(name, duration(x), ratio(x / times[US])) for name, x in times.items()]
    print_table(("", "time", "over ours"), [*timed, *((*x, "") for x in skipped.items())])


def run(options: Namespace) -> None:
    for size in QUICK_SIZES if options.quick else SIZES:
        _compare(size, options)
