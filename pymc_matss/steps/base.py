"""What our step methods have in common."""

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from threadpoolctl import ThreadpoolController

from pymc_matss._compat import RestartingStep
from pymc_matss._interrupts import interrupt_deferred
from pymc_matss.distributions.block import Block, NamedFunction, blocks_of
from pymc_matss.distributions.tensors import depends_on, total_of
from pymc_matss.steps.callers import compound_being_built

Point = dict[str, np.ndarray]

Variables: TypeAlias = TensorVariable | Sequence[TensorVariable]
"""What a step is given to move: random variables, or their value variables."""

_IMPORTED_IN = os.getpid()

_FROM_PYMC = {"blocked", "compile_kwargs", "initial_point"}
"""The keywords that PyMC passes to every step, of use to it or not."""


@cache
def _blas() -> ThreadpoolController:
    # Only OpenBLAS on its own threads may be told this after a fork.
    return ThreadpoolController().select(threading_layer="pthreads")


def initial_point_of(model: pm.Model) -> Point:
    """The model's, without the seconds that compiling it would take."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return dict(model.initial_point(random_seed=0))


@dataclass_state
class _State(StepMethodState):
    tune: bool
    tuning: dict[str, Any]


class _DeclaredStatistics:
    """A step's `stats_dtypes`, which depend on its place in a `CompoundStep`.

    PyMC keeps only the last step's log density, but stores zeros for every other that declares one.
    """

    def __get__(self, step: "Step | None", _: type) -> list[dict[str, type]]:
        if step is None:
            return []
        declared = {name: dtype for name, (dtype, _) in step.stats_dtypes_shapes.items()}
        if (compound := compound_being_built()) is not None:
            if compound.methods[-1] is not step:
                return [self._without_logp(declared)]
            compound.stats_dtypes[:] = map(self._without_logp, compound.stats_dtypes)
        return [declared]

    def __set__(self, step: "Step", value: Any) -> None:
        """PyMC derives a value from the class, which does not know the model."""

    @staticmethod
    def _without_logp(statistics: Mapping[str, type]) -> dict[str, type]:
        return {name: dtype for name, dtype in statistics.items() if name != "model_logp"}


class Step(RestartingStep):
    """A subclass defines `move`, and keeps all that it learns in warm-up in `tuning`.

    Nothing else is kept from one iteration to the next, so nothing goes stale when other steps
    move. PyMC copies `tuning` with the sampling state, and each chain starts with none.
    """

    _state_class = _State
    stats_dtypes = _DeclaredStatistics()
    draws: ClassVar[type]
    """The random variable that `pm.sample` gives to this step unasked."""
    statistics: ClassVar[Mapping[str, type]] = {}
    """Those that `move` returns, with their types, unless the step calls `declare`."""

    def __new__(cls, vars: Variables | None = None, **options: Any) -> Any:
        if unknown := options.keys() - _FROM_PYMC - set(inspect.signature(cls.__init__).parameters):
            raise TypeError(f"{cls.__name__} takes no option {min(unknown)!r}; got one.")
        # Given no variables, PyMC would try a step of this kind on each one of the model.
        model = pm.modelcontext(options.get("model"))
        return super().__new__(cls, cls._chosen(vars, model) or model.value_vars[:1], **options)

    def __init__(
        self, vars: Variables | None, model: pm.Model | None, rng: RandomGenerator
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(self._chosen(vars, model), model)
        self.rng = get_random_generator(rng)
        self.tune = True
        self.sweeps = 1  # moves for each draw after warm-up
        self.tuning: dict[str, Any] = {}
        self._model_logp = NamedFunction(
            {"model_logp": total_of(model.logp(sum=False))}, model.value_vars
        )
        self.declare(self.statistics)

    def declare(self, statistics: Mapping[str, type]) -> None:
        """Name the statistics that `move` returns, with their types."""
        declared = {**statistics, "model_logp": np.float64}
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (dtype, []) for name, dtype in declared.items()
        }

    @classmethod
    def _chosen(cls, vars: Variables | None, model: pm.Model) -> list[TensorVariable]:
        if vars is None:
            return [rv for rv in model.free_RVs if cls.competence(rv, True)]
        return list(vars) if isinstance(vars, list | tuple) else [vars]

    def own_variables(self, model: pm.Model) -> list[TensorVariable]:
        """The random variables behind `vars`, which must be of this step's kind."""
        rvs = [model.values_to_rvs[var] for var in self.vars]
        if wrong := [rv.name for rv in rvs if not isinstance(rv.owner.op, self.draws)]:
            kind = self.draws.__name__.removesuffix("RV")
            raise ValueError(f"{type(self).__name__} takes {kind} variables; got {wrong[0]!r}.")
        if not rvs:
            raise ValueError(f"{type(self).__name__} needs a variable of its kind; got none.")
        return rvs

    def own_variable(self, model: pm.Model) -> TensorVariable:
        """The same, for a step that moves one variable at a time."""
        rv, *more = self.own_variables(model)
        if more:
            raise ValueError(f"{type(self).__name__} cannot block variables; got blocked=True.")
        return rv

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool) -> Competence:
        mine = isinstance(var.owner.op, getattr(cls, "draws", ()))
        return Competence.IDEAL if mine else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        self.tune, self.tuning = True, {}

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """New values for this step's variables, and its statistics."""
        raise NotImplementedError

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        # Chains run side by side, and these matrices are too small for threads to pay.
        limit = _blas().limit(limits=1)
        # PyMC limits no threads in forked workers, where NUTS's small solves then take longer
        # than all the rest. There the limit stays.
        with interrupt_deferred(), nullcontext() if os.getpid() != _IMPORTED_IN else limit:
            statistics: dict[str, Any] = {}
            for _ in range(1 if self.tune else self.sweeps):
                diverged = {"diverging": True} if statistics.get("diverging") else {}
                moved, statistics = self.move(point)
                point, statistics = {**point, **moved}, statistics | diverged
            # It costs as much as a move, which warm-up is spared.
            logp = np.nan if self.tune else float(self._model_logp(point)["model_logp"])
        return point, [statistics | {"model_logp": logp}]


def terms_outside(
    model: pm.Model, blocks: Sequence[Block], without: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """The random variables and potentials, but for the panels and those of `without`."""
    apart = {*without, *(x for block in blocks for x in (block.rv, block.missing))}
    return [x for x in dict.fromkeys([*model.basic_RVs, *model.potentials]) if x not in apart]


def uses_of(model: pm.Model, rv: TensorVariable) -> tuple[list[Block], Mapping[str, Any]]:
    """The blocks that depend on a variable, and the log density of every other term that does."""
    blocks = blocks_of(model)
    factors = terms_outside(model, blocks, [rv])
    value = model.rvs_to_values[rv]
    terms = zip(factors, model.logp(factors, sum=False) if factors else [], strict=True)
    others = {factor.name: term for factor, term in terms if depends_on([term], value)}

    def uses(block: Block) -> bool:
        return depends_on(model.replace_rvs_by_values(list(block.tensors.values())), value)

    return list(filter(uses, blocks)), others
