"""The decorators that make kernels, in whichever back end is in use.

Kernels check no bounds: whoever calls one from Python has checked the shapes, and passes
C-contiguous, writable float64 arrays, so that each kernel is compiled for one signature.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_matss._compiled.backend import BACKEND
from pymc_matss._types import Array

if TYPE_CHECKING or BACKEND == "portable":
    from pymc_matss._compiled.portable.jit import Kernel, inlined
else:
    from pymc_matss._compiled.tuned.jit import Kernel, inlined

__all__ = ["Kernel", "contiguous", "inlined", "kernel", "loop"]


def contiguous(values: ArrayLike) -> Array:
    """`values` as the one array type that kernels take; a copy only where needed."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.carray:
        return values  # several times sooner
    return np.require(values, np.float64, ["C", "W", "E"])


def kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel that may allocate."""
    return Kernel(function)


def loop(function: Callable[..., Any]) -> Kernel:
    """A kernel that allocates nothing, so that it may slice arrays without counting references."""
    return Kernel(function, allocates=False)
