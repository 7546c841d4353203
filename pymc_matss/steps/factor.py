"""The two step methods of `dynamic_factor_model`."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform, Transform
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.stiefel import Orthonormalised
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.factor.sweeps import GROUPS, Sweep
from pymc_matss.steps.base import Point, Step, Variables


class FactorModel(NamedTuple):
    """What `dynamic_factor_model` records on its model, as the attribute `factor_model`."""

    problem: Problem
    tensors: Mapping[str, Any]  # for each field of `Parameters`
    defaults: Mapping[str, Any]  # those that are random variables with the default prior
    terms: frozenset[TensorVariable]  # all its random variables, as it was built
    arguments: Mapping[str, Any] | None  # build it again, unless a prior was replaced
    is_extended: bool  # whether it has more than the paper's model, for which the moves are made

    def movable(self, model: pm.Model) -> tuple[list[str], list[str]]:
        """The groups that a sweep can move, and the parameters whose conjugacy the user broke."""
        ours = {model["Y"], *self.defaults.values()}
        foreign = [x for x in (*model.basic_RVs, *model.potentials) if x not in ours]
        foreign += [
            x for name, x in self.tensors.items() if name not in (*self.defaults, "variance")
        ]
        groups, broken = [], []
        for group, names in GROUPS.items():
            random = [name for name in names if name in self.defaults]
            lost = [name for name in random if depends_on(foreign, self.defaults[name], ours)]
            if group in ("dynamics", "columns", "sigma2"):
                lost += [name for name in names if name not in random and self._is_used(name)]
            if random and not lost:
                groups.append(group)
            broken += lost
        if "variance" in self.defaults and "variance" not in groups and "sigma2" in groups:
            groups.remove("sigma2")  # its move scales the variances too
        return groups, broken

    def is_ready_made(self, model: pm.Model) -> bool:
        """Whether `arguments` build this very model: no prior replaced, and no term added."""
        return self.arguments is not None and self.terms == {*model.basic_RVs, *model.potentials}

    def has_default_priors(self, model: pm.Model) -> bool:
        """Whether the factor model's own steps can move all its variables."""
        if self.is_extended:
            return False
        groups, broken = self.movable(model)
        moved = {self.defaults.get(name) for group in groups for name in GROUPS[group]}
        return self.problem.weights.ndim == 2 and not broken and moved.issuperset(model.free_RVs)

    def _is_used(self, name: str) -> bool:
        n, r = self.problem.priors.W.shape
        return name != "Psi" or n > r


def factor_model_of(model: pm.Model) -> FactorModel:
    found = getattr(model, "factor_model", None)
    if not isinstance(found, FactorModel):
        raise TypeError(
            "FactorNUTS and FactorGibbs need what dynamic_factor_model returned; got another "
            "model, or a copy by pm.do. Call fit or pm.sample without choosing a sampler."
        )
    if found.is_extended:
        raise TypeError(
            "FactorNUTS and FactorGibbs sample the paper's model; got one with options that add to "
            "it. Call fit or pm.sample without choosing a sampler."
        )
    if found.problem.weights.ndim > 2:
        raise TypeError(
            "FactorNUTS and FactorGibbs need the same aggregation weights at every date; got "
            "weights that follow the calendar. Call fit or pm.sample without choosing a sampler."
        )
    return found


def _unconstrain(transform: Transform, value: Array) -> Array:
    if isinstance(transform, Orthonormalised):
        return transform.radius * value
    if isinstance(transform, LogTransform):
        return np.log(value)
    return value if transform is None else transform.unconstrain(value)


class _FactorStep(Step):
    sweep: ClassVar[str]
    """The method of `Sweep` that makes one iteration."""
    grouped_statistics: ClassVar[dict[str, tuple[str, type]]]
    """For each sampler statistic, its group and its type."""

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        **_: object,
    ) -> None:
        model = pm.modelcontext(model)
        built = factor_model_of(model)
        if vars is not None:
            raise TypeError(
                f"{type(self).__name__} picks its own variables; got vars. Leave vars out."
            )
        self._problem, self._groups = built.problem, built.movable(model)[0]
        moved = {
            name: built.defaults[name]
            for group in self._groups
            for name in GROUPS[group]
            if name in built.defaults
        }
        if not moved:
            raise ValueError(
                "model must keep some of its default priors, which this step relies on; got none "
                "that it can sample. Call fit or pm.sample without choosing a sampler."
            )
        super().__init__(list(moved.values()), model, rng)
        self._read = point_function(model, built.tensors)
        self._write = {
            name: (model.rvs_to_values[rv].name, model.rvs_to_transforms[rv])
            for name, rv in moved.items()
        }
        self._reported = {"diverging": bool} | {
            name: dtype
            for name, (group, dtype) in self.grouped_statistics.items()
            if group in self._groups
        }
        self.declare(self._reported)

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        parameters = Parameters(**self._read(point))
        sweep = Sweep(self._problem, parameters, self._groups, self.tuning, self.tune, self.rng)
        getattr(sweep, self.sweep)()
        moved = {
            value: np.asarray(_unconstrain(transform, getattr(sweep.at, name)))
            for name, (value, transform) in self._write.items()
        }
        return moved, {name: sweep.statistics[name] for name in self._reported}


class FactorNUTS(_FactorStep):
    """The default sampler of `dynamic_factor_model`, as a step for `pm.sample`.

    `fit` uses it after a search for modes; passed to `pm.sample`, it does not search. With the
    factors integrated out, it draws the regimes, moves W with U and Psi integrated out too, draws
    those, and runs NUTS on Lambda, Omega and Phi. It then draws the factors, and given them the
    missing cells and the variances. Variables whose prior was replaced are left to other steps.

    Parameters
    ----------
    model : pm.Model, optional

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    with model:
        sampled = pm.sample(step=matss.FactorNUTS())
    ```
    """

    name = "factor_nuts"
    sweep = "collapsed"
    grouped_statistics: ClassVar[dict[str, tuple[str, type]]] = {
        "regime_changes": ("regime", np.int64),
        "W_accept": ("columns", np.float64),
        "W_steps": ("columns", np.int64),
        "acceptance_rate": ("dynamics", np.float64),
        "n_steps": ("dynamics", np.int64),
        "step_size": ("dynamics", np.float64),
    }


class FactorGibbs(_FactorStep):
    """The paper's partially collapsed Gibbs sampler of `dynamic_factor_model`, as a step.

    Use it to reproduce the paper's method, here or by `fit(model, sampler="gibbs")`. It samples the
    same posterior as `FactorNUTS`, but needs many times the draws. Its random-walk steps for Lambda
    and W are each helped by a larger step on the same conditional distribution. Variables whose
    prior was replaced are left to other steps.

    Parameters
    ----------
    model : pm.Model, optional

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    with model:
        sampled = pm.sample(step=matss.FactorGibbs())
    ```
    """

    name = "factor_gibbs"
    sweep = "gibbs"
    grouped_statistics: ClassVar[dict[str, tuple[str, type]]] = {
        "regime_changes": ("regime", np.int64),
        "W_accept": ("columns", np.float64),
        "W_steps": ("columns", np.int64),
        "W_walk_accept": ("columns", np.float64),
        "Lambda_walk_accept": ("dynamics", np.float64),
    }
