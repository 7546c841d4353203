"""Products of small padded matrices, with six rows of sums held in registers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_matss._compiled.jit import inlined, loop
from pymc_matss._compiled.tuned.simd import LANES, VECTOR, in_every_lane
from pymc_matss._types import Array

_BYTES = 8
_ROWS = 6
"""Rows summed at once: twelve registers, of the sixteen that the smallest processors have."""


@intrinsic
def _bare(typing: Any, matrix: Any) -> Any:
    """A matrix's address and strides: a third of what Numba passes for an array."""
    kind = types.UniTuple(types.intp, 3)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        address = builder.ptrtoint(array.data, cgutils.intp_t)
        return context.make_tuple(
            builder, kind, [address, *cgutils.unpack_tuple(builder, array.strides)]
        )

    return kind(matrix), generate


def _emit_block(builder: Any, rows: int, arguments: Any) -> None:
    _, depth, keep, factor, *matrices = arguments
    out, left, right = (cgutils.unpack_tuple(builder, matrix) for matrix in matrices)

    def entry(matrix: Any, i: Any, j: Any, kind: Any = VECTOR) -> Any:
        offset = builder.add(builder.mul(i, matrix[1]), builder.mul(j, matrix[2]))
        start = builder.inttoptr(matrix[0], cgutils.voidptr_t)
        return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())

    def multiply_add(total: Any, number: Any, lanes: Any) -> Any:
        product = builder.fmul(in_every_lane(builder, number), lanes, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    first = cgutils.intp_t(0)
    sums = [
        (cgutils.intp_t(i), cgutils.alloca_once_value(builder, VECTOR(None))) for i in range(rows)
    ]
    with cgutils.for_range(builder, depth) as step:
        lanes = builder.load(entry(right, step.index, first), align=8)
        for i, total in sums:
            number = builder.load(entry(left, i, step.index, VECTOR.element))
            builder.store(multiply_add(builder.load(total), number, lanes), total)
    with builder.if_else(keep) as branches:
        for branch, adding in zip(branches, (True, False), strict=True):
            with branch:
                for i, total in sums:
                    place, value = entry(out, i, first), builder.load(total)
                    if adding:
                        value = multiply_add(builder.load(place, align=8), factor, value)
                    builder.store(value, place, align=8)


@intrinsic
def _block(
    typing: Any, rows: Any, depth: Any, keep: Any, factor: Any, out: Any, left: Any, right: Any
) -> Any:
    """One group of lanes of up to `_ROWS` rows, with unrolled code for each number of rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        done = builder.append_basic_block()
        switch = builder.switch(arguments[0], done)
        for count in range(1, _ROWS + 1):
            switch.add_case(cgutils.intp_t(count), case := builder.append_basic_block())
            builder.position_at_end(case)
            _emit_block(builder, count, arguments)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.intp, types.intp, types.boolean, factor, out, left, right), generate


@loop
def _product(
    rows: int, width: int, depth: int, keep: bool, factor: float, out: Any, left: Any, right: Any
) -> None:
    for group in range(width // LANES):
        skipped, done = _BYTES * LANES * group, 0
        while done < rows:
            _block(
                min(rows - done, _ROWS),
                depth,
                keep,
                factor,
                (out[0] + done * out[1] + skipped, out[1], _BYTES),
                (left[0] + done * left[1], left[1], left[2]),
                (right[0] + skipped, right[1], _BYTES),
            )
            done += _ROWS


@inlined
def add_product(out: Array, factor: float, left: Array, right: Array) -> None:
    """out += factor * left @ right, over the rows that `out` and `right` have."""
    _product(
        len(out), out.shape[1], len(right), True, factor, _bare(out), _bare(left), _bare(right)
    )


@inlined
def multiply(out: Array, left: Array, right: Array) -> None:
    """out = left @ right, over the rows that `out` and `right` have."""
    _product(len(out), out.shape[1], len(right), False, 1.0, _bare(out), _bare(left), _bare(right))
