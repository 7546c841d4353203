"""Any block, as the search for modes sees it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.invariants import typical_keywords
from pymc_matss.moves.columns.spans import start_span, unit_moments
from pymc_matss.moves.curvature import times
from pymc_matss.moves.search import SPREAD, Mode, Round
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.gradient_move import GradientMove
from pymc_matss.steps.block.reflections import Reflections
from pymc_matss.steps.block.sweep import Sweep

_RESTARTS = 2
_MOST_FRUITLESS = 4
"""After so many restarts in a row have gained nothing, a climb tries no more."""

_STALE_AFTER = {False: 1000.0, True: 10.0}
"""How far a climb may rise before its curvature is measured again, by whether it is polishing."""

_AFTER_REFLECTING = (Round(regimes=True),) * 6
"""None polishes, for a restart would lead back to the higher mode."""


class _Memory(NamedTuple):
    """What one round of a climb leaves for the next."""

    roots: Mapping[str, Any]  # of the NUTS moves' covariances
    measured_at: float = -np.inf  # the height at which those were found
    fruitless: int = 0


class BlockPosterior(NamedTuple):
    sweep: Sweep
    first: Point  # the first start, which also gives the variables that no move changes

    def starts(self, count: int, rng: np.random.Generator) -> Iterator[Point]:
        turning = [x for x in self.sweep.columns if x.moves_W]
        moments = [unit_moments(columns.block.Y) for columns in turning]
        for index in range(count):
            point = self.first
            for move in self.sweep.gradient_moves.values() if index else ():
                point = move.displaced(point, self._random_step(move, rng))
            for columns, squares in zip(turning, moments, strict=True):
                W = start_span(squares, columns.block.sizes["r"], index, rng)
                point = columns.with_W(point, W)
            yield point

    def _random_step(self, move: GradientMove, rng: np.random.Generator) -> Array:
        """As PyMC's jitter, but an orthonormal matrix goes anywhere."""
        step = np.zeros(move.conditional.size)
        for name, (place, shape) in move.conditional.moving.items():
            value = self.first[name].ravel()
            if name in self.sweep.stiefel_names:
                drawn = np.linalg.qr(rng.standard_normal(shape))[0].ravel()
                step[place] = drawn * np.linalg.norm(value) / np.linalg.norm(drawn) - value
            else:
                step[place] = rng.uniform(-1, 1, len(value))
        return np.where(move.conditional.is_held_in_search, 0.0, step)

    def ascend(self, mode: Mode, plan: Round, rng: np.random.Generator) -> Mode:
        sweep, point, is_start = self.sweep, mode.point, mode.memory is None
        known, measured_at, fruitless = mode.memory or _Memory({})
        roots = dict(known)
        for step in (*sweep.cells, *(sweep.regimes if plan.regimes else ())):
            point = point | step.redraw(point, None)
        is_stale = plan.exchanges and mode.height > measured_at + _STALE_AFTER[plan.polish]
        if is_start or is_stale:
            is_last = plan.polish and not sweep.effort.remeasures
            roots, measured_at, fruitless = {}, np.inf if is_last else mode.height, 0
        for name, variances in sweep.variances.items():
            if is_start:  # a start's errors say little about their distribution
                point = variances.redraw(point, None)
            else:
                point, roots[name] = variances.climb(point, roots.get(name), rng)
        for columns in sweep.columns:
            point = columns.settle(point) if is_start else columns.climb(point, plan)
        for name, move in sweep.gradient_moves.items():
            if name not in roots:
                roots[name] = move.root_at(point, rng, rough=not plan.polish)
            point = move.climb(point, roots[name], 15 if is_start or plan.polish else 6)
            may_restart = plan.polish and name == "filter" and fruitless < _MOST_FRUITLESS
            for _ in range(_RESTARTS if may_restart else 0):
                vector = move.conditional.vector(self.first) + self._random_step(move, rng)
                point, gain = move.restart_loose_part(point, roots[name], vector, rng)
                fruitless = 0 if gain > 1 else fruitless + 1
        memory = _Memory(roots, measured_at, 0 if plan.forced else fruitless)
        return Mode(point, sweep.height(point), mode.starts, memory)

    def reflections(self, modes: Sequence[Mode], rng: np.random.Generator) -> Iterator[Mode]:
        best, move = modes[0], self.sweep.gradient_moves.get("filter")
        if move is None:
            return
        known = [mode.point for mode in modes]
        for read in self.sweep.keywords.values():
            found = Reflections(move, read, best.point, best.memory.roots["filter"], rng)
            for point, root in found.candidates():
                memory = best.memory._replace(roots={**best.memory.roots, "filter": root})
                mode = Mode(point, best.height, 0, memory)
                for plan in _AFTER_REFLECTING:
                    if not found.is_new(mode.point, known):  # it has climbed back
                        break
                    mode = self.ascend(mode, plan, rng)
                if found.is_new(mode.point, known):
                    known.append(mode.point)
                    yield mode

    def wander(self, point: Point, rng: np.random.Generator) -> Point:
        tuning, held = dict[str, Any](), {name: point[name] for name in self.sweep.held_in_search}
        for _ in range(40):
            point = self.sweep.sample(point, tuning, tune=True, rng=rng)[0]
        return point | held  # or the heights could not be compared

    def scatter(self, point: Point, rngs: Sequence[np.random.Generator]) -> list[Point]:
        roots = [move.root_at(point, rngs[0]) for move in self.sweep.gradient_moves.values()]
        return [self._scattered(point, roots, rng) for rng in rngs]

    def _scattered(self, point: Point, roots: Sequence[Array], rng: np.random.Generator) -> Point:
        for move, root in zip(self.sweep.gradient_moves.values(), roots, strict=True):
            step = SPREAD * times(root, rng.standard_normal(len(root)))
            point = move.displaced(point, step, most_fall=SPREAD**2 * (len(root) + 4))
        for columns in self.sweep.columns:
            point = columns.scatter(point, SPREAD, rng)
        for variances in self.sweep.variances.values():
            point = variances.redraw(point, rng)
        return point

    def with_regimes(self, point: Point, other: Point) -> Point:
        return point | {step.vars[0].name: other[step.vars[0].name] for step in self.sweep.regimes}

    def keywords(self, point: Point) -> list[Mapping[str, Array]]:
        return [typical_keywords(read(point)) for read in self.sweep.keywords.values()]
