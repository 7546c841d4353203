"""One iteration: every move that the model's structure calls for, in order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_matss.distributions.block import Block, NamedFunction
from pymc_matss.distributions.stiefel import StiefelRV
from pymc_matss.distributions.tensors import total_of
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.column_move import ColumnMove
from pymc_matss.steps.block.conditional import Conditional, other_terms
from pymc_matss.steps.block.effort import AMPLE, effort_for
from pymc_matss.steps.block.gradient_move import NutsOptions
from pymc_matss.steps.block.marginal_variances import MarginalVarianceMove
from pymc_matss.steps.block.rotating_move import RotatingMove
from pymc_matss.steps.block.structure import has_dense_Psi, read_structure
from pymc_matss.steps.block.variance_move import VarianceMove
from pymc_matss.steps.cells import MissingCellsStep
from pymc_matss.steps.keywords import keywords_of
from pymc_matss.steps.regime import RegimeStep

_NUTS_STATISTICS = {
    "acceptance_rate": np.float64,
    "step_size": np.float64,
    "n_steps": np.int64,
    "tree_depth": np.int64,
    "reached_max_treedepth": bool,
    "energy": np.float64,
}

_CAREFUL = 0.95
"""The least acceptance rate on the statistics. Steps are cheap there, and U's curvature changes as
it turns with W, long after warm-up."""

_MANY_CELLS, _LARGE_SHARE = 50, 0.1


def _has_much_imputed(block: Block) -> bool:
    """Whether some unit has, as where a whole series is absent."""
    most, rows = np.bincount(block.cells[2]).max(), (~np.isnan(block.Y)).any(axis=2).sum()
    return bool(most >= max(_MANY_CELLS, _LARGE_SHARE * rows))


class Sweep:
    """Moves the random variables `own`. What it learns in warm-up is in the caller's `tuning`."""

    def __init__(
        self,
        model: pm.Model,
        own: Sequence[TensorVariable],
        point: Point,
        options: NutsOptions,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        structure = read_structure(model, own, point)
        self.effort = effort_for(structure.blocks)
        self.cells = [MissingCellsStep(rv, model=model) for rv in structure.cells]
        self.regimes = [RegimeStep(x, model=model, initial_point=point) for x in structure.regimes]
        self.variances = {
            f"variances {i}": VarianceMove(model, structure, x, point, options, compile_kwargs)
            for i, x in enumerate(structure.variances)
        }
        self.marginal_variances = {
            f"marginal {i}": MarginalVarianceMove(
                model, structure, x, point, options, compile_kwargs
            )
            for i, x in enumerate(structure.variances)
            if x.layout.keywords != ["H_diag"]
        }
        self.keywords = {block: keywords_of(model, block) for block in structure.blocks}
        self.stiefel_names = {
            model.rvs_to_values[rv].name for rv in own if isinstance(rv.owner.op, StiefelRV)
        }
        self.held_in_search = [model.rvs_to_values[rv].name for rv in structure.shock_tails]
        by_nuts = (*structure.by_statistics, *structure.by_filter)
        self.columns = [ColumnMove(model, columns, by_nuts) for columns in structure.columns]
        # Under a dense Psi, W and such a unit's cells each pin the other. So they take more turns.
        self._alternating = [
            (i, self.cells[structure.cells.index(move.block.missing)])
            for i, move in enumerate(self.columns)
            if move.moves_W and move.block.missing in structure.cells
            if has_dense_Psi(move.block) and _has_much_imputed(move.block)
        ]
        careful = options._replace(target_accept=max(options.target_accept, _CAREFUL))
        groups = {
            "statistics": (structure.by_statistics, [], careful, AMPLE),
            "prior": (structure.by_prior, [], options, AMPLE),
            "filter": (structure.by_filter, structure.scaled, options, self.effort),
        }
        self.gradient_moves = {
            name: RotatingMove(
                Conditional(model, structure, moving, scaled, point, compile_kwargs),
                own_options,
                effort,
            )
            for name, (moving, scaled, own_options, effort) in groups.items()
            if moving
        }

        served = [rv for x in structure.columns for rv in x.variables]
        summarised = [x.block for x in structure.columns]
        terms = other_terms(model, structure, without=served)
        terms += [model.logp([x.rv]) for x in structure.blocks if x not in summarised]
        self._other_terms = NamedFunction({"logp": total_of(terms)}, model.value_vars)

        self.statistics: dict[str, type] = {"diverging": bool}
        has_nuts = self.gradient_moves or any(x.parameters for x in structure.variances)
        self.statistics |= _NUTS_STATISTICS if has_nuts else {}
        self.statistics |= {"regime_changes": np.int64} if self.regimes else {}
        if any(move.moves_W for move in self.columns):
            self.statistics |= {"W_accept": np.float64, "W_steps": np.int64}

    def sample(
        self, point: Point, tuning: dict[str, Any], tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, Any]]:
        """The new point, and statistics: the last move's of each kind, and if any diverged."""
        statistics: dict[str, Any] = {"regime_changes": 0, "diverging": False}
        for step in self.cells:
            point = point | step.redraw(point, rng)
        for i, step in self._alternating * self.effort.alternations:
            own = tuning.setdefault(f"columns {i}", {})
            point, found = self.columns[i].sample(point, own, tune, rng)
            point = point | step.redraw(point, rng)
            statistics["diverging"] |= bool(found["diverging"])
        for regime in self.regimes:
            for name, path in regime.redraw(point, rng).items():
                statistics["regime_changes"] += int((path != point[name]).sum())
                point = point | {name: path}
        columns = {f"columns {i}": move for i, move in enumerate(self.columns)}
        moves: dict[str, Any] = {
            **self.variances,
            **self.marginal_variances,
            **columns,
            **self.gradient_moves,
        }
        for name, move in moves.items():
            point, found = move.sample(point, tuning.setdefault(name, {}), tune, rng)
            diverging = statistics["diverging"] or found.get("diverging", False)
            statistics |= found | {"diverging": diverging}
        return point, {name: statistics[name] for name in self.statistics}

    def height(self, point: Point) -> float:
        """The log posterior density, with conjugate U and Psi integrated out as the states are.

        So are volatility paths and mixtures, by Laplace's approximation around the point's.
        """
        with np.errstate(all="ignore"):
            total = float(self._other_terms(point)["logp"])
        if not np.isfinite(total):
            return -np.inf
        total += sum(move.log_volume(point) for move in self.variances.values())
        return total + sum(move.log_marginal(point) for move in self.columns)
