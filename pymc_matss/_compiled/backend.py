"""Which back end compiles the kernels. It is chosen once, when the package is imported.

The tuned one leans on Numba's internals, so it is the default only where the tests have run on it.
"""

import os
import platform

import numba

TESTED_NUMBA = ("0.65", "0.66", "0.67", "0.68")
TESTED_PLATFORMS = ("Linux x86_64",)


def choose_backend(request: str, release: str, machine: str, compiles: bool) -> str:
    """The back end's name, given MATSS_KERNELS, Numba's version and the platform."""
    if request not in ("", "tuned", "portable"):
        raise ValueError(f"MATSS_KERNELS must be 'tuned', 'portable' or unset; got {request!r}.")
    if request == "tuned" and not compiles:
        raise ValueError(
            "MATSS_KERNELS=tuned needs Numba's compiler, which NUMBA_DISABLE_JIT turns off. "
            "Unset one of the two."
        )
    tested = ".".join(release.split(".")[:2]) in TESTED_NUMBA and machine in TESTED_PLATFORMS
    return request or ("tuned" if tested and compiles else "portable")


COMPILES = not numba.config.DISABLE_JIT
BACKEND = choose_backend(
    os.environ.get("MATSS_KERNELS", ""),
    numba.__version__,
    f"{platform.system()} {platform.machine()}",
    COMPILES,
)
