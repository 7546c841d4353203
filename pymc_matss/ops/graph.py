"""From keywords, as tensors, to the log-likelihood's graph."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

import pymc_matss.ops.jax
import pymc_matss.ops.numba_dispatch  # noqa: F401 - registers the Op
from pymc_matss.kalman.kernels.collapse import collapse_pays
from pymc_matss.kalman.keywords import OWN, as_stacks, form_of
from pymc_matss.kalman.simulation import remove_lags
from pymc_matss.ops.idiosyncratic import OWN_INPUTS, IdiosyncraticLogLikelihood, Varying
from pymc_matss.ops.likelihood import LogLikelihood


def _own_stacks(given: Mapping[str, TensorVariable], states: int) -> list[TensorVariable]:
    filled = {f"{OWN}R": np.eye(states), f"{OWN}P1": np.empty((0, 1, 1)), **given}
    return [filled[name][None] if filled[name].ndim == 2 else filled[name] for name in OWN_INPUTS]


def log_likelihood(
    Y: TensorVariable,
    given: Mapping[str, TensorVariable],
    start: str,
    sizes: Mapping[str, int],
    varying: Varying = (),
) -> TensorVariable:
    """The log density of Y, whose rows are whole or wholly NaN; -inf for invalid parameters.

    A model with idiosyncratic states needs `varying`: see its Op.
    """
    form, stacks = form_of(given, start, sizes), as_stacks(given, start, sizes)
    rest = remove_lags(Y, given, {**sizes, "t": Y.shape[0]}, pt.concatenate)
    if "b" not in sizes:
        return LogLikelihood(form, collapse_pays(sizes["m"], sizes["s"]))(rest, *stacks)[0]
    op = IdiosyncraticLogLikelihood(form, varying)
    return op(rest, *stacks, *_own_stacks(given, sizes["b"]))[0]
