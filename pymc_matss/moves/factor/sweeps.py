"""The two samplers' sweeps. Each moves the groups of parameters that it is given, and no others.

A sweep's `tuning` is a dictionary that it fills on first use, and updates only while `tune`.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from pymc_matss._types import Array
from pymc_matss.moves.columns import turns
from pymc_matss.moves.curvature import covariance_root, standardised
from pymc_matss.moves.factor import errors, given_factors, reflections, symmetries
from pymc_matss.moves.factor.columns import ColumnLaw, complete_Psi
from pymc_matss.moves.factor.dynamics import Dynamics
from pymc_matss.moves.factor.factors import FactorLaw, whitened_rows
from pymc_matss.moves.factor.problem import Parameters, Problem, whitener
from pymc_matss.moves.factor.regimes import redraw_regimes
from pymc_matss.moves.nuts import Density, straight_nuts
from pymc_matss.moves.stiefel import tuned_walk_sizes
from pymc_matss.moves.tuning import StepSize

GROUPS = {
    "dynamics": ("Lambda", "Omega", "Phi"),
    "columns": ("W", "U", "Psi"),
    "sigma2": ("sigma2",),
    "variance": ("variance",),
    "regime": ("regime",),
    "cells": ("cells",),
}
"""Parameters that move together. A group can be moved only if all in it have the default prior."""

_CHART_RENEWALS = (20, 60, 160, 400)
"""The iterations of warm-up at which the chart is centred on the current point."""

_SETTLED = 160
"""From this iteration on, a new chart comes with a search for modes to jump to."""

_CURVATURE_EVERY = 20
_JUMP_CHANCE = 0.25


class Sweep:
    """One iteration's moves; `at` and `statistics` hold its result."""

    def __init__(
        self,
        problem: Problem,
        at: Parameters,
        groups: Collection[str],
        tuning: dict[str, Any],
        tune: bool,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.at, self.groups = problem, at, groups
        self.tuning, self.tune, self.rng = tuning, tune, rng
        self.iteration = tuning["iteration"] = tuning.get("iteration", -1) + 1
        self.statistics: dict[str, Any] = {"diverging": False}

    def collapsed(self) -> None:
        """Everything large moves with the factors integrated out."""
        self._regimes()
        if "columns" in self.groups:
            self._turn_columns()
        X = whitened_rows(self.problem, self.at)
        if "dynamics" in self.groups:
            self._nuts(X)
        law = FactorLaw(self.problem, self.at)
        fitted = law.fitted(law.factors(X, self.rng))
        self._cells(fitted)
        self._variances(fitted)
        if self.problem.heavy_tails and "sigma2" in self.groups:
            self.at = errors.recentre_sigma2(self.problem, self.at, self.rng)
        self._symmetries()

    def gibbs(self) -> None:
        """The paper's nine steps."""
        problem, rng = self.problem, self.rng
        self._regimes()  # 1
        law = FactorLaw(problem, self.at)  # 2
        if "columns" in self.groups:
            columns, W = ColumnLaw(problem, self.at, law), self.at.W
            self.at = self.at._replace(Psi=columns.draw_Psi(W, rng), U=columns.draw_U(W, rng))
        F = law.factors(whitened_rows(problem, self.at), rng)
        self._cells(law.fitted(F))  # 3
        if "dynamics" in self.groups:  # 4
            X = whitened_rows(problem, self.at)
            sums = law.statistics(X, F, expected=False)
            self.at, F = given_factors.expand_Lambda(problem, self.at, sums, F, rng)
            sums = law.statistics(X, F, expected=False)
            self._walk("Lambda", partial(given_factors.walk_Lambda, problem, self.at, sums))
            law = FactorLaw(problem, self.at)
        fitted = law.fitted(F)
        if "columns" in self.groups:  # 5
            columns = ColumnLaw(problem, self.at, law)
            weighted = fitted / self.at.variance[problem.observed][:, None]
            linear = problem.rows(self.at.cells).T @ weighted @ whitener(self.at.U).T
            density = given_factors.W_density(columns, self.at.U, linear)
            self._walk("W", partial(given_factors.walk_W, density, self.at))
            # On real panels W's curvature differs so much by direction that the walk barely moves.
            self._turn(columns, density)
            self.at = self.at._replace(Psi=columns.draw_Psi(self.at.W, rng))
        if "dynamics" in self.groups:  # 6 and 7
            self.at = self.at._replace(
                Omega=given_factors.redraw_Omega(problem, self.at, sums, rng)
            )
            self.at = self.at._replace(Phi=given_factors.redraw_Phi(problem, self.at, sums, rng))
        self._variances(fitted)  # 8 and 9
        self._symmetries()

    def _regimes(self) -> None:
        old = self.at.regime
        if "regime" in self.groups:
            self.at = redraw_regimes(self.problem, self.at, self.rng)
        self.statistics["regime_changes"] = int((self.at.regime != old).sum())

    def _turn_columns(self) -> None:
        law = ColumnLaw(self.problem, self.at, FactorLaw(self.problem, self.at))
        W = self._turn(law)
        self.at = self.at._replace(U=law.draw_U(W, self.rng), Psi=law.draw_Psi(W, self.rng))

    def _turn(self, law: ColumnLaw, density: Density | None = None) -> Array:
        step = self.tuning.setdefault("W_step", StepSize(0.3, largest=1.0))
        planes = turns.planes(law.conditional, given_states=density is not None)
        density = density or law.conditional.density
        W, path = turns.turn(density, self.at.W, *planes, step.size(self.tune), self.rng)
        self.at = self.at._replace(W=W)
        self.statistics |= {"W_accept": path.acceptance, "W_steps": path.steps}
        self.statistics["diverging"] |= path.diverging
        if self.tune:
            self.tuning["W_step"] = step.updated(path.acceptance)
        return W

    def _dynamics(self, X: Array) -> tuple[Dynamics, int]:
        """In the chart of the nearest mode, and that mode's number."""
        modes = self.tuning["modes"]
        here = reflections.nearest(modes, self.at, self.tuning["root"])
        return Dynamics(self.problem, self.at, X, modes[here].chart), here

    def _adapt(self, X: Array) -> None:
        """The mass matrix is the charts' mean curvature: a single one is too noisy a guide."""
        tuning = self.tuning
        is_new = "modes" not in tuning or self.iteration in _CHART_RENEWALS
        target = Dynamics(self.problem, self.at, X) if is_new else self._dynamics(X)[0]
        tuning["curvatures"] = [*(() if is_new else tuning["curvatures"]), target.curvature()]
        tuning["root"] = covariance_root(np.mean(tuning["curvatures"], axis=0))
        if is_new and self.iteration >= _SETTLED:
            tuning["modes"] = reflections.find_reflections(target, tuning["root"])
        elif is_new:
            tuning["modes"] = [reflections.Reflection(target.chart, target.start)]

    def _nuts(self, X: Array) -> None:
        tuning = self.tuning
        is_due = self.iteration % _CURVATURE_EVERY == 0 or self.iteration in _CHART_RENEWALS
        if "modes" not in tuning or (self.tune and is_due):
            self._adapt(X)
        step = tuning.setdefault("step", StepSize(0.4, largest=1.2))
        size, root, modes = step.size(self.tune), tuning["root"], tuning["modes"]
        if len(modes) > 1 and self.rng.uniform() < _JUMP_CHANCE:
            self.at = reflections.jump(*self._dynamics(X), modes, root, size, self.rng)
        target, here = self._dynamics(X)
        end, path = straight_nuts(
            standardised(target, target.start, root),
            np.zeros(len(root)),
            size,
            7,
            self.rng,
            lambda z: target.is_stationary(target.start + root @ z),
        )
        moved = target.parameters(target.start + root @ end.position)
        if reflections.nearest(modes, moved, root) == here:  # or the way back has another chart
            self.at = moved
        self.statistics |= {
            "acceptance_rate": path.acceptance,
            "n_steps": path.steps,
            "diverging": self.statistics["diverging"] or path.diverging,
            "step_size": size,
        }
        if self.tune:
            tuning["step"] = step.updated(path.acceptance)

    def _walk(self, name: str, walk: Callable[..., tuple[Array, Array]]) -> None:
        """One of the paper's column-wise sweeps."""
        key, columns = f"{name}_sizes", getattr(self.at, name).shape[1]
        sizes = self.tuning.setdefault(key, np.full((2, columns), 0.02))
        moved, acceptance = walk(sizes, self.rng)
        self.at = self.at._replace(**{name: moved})
        if self.tune:
            self.tuning[key] = tuned_walk_sizes(sizes, acceptance, self.iteration)
        tried = acceptance[~np.isnan(acceptance)]
        self.statistics[f"{name}_walk_accept"] = tried.mean() if len(tried) else 1.0

    def _cells(self, fitted: Array) -> None:
        if "cells" in self.groups:
            self.at = errors.redraw_cells(self.problem, self.at, fitted, self.rng)

    def _variances(self, fitted: Array) -> None:
        squares = errors.error_squares(self.problem, self.at, fitted)
        if "sigma2" in self.groups:
            self.at = errors.redraw_sigma2(self.problem, self.at, squares, self.rng)
        if "variance" in self.groups:
            self.at = errors.redraw_variances(self.problem, self.at, squares, self.rng)

    def _symmetries(self) -> None:
        moves = {
            symmetries.rescale: {"dynamics", "columns", "sigma2"},
            symmetries.rotate_rows: {"dynamics"},
            symmetries.rotate_columns: {"columns"},
            complete_Psi: {"columns"},
        }
        for move, needed in moves.items():
            if needed <= set(self.groups):
                self.at = move(self.problem, self.at, self.rng)
