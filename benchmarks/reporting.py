"""Tables, and the machine that they come from."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

_LIBRARIES = ("pymc", "pytensor", "numba", "numpy", "pymc-extras", "statsmodels", "jax")


def describe_machine() -> str:
    from pymc_matss._compiled.backend import BACKEND  # not before the threads have been limited

    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    processor = named[1] if named else platform.processor()
    installed = [name for name in _LIBRARIES if find_spec(name.replace("-", "_"))]
    libraries = ", ".join(f"{name} {version(name)}" for name in installed)
    return (
        f"{processor}, {os.cpu_count()} cores, {installed_memory() / 1e9:.0f} GB, "
        f"{platform.system()}; float64, one BLAS thread.\n"
        f"Python {platform.python_version()}, {libraries}; the {BACKEND} back end."
    )


def installed_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} µs"


def ratio(value: float) -> str:
    return f"{value:,.0f}x" if value >= 100 else f"{value:.3g}x"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in chain([header, ["---"] * len(header)], rows):  # each as soon as it is measured
        print(f"| {' | '.join(map(str, row))} |", flush=True)
