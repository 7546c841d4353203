"""Choosing a model's step, and the view of its posterior that the search for modes takes."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import blocks_of, point_function
from pymc_matss.distributions.stiefel import StiefelRV
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.factor.search import FactorPosterior
from pymc_matss.moves.search import Posterior
from pymc_matss.steps.base import Step, initial_point_of
from pymc_matss.steps.block.search import BlockPosterior
from pymc_matss.steps.block.step import OPTIONS, StateSpaceStep, assignable
from pymc_matss.steps.factor import FactorGibbs, FactorNUTS, factor_model_of


class Sampler(NamedTuple):
    step: Step | None  # PyMC assigns the variables that it leaves
    posterior: Posterior
    values: Callable[[Any], dict[str, Array]]  # of the free variables, at a point of the search
    options: dict[str, Any]  # those of `pm.sample` that the step has not taken


def _compiled(model: pm.Model, kind: type, options: Mapping[str, Any]) -> Sampler:
    """The factor model's own moves, which are compiled once and for all for its default priors."""
    noted = factor_model_of(model)
    groups, broken = noted.movable(model)
    step = kind(model=model) if groups else None
    if broken:
        warnings.warn(
            f"The model's own terms for {', '.join(broken)} break conjugacy, so the Gibbs sampler "
            "leaves those to other steps, and the search for modes uses the default priors. "
            'The default, sampler="nuts", has neither limit.',
            stacklevel=4,
        )
    known = dict(noted.defaults)
    for name in ("Lambda", "W"):
        rv = noted.tensors[name]
        if rv in model.free_RVs and isinstance(rv.owner.op, StiefelRV):
            known[name] = rv
    fixed = Parameters(**point_function(model, noted.tensors)(initial_point_of(model)))
    return Sampler(
        step,
        FactorPosterior(noted.problem, fixed),
        lambda point: {rv.name: getattr(point, name) for name, rv in known.items()},
        dict(options),
    )


def _general(model: pm.Model, options: Mapping[str, Any]) -> Sampler:
    options = dict(options)
    if "target_accept" in options:
        options["nuts"] = {**options.get("nuts", {}), "target_accept": options.pop("target_accept")}
    point, everything = initial_point_of(model), assignable(model, {})
    own = assignable(model, options)
    ours = {name: x for name, x in options.get("nuts", {}).items() if name in OPTIONS}
    if "starts" in ours:
        raise TypeError("fit takes starts= itself; got it among the options of nuts.")
    compile_kwargs = dict(options.get("compile_kwargs") or {})

    def step_for(variables: list[TensorVariable]) -> StateSpaceStep:
        return StateSpaceStep(
            variables,
            starts=0,
            model=model,
            initial_point=point,
            compile_kwargs=compile_kwargs,
            **ours,
        )

    searching = step_for(everything)
    step = searching if own == everything else step_for(own) if own else None
    if own:
        options.pop("nuts", None)
    values = point_function(model, {rv.name: rv for rv in model.free_RVs})
    return Sampler(step, BlockPosterior(searching.sweep, point), values, options)


def choose_sampler(model: pm.Model, sampler: str, options: Mapping[str, Any]) -> Sampler:
    if not blocks_of(model):
        raise TypeError(
            "model must hold an observed MatrixStateSpace, as that of dynamic_factor_model does; "
            "got one without. Pass observed=, or call pm.sample."
        )
    if sampler == "gibbs":
        return _compiled(model, FactorGibbs, options)
    if hasattr(model, "factor_model") and model.factor_model.has_default_priors(model):
        return _compiled(model, FactorNUTS, options)
    return _general(model, options)
