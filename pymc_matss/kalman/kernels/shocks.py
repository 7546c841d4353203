"""The state equation as the filter takes it: R Q R', and means whitened by K."""

from pymc_matss._compiled.jit import kernel, loop
from pymc_matss._compiled.linalg import add_block, block, product, symmetric, transposed
from pymc_matss._compiled.padded import at, padded, scratch, zeros
from pymc_matss._compiled.products import mirror, multiply, transpose
from pymc_matss._types import Array


@loop
def _shock_scales(out: Array, R: Array, Q: Array, Rt: Array, QRt: Array, even: Array) -> None:
    for t in range(len(out)):
        if t < len(R):
            transpose(Rt, R[t])
        scale = at(Q, t)
        for i in range(len(scale)):
            for j in range(len(scale)):
                even[i, j] = 0.5 * (scale[i, j] + scale[j, i])
        multiply(QRt, even, Rt)
        multiply(out[t], at(R, t), QRt)
        mirror(out[t])


@kernel
def shock_scales(R: Array, Q: Array) -> Array:
    """R Q R', padded."""
    _, s, q = R.shape
    out = zeros(max(len(R), len(Q)), s, s)
    _shock_scales(out, R, Q, scratch(q, s), scratch(q, s), scratch(q, q))
    return out


@loop
def shocked_rows(R: Array) -> int:
    """How many of R's rows come before those that are zero at every date."""
    count = 0
    for t in range(len(R)):
        for a in range(count, R.shape[1]):
            for j in range(R.shape[2]):
                count = a + 1 if R[t, a, j] != 0.0 else count
    return count


@kernel
def pull_back_shock_scales(R: Array, Q: Array, dRQR: Array, dR: Array, dQ: Array) -> None:
    """dRQR needs only its first `shocked_rows`."""
    _, s, q = R.shape
    wide_R, half, inner = padded(R), scratch(q, s), scratch(q, q)
    for t in range(1 if len(dRQR) > 1 else 0, len(dRQR)):
        multiply(half, at(R, t).T, dRQR[t])
        if len(dQ):
            multiply(inner, half, at(wide_R, t))
            add_block(at(dQ, t), 1.0, inner)
        if len(dR):
            add_block(at(dR, t), 2.0, transposed(product(symmetric(at(Q, t)), block(half, q, s))))


@kernel
def whiten_means(means: Array, K: Array) -> Array:
    """C K or A1 K, padded."""
    out = zeros(len(means), means.shape[1], len(K))
    for t in range(len(means)):
        add_block(out[t], 1.0, product(means[t], K))
    return out


@kernel
def pull_back_means(means: Array, K: Array, gradient: Array, d_means: Array, dK: Array) -> None:
    count, s, r = means.shape
    for t in range(1 if count > 1 else 0, count):
        whitened = block(gradient[t], s, r)
        add_block(dK, 1.0, product(transposed(means[t]), whitened))
        if len(d_means):
            add_block(d_means[t], 1.0, product(whitened, transposed(K)))
