"""How kernels are compiled and cached.

Kernels check no bounds: whoever calls one from Python has checked the shapes, and passes
C-contiguous, writable float64 arrays, so that each kernel is compiled for one signature.

Numba copies a callee's code into every caller and optimises it again there, which for nested
kernels inside a PyTensor graph takes minutes. Here each kernel is compiled once, when first needed,
and its callers reach it through a symbol, as they would a function of a shared library.
"""

import hashlib
import sys
import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin
from numpy.typing import ArrayLike

from pymc_matss._interrupts import deferring, interrupt_deferred
from pymc_matss._types import Array


def contiguous(values: ArrayLike) -> Array:
    """`values` as the one array type that kernels take; a copy only where needed."""
    return np.require(values, np.float64, ["C", "W", "E"])


@cache
def source_digest(module_name: str) -> str:
    """A hash of a module's source and that of everything it has imported from this package."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    origins = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    for name in sorted(origins - {module_name}):
        if name.startswith("pymc_matss."):
            digest.update(source_digest(name).encode())
    return digest.hexdigest()[:12]


class _CompactLower(Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "matss_compact_lowering"
    lowering_class = _CompactLower


class _CompactCompiler(CompilerBase):
    """Numba's compiler without unrolling, which only slows short loops written in lanes."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_SETTINGS = {"error_model": "numpy", "pipeline_class": _CompactCompiler, "no_cfunc_wrapper": True}


def _jit(function: Any, name: str, **options: bool) -> Any:
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    # Numba names its cache files by this attribute. By itself it would notice a change to the
    # function's own file, but not to the files of what the function calls.
    copy.__module__ = function.__module__
    copy.__qualname__ = f"{name}_{source_digest(function.__module__)}"
    try:
        return numba.njit(copy, cache=True, **_SETTINGS, **options)
    except RuntimeError:
        warnings.warn(
            "pymc_matss found no writable folder for its compiled kernels, so every process will "
            "compile them again. Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return numba.njit(copy, **_SETTINGS, **options)


class Kernel:
    """A function that is compiled on first use, from Python or from other compiled code."""

    by_name: ClassVar[dict[str, "Kernel"]] = {}

    def __init__(
        self, function: Callable[..., Any], variant: str = "", allocates: bool = True
    ) -> None:
        self.__doc__, self.__module__ = function.__doc__, function.__module__
        self._jit: Callable[..., Any] = partial(_jit, function, _nrt=allocates)
        self._short_name = function.__name__ + variant
        self._name = name = f"{function.__module__}.{self._short_name}"
        self.by_name[name] = self

        class Typing(AbstractTemplate):
            key = self

            def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
                return _publish(name, tuple(map(types.unliteral, arguments)))[1]

        self._numba_type_ = types.Function(Typing)
        lower_builtin(self, types.VarArg(types.Any))(self._lower_call)

    @cached_property
    def native(self) -> Any:
        return self._jit(self._short_name, no_cpython_wrapper=True)

    @cached_property
    def _boxed(self) -> Any:
        return self._jit(f"{self._short_name}_boxed", nogil=True)

    def __call__(self, *arguments: Any) -> Any:
        if deferring.is_set():
            return self._boxed(*arguments)
        with interrupt_deferred():
            return self._boxed(*arguments)

    def load(self, *examples: Any) -> None:
        """Make the kernel's symbol known, for arguments like these.

        Code that other libraries cache cannot be trusted to do so when it is loaded.
        """
        _publish(self._name, tuple(map(numba.typeof, examples)))

    def _lower_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        symbol, _ = _publish(self._name, signature.args)
        # Numba runs these before it loads the caller from its cache.
        context.active_code_library._reload_init.add(partial(_publish, self._name, signature.args))
        convention, returned = context.call_conv, signature.return_type
        function_type = convention.get_function_type(returned, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        status, out = convention.call_function(builder, callee, returned, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return out


@cache
def _publish(name: str, argument_types: tuple[Any, ...]) -> tuple[str, Any]:
    """Compile a kernel, or load it from the cache; returns its symbol and its signature."""
    dispatcher = Kernel.by_name[name].native
    dispatcher.compile(argument_types)
    compiled = dispatcher.overloads[argument_types]
    symbol = f"{name}.{hashlib.sha256(str(argument_types).encode()).hexdigest()[:12]}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, address)
    return symbol, compiled.signature


def kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel that may allocate."""
    return Kernel(function)


def loop(function: Callable[..., Any]) -> Kernel:
    """A kernel that allocates nothing, and so slices arrays without counting references."""
    return Kernel(function, allocates=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A loop so short that a call would cost as much as its body. Not callable from Python."""
    # Not cached: once loaded, it would no longer tell its callers which symbols it needs.
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_SETTINGS)
