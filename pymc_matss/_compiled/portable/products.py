"""Products of small matrices, as three plain loops."""

from pymc_matss._compiled.jit import loop
from pymc_matss._types import Array


@loop
def add_product(out: Array, factor: float, left: Array, right: Array) -> None:
    """out += factor * left @ right, over the rows that `out` and `right` have."""
    for i in range(len(out)):
        for k in range(len(right)):
            weight = factor * left[i, k]
            for j in range(out.shape[1]):
                out[i, j] += weight * right[k, j]


@loop
def multiply(out: Array, left: Array, right: Array) -> None:
    """out = left @ right, over the rows that `out` and `right` have."""
    out.fill(0.0)
    add_product(out, 1.0, left, right)
