"""Lanes as an LLVM vector, which it maps onto whatever vector registers the processor has."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
"""Two vector registers' worth."""

VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


_lanes = _Lanes("lanes")


def in_every_lane(builder: Any, number: Any) -> Any:
    """Emit the code that repeats a number."""
    kind = ir.VectorType(number.type, LANES)
    first = builder.insert_element(kind(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


def _define(function: Callable[..., Any], instruction: str) -> None:
    @infer_global(function)
    class Typing(ConcreteTemplate):
        cases = (_lanes(_lanes, _lanes), _lanes(types.float64, _lanes))

    @lower_builtin(function, _lanes, _lanes)
    @lower_builtin(function, types.float64, _lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [x if x.type == VECTOR else in_every_lane(builder, x) for x in arguments]
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _function in (operator.add, operator.iadd):
    _define(_function, "fadd")
for _function in (operator.sub, operator.isub):
    _define(_function, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), VECTOR.as_pointer())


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


@intrinsic
def zero(typing: Any) -> Any:
    return _lanes(), lambda *_: VECTOR(None)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def load_plain(typing: Any, row: Any, offset: Any) -> Any:
    """Load from a row that is not padded. What lies past its end is not read, and counts as 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        length = builder.extract_value(
            context.make_array(row)(context, builder, arguments[0]).shape, 0
        )
        left = builder.trunc(builder.sub(length, arguments[1]), cgutils.int32_t)
        lanes = ir.VectorType(cgutils.int32_t, LANES)(list(range(LANES)))
        inside = builder.icmp_signed("<", lanes, in_every_lane(builder, left))
        address = _address(context, builder, signature, arguments)
        operands = [address, cgutils.int32_t(8), inside, VECTOR(None)]
        kind = ir.FunctionType(VECTOR, [x.type for x in operands])
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return (_lanes(row, types.intp), generate) if (row.ndim, row.layout) == (1, "C") else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _lanes), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring sixteen numbers into the cache. They may lie outside the array.

    A panel's passes outgrow the core's own cache, and walk too many arrays for it to see ahead.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, second_level, not_code = map(cgutils.int32_t, (0, 2, 1))
        for line in (0, 8):
            address = builder.gep(data, [builder.add(arguments[1], cgutils.intp_t(line))])
            builder.call(function, [address, to_read, second_level, not_code])

    return types.void(array, types.intp), generate


@intrinsic
def sum_lanes(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double, VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [double(-0.0), arguments[0]], fastmath=["reassoc"])

    return types.float64(_lanes), generate


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), cgutils.intp_t)


@intrinsic
def used_lanes(typing: Any, value: Any) -> Any:
    """How many lanes come before the trailing zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nonzero = _bits(builder, builder.fcmp_unordered("!=", arguments[0], VECTOR(None)))
        return builder.sub(cgutils.intp_t(64), builder.ctlz(nonzero, cgutils.false_bit))

    return types.intp(_lanes), generate


@intrinsic
def nan_lanes(typing: Any, value: Any) -> Any:
    """How many lanes are NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(_bits(builder, builder.fcmp_unordered("uno", *arguments * 2)))

    return types.intp(_lanes), generate
