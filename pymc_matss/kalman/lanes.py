"""Products of small matrices, written in SIMD lanes.

The filter multiplies matrices of about ten rows, where a BLAS call or a compiler's vectorised loop
spends longer on its preamble than on arithmetic. So the kernels keep their matrices *padded*: the
last axis is filled with zeros to a multiple of `LANES`, and the loops below have no remainder.
LLVM maps a group of lanes onto whatever registers the processor has.

An argument called `weights` or `left` is read one number at a time and need not be padded.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

from pymc_matss.kalman.compiling import Array, inlined, kernel, loop

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
"""Two vector registers' worth, so that four rows of sums fit in the registers."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes("lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(row.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(row, types.intp), generate) if row.layout == "C" else None


@intrinsic
def _store(typing: Any, row: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(row, types.intp, _lanes), generate) if row.layout == "C" else None


@intrinsic
def _splat(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

    return _lanes(types.float64), generate


@intrinsic
def _times(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return _lanes(_lanes, _lanes), generate


@intrinsic
def _add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def _sum(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind, name = (
            ir.FunctionType(double, [double, _VECTOR]),
            f"llvm.vector.reduce.fadd.v{LANES}f64",
        )
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [double(-0.0), arguments[0]], fastmath=["reassoc"])

    return types.float64(_lanes), generate


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), cgutils.intp_t)


