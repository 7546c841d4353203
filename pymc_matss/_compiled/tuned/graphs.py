"""What a compiled PyTensor graph needs in order to call a kernel directly."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic


@intrinsic
def as_writable(typing: Any, array: Any) -> Any:
    """Give a graph's constant the type of any other array. The kernel never writes to inputs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return array.copy(readonly=False)(array), generate


@intrinsic
def raise_pending_interrupt(typing: Any) -> Any:
    """Raise a Ctrl-C that came during the kernel, if this thread is Python's, as nutpie's are not.

    Left until Numba boxes the results, it would become a SystemError, and PyMC would keep no draws.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def holds(name: str, returned: Any) -> Any:
            kind = ir.FunctionType(returned, [])
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            return cgutils.is_not_null(builder, builder.call(function, []))

        with (
            builder.if_then(holds("PyGILState_GetThisThreadState", cgutils.voidptr_t)),
            builder.if_then(holds("PyGILState_Check", cgutils.int32_t)),
            builder.if_then(holds("PyErr_CheckSignals", cgutils.int32_t), likely=False),
        ):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate
