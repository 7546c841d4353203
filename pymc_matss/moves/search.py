"""Finding a posterior's modes from many starts.

Modes differ in which directions lie inside W's span, and in what the row factors stand for. All
starts climb a little; the better ones go on, and try exchanges of directions. Short runs of the
sampler then hop from the best modes to their neighbours.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman import invariants

SAME_MODE = 0.1
"""The `differences` below which two climbs count as one."""

SPREAD = 2.5
"""How much wider than the posterior the chains' starts are."""

REFLECTION_GAP = 25.0
"""How far below a mode its reflection may be. The variables held fixed favour the present one."""

REFLECTION_ITERATIONS = 100
"""Of the optimiser, from a reflected point."""

_CLOSE = 60.0
"""Hops start from the modes within this log density of the best."""


class Mode(NamedTuple):
    point: Any
    height: float = -np.inf  # the log posterior density, up to a constant
    starts: int = 1  # how many led here
    memory: Any = None  # what one round leaves for the next


class Round(NamedTuple):
    """A round improves each group of variables given the others."""

    exchanges: int = 0  # how many other directions to try in W's span
    forced: bool = False  # whether to take the last of those, even if it is worse
    regimes: bool = False
    polish: bool = False  # whether to pay for fast convergence


class Posterior(Protocol):
    """What the search needs of a model. Its points can be of any type."""

    def starts(self, count: int, rng: np.random.Generator) -> Iterable[Any]: ...

    def ascend(self, mode: Mode, plan: Round, rng: np.random.Generator) -> Mode: ...

    def reflections(self, modes: Sequence[Mode], rng: np.random.Generator) -> Iterable[Mode]:
        """Further modes, like the first but for a variable's sign, that no chain crosses to."""

    def wander(self, point: Any, rng: np.random.Generator) -> Any:
        """Where a short run of the sampler ends."""

    def scatter(self, point: Any, rngs: Sequence[np.random.Generator]) -> list[Any]:
        """Each chain's start: a draw around a mode, wider than the posterior there."""

    def with_regimes(self, point: Any, other: Any) -> Any: ...

    def keywords(self, point: Any) -> list[Mapping[str, Array]]:
        """Each panel's, constant over time."""


def differences(posterior: Posterior, first: Any, second: Any) -> tuple[float, float]:
    """By how many directions the spans of the loadings differ, and by how much the dynamics do."""
    directions, dynamics = 0.0, 0.0
    for a, b in zip(posterior.keywords(first), posterior.keywords(second), strict=True):
        for x, y in zip(invariants.spans(a), invariants.spans(b), strict=True):
            directions += max(x.shape[1] - ((x.T @ y) ** 2).sum(), 0.0)
        gap = invariants.response_shape(a) - invariants.response_shape(b)
        dynamics = max(dynamics, np.abs(gap).max())
    return directions, dynamics


def merged(posterior: Posterior, climbs: Iterable[Mode]) -> list[Mode]:
    """One of each, highest first."""
    modes: list[Mode] = []
    for climb in sorted(climbs, key=lambda x: -x.height):
        for index, higher in enumerate(modes):
            if max(differences(posterior, climb.point, higher.point)) < SAME_MODE:
                modes[index] = higher._replace(starts=higher.starts + climb.starts)
                break
        else:
            modes.append(climb)
    return modes


def _climb(
    posterior: Posterior, mode: Mode, rounds: Sequence[Round], rng: np.random.Generator
) -> Mode:
    for plan in rounds:
        mode = posterior.ascend(mode, plan, rng)
    return mode


def converge(posterior: Posterior, mode: Mode, rng: np.random.Generator) -> Mode:
    """Climb until a round gains next to nothing, even with exchanges."""
    plain, thorough = Round(regimes=True), Round(exchanges=3, regimes=True, polish=True)
    mode = _climb(posterior, mode, (plain, thorough), rng)
    for _ in range(15):
        higher = _climb(posterior, mode, (plain, thorough), rng)
        if not higher.height > mode.height + 0.3:
            return higher if higher.height > mode.height else mode
        mode = higher
    return mode


