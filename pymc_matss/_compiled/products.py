"""Products and transposes of small padded matrices.

`left` is read one number at a time, so it may have any strides and need not be padded.
"""

from pymc_matss._compiled.backend import BACKEND
from pymc_matss._compiled.jit import inlined, loop
from pymc_matss._types import Array

if BACKEND == "portable":
    from pymc_matss._compiled.portable.products import add_product, multiply
else:
    from pymc_matss._compiled.tuned.products import add_product, multiply

__all__ = ["add_product", "mirror", "multiply", "transpose"]


@loop
def transpose(out: Array, matrix: Array) -> None:
    """out = matrix', as far as `out` has rows."""
    whole = len(matrix) // 3
    for block in range(whole):
        i = 3 * block
        for j in range(len(out)):
            out[j, i], out[j, i + 1], out[j, i + 2] = (
                matrix[i, j],
                matrix[i + 1, j],
                matrix[i + 2, j],
            )
    for i in range(3 * whole, len(matrix)):
        for j in range(len(out)):
            out[j, i] = matrix[i, j]


@inlined
def mirror(matrix: Array) -> None:
    """Make a matrix exactly symmetric: a recursion does not damp its rounding's skew part."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
