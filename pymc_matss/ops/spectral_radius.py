"""The largest modulus among a VAR's roots, with its gradient."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable
from scipy import linalg

from pymc_matss._compat import PullbackOp
from pymc_matss._compiled.caching import fingerprint
from pymc_matss._types import Array
from pymc_matss.kalman.transitions import companion_matrix

_FINGERPRINT = fingerprint(__name__)


def spectral_radius(Phi: Array) -> tuple[Array, Array]:
    """For coefficients (lags, k, k). Where the largest root is repeated, the gradient is zero."""
    (lags, k, _), gradient = Phi.shape, np.zeros(Phi.shape)
    if not np.isfinite(Phi).all():
        return np.array(np.nan), gradient
    T = companion_matrix(Phi, lags, k, lags)
    roots, left, right = linalg.eig(T, left=True, check_finite=False)
    i = np.abs(roots).argmax()
    overlap = np.vdot(left[:, i], right[:, i])
    if abs(roots[i] * overlap) > 1e-12:
        slope = np.outer(left[:k, i].conj(), right[:, i]) * abs(roots[i]) / (roots[i] * overlap)
        gradient += slope.real.reshape(k, lags, k).swapaxes(0, 1)
    return np.array(abs(roots[i])), gradient


class SpectralRadius(PullbackOp):
    """Returns the modulus, and its gradient."""

    __props__ = ()

    def make_node(self, Phi: TensorLike) -> Apply:
        Phi = pt.as_tensor(Phi).astype("float64")
        return Apply(self, [Phi], [pt.dscalar(), Phi.type()])

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        return [(), arguments[-1][0]]

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list[np.ndarray | None]]
    ) -> None:
        outputs[0][0], outputs[1][0] = spectral_radius(*inputs)

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [cotangents[0] * outputs[1]]


@register_funcify_and_cache_key(SpectralRadius)
def _funcify(op: SpectralRadius, **_: object) -> tuple[Any, str]:
    returned = numba.types.Tuple([numba.types.Array(numba.float64, x, "C") for x in (0, 3)])

    @numba_njit
    def through_python(Phi: Any) -> Any:
        with numba.objmode(outputs=returned):
            outputs = spectral_radius(Phi)
        return outputs

    return through_python, f"matss_{_FINGERPRINT}"
