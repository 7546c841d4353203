"""A path of regimes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import Shape
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss.distributions.draws import NumPyDraw, make_variable
from pymc_matss.distributions.tensors import as_float_tensor, known_value, shape_of, shape_tuple


def draw_path(rng: np.random.Generator, P: np.ndarray, first: np.ndarray, dates: int) -> np.ndarray:
    """A path whose first regime has the probabilities `first`."""
    path, probabilities = np.empty(dates, np.int64), first
    for t, uniform in enumerate(rng.uniform(size=dates)):
        edges = np.cumsum(probabilities)
        path[t] = np.searchsorted(edges, uniform * edges[-1], side="right")
        probabilities = P[path[t]]
    return path


class MarkovChainRV(NumPyDraw):
    name = "markov_chain"
    signature = "(j,j),(j),()->(dates)"
    dtype = "int64"
    _print_name = ("MarkovChain", r"\operatorname{MarkovChain}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return (pt.squeeze(dist_params[2]),)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        P, init, dates = parameters
        return draw_path(rng, P, init, int(dates))


def _check_probabilities(name: str, tensor: TensorVariable) -> None:
    value = known_value(tensor)
    if value is not None and not (
        (value >= 0).all() and np.allclose(value.sum(-1), 1, atol=1e-6, rtol=0)
    ):
        raise ValueError(f"{name} must hold probabilities that add to 1 in each row; got {value}.")


def _stationary_distribution(P: TensorVariable, count: int) -> TensorVariable:
    equations = np.eye(count) - P.T + 1.0
    value = known_value(equations)
    if value is not None:
        if np.linalg.matrix_rank(value) < count:
            raise ValueError(
                "init is required when P has several stationary distributions, as when two "
                "regimes are never left; got none. Pass the first date's probabilities as init."
            )
        probabilities = np.linalg.solve(value, np.ones(count))
        return pt.constant(np.where(probabilities > 1e-14, probabilities, 0.0))
    return pt.maximum(pt.linalg.solve(equations, np.ones(count)), 0.0)


class MarkovChain(pm.distributions.Discrete):
    """A Markov chain of regimes 0, 1, ..., one for each date, for Markov-switching models.

    Index with it to make a matrix switch, as in `kappa[regime]`. `pm.sample` draws the regimes with
    the states integrated out, and `forecast` continues the chain.

    Parameters
    ----------
    name : str
    P : (regimes, regimes) or (regimes,)
        P[i, j] is the probability of moving from i to j. A vector makes the dates independent, as
        in a mixture. May have a prior, such as `pm.Dirichlet`.
    init : (regimes,), optional
        The first date's probabilities; by default the stationary distribution of P.
    shape, dims
        The number of dates, or their dim.

    Examples
    --------
    ```py
    with pm.Model():
        regime = matss.MarkovChain("regime", P=[[0.95, 0.05], [0.2, 0.8]], shape=60)
        multiple = pm.math.constant([1.0, 5.0])[regime]  # calm and turbulent
        Q = multiple[:, None, None] * np.eye(2)  # a covariance of the shocks for each date
    ```
    """

    rv_type = MarkovChainRV

    @classmethod
    def dist(
        cls,
        P: TensorLike,
        init: TensorLike | None = None,
        *,
        shape: Shape | None = None,
        size: Shape | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """The distribution outside a model."""
        P = as_float_tensor("P", P)
        found = shape_of("P", P)
        if len(found) not in (1, 2) or len(set(found)) > 1:
            raise ValueError(f"P must have shape (regimes, regimes) or (regimes,); got {found}.")
        lengths = shape_tuple(shape)
        if not lengths:
            raise ValueError(
                "shape or dims must give the number of dates; got neither. Pass shape=len(panel) "
                'or dims="time".'
            )
        known = known_value(pt.as_tensor(lengths[-1]))
        if known is not None and not (known >= 1 and known % 1 == 0):
            raise ValueError(f"shape must give a whole, positive number of dates; got {known}.")
        _check_probabilities("P", P)
        count = found[0]
        if init is None:
            init = P if P.ndim == 1 else _stationary_distribution(P, count)
        init = as_float_tensor("init", init)
        if shape_of("init", init) != (count,):
            raise ValueError(f"init must have shape ({count},); got {shape_of('init', init)}.")
        _check_probabilities("init", init)
        P, dates = pt.broadcast_to(P, (count, count)), pt.as_tensor(lengths[-1]).astype("int64")
        return make_variable(MarkovChainRV(), P, init, dates, size=lengths[:-1] or size, rng=rng)


@_logprob.register(MarkovChainRV)
def _logp(
    op: Op,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    P: TensorVariable,
    init: TensorVariable,
    dates: TensorVariable,
    **_: object,
) -> TensorVariable:
    P, init = P[(0,) * (P.ndim - 2)], init[(0,) * (init.ndim - 1)]
    path = pt.clip(values[0], 0, P.shape[0] - 1).astype("int64")
    logp = pt.log(init[path[..., 0]]) + pt.log(P[path[..., :-1], path[..., 1:]]).sum(-1)
    logp = pt.switch(pt.eq(path, values[0]).all(-1), logp, -np.inf)
    conditions = P >= 0, init >= 0, abs(P.sum(-1) - 1) < 1e-4, abs(init.sum() - 1) < 1e-4
    return check_parameters(logp, *conditions, msg="P and init hold probabilities")


@_support_point.register(MarkovChainRV)
def _start(
    op: Op,
    rv: TensorVariable,
    rng: Variable,
    size: Variable,
    P: TensorVariable,
    init: TensorVariable,
    dates: TensorVariable,
) -> TensorVariable:
    likeliest = pt.argmax(init * pt.diagonal(P, axis1=-2, axis2=-1), axis=-1)
    return pt.broadcast_to(likeliest[..., None], rv.shape)