@intrinsic
def _used_lanes(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nonzero = builder.fcmp_unordered("!=", arguments[0], _VECTOR(None))
        return builder.sub(
            cgutils.intp_t(64), builder.ctlz(_bits(builder, nonzero), cgutils.false_bit)
        )

    return types.intp(_lanes), generate


@intrinsic
def _nan_lanes(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(_bits(builder, builder.fcmp_unordered("uno", *arguments * 2)))

    return types.intp(_lanes), generate


@kernel
def blank(count: int, rows: int, columns: int) -> Array:
    """Unset room for `count` padded matrices, starting on a cache line's boundary."""
    width = -(-columns // LANES) * LANES
    size = count * rows * width
    room = np.empty(size + 8)
    offset = -(np.intp(room.ctypes.data) // 8) % 8
    return room[offset : offset + size].reshape((count, rows, width))


@kernel
def zeros(count: int, rows: int, columns: int) -> Array:
    """`count` padded matrices of zeros."""
    out = blank(count, rows, columns)
    out.fill(0.0)
    return out


@kernel
def scratch(rows: int, columns: int) -> Array:
    """One padded matrix of zeros."""
    return zeros(1, rows, columns)[0]


@kernel
def padded(matrices: Array) -> Array:
    """A padded copy of a stack of matrices."""
    count, rows, columns = matrices.shape
    out = zeros(count, rows, columns)
    for t in range(count):
        for i in range(rows):
            for j in range(columns):
                out[t, i, j] = matrices[t, i, j]
    return out


@intrinsic
def at(typing: Any, stack: Any, t: Any) -> Any:
    """The entry in force at date `t`: a constant matrix is a stack of one."""
    indexing = typing.resolve_function_type(operator.getitem, (stack, types.intp), {})

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = builder.extract_value(
            context.make_array(stack)(context, builder, arguments[0]).shape, 0
        )
        varies = builder.icmp_signed(">", count, count.type(1))
        index = builder.select(varies, arguments[1], count.type(0))
        return context.get_function(operator.getitem, indexing)(builder, (arguments[0], index))

    return indexing.return_type(stack, types.intp), generate


@inlined
def clear(out: Array) -> None:
    """out = 0"""
    for j in range(out.size // LANES):
        _store(out, j * LANES, _splat(0.0))


@inlined
def assign(out: Array, factor: float, x: Array) -> None:
    """out = factor * x"""
    for j in range(out.size // LANES):
        _store(out, j * LANES, _times(_splat(factor), _load(x, j * LANES)))


@inlined
def add(out: Array, factor: float, x: Array) -> None:
    """out += factor * x"""
    for j in range(out.size // LANES):
        start = j * LANES
        _store(out, start, _add_product(_load(out, start), _splat(factor), _load(x, start)))


@inlined
def add_entrywise(out: Array, factor: float, x: Array, y: Array) -> None:
    """out += factor * x * y"""
    for j in range(out.size // LANES):
        start = j * LANES
        scaled = _times(_splat(factor), _load(x, start))
        _store(out, start, _add_product(_load(out, start), scaled, _load(y, start)))


@inlined
def combine_plain(out: Array, x: Array, factor: float, y: Array) -> None:
    """out = x + factor * y, where x and y are not padded: the last lanes overlap those before."""
    if len(x) < LANES:
        for j in range(len(x)):
            out[j] = x[j] + factor * y[j]
        return
    for j in range((len(x) + LANES - 1) // LANES):
        start = min(j * LANES, len(x) - LANES)
        _store(out, start, _add_product(_load(x, start), _splat(factor), _load(y, start)))


@inlined
def dot(x: Array, y: Array) -> float:
    """The sum of x * y."""
    total = _splat(0.0)
    for j in range(x.size // LANES):
        total = _add_product(total, _load(x, j * LANES), _load(y, j * LANES))
    return _sum(total)


@inlined
def add_rows(out: Array, factor: float, weights: Array, matrix: Array, rows: int) -> None:
    """out += factor * weights[:rows] @ matrix[:rows]"""
    width = matrix.shape[1]
    for j in range(width // LANES):
        start = j * LANES
        total = _splat(0.0)
        for k in range(rows):
            total = _add_product(total, _splat(weights[k]), _load(matrix, k * width + start))
        _store(out, start, _add_product(_load(out, start), _splat(factor), total))


@inlined
def add_outer(matrix: Array, factor: float, weights: Array, x: Array, rows: int) -> None:
    """matrix[:rows] += factor * outer(weights[:rows], x)"""
    width = matrix.shape[1]
    for j in range(width // LANES):
        scaled = _times(_splat(factor), _load(x, j * LANES))
        for k in range(rows):
            start = k * width + j * LANES
            _store(matrix, start, _add_product(_load(matrix, start), _splat(weights[k]), scaled))


@inlined
def add_two_outers(matrix: Array, weights: Array, x: Array, others: Array, y: Array) -> None:
    """matrix += outer(weights, x) - outer(others, y)"""
    rows, width = matrix.shape
    for j in range(width // LANES):
        first, second = _load(x, j * LANES), _times(_splat(-1.0), _load(y, j * LANES))
        for k in range(rows):
            start = k * width + j * LANES
            total = _add_product(_load(matrix, start), _splat(weights[k]), first)
            _store(matrix, start, _add_product(total, _splat(others[k]), second))


@inlined
def count_nan(x: Array) -> int:
    count = 0
    for j in range(x.size // LANES):
        count += _nan_lanes(_load(x, j * LANES))
    return count


@inlined
def in_use(weights: Array) -> int:
    """How many entries come before the trailing zeros, which a companion form has many of."""
    count = 0
    for j in range(len(weights) // LANES):
        used = _used_lanes(_load(weights, j * LANES))
        count = j * LANES + used if used > 0 else count
    return count


@loop
def add_product(out: Array, factor: float, left: Array, right: Array) -> None:
    """out += factor * left @ right, four rows at a time to keep the multipliers busy."""
    rows, width = out.shape
    scale = _splat(factor)
    if rows % 4 == 1:
        rows -= 1
        total = out[rows]
        for j in range(width // LANES):
            a = _splat(0.0)
            for k in range(len(right)):
                x = _load(right, k * right.shape[1] + j * LANES)
                a = _add_product(a, _splat(left[np.uintp(rows), k]), x)
            _store(total, j * LANES, _add_product(_load(total, j * LANES), scale, a))
    for j in range(width // LANES):
        start = j * LANES
        for block in range((rows + 3) // 4):
            # The last block repeats its last row. All four are read before any is written.
            i0 = np.uintp(4 * block)
            i1 = np.uintp(min(4 * block + 1, rows - 1))
            i2 = np.uintp(min(4 * block + 2, rows - 1))
            i3 = np.uintp(min(4 * block + 3, rows - 1))
            a = b = c = d = _splat(0.0)
            for k in range(len(right)):
                x = _load(right, k * right.shape[1] + start)
                a = _add_product(a, _splat(left[i0, k]), x)
                b = _add_product(b, _splat(left[i1, k]), x)
                c = _add_product(c, _splat(left[i2, k]), x)
                d = _add_product(d, _splat(left[i3, k]), x)
            a = _add_product(_load(out[i0], start), scale, a)
            b = _add_product(_load(out[i1], start), scale, b)
            c = _add_product(_load(out[i2], start), scale, c)
            d = _add_product(_load(out[i3], start), scale, d)
            _store(out[i0], start, a)
            _store(out[i1], start, b)
            _store(out[i2], start, c)
            _store(out[i3], start, d)


@inlined
def multiply(out: Array, left: Array, right: Array) -> None:
    """out = left @ right"""
    clear(out)
    add_product(out, 1.0, left, right)


@loop
def transpose(out: Array, matrix: Array) -> None:
    """out = matrix', as far as `out` has rows."""
    for i in range(len(matrix)):
        for j in range(len(out)):
            out[j, i] = matrix[i, j]


@loop
def mirror(matrix: Array) -> None:
    """Make a matrix exactly symmetric: a recursion does not damp its rounding's skew part."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
