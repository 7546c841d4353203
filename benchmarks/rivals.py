"""The same likelihood in pymc-extras, statsmodels, `pytensor.scan` and `jax.lax.scan`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc_extras.statespace import filters
from pymc_extras.statespace.utils.constants import MISSING_FILL
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.by_hand import matrix_step, vector_model, whitened_rows
from benchmarks.problems import FIXED, Parameters

jax.config.update("jax_enable_x64", True)


def pymc_extras(Y: np.ndarray, p: Parameters, collapse: bool, kind: str = "StandardFilter") -> None:
    """One of its filters, without the jitter that would change the likelihood."""
    (dates, m, n), (s, r) = Y.shape, (len(p["P1"]), p["W"].type.shape[1])
    model = vector_model(pt, Y, p, r, collapse)
    series, states, varying = m * (r if collapse else n), s * r, model.H.ndim == 3
    y = pt.specify_shape(pt.where(model.observed, model.y, MISSING_FILL), (dates, series))
    matrices = {
        "a0": np.zeros(states),
        "P0": pt.specify_shape(model.P1, (states, states)),
        "c": np.zeros(states),
        "d": np.zeros(series),
        "T": pt.specify_shape(model.T, (states, states)),
        "Z": pt.specify_shape(model.Z, (series, states)),
        "R": model.R,
        "H": pt.specify_shape(model.H, (*[dates] * varying, series, series)),
        "Q": pt.specify_shape(model.Q, (model.R.shape[1],) * 2),
    }
    kalman = getattr(filters, kind)(time_varying_names=["obs_cov"] * varying, cov_jitter=0.0)
    *_, terms = kalman.build_graph(y, **{name: pt.as_tensor(x) for name, x in matrices.items()})
    pm.Potential("Y", terms.sum() + model.rest)


def statsmodels(Y: np.ndarray, p: Parameters, collapse: bool) -> Callable[[], tuple[float]]:
    """Only the filter is timed: the matrices are built, and the columns collapsed, beforehand."""
    model = vector_model(np, Y, p, p["W"].shape[1], collapse)
    kalman = KalmanFilter(len(model.Z), *model.R.shape)
    kalman.bind(np.ascontiguousarray(np.where(model.observed, model.y, np.nan)))
    kalman["design"], kalman["obs_cov"], kalman["transition"] = model.Z, model.H.T, model.T
    kalman["selection"], kalman["state_cov"] = model.R, model.Q
    kalman.initialize_known(np.zeros(len(model.T)), model.P1)
    return lambda: (kalman.loglike() + model.rest,)


def pytensor_scan(Y: np.ndarray, p: Parameters) -> None:
    (dates, m, _), r = Y.shape, p["W"].type.shape[1]
    (X, h, observed), rest = whitened_rows(pt, pt.linalg, Y, p)
    *_, terms = pytensor.scan(
        partial(matrix_step, pt, pt.linalg),
        sequences=[pt.specify_shape(X, (dates, m, r)), h, pt.as_tensor(observed)],
        outputs_info=[pt.zeros((len(p["P1"]), r)), pt.as_tensor(p["P1"]), None],
        non_sequences=[p["Z"], p["T"], p["R"] @ p["Q"] @ p["R"].T],
        return_updates=False,
    )
    pm.Potential("Y", terms.sum() + rest)


def jax_scan(Y: np.ndarray, values: Parameters) -> Callable[[], tuple[Any, Any]]:
    def loglik(free: Parameters) -> Any:
        p = {**values, **free}
        dated, rest = whitened_rows(jnp, jax.scipy.linalg, Y, p)
        constant = p["Z"], p["T"], p["R"] @ p["Q"] @ p["R"].T

        def step(state: Any, date: Any) -> tuple[Any, Any]:
            A, P, term = matrix_step(jnp, jax.scipy.linalg, *date, *state, *constant)
            return (A, P), term

        start = jnp.zeros((len(p["T"]), len(p["U"]))), p["P1"]
        return jax.lax.scan(step, start, dated)[1].sum() + rest

    function = jax.jit(jax.value_and_grad(loglik))
    point = {name: jnp.asarray(x) for name, x in values.items() if name not in FIXED}
    return lambda: jax.block_until_ready(function(point))
