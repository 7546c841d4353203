"""Hand-written blocks keep their target, and the test of that can fail."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_matss.distributions.block import NamedFunction
from pymc_matss.moves.columns import covariances, turns
from pymc_matss.moves.search import Mode, Round
from pymc_matss.moves.stiefel import orthonormalise
from pymc_matss.moves.variances import Layout
from pymc_matss.moves.volatility import Surrogate
from pymc_matss.steps.block import column_move, gradient_move, marginal_variances
from pymc_matss.steps.block.conditional import Conditional
from pymc_matss.steps.block.search import BlockPosterior
from tests import joint_blocks

COUNT, LIMIT = 200, 4.2
DEAR = ("volatile", "own_states", "rotating")


@pytest.mark.parametrize("name", joint_blocks.BLOCKS)
def test_the_joint_distribution_is_kept(name):
    scores = joint_blocks.worst_scores(name, *((80, 1) if name in DEAR else (COUNT, 2)))
    assert max(scores.values()) < LIMIT, scores


@pytest.mark.parametrize("is_broken", [False, True])
def test_further_turns_of_W_and_the_cells_keep_it(is_broken, monkeypatch):
    (step,) = joint_blocks.prior_draws("conjugate", COUNT)[1]
    monkeypatch.setattr(step.sweep, "_alternating", [(0, *step.sweep.cells)])
    if is_broken:  # the cells' means in place of draws, in those turns alone
        means = SimpleNamespace(redraw=lambda point, _: step.sweep.cells[0].redraw(point, None))
        monkeypatch.setattr(step.sweep, "_alternating", [(0, means)])
    scores = joint_blocks.worst_scores("conjugate", COUNT, 1)
    assert (max(scores.values()) > LIMIT) == is_broken, scores


def blind_to_the_prior_of_W(monkeypatch):
    whole = column_move.ColumnConditional
    monkeypatch.setattr(
        column_move, "ColumnConditional", lambda x, M, U, Psi: whole(x, 0 * M, U, Psi)
    )


def rotating_at_will(monkeypatch):
    def rotate(conditional, W, sizes, rng):
        return W @ orthonormalise(rng.normal(size=sizes.shape))[0], sizes

    monkeypatch.setattr(turns, "rotate_within_span", rotate)


def completing_Psi_with_its_centre(monkeypatch):
    completed = covariances.completed
    monkeypatch.setattr(covariances, "completed", lambda *x: completed(*x[:-1], None))


def on_a_tempered_density(monkeypatch):
    standardised = gradient_move.curvatures.standardised
    monkeypatch.setattr(
        gradient_move.curvatures,
        "standardised",
        lambda density, *rest: standardised(lambda x: tuple(y / 4 for y in density(x)), *rest),
    )


def scaling_by_more_than_was_sampled(monkeypatch):
    point = Conditional.point

    def broken(self, start, x):
        moving = sum(int(np.prod(shape)) for _, shape in self.moving.values())
        return point(self, start, np.where(np.arange(len(x)) < moving, x, 4 * x))

    monkeypatch.setattr(Conditional, "point", broken)


def never_drawing_the_variances_again(monkeypatch):
    monkeypatch.setattr(Layout, "draw_mixtures", lambda *_: {})


@pytest.mark.parametrize(
    "fault",
    [
        blind_to_the_prior_of_W,
        rotating_at_will,
        completing_Psi_with_its_centre,
        on_a_tempered_density,
        scaling_by_more_than_was_sampled,
        never_drawing_the_variances_again,
    ],
    ids=lambda fault: fault.__name__,
)
def test_a_broken_move_is_seen(fault, monkeypatch):
    fault(monkeypatch)
    sweeps = 2 if "tempered" in fault.__name__ else 1  # the other faults show at once
    assert max(joint_blocks.worst_scores("conjugate", COUNT, sweeps).values()) > LIMIT


def moving_the_variances_on_a_tempered_density(monkeypatch):
    nuts = marginal_variances.straight_nuts
    monkeypatch.setattr(
        marginal_variances,
        "straight_nuts",
        lambda density, *rest: nuts(lambda z: tuple(y / 4 for y in density(z)), *rest),
    )


def rescaling_the_paths_without_the_jacobian(monkeypatch):
    paths = Surrogate.paths
    monkeypatch.setattr(Surrogate, "paths", lambda *x: (paths(*x)[0], 0 * paths(*x)[1]))


@pytest.mark.parametrize(
    "fault",
    [moving_the_variances_on_a_tempered_density, rescaling_the_paths_without_the_jacobian],
    ids=lambda fault: fault.__name__,
)
def test_a_broken_move_of_volatilities_is_seen(fault, monkeypatch):
    fault(monkeypatch)
    assert max(joint_blocks.worst_scores("volatile", 80, 1).values()) > LIMIT


def test_non_centred_tails_have_the_models_density_with_their_jacobian():
    model, (step,), draws = joint_blocks.prior_draws("volatile", 80)
    conditional, start = step.sweep.gradient_moves["filter"].conditional, draws[0][0]
    x = conditional.vector(start)
    y = x + 0.3 * np.random.default_rng(0).normal(size=len(x))
    density, end = conditional.density(start), conditional.point(start, y)
    logp = NamedFunction({"logp": model.logp()}, model.value_vars)
    stretch = (start["shock_nu_log__"] - end["shock_nu_log__"]) / 2
    assert abs(stretch) > 0.01
    np.testing.assert_allclose(
        density(y)[0] - density(x)[0],
        logp(end)["logp"] - logp(start)["logp"] + start["tails_log__"].size * stretch,
    )


def test_the_search_moves_all_but_the_shocks_degrees_of_freedom():
    _, (step,), draws = joint_blocks.prior_draws("volatile", 80)
    rng, first = np.random.default_rng(0), draws[0][0]
    posterior = BlockPosterior(step.sweep, first)
    mode = Mode(list(posterior.starts(2, rng))[1])
    for plan in (Round(), Round(polish=True)):
        mode = posterior.ascend(mode, plan, rng)
    assert mode.point["shock_nu_log__"] == first["shock_nu_log__"]
    assert all(mode.point[name] != first[name] for name in ("nu_log__", "psi_log__"))
