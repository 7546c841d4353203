"""Jumps between modes in which a variable's loadings have opposite signs."""

import numpy as np
import pytest
from scipy import stats

import pymc_matss as matss
from pymc_matss.moves.factor import reflections, sweeps
from pymc_matss.moves.factor.chart import Chart
from pymc_matss.moves.factor.dynamics import Dynamics, coordinates
from pymc_matss.moves.factor.factors import whitened_rows
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.tuning import StepSize
from tests import joint

BASIS = np.linalg.qr(np.array([[1.0, 0.2, 0.0], [0.3, 1.0, 0.0], [-0.5, 0.6, 1.0]]))[0]
MODES = [
    reflections.Reflection(Chart(x[:, :2].copy(), x[:, 2:].copy()), np.full(13, shift))
    for x, shift in ((BASIS, 0.0), (BASIS * [[1], [1], [-1]], 0.05))
]
ROOT = 0.25 * np.eye(13)


def largest_change(move, count=300):
    """Of the joint distribution with the data, and the share of draws that changed their mode."""
    rng, changes, moved = np.random.default_rng(0), [], []

    def features(problem, at):
        found = joint.features(problem, at)
        mode = reflections.nearest(MODES, at, ROOT)
        return np.hstack([mode, *(found[name] for name in ("Lambda", "Omega", "Phi", "density"))])

    for problem, start in joint.prior_draws("every feature", count)[0]:
        at = start
        for _ in range(8):
            at = move(problem, at, rng)
        changes.append(features(problem, at) - features(problem, start))
        moved.append(changes[-1][0] != 0)
    return joint.largest_shift(np.array(changes)), np.mean(moved)


def jump(problem, at, rng):
    here = reflections.nearest(MODES, at, ROOT)
    target = Dynamics(problem, at, whitened_rows(problem, at), MODES[here].chart)
    return reflections.jump(target, here, MODES, ROOT, 0.2, rng)


def jump_and_nuts(problem, at, rng):
    tuning = {"modes": MODES, "root": ROOT, "step": StepSize(0.5)}
    sweep = sweeps.Sweep(problem, at, ["dynamics"], tuning, False, rng)
    sweep._nuts(whitened_rows(problem, at))
    return sweep.at


@pytest.mark.parametrize(("move", "least"), [(jump, 0.15), (jump_and_nuts, 0.05)])
def test_jumps_keep_the_joint_distribution(move, least):
    change, moved = largest_change(move)
    assert change < 4
    assert moved > least


def test_the_joint_test_sees_a_jump_that_ignores_its_ratio(monkeypatch):
    bridge = reflections.bridge
    monkeypatch.setattr(reflections, "bridge", lambda *x: (bridge(*x)[0], 0.0))
    assert largest_change(jump)[0] > 4


def test_a_bridge_measures_the_ratio_of_two_masses():
    """Jarzynski's identity: from a draw of the first density, Metropolis's ratio has that mean."""
    rng, second, ratios = np.random.default_rng(0), stats.norm(1.0, 0.7), []
    for x in rng.standard_normal((600, 1)):
        densities = (
            lambda z, x=x: (-((x + z) ** 2).sum() / 2, -(x + z)),
            lambda z, x=x: (
                -((x + z - 1) ** 2).sum() / 2 / second.var(),
                (1 - x - z) / second.var(),
            ),
        )
        ratios.append(np.exp(reflections.bridge(*densities, 1, 0.4, rng)[1]))
    assert abs(np.mean(ratios) - second.std()) < 4 * stats.sem(ratios) < 0.05


@pytest.mark.parametrize(("is_ambiguous", "count"), [(True, 2), (False, 1)])
def test_a_variable_whose_sign_the_data_leave_open_has_a_second_mode(is_ambiguous, count):
    """Two variables that are never observed within a year of each other have no known sign."""
    rng = np.random.default_rng(0)
    factor = np.zeros((200, 1, 4))
    for t in range(1, 200):
        factor[t] = 0.7 * factor[t - 1] + rng.standard_normal(4)
    Lambda = np.array([[0.8], [0.6]])
    Y = Lambda * factor + 0.3 * rng.standard_normal((200, 2, 4))
    if is_ambiguous:
        Y[90:, 0] = Y[:110, 1] = np.nan
    options = {"lags": 1, "nu": None, "kappa": None}
    problem = matss.dynamic_factor_model(Y, 1, 4, **options).factor_model.problem
    at = Parameters(
        Lambda=Lambda, Omega=np.eye(1), Phi=np.full((1, 1, 1), 0.7), W=np.eye(4), U=np.eye(4),
        Psi=np.ones(()), sigma2=np.full(2, 0.09), variance=np.full((200, 2), 0.09),
        regime=np.zeros(200, np.int64), cells=np.empty(0), nu=np.full(2, np.inf),
        kappa=np.ones(1), transition=np.ones((1, 1)),
    )  # fmt: skip
    target = Dynamics(problem, at, whitened_rows(problem, at))
    root = np.linalg.cholesky(np.linalg.inv(target.curvature()))
    modes = reflections.find_reflections(target, root)
    assert len(modes) == count
    found = [target.with_chart(x.chart).parameters(x.top) for x in modes]
    assert [np.sign(x.Lambda.prod()) for x in found] == [1, -1][:count]
    np.testing.assert_allclose(coordinates(found[-1], modes[-1].chart), modes[-1].top, atol=1e-9)
