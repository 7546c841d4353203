"""Time pymc_matss, and print Markdown tables. Run it from the repository, on an idle machine."""

import argparse
import os
from importlib import import_module

from benchmarks.reporting import describe_machine

SECTIONS = (
    *("likelihood", "backends", "scaling", "startup", "collapse", "end_to_end", "samplers"),
    *("own_states", "blocks", "parity", "modes", "extensions", "nowcasts"),
)
"""Modules of this package, each with a `run(options)`."""

ONE_THREAD = {
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--quick", action="store_true", help="tiny and uncompiled, to see it run")
    parser.add_argument("--all", action="store_true", help="also what takes minutes or many GB")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"sections must be among {', '.join(SECTIONS)}; got {min(unknown)!r}")

    os.environ.update(ONE_THREAD)  # before any section imports NumPy or JAX
    if options.quick:
        os.environ["PYTENSOR_FLAGS"] = "mode=FAST_COMPILE,cxx="
    print(describe_machine())
    for name in options.sections or SECTIONS:
        section = import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{section.__doc__}".rstrip(), flush=True)
        section.run(options)


if __name__ == "__main__":
    main()
