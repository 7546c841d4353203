"""The No-U-Turn transition keeps its target, however soon its trajectories may end."""

import numpy as np

from pymc_matss.moves import nuts

WIDTHS = np.linspace(0.7, 1.6, 20)


def normal(x):
    return -0.5 * (x / WIDTHS) @ (x / WIDTHS), -x / WIDTHS**2


def after_one_transition(patience, count=1500):
    """The largest shift of a second moment in standard errors, and the mean number of steps."""
    rng = np.random.default_rng(0)
    starts = WIDTHS * rng.normal(size=(count, len(WIDTHS)))
    ends = [nuts.straight_nuts(normal, x, 0.4, 6, rng, patience=patience) for x in starts]
    changes = np.array([end.position for end, _ in ends]) ** 2 - starts**2
    changes = np.column_stack([changes, (changes / WIDTHS**2).sum(axis=1)])
    score = np.abs(changes.mean(axis=0) / changes.std(axis=0)).max() * count**0.5
    return score, np.mean([path.steps for _, path in ends])


def test_less_patience_takes_fewer_steps_to_the_same_target():
    (score, steps), (hasty_score, fewer) = map(
        after_one_transition, (nuts.PATIENCE, nuts.PATIENCE / 2)
    )
    assert max(score, hasty_score) < 3.8
    assert fewer < 0.7 * steps


def test_a_rule_that_cannot_be_reversed_is_seen(monkeypatch):
    def lopsided(first, second):
        x, y = first.near.position / WIDTHS, second.far.position / WIDTHS
        return x @ x > y @ y

    monkeypatch.setattr(nuts, "_momentum_reversed", lopsided)
    assert after_one_transition(0.0)[0] > 3.8
