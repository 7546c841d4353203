"""The names under which compiled code is kept on disk.

Numba notices a change to a function's own file, but not to the files of what it calls. It also
numbers the entries of one name without a lock, so that processes which write different code under
one name at once can swap it. Hence all that the code depends on goes into the name.
"""

import hashlib
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite.binding
import numba

from pymc_matss._compiled import notices
from pymc_matss._compiled.backend import BACKEND

_COMPILING = notices.Notice(
    "Compiling pymc_matss's routines as they are first needed. Later runs load them from disk."
)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@cache
def _target() -> tuple[object, ...]:
    """The compiler, and the processor that it writes code for."""
    try:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems, and Numba then uses none
        features = ""
    host = llvmlite.binding.get_process_triple(), llvmlite.binding.get_host_cpu_name(), features
    overrides = numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX
    return BACKEND, numba.__version__, host, tuple(map(str, overrides))


@cache
def fingerprint(module_name: str) -> str:
    """A hash of the target, a module's source, and all that it has imported from this package.

    Ask while the module is being imported: later, an upgrade may have replaced the files.
    """
    module = sys.modules[module_name]
    origins = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    ours = sorted(name for name in origins - {module_name} if name.startswith("pymc_matss."))
    return digest(_target(), Path(str(module.__file__)).read_bytes(), *map(fingerprint, ours))


def cached_njit(function: Callable[..., Any], name: str, **options: Any) -> Any:
    """`numba.njit`, with the result kept on disk under this name."""
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__module__, copy.__qualname__ = function.__module__, name
    try:
        dispatcher = numba.njit(copy, cache=True, **options)
    except RuntimeError:
        warnings.warn(
            "pymc_matss found no writable folder for its compiled kernels, so every process will "
            "compile them again. Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return numba.njit(copy, **options)
    if not any(Path(dispatcher.stats.cache_path).glob(f"*.{name}-*.nbi")):  # Numba's index file
        _COMPILING.now()
    return dispatcher
