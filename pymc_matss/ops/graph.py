"""From keywords, as tensors, to the log-likelihood's graph."""

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt

import pymc_matss.ops.jax
import pymc_matss.ops.numba_dispatch  # noqa: F401 - registers the Op
from pymc_matss.kalman.kernels.collapse import collapse_pays
from pymc_matss.kalman.keywords import as_stacks, form_of
from pymc_matss.kalman.simulation import remove_lags
from pymc_matss.ops.likelihood import LogLikelihood


def log_likelihood(Y: Any, given: Mapping[str, Any], start: str, sizes: Mapping[str, int]) -> Any:
    """The log density of Y, whose rows are whole or wholly NaN; -inf for invalid parameters."""
    op = LogLikelihood(form_of(given, start, sizes), collapse_pays(sizes["m"], sizes["s"]))
    rest = remove_lags(Y, given, {**sizes, "t": Y.shape[0]}, pt.concatenate)
    return op(rest, *as_stacks(given, start, sizes))[0]
