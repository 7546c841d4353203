"""Finding the posterior's modes from many starts, and scattering chains around the best.

The modes differ in which directions lie inside W's span and in what the row factors stand for.
Principal components are a good start on some panels and a trap on others, so the starts are of
several kinds. All climb a little; the better ones go on, and try exchanges of directions.
Short runs of the sampler then hop from the best modes to their neighbours.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_matss.kalman.cells import first_guess
from pymc_matss.moves.factor import symmetries
from pymc_matss.moves.factor.ascent import ascend
from pymc_matss.moves.factor.columns import ColumnLaw, complete_Psi
from pymc_matss.moves.factor.dynamics import Dynamics, covariance_root
from pymc_matss.moves.factor.factors import FactorLaw, whitened_rows
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.factor.spans import local_coordinates
from pymc_matss.moves.factor.sweeps import GROUPS, Sweep
from pymc_matss.moves.stiefel import orthonormalise

SAME_MODE = 0.1
"""The `distance` below which two climbs count as one."""

_CLOSE = 60.0


class Mode(NamedTuple):
    at: Parameters
    height: float
    starts: int  # how many led here


def distance(first: Parameters, second: Parameters) -> float:
    """How many directions the spans of W and Lambda differ by: the sum of their squared sines."""
    pairs = (first.W, second.W), (first.Lambda, second.Lambda)
    return float(max(sum(a.shape[1] - ((a.T @ b) ** 2).sum() for a, b in pairs), 0.0))


def _starts(
    problem: Problem, fixed: Parameters, count: int, rng: np.random.Generator
) -> Iterator[Parameters]:
    """Principal components; then in turn those of a random blend of variables, and random spans."""
    (dates, m, n), k, r = problem.Y.shape, len(fixed.Omega), len(fixed.U)
    cells, typical = first_guess(problem.Y, problem.cells), problem.priors.sigma2_rate
    rows, variance = problem.rows(cells), np.tile(typical, (dates, 1))
    if problem.heavy_tails:
        variance[problem.observed] = (0.1 * variance[problem.observed] + (rows**2).mean(axis=1)) / 2
    tamed = np.zeros(problem.Y.shape)
    tamed[problem.observed] = rows
    tamed /= np.sqrt(variance)[..., None]
    by_variable = np.einsum("tia,tib->iab", tamed, tamed, optimize=True)
    common = np.einsum("tia,tja->ij", tamed, tamed, optimize=True)
    common /= np.maximum(problem.observed.T.astype(float) @ problem.observed, 1)
    Phi = np.zeros_like(fixed.Phi)
    Phi[0] = 0.5 * np.eye(k)
    base = fixed._replace(
        Omega=np.eye(k) * np.exp(np.log(typical).mean()), Phi=Phi, U=np.eye(r), sigma2=typical,
        Psi=np.eye(n) if problem.dense_Psi else np.ones(()), variance=variance, cells=cells,
        regime=np.zeros(dates, np.int64),
    )  # fmt: skip
    for index in range(count):
        Lambda, W = (orthonormalise(rng.standard_normal(shape))[0] for shape in ((m, k), (n, r)))
        if index % 3 != 2:
            blend = rng.dirichlet(np.full(m, 0.3)) if index else np.ones(m)
            W = np.linalg.eigh(np.tensordot(blend, by_variable, 1))[1][:, -r:]
        yield base._replace(W=W, Lambda=Lambda if index else np.linalg.eigh(common)[1][:, -k:])


def _merge(modes: list[Mode]) -> list[Mode]:
    merged: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.height):
        for index, higher in enumerate(merged):
            if distance(mode.at, higher.at) < SAME_MODE:
                merged[index] = higher._replace(starts=higher.starts + mode.starts)
                break
        else:
            merged.append(mode)
    return merged


def _climb(problem: Problem, mode: Mode, plan: str) -> Mode:
    """A round for each letter: `.` plain, `x` with exchanges, `p` polishing, `b` both."""
    at = mode.at
    for letter in plan:
        at, height = ascend(problem, at, polish=letter in "pb", exchanges=3 * (letter in "xb"))
    return Mode(at, height, mode.starts)


def _converge(problem: Problem, mode: Mode) -> Mode:
    mode = _climb(problem, mode, "b")
    for _ in range(8):
        before, mode = mode.height, _climb(problem, mode, ".b")
        if mode.height < before + 1:
            break
    return mode


def _hop(problem: Problem, mode: Mode, rng: np.random.Generator) -> Mode:
    """Sample for a while and climb again. A chain's noise crosses passes that no ascent does."""
    at, tuning = mode.at, dict[str, Any]()
    present = {"variance": problem.heavy_tails, "regime": len(at.kappa) > 1}
    for _ in range(80):
        sweep = Sweep(problem, at, [x for x in GROUPS if present.get(x, True)], tuning, True, rng)
        sweep.collapsed()
        at = sweep.at
    return _converge(problem, _climb(problem, Mode(at, -np.inf, 0), "..."))


