"""The factor model under its default priors, as the search for modes sees it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.kalman.cells import first_guess
from pymc_matss.kalman.transitions import companion_matrix
from pymc_matss.moves.columns.spans import scattered_span, start_span, unit_moments
from pymc_matss.moves.curvature import covariance_root
from pymc_matss.moves.factor import symmetries
from pymc_matss.moves.factor.ascent import ascend
from pymc_matss.moves.factor.columns import ColumnLaw, complete_Psi
from pymc_matss.moves.factor.dynamics import Dynamics
from pymc_matss.moves.factor.factors import FactorLaw, whitened_rows
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.factor.sweeps import GROUPS, Sweep
from pymc_matss.moves.search import SPREAD, Mode, Round
from pymc_matss.moves.stiefel import draw_uniform


def _starts(
    problem: Problem, fixed: Parameters, count: int, rng: np.random.Generator
) -> Iterator[Parameters]:
    """Principal components for Lambda, and then random loadings."""
    (dates, m, n), k, r = problem.Y.shape, len(fixed.Omega), len(fixed.U)
    cells, typical = first_guess(problem.Y, problem.cells), problem.priors.sigma2_rate
    rows, variance = problem.rows(cells), np.tile(typical, (dates, 1))
    if problem.heavy_tails:
        variance[problem.observed] = (0.1 * variance[problem.observed] + (rows**2).mean(axis=1)) / 2
    standardised = np.zeros(problem.Y.shape)
    standardised[problem.observed] = rows
    standardised /= np.sqrt(variance)[..., None]
    moments = unit_moments(problem.Y)
    common = np.einsum("tia,tja->ij", standardised, standardised, optimize=True)
    common /= np.maximum(problem.observed.T.astype(float) @ problem.observed, 1)
    Phi = np.zeros_like(fixed.Phi)
    Phi[0] = 0.5 * np.eye(k)
    base = fixed._replace(
        Omega=np.eye(k) * np.exp(np.log(typical).mean()), Phi=Phi, U=np.eye(r), sigma2=typical,
        Psi=np.eye(n) if problem.dense_Psi else np.ones(()), variance=variance, cells=cells,
        regime=np.zeros(dates, np.int64),
    )  # fmt: skip
    for index in range(count):
        Lambda = draw_uniform(m, k, rng)
        yield base._replace(
            W=start_span(moments, r, index, rng),
            Lambda=Lambda if index else np.linalg.eigh(common)[1][:, -k:],
        )


class FactorPosterior(NamedTuple):
    problem: Problem
    fixed: Parameters  # gives the sizes, nu, kappa and the transition

    def starts(self, count: int, rng: np.random.Generator) -> Iterator[Parameters]:
        return _starts(self.problem, self.fixed, count, rng)

    def ascend(self, mode: Mode, plan: Round, rng: np.random.Generator) -> Mode:
        return Mode(*ascend(self.problem, mode.point, plan), mode.starts)

    def reflections(self, modes: Sequence[Mode], rng: np.random.Generator) -> list[Mode]:
        return []  # the sweeps jump between them

    def wander(self, point: Parameters, rng: np.random.Generator) -> Parameters:
        present = {"variance": self.problem.heavy_tails, "regime": len(point.kappa) > 1}
        groups, tuning = [x for x in GROUPS if present.get(x, True)], dict[str, Any]()
        for _ in range(80):
            sweep = Sweep(self.problem, point, groups, tuning, True, rng)
            sweep.collapsed()
            point = sweep.at
        return point

    def with_regimes(self, point: Parameters, other: Parameters) -> Parameters:
        return point._replace(regime=other.regime)

    def keywords(self, point: Parameters) -> list[Mapping[str, Array]]:
        lags, k, _ = point.Phi.shape
        R, T = np.eye(lags * k, k), companion_matrix(point.Phi, lags, k, lags)
        left = {"Z": point.Lambda @ R.T, "T": T, "R": R, "Q": point.Omega, "H_diag": point.sigma2}
        return [left | {"W": point.W}]

    def scatter(self, point: Parameters, rngs: Sequence[np.random.Generator]) -> list[Parameters]:
        return [self._scattered(point, rng) for rng in rngs]

    def _scattered(self, point: Parameters, rng: np.random.Generator) -> Parameters:
        problem, at = self.problem, point
        dynamics = Dynamics(problem, at, whitened_rows(problem, at))
        root = covariance_root(dynamics.curvature())
        step = SPREAD * root @ rng.standard_normal(len(root))
        for halvings in range(30):
            if dynamics.is_stationary(x := dynamics.start + step / 2**halvings):
                at = dynamics.parameters(x)
                break

        n, rows = len(at.W), problem.observed.sum(axis=0)
        sigma2 = at.sigma2 * np.exp(SPREAD * rng.standard_normal(len(rows)) / np.sqrt(rows + 4))
        variance = at.variance * sigma2 / at.sigma2
        if problem.heavy_tails:
            variance *= np.exp(SPREAD * rng.standard_normal(variance.shape) / np.sqrt(n / 2 + 4))
        at = at._replace(sigma2=sigma2, variance=variance)

        law = ColumnLaw(problem, at, FactorLaw(problem, at))
        W = scattered_span(law.conditional, at.W, SPREAD, rng)
        at = at._replace(W=W, U=law.draw_U(W, rng), Psi=law.draw_Psi(W, rng))
        for move in (symmetries.rotate_rows, symmetries.rotate_columns, complete_Psi):
            at = move(problem, at, rng)
        return at
