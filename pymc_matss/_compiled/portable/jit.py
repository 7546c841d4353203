"""Kernels as ordinary Numba functions, each compiled on first use and cached on disk."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from pymc_matss._compiled.backend import COMPILES
from pymc_matss._compiled.caching import cached_njit, fingerprint
from pymc_matss._interrupts import deferring, interrupt_deferred

# An option left unsaid would be inherited from whichever function first called the kernel.
_SETTINGS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


class Kernel:
    """A function that is compiled on first use, from Python or from other compiled code.

    `variant` tells apart the kernels made from one closure. Only the tuned back end gains from
    knowing that a kernel never `allocates`.
    """

    def __init__(
        self, function: Callable[..., Any], variant: str = "", allocates: bool = True
    ) -> None:
        self.__doc__, self.__module__ = function.__doc__, function.__module__
        self._function = function
        self._file_name = f"{function.__name__}{variant}_{fingerprint(function.__module__)}"

    @cached_property
    def _from_python(self) -> Any:
        if not COMPILES:  # compiled arithmetic gives inf and NaN without a word
            return np.errstate(all="ignore")(self._function)
        options = _SETTINGS | {"nogil": True, "forceinline": False}
        return cached_njit(self._function, self._file_name, **options)

    @cached_property
    def numba_type(self) -> Any:
        """What compiled code takes the kernel for."""
        return numba.typeof(self._from_python)

    def __call__(self, *arguments: Any) -> Any:
        if deferring.is_set():
            return self._from_python(*arguments)
        with interrupt_deferred():
            return self._from_python(*arguments)


@typeof_impl.register(Kernel)
def _type_of(kernel: Kernel, _: Any) -> Any:
    return kernel.numba_type


def inlined(function: Callable[..., Any]) -> Any:
    """A loop so short that a call would cost as much as its body. Not callable from Python."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_SETTINGS)