def find_modes(
    problem: Problem,
    fixed: Parameters,
    starts: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda fraction: None,
) -> list[Mode]:
    """The best modes, highest first. `fixed` gives the sizes, nu, kappa and the transition."""
    # A path of regimes has small local optima of its own, so all finalists start from one path.
    calm = fixed._replace(kappa=fixed.kappa[:1], transition=np.ones((1, 1)))
    modes = [Mode(at, -np.inf, 1) for at in _starts(problem, calm, starts, rng)]

    def stage(number: int, count: int, climb: Callable[[Mode], Mode]) -> list[Mode]:
        climbed = []
        for mode in modes[:count]:
            climbed.append(climb(mode))
            report((number + len(climbed) / len(modes[:count])) / 4)
        return _merge(climbed)

    modes = stage(0, starts, lambda mode: _climb(problem, mode, "...x."))
    modes = stage(1, -(-starts // 2), lambda mode: _climb(problem, mode, "x..x..x."))
    regimes = {"kappa": fixed.kappa, "transition": fixed.transition}
    path = _climb(problem, modes[0]._replace(at=modes[0].at._replace(**regimes)), "....").at.regime
    modes = [mode._replace(at=mode.at._replace(regime=path, **regimes)) for mode in modes]
    modes = stage(2, -(-starts // 5), lambda mode: _converge(problem, mode))

    # Where several modes are close in height, there are likely to be more that no start led to.
    for hop in range(hops := starts // 4):
        rivals = [mode for mode in modes if mode.height > modes[0].height - _CLOSE]
        if len(rivals) > 1:
            modes = _merge([*modes, _hop(problem, rivals[min(hop % 3, len(rivals) - 1)], rng)])
        report((3 + (hop + 1) / hops) / 4)
    report(1.0)
    return modes


def scatter(
    problem: Problem, at: Parameters, rng: np.random.Generator, spread: float = 2.5
) -> Parameters:
    """A chain's start: a draw around a mode, `spread` times as wide as the posterior there."""
    dynamics = Dynamics(problem, at, whitened_rows(problem, at))
    step = spread * covariance_root(dynamics.curvature()) @ rng.standard_normal(len(dynamics.start))
    while not dynamics.is_stationary(dynamics.start + step):
        step /= 2
    at = dynamics.parameters(dynamics.start + step)

    n, rows = len(at.W), problem.observed.sum(axis=0)
    sigma2 = at.sigma2 * np.exp(spread * rng.standard_normal(len(rows)) / np.sqrt(rows + 4))
    variance = at.variance * sigma2 / at.sigma2
    if problem.heavy_tails:
        variance *= np.exp(spread * rng.standard_normal(variance.shape) / np.sqrt(n / 2 + 4))
    at = at._replace(sigma2=sigma2, variance=variance)

    law = ColumnLaw(problem, at, FactorLaw(problem, at))
    inside, outside, widths = local_coordinates(law, at.W)
    W = inside + outside @ (spread * widths * rng.standard_normal(widths.shape))
    W = orthonormalise(W @ inside.T @ at.W)[0]
    at = at._replace(W=W, U=law.draw_U(W, rng), Psi=law.draw_Psi(W, rng))
    for move in (symmetries.rotate_rows, symmetries.rotate_columns, complete_Psi):
        at = move(problem, at, rng)
    return at
