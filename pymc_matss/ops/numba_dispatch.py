"""The Op in PyTensor's Numba back end: a direct call of the compiled kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_matss._compiled.jit import source_digest
from pymc_matss.kalman.kernels.likelihood import likelihood_kernel
from pymc_matss.kalman.keywords import Stacks
from pymc_matss.ops.likelihood import INPUTS, LogLikelihood


@intrinsic
def _as_writable(typing: Any, array: Any) -> Any:
    """Give a graph's constant the type of any other array. The kernel never writes to inputs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return array.copy(readonly=False)(array), generate


@intrinsic
def _raise_pending_interrupt(typing: Any) -> Any:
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


@numba_njit
def _take(array: Any) -> Any:
    return _as_writable(np.ascontiguousarray(array))


@numba_njit
def _room(array: Any, wanted: bool) -> Any:
    return np.zeros((array.shape[0] * wanted, array.shape[1], array.shape[2]))


@register_funcify_and_cache_key(LogLikelihood)
def _funcify(op: LogLikelihood, **_: Any) -> tuple[Any, str]:
    kernel = likelihood_kernel(op.form, op.collapse)
    stack = np.empty((1, 1, 1))
    kernel.load(*[stack, Stacks(*[stack] * len(Stacks._fields))] * 2)
    on = tuple(name in op.wanted for name in INPUTS)

    # Numba cannot map a function over arrays of mixed types, so this is written out.
    @numba_njit
    def log_likelihood(*x: Any) -> Any:
        Y = _take(x[0])
        a = Stacks(
            _take(x[1]), _take(x[2]), _take(x[3]), _take(x[4]), _take(x[5]), _take(x[6]),
            _take(x[7]), _take(x[8]), _take(x[9]), _take(x[10]), _take(x[11]), _take(x[12]),
            _take(x[13]),
        )  # fmt: skip
        dY, g = _room(Y, on[0]), [_room(a[i], on[i + 1]) for i in range(13)]
        d = (g[0], g[1], g[2], g[3], g[4], g[5], g[6], g[7], g[8], g[9], g[10], g[11], g[12])
        value = kernel(Y, a, dY, Stacks(*d))
        _raise_pending_interrupt()
        return (np.array(value), dY, *d)

    described = "_".join(map(str, (*op.form, op.collapse, *op.wanted)))
    return log_likelihood, f"matss_{source_digest(__name__)}_{described}"
