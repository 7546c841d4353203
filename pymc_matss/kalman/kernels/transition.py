"""Products with T, which skip the arithmetic for the rows of a companion form that only shift."""

from pymc_matss._compiled.jit import inlined, loop
from pymc_matss._compiled.padded import add, assign, in_use
from pymc_matss._compiled.products import multiply
from pymc_matss._types import Array


@loop
def new_rows(T: Array) -> int:
    """The k for which every matrix of a padded stack has [I 0] below its first k rows."""
    s = T.shape[1]
    k = s - in_use(T[0, s - 1])
    for t in range(len(T)):
        for a in range(k, s):
            for b in range(s):
                if T[t, a, b] != (a - k == b):
                    return s
    return k


@inlined
def advance(out: Array, T: Array, k: int, X: Array) -> None:
    """out = T X, with k from `new_rows`."""
    multiply(out[:k], T, X)
    assign(out[k:], 1.0, X)


@inlined
def retreat(out: Array, T: Array, k: int, X: Array) -> None:
    """out = T' X, with k from `new_rows`."""
    multiply(out, T.T, X[:k])
    add(out[: len(out) - k], 1.0, X[k:])