def _each(
    modes: Sequence[Mode], climb: Callable[[Mode], Mode], report: Callable[[float], None]
) -> list[Mode]:
    """The climbs that did not fail: a random start can climb to a singular covariance."""
    climbed, failure = [], None
    for index, mode in enumerate(modes):
        try:
            climbed.append(climb(mode))
        except ValueError as error:
            failure = error
        report((index + 1) / len(modes))
    if finite := [mode for mode in climbed if np.isfinite(mode.height)]:
        return finite
    if isinstance(failure, np.linalg.LinAlgError):
        raise ValueError(
            "Every climb of the search for modes ended at a singular covariance, as when there are "
            "few dates for so many units. Raise `starts`, use fewer factors, or make Psi a number."
        ) from failure
    raise failure or ValueError(
        "The search for modes found no point with a finite log density. Call model.debug() to see "
        "which term fails, and give its variables an initval."
    )


def _hop(
    posterior: Posterior,
    modes: list[Mode],
    starts: int,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> list[Mode]:
    """Hop from one of the best modes and climb again, until that has stopped finding higher ones.

    Most hops force an exchange of directions, which may pay only once the rest has adapted. The
    others run the sampler briefly, which can cross regions of low density. The best mode's
    likeliest exchanges are always tried, since all starts may have led to the same lower mode. The
    other hops follow if several spans are close in height, for then there are likely to be more.
    """
    fruitless, most, plain = 0, 8 * starts, Round(regimes=True)
    likeliest = min(-(-starts // 2), 3)
    for hop in range(most):
        close = [mode for mode in modes if mode.height > modes[0].height - _CLOSE]
        is_rugged = any(differences(posterior, x.point, close[0].point)[0] > 0.5 for x in close)
        if fruitless >= (2 * starts if is_rugged else likeliest):
            break
        mode, best = close[min(hop % 3, len(close) - 1)]._replace(starts=0), modes[0].height
        if fruitless < likeliest:
            exchange = Round(exchanges=fruitless + 1, forced=True)
            mode = posterior.ascend(modes[0]._replace(starts=0), exchange, rng)
        elif hop % 4 == 3:
            mode = mode._replace(point=posterior.wander(mode.point, rng))
        else:
            exchange = Round(exchanges=int(rng.integers(1, 16)), forced=True)
            mode = posterior.ascend(mode, exchange, rng)
        mode = _climb(posterior, mode, [plain] * 4, rng)
        if mode.height > best - _CLOSE:
            modes = merged(posterior, [*modes, converge(posterior, mode, rng)])
        fruitless = 0 if modes[0].height > best + 1 else fruitless + 1
        report((hop + 1) / most)
    return modes


def find_modes(
    posterior: Posterior,
    starts: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda fraction: None,
) -> list[Mode]:
    """The best modes, highest first."""
    plain, exchange = Round(), Round(exchanges=3)

    def stage(number: int, modes: Sequence[Mode], rounds: Sequence[Round] | None) -> list[Mode]:
        def climb(mode: Mode) -> Mode:
            return (
                _climb(posterior, mode, rounds, rng) if rounds else converge(posterior, mode, rng)
            )

        return merged(posterior, _each(modes, climb, lambda done: report((number + done) / 4)))

    modes = [Mode(point) for point in posterior.starts(starts, rng)]
    modes = stage(0, modes, (plain, plain, plain, exchange, plain))
    modes = stage(1, modes[: -(-starts // 2)], (exchange, plain, plain) * 2 + (exchange, plain))
    # A path of regimes has small local optima of its own, so all finalists start from one path.
    best = _climb(posterior, modes[0], [Round(regimes=True)] * 4, rng).point
    modes = [x._replace(point=posterior.with_regimes(x.point, best)) for x in modes]
    modes = stage(2, modes[: -(-starts // 5)], None)

    modes = _hop(posterior, modes, starts, rng, lambda done: report((3 + done) / 4))
    modes = sorted([*modes, *posterior.reflections(modes, rng)], key=lambda x: -x.height)
    report(1.0)
    return modes
