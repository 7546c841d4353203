"""Kernels that reach each other through symbols.

Numba copies a callee's code into every caller and optimises it again there, which for nested
kernels inside a PyTensor graph takes minutes. Here each kernel is compiled once, when first needed,
and its callers reach it through a symbol, as they would a function of a shared library.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, ClassVar

import llvmlite.binding
import numba
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from pymc_matss._compiled.caching import cached_njit, digest
from pymc_matss._compiled.portable.jit import Kernel as PlainKernel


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


class Kernel(PlainKernel):
    """A kernel with two compiled forms: one for Python to call, and one behind a symbol."""

    by_name: ClassVar[dict[str, "Kernel"]] = {}

    def __init__(
        self, function: Callable[..., Any], variant: str = "", allocates: bool = True
    ) -> None:
        super().__init__(function, variant)
        self._options = _SETTINGS | {"_nrt": allocates}
        self._name = name = f"{function.__module__}.{function.__name__}{variant}"
        self.by_name[name] = self

        class Typing(AbstractTemplate):
            key = self

            def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
                return _publish(name, tuple(map(types.unliteral, arguments)))[1].signature

        self.numba_type = types.Function(Typing)
        lower_builtin(self, types.VarArg(types.Any))(self._lower_call)

    @cached_property
    def _from_python(self) -> Any:
        return cached_njit(self._function, self._file_name, nogil=True, **self._options)

    def compile_native(self, argument_types: tuple[Any, ...]) -> Any:
        """Numba's result of compiling for these types, with no wrapper for Python."""
        name = f"{self._file_name}_{digest(str(argument_types))}"
        dispatcher = cached_njit(self._function, name, no_cpython_wrapper=True, **self._options)
        dispatcher.compile(argument_types)
        return dispatcher.overloads[argument_types]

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
    """Compile a kernel, or load it from the cache; returns its symbol and Numba's result."""
    compiled = Kernel.by_name[name].compile_native(argument_types)
    symbol = f"{name}.{digest(str(argument_types))}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, address)
    return symbol, compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A loop so short that a call would cost as much as its body. Not callable from Python."""
    # Not cached: once loaded, it would no longer tell its callers which symbols it needs.
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_SETTINGS)
