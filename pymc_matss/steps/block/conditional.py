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

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.moves.nuts import Density
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.likelihoods import (
    CellsFollowingMean,
    Likelihood,
    Projected,
    ScaledPrior,
    Summarised,
)
from pymc_matss.steps.block.scalings import scaling_of
from pymc_matss.steps.block.structure import Structure


def other_terms(model: Any, structure: Structure, without: Sequence[Any] = ()) -> list[Any]:
    """The log density of each term but the panels, Jacobians included.

    The Student-t variances of missing rows are integrated out, or they would hold their own
    parameters back. They must be drawn again before any other move.
    """
    apart = {*without, *(x for block in structure.blocks for x in (block.rv, block.missing))}
    factors = [x for x in dict.fromkeys([*model.basic_RVs, *model.potentials]) if x not in apart]
    terms = dict(zip(factors, model.logp(factors, sum=False) if factors else [], strict=True))
    for rv, block in structure.mixtures.items():
        terms[rv] = pt.switch(block.observed_rows, terms[rv], 0.0)
    return [term.sum() for term in terms.values()]


class Conditional:
    """The vector holds the transformed `moving` variables, then the log factors of the `scaled`."""

    def __init__(
        self,
        model: Any,
        structure: Structure,
        moving: Sequence[Any],
        scaled: Sequence[Any],
        point: Point,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        values = {rv: model.rvs_to_values[rv] for rv in (*moving, *scaled)}
        shapes = {rv: point[value.name].shape for rv, value in values.items()}
        scalings = {rv: x for rv in scaled if (x := scaling_of(model, rv, shapes[rv]))}
        sizes = {rv: int(np.prod(shapes[rv])) for rv in moving}
        sizes |= {rv: scaling.size for rv, scaling in scalings.items()}
        edges = np.cumsum([0, *sizes.values()])
        places = {rv: slice(int(edges[i]), int(edges[i + 1])) for i, rv in enumerate(sizes)}
        self.size = int(edges[-1])
        self.moving = {values[rv].name: (places[rv], shapes[rv]) for rv in moving}
        self.is_logarithm = np.zeros(self.size, bool)
        for rv in moving:
            self.is_logarithm[places[rv]] = isinstance(model.rvs_to_transforms[rv], LogTransform)
        self._scaled = {values[rv].name: (places[rv], x) for rv, x in scalings.items()}

        x = pt.tensor("x", dtype="float64", shape=(self.size,))
        fixed = {rv: values[rv].type(name=values[rv].name) for rv in scalings}
        new = {rv: x[places[rv]].reshape(shapes[rv]) for rv in moving}
        new |= {rv: scaling.apply(fixed[rv], x[places[rv]]) for rv, scaling in scalings.items()}
        log_factors = {rv: x[places[rv]] for rv in scalings}

        self._forms = [
            _likelihood(model, block, moving, log_factors, structure)
            for block in structure.blocks
            if any(depends_on(block.tensors.values(), rv, model.free_RVs) for rv in new)
        ]
        changing = {values[rv] for rv in new}
        conjugate = [
            rv
            for columns in structure.columns
            for rv in (columns.U, columns.Psi)
            if rv in scalings and not any(depends_on(rv.owner.inputs, other) for other in new)
        ]
        self._forms += [ScaledPrior(model, rv, log_factors[rv]) for rv in conjugate]
        terms = other_terms(model, structure, without=conjugate)
        terms = [term for term in terms if changing.intersection(ancestors([term]))]
        logp = pt.add(pt.constant(0.0), *terms, *(form.logp for form in self._forms))
        replacements = {
            values[rv]: values[rv].type.filter_variable(tensor.astype(values[rv].dtype))
            for rv, tensor in new.items()
        }
        logp = graph_replace(logp, replacements, strict=False)
        logp += sum(scalings[rv].log_jacobian(factor) for rv, factor in log_factors.items())
        logp = rewrite_pregrad(logp)

        reached = set(ancestors([logp]))
        held = [value for value in (*model.value_vars, *fixed.values()) if value in reached]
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
    model: Any,
    block: Block,
    moving: Sequence[Any],
    log_factors: Mapping[Any, Any],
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
