"""The step that `pm.sample` assigns to a model with an observed `MatrixStateSpace`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import Competence
from pymc.util import RandomGenerator
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from pymc_matss._checks import check_count
from pymc_matss._compiled.notices import Notice
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.state_space import MatrixStateSpaceRV
from pymc_matss.distributions.stiefel import Orthonormalised, StiefelRV
from pymc_matss.moves.search import find_modes
from pymc_matss.steps.base import Point, Step, Variables, initial_point_of
from pymc_matss.steps.block.gradient_move import NutsOptions
from pymc_matss.steps.block.search import BlockPosterior
from pymc_matss.steps.block.structure import variable_behind
from pymc_matss.steps.block.sweep import Sweep
from pymc_matss.steps.callers import sampling_request

OPTIONS = (*NutsOptions._fields, "starts")


def can_move(model: pm.Model, rv: TensorVariable, step_options: Mapping[str, Any]) -> bool:
    """Whether a variable is this step's, unless the user's options are meant for another step."""
    panels = [x.owner for x in model.observed_RVs if isinstance(x.owner.op, MatrixStateSpaceRV)]
    if not panels or step_options.get("nuts", {}).keys() - {*OPTIONS}:
        return False
    if not isinstance(rv.owner.op, StiefelRV):
        return rv.dtype.startswith("float") or isinstance(rv.owner.op, MarkovChainRV)
    transform = model.rvs_to_transforms[rv]
    if "stiefel" in step_options or not isinstance(transform, Orthonormalised):
        return False
    # A trajectory cannot change the determinant of a square matrix; the column move can.
    keywords = [x.op.keyword_inputs(x.inputs) for x in panels]
    is_W = any(variable_behind(x["W"]) is rv for x in keywords if "W" in x)
    return transform.n > transform.r or is_W


def assignable(model: pm.Model, step_options: Mapping[str, Any]) -> list[TensorVariable]:
    """The free variables that `can_move`, less any continuous ones that have no gradient."""
    own, logp = [rv for rv in model.free_RVs if can_move(model, rv, step_options)], model.logp()

    def have_gradient(rvs: list[TensorVariable]) -> bool:
        values = [model.rvs_to_values[rv] for rv in rvs if rv.dtype.startswith("float")]
        try:
            pytensor.grad(logp, values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return False
        return True

    return own if have_gradient(own) else [rv for rv in own if have_gradient([rv])]


class StateSpaceStep(Step):
    """Samples a model that holds a `MatrixStateSpace`, by moves chosen from its structure.

    `pm.sample` assigns it by itself, and `fit` uses it. W, U and Psi move on two n x n statistics,
    with no further run of the filter. Regimes, volatility paths, Student-t variances and missing
    cells have moves of their own. The other variables move by NUTS, with the posterior's curvature
    as mass matrix. A variable that breaks a move's conditions is left to NUTS too.

    Parameters
    ----------
    vars : list of variables, optional
        By default all that are continuous, and each `MarkovChain`.
    starts : int
        Each chain begins its warm-up with a search for modes from this many points, its own start
        among them. With 0, or where another step moves some continuous variable, it stays there.
    target_accept, max_treedepth, early_max_treedepth
        As for `pm.NUTS`.

    Notes
    -----
    Options reach it as they would NUTS: `pm.sample(target_accept=0.9, nuts={"starts": 0})`. Its
    sampler statistics are those of NUTS, with `W_accept`, `W_steps` and `regime_changes`.
    `diverging` covers all its moves.
    """

    name = "nuts"

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        starts: int = 16,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
        early_max_treedepth: int = 8,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        own = [model.values_to_rvs[var] for var in self.vars]
        wrong = [rv.name for rv in own if not can_move(model, rv, {})]
        if wrong or not own:
            raise ValueError(
                f"{type(self).__name__} needs a model with an observed MatrixStateSpace, and takes "
                f"its continuous variables and regimes; got {wrong[0] if own else 'none'!r}. Leave "
                "that to the step that pm.sample assigns."
            )
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1; got {target_accept}.")
        starts = check_count("starts", starts, least=0)
        options = NutsOptions(
            target_accept,
            check_count("max_treedepth", max_treedepth),
            check_count("early_max_treedepth", early_max_treedepth),
        )
        point = initial_point_of(model) if initial_point is None else initial_point
        with Notice("Compiling the model's sampling steps with PyTensor...").if_slow():
            self.sweep = Sweep(model, own, point, options, compile_kwargs or {})
        self._searching = Notice("Each chain searches for modes before its first draw...")
        shares = any(x.dtype.startswith("float") for x in {*model.value_vars} - {*self.vars})
        self._starts = 0 if shares else starts
        self.declare(self.sweep.statistics | {"divergences": np.int64})

    @classmethod
    def _chosen(cls, vars: Variables | None, model: pm.Model) -> list[TensorVariable]:
        if vars is None:
            return assignable(model, {})
        return super()._chosen(vars, model)

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        model, step_options = sampling_request()
        movable = has_grad or isinstance(var.owner.op, MarkovChainRV)
        mine = model is not None and movable and can_move(model, var, step_options)
        return Competence.IDEAL if mine else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> Any:
        return pm.NUTS._progressbar_config(n_chains)

    @staticmethod
    def _make_progressbar_update_functions() -> Any:
        (of_nuts,) = pm.NUTS._make_progressbar_update_functions()
        return (lambda x: of_nuts({"step_size": 0.0, "tree_size": x.get("n_steps", 0)} | x),)

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        if self.tune and self._starts and not self.tuning:
            posterior = BlockPosterior(self.sweep, point)
            with self._searching.if_slow():
                best = find_modes(posterior, self._starts, self.rng)[0]
            (point,) = posterior.scatter(best.point, [self.rng])
        point, statistics = self.sweep.sample(point, self.tuning, self.tune, self.rng)
        counts = statistics["diverging"] and not self.tune
        statistics["divergences"] = self.tuning.get("divergences", 0) + counts
        self.tuning["divergences"] = statistics["divergences"]
        return {var.name: np.asarray(point[var.name]) for var in self.vars}, statistics
