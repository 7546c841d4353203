"""The graphs that families build for PyMC variables."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

import pymc_matss as matss


def operations(tensors):
    return [x.owner.op for x in ancestors(tensors) if x.owner]


def own_dynamics(m, period, correlated=False):
    rho, drift, wobble = (pt.tensor(shape=(m,)) for _ in range(3))
    q = pt.tensor(shape=(m, m) if correlated else (m,))
    errors = matss.autoregression(rho, q) + matss.autoregression(pt.stack([rho, -rho]), drift)
    return errors + matss.local_level(drift) + matss.seasonal(wobble, period)


def test_a_sums_graph_does_not_grow_with_its_states():
    sums = own_dynamics(2, 3), own_dynamics(15, 12)
    small, large = (operations([total["T"], total["Q"], total["P1"]]) for total in sums)
    assert len(small) == len(large) > 0


def test_autoregressions_in_a_sum_start_without_a_solver():
    def solvers(total):
        return [op for op in operations([total["P1"]]) if "Solve" in str(op)]

    assert not solvers(own_dynamics(3, 4)) and not solvers(own_dynamics(3, 4, correlated=True))
    factors = matss.bilinear_factor(np.ones((1, 1)), pt.tensor(shape=(1, 1)), [[1.0]])
    assert solvers(factors + matss.local_level([1.0]))


def test_a_parameter_reaches_only_its_own_entries():
    """NaN would spread through a product with a pattern of zeros."""

    def build(x):
        vector, square = x * np.ones(2), x * np.array([[1.0, 0.2], [0.2, 1.0]])
        parts = [
            matss.autoregression(vector, vector, periods=[1, 3]),
            matss.local_trend(vector, square, damping=x),
            matss.seasonal(square, 4, harmonics=2),
            matss.cycle(vector, 5, x),
            matss.bilinear_factor(square, square[None], square, periods=[1, 2]),
        ]
        return matss.with_regression(sum(parts), square)

    x = pt.scalar()
    tensors, low, high = build(x), build(0.3), build(0.4)
    assert isinstance(tensors["R"], np.ndarray)
    for name in "ZTQ":
        reached = np.isnan(tensors[name].eval({x: np.nan}, mode="FAST_COMPILE"))
        np.testing.assert_array_equal(reached, low[name] != high[name], name)
