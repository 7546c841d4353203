"""The log density of some of a model's variables given the others, as a function of one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.tensors import depends_on, total_of
from pymc_matss.moves.nuts import Density
from pymc_matss.steps.base import Point, terms_outside
from pymc_matss.steps.block.levels import FollowingLevel
from pymc_matss.steps.block.likelihoods import (
    CellsFollowingMean,
    Likelihood,
    Projected,
    ScaledPrior,
    Summarised,
)
from pymc_matss.steps.block.rotating import guess_rotations
from pymc_matss.steps.block.scalings import OF_LOGARITHMS, factors_of, scaling_of
from pymc_matss.steps.block.structure import Structure


def other_terms(
    model: pm.Model, structure: Structure, without: Sequence[TensorVariable] = ()
) -> list[TensorVariable]:
    """The log density of each term but the panels, Jacobians included."""
    factors = terms_outside(model, structure.blocks, without)
    return [term.sum() for term in model.logp(factors, sum=False)] if factors else []


class Conditional:
    """The vector holds the transformed `moving` variables, then the log factors of the `scaled`.

    Scaled paths and mixtures also follow their priors' levels. `instead` is a likelihood to use in
    place of the panels', with the variables that it has integrated out.
    """

    def __init__(
        self,
        model: pm.Model,
        structure: Structure,
        moving: Sequence[TensorVariable],
        scaled: Sequence[TensorVariable],
        point: Point,
        compile_kwargs: Mapping[str, Any],
        instead: tuple[Likelihood, Sequence[TensorVariable]] | None = None,
    ) -> None:
        values = {rv: model.rvs_to_values[rv] for rv in (*moving, *scaled)}
        shapes = {rv: point[value.name].shape for rv, value in values.items()}
        dated = [model[use.name] for x in structure.variances for use in x.layout.uses]
        following = {
            rv: FollowingLevel(model, rv, rv in structure.non_centred)
            for rv in scaled
            if rv in dated
        }
        # The factor of the path under a mixture serves both.
        above = [rv for rv in following if any(depends_on(rv.owner.inputs, x) for x in following)]
        scalings = {
            rv: x for rv in scaled if rv not in above and (x := scaling_of(model, rv, shapes[rv]))
        }
        sizes = {rv: int(np.prod(shapes[rv])) for rv in moving}
        sizes |= {rv: scaling.size for rv, scaling in scalings.items()}
        edges = np.cumsum([0, *sizes.values()])
        places = {rv: slice(int(edges[i]), int(edges[i + 1])) for i, rv in enumerate(sizes)}
        self.size = int(edges[-1])
        self.moving = {values[rv].name: (places[rv], shapes[rv]) for rv in moving}
        self.is_logarithm = np.zeros(self.size, bool)
        for rv in moving:
            self.is_logarithm[places[rv]] = isinstance(model.rvs_to_transforms[rv], LogTransform)
        self.is_held_in_search = np.zeros(self.size, bool)
        for rv in set(moving).intersection(structure.shock_tails):
            self.is_held_in_search[places[rv]] = True
        self._scaled = {values[rv].name: (places[rv], x) for rv, x in scalings.items()}
        in_vector = [(places[rv], scaling_of(model, rv, shapes[rv])) for rv in moving]
        in_vector += [(places[rv], OF_LOGARITHMS) for rv in scalings]
        self.factors = factors_of(self.size, in_vector)
        self.rotations = guess_rotations(
            model, structure.blocks, {rv: (places[rv], shapes[rv]) for rv in moving}
        )

        x = pt.tensor("x", dtype="float64", shape=(self.size,))
        fixed = {rv: values[rv].type(name=values[rv].name) for rv in scalings}
        fixed |= {rv: form.inputs[0] for rv, form in following.items()}
        new = {rv: x[places[rv]].reshape(shapes[rv]) for rv in moving}
        log_factors = {rv: x[places[rv]] for rv in scalings}
        for rv, factor in log_factors.items():
            new[rv] = scalings[rv].apply(fixed[rv], factor if shapes[rv] else factor[0])

        def at_x(tensor: TensorVariable) -> TensorVariable:
            replacements = {
                values[rv]: values[rv].type.filter_variable(y.astype(values[rv].dtype))
                for rv, y in new.items()
            }
            return graph_replace(tensor, replacements, strict=False)

        for rv, form in following.items():  # a path comes before the mixtures above it
            new[rv] = at_x(form.level) + at_x(form.spread) * new.get(rv, fixed[rv])

        self._forms: list[Likelihood] = [*following.values(), *(instead[:1] if instead else ())]
        self._forms += [
            _likelihood(model, block, moving, log_factors, structure)
            for block in (() if instead else structure.blocks)
            if any(depends_on(block.tensors.values(), rv, model.free_RVs) for rv in new)
        ]
        steady = [rv for rv in following if not any(following[rv].is_reshaped_by(y) for y in new)]
        self._steady = [(places[rv], following[rv]) for rv in steady if rv in scalings]
        changing = {values[rv] for rv in new}
        conjugate = [
            rv
            for columns in structure.columns
            for rv in (columns.U, columns.Psi)
            if rv is not None and rv in scalings
            if not any(depends_on(rv.owner.inputs, other) for other in new)
        ]
        self._forms += [ScaledPrior(model, rv, log_factors[rv]) for rv in conjugate]
        unchanged = [rv for rv in above if rv in steady]
        without = [*conjugate, *unchanged, *(instead[1] if instead else ())]
        terms = other_terms(model, structure, without)
        terms = [term for term in terms if changing.intersection(ancestors([term]))]
        logp = total_of([*terms, *(form.logp for form in self._forms)])
        logp = at_x(logp)
        logp += sum(scalings[rv].log_jacobian(factor) for rv, factor in log_factors.items())
        logp = rewrite_pregrad(logp)

        reached = set(ancestors([logp]))
        copies = [value for rv, value in fixed.items() if rv not in following]
        held = [value for value in (*model.value_vars, *copies) if value in reached]
        self._held = [(value.name, value.dtype) for value in held]
        inputs = [x, *held, *(tensor for form in self._forms for tensor in form.inputs)]
        gradient = pytensor.grad(logp, x, disconnected_inputs="ignore")
        self._function = pm.compile(
            inputs, [logp, gradient], on_unused_input="ignore", **compile_kwargs
        )
        self._function.trust_input = True

    def vector(self, point: Point) -> Array:
        x = np.zeros(self.size)
        for name, (place, _) in self.moving.items():
            x[place] = point[name].ravel()
        return x

    def point(self, point: Point, x: Array) -> Point:
        """The point at x, whose factors count from `point`."""
        moved = {name: x[place].reshape(shape) for name, (place, shape) in self.moving.items()}
        for name, (place, scaling) in self._scaled.items():
            moved[name] = scaling.apply(point[name], x[place]).reshape(point[name].shape)
        end = point | {name: value.astype(point[name].dtype) for name, value in moved.items()}
        for form in self._forms:
            end = form.completed(point, end)
        return end

    def prior_curvature(self, point: Point) -> Array:
        """That of paths' and mixtures' log factors, where nothing in the vector changes it."""
        curvature = np.zeros(self.size)
        for place, form in self._steady:
            curvature[place] = form.curvature(point)
        return curvature

    def density(self, point: Point) -> Density:
        arguments = [np.asarray(point[name], dtype, order="C") for name, dtype in self._held]
        arguments += [x for form in self._forms for x in form.values(point)]

        def density(x: Array) -> tuple[float, Array]:
            try:
                logp, gradient = self._function(x, *arguments)
            except np.linalg.LinAlgError:  # how some back ends refuse an indefinite matrix
                return -np.inf, np.zeros(len(x))
            return float(logp) if np.isfinite(logp) else -np.inf, gradient

        return density


def _likelihood(
    model: pm.Model,
    block: Block,
    moving: Sequence[TensorVariable],
    log_factors: Mapping[TensorVariable, TensorVariable],
    structure: Structure,
) -> Likelihood:
    if moving == structure.by_statistics:
        return Summarised(model, block)
    mean = (
        [block.keywords["D"]] if "D" in block.keywords and block.missing in structure.cells else []
    )
    if any(depends_on(mean, rv, model.free_RVs) for rv in moving):
        return CellsFollowingMean(model, block)
    if not Projected.allows(block, moving, log_factors):
        return Likelihood(model, block)
    return Projected(model, block, log_factors)
