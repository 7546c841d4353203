"""The Op in PyTensor's Numba back end.

A graph calls the tuned kernel directly, through its symbol. It calls the portable one through
Python: Numba would otherwise copy every kernel into every graph, and optimise them all again.
With idiosyncratic states the kernels are chained in Python on either back end.
"""

import inspect
import warnings
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import get_default_mode
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.linker import NumbaLinker

from pymc_matss._compiled.backend import BACKEND, COMPILES
from pymc_matss._compiled.caching import digest, fingerprint
from pymc_matss.kalman.kernels.likelihood import likelihood_kernel
from pymc_matss.kalman.keywords import Stacks
from pymc_matss.ops.idiosyncratic import IdiosyncraticLogLikelihood
from pymc_matss.ops.likelihood import INPUTS, LogLikelihood

if BACKEND == "tuned":
    from pymc_matss._compiled.tuned.graphs import as_writable, raise_pending_interrupt

_FINGERPRINT = fingerprint(__name__)

if not COMPILES and isinstance(get_default_mode().linker, NumbaLinker):
    warnings.warn(
        "PyTensor's Numba back end cannot run under NUMBA_DISABLE_JIT, so pymc_matss has made its "
        "C back end the default. Set PYTENSOR_FLAGS=linker=cvm to choose that yourself.",
        stacklevel=1,
    )
    pytensor.config.linker = "cvm"


@numba_njit
def _take(array: Any) -> Any:
    return as_writable(np.ascontiguousarray(array))


@numba_njit
def _room(array: Any, wanted: bool) -> Any:
    return np.zeros((array.shape[0] * wanted, array.shape[1], array.shape[2]))


def _direct_call(op: LogLikelihood) -> Any:
    kernel: Any = likelihood_kernel(op.form, op.collapse)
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
        raise_pending_interrupt()
        return (np.array(value), dY, *d)

    return log_likelihood


def _call_through_python(op: LogLikelihood) -> Any:
    value, stack = (numba.types.Array(numba.float64, ndim, "C") for ndim in (0, 3))
    returned = numba.types.Tuple([value, *[stack] * len(op.names)])
    evaluate = op.evaluate

    @numba_njit
    def log_likelihood(*inputs: Any) -> Any:
        with numba.objmode(outputs=returned):
            outputs = evaluate(inputs)
        return outputs

    return log_likelihood


@register_funcify_and_cache_key(LogLikelihood)
def _funcify(op: LogLikelihood, **_: object) -> tuple[Any, str]:
    if not COMPILES:
        raise RuntimeError(
            "PyTensor's Numba back end cannot run under NUMBA_DISABLE_JIT. Unset that, or compile "
            "in another mode, such as 'CVM' or 'FAST_COMPILE'."
        )
    is_direct = BACKEND == "tuned" and not isinstance(op, IdiosyncraticLogLikelihood)
    # A call through Python finds the kernels anew, so a graph need not be compiled again for them.
    source = _FINGERPRINT if is_direct else digest(inspect.getsource(_call_through_python))
    call = _direct_call(op) if is_direct else _call_through_python(op)
    return call, f"matss_{source}_{digest(repr(op._props()))}"
