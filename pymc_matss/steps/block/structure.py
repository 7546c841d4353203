"""Reading a model's graph to choose a move for each variable."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.transforms import CholeskyCovPacked
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Identity
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_matss.distributions.block import Block, blocks_of, point_function
from pymc_matss.distributions.inverse_wishart import InverseWishartRV, LogCholesky
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import is_dated_variance
from pymc_matss.distributions.stiefel import Orthonormalised, StiefelRV
from pymc_matss.distributions.variance_uses import prior_parameters
from pymc_matss.kalman.keywords import varies
from pymc_matss.moves.variances import Layout, Use, layouts_of
from pymc_matss.steps.base import Point
from pymc_matss.steps.scale_mixture import variance_uses

COLUMN_KEYWORDS = ("W", "U", "Psi", "U_Y")

_MOST_UNITS_WITH_SCALAR_PSI = 300
"""Beyond this, n x n statistics cost more than the filter, which needs no such matrix."""

_FEW = 32
"""So few numbers in U cost less in the filter's trajectory than in one of their own.

Not so a packed Cholesky factor. As it turns with W, so does the direction that rescales it, and
the filter's long steps along the Kronecker scale would diverge.
"""


class Columns(NamedTuple):
    """The variables of one panel that `ColumnMove` serves; None where it holds a keyword fixed."""

    block: Block
    W: TensorVariable | None
    U: TensorVariable | None
    Psi: TensorVariable | None

    @property
    def variables(self) -> list[TensorVariable]:
        return [rv for rv in self[1:] if rv is not None]


class Variances(NamedTuple):
    """The volatility paths and Student-t mixtures of one panel that one `VarianceMove` serves."""

    block: Block
    layout: Layout
    parameters: list[TensorVariable]  # those of their priors that enter no keyword


class Structure(NamedTuple):
    """The random variables, each under the cheapest move that keeps the target."""

    blocks: list[Block]
    cells: list[TensorVariable]
    regimes: list[TensorVariable]
    variances: list[Variances]
    columns: list[Columns]
    by_statistics: list[TensorVariable]  # NUTS, on the column statistics
    by_filter: list[TensorVariable]  # NUTS, on the filter's gradient
    by_prior: list[TensorVariable]  # NUTS, with no likelihood of a panel
    scaled: list[TensorVariable]  # the other moves' variables that `by_filter` also rescales
    non_centred: list[TensorVariable]  # mixtures that follow their degrees of freedom there
    shock_tails: set[TensorVariable]
    """The variables that set those degrees of freedom.

    The search keeps them fixed, because shocks at their mode say nothing about tails.
    """


def variable_behind(tensor: TensorVariable) -> TensorVariable:
    """The tensor, less any operations that only copy it or state its shape."""
    op = tensor.owner and tensor.owner.op
    if isinstance(op, SpecifyShape | ViewOp) or isinstance(getattr(op, "scalar_op", 0), Identity):
        return variable_behind(tensor.owner.inputs[0])
    return tensor


def has_dense_Psi(block: Block) -> bool:
    return block.sizes["n"] > block.sizes["r"] and getattr(block.keywords.get("Psi"), "ndim", 0) > 1


def has_statistics(block: Block) -> bool:
    """Whether the column statistics are sufficient for W, U and Psi, and pay."""
    dense = has_dense_Psi(block) or "U_Y" in block.keywords
    names = ("W", "U_Y", "Psi") if dense else ("W",)
    if any(varies(name, block.keywords[name]) for name in names if name in block.keywords):
        return False
    return dense or block.sizes["n"] <= max(_MOST_UNITS_WITH_SCALAR_PSI, block.sizes["r"])


class Uses:
    """Where each free variable enters directly, and not through another random variable."""

    def __init__(self, model: pm.Model, blocks: Sequence[Block]) -> None:
        self._variables = set(model.basic_RVs)
        self.keywords: dict[Any, set[tuple[Block, str]]] = {rv: set() for rv in model.free_RVs}
        self.terms: dict[Any, set[Any]] = {rv: set() for rv in model.free_RVs}
        for block in blocks:
            for name, tensor in block.tensors.items():
                for rv in self.parents([tensor]):
                    self.keywords[rv].add((block, name))
        panels = {x for block in blocks for x in (block.rv, block.missing)}
        for term in {*model.basic_RVs, *model.potentials} - panels:
            for rv in self.parents(term.owner.inputs if term in self._variables else [term]):
                self.terms[rv].add(term)

    def parents(self, tensors: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [x for x in ancestors(tensors, blockers=self._variables) if x in self.keywords]

    def only(self, rv: TensorVariable, block: Block, name: str) -> bool:
        return self.keywords[rv] == {(block, name)} and not self.terms[rv]


def _columns(
    model: pm.Model, block: Block, own: Collection[TensorVariable], uses: Uses, point: Point
) -> Columns:
    def variable(name: str, kind: type, transform: type) -> TensorVariable | None:
        if name not in block.keywords:
            return None
        rv = variable_behind(block.keywords[name])
        if rv not in own:
            return None
        fits = isinstance(rv.owner.op, kind) and uses.only(rv, block, name)
        return rv if fits and isinstance(model.rvs_to_transforms[rv], transform) else None

    if not has_statistics(block) or "U_Y" in block.keywords:
        return Columns(block, None, None, None)
    W, U = variable("W", StiefelRV, Orthonormalised), variable("U", InverseWishartRV, LogCholesky)
    if not has_dense_Psi(block):
        return Columns(block, W, U, None)
    if (Psi := variable("Psi", InverseWishartRV, LogCholesky)) is None:
        # A Psi that is singular on W's span is valid, but has no inverse to move W with.
        value = point_function(model, {"Psi": block.keywords["Psi"]})(point)["Psi"]
        if np.linalg.matrix_rank(value, hermitian=True) < len(value):
            return Columns(block, None, None, None)
    return Columns(block, W, U, Psi)


def _layouts(
    model: pm.Model, blocks: Sequence[Block], own: Sequence[TensorVariable], point: Point
) -> list[tuple[Block, Layout]]:
    rvs, found = list(filter(is_dated_variance, own)), []
    for block in blocks:
        uses = [x for x in variance_uses(model, block, rvs, point).values() if isinstance(x, Use)]
        found += [(block, layout) for layout in layouts_of(uses)]
    return found


def read_structure(model: pm.Model, own: Sequence[TensorVariable], point: Point) -> Structure:
    """Sort the random variables `own`. The model's others stay fixed in every move."""
    blocks = blocks_of(model)
    uses = Uses(model, blocks)
    cells = [x.missing for x in blocks if x.missing in own and uses.only(x.missing, x, "cells")]
    regimes = [rv for rv in own if isinstance(rv.owner.op, MarkovChainRV)]
    layouts = _layouts(model, blocks, own, point)
    dated = [model[name] for _, layout in layouts for name in (*layout.paths, *layout.mixtures)]
    columns = [x for block in blocks if (x := _columns(model, block, own, uses, point)).variables]
    conjugate = [rv for x in columns for rv in (x.U, x.Psi) if rv is not None]
    served = {*cells, *regimes, *dated, *(rv for x in columns for rv in x.variables)}
    rest = [rv for rv in own if rv not in served]

    def is_in_columns(block: Block, name: str) -> bool:
        scalar = name == "Psi" and not has_dense_Psi(block)  # the statistics hold that one fixed
        return name in COLUMN_KEYWORDS and not scalar and has_statistics(block)

    by_statistics = [
        rv for rv in rest if uses.keywords[rv] and all(is_in_columns(*x) for x in uses.keywords[rv])
    ]
    in_U = [rv for rv in by_statistics if {name for _, name in uses.keywords[rv]} == {"U"}]
    is_packed = any(isinstance(model.rvs_to_transforms[rv], CholeskyCovPacked) for rv in in_U)
    if not is_packed and sum(point[model.rvs_to_values[rv].name].size for rv in in_U) <= _FEW:
        by_statistics = [rv for rv in by_statistics if rv not in in_U]

    variances = []
    for block, layout in layouts:
        parents = uses.parents([x for use in layout.uses for x in model[use.name].owner.inputs])
        free = [rv for rv in rest if rv in parents and not uses.keywords[rv]]
        variances.append(Variances(block, layout, free))
    # The data say far less about the common shocks' tails than a draw of those shocks does.
    of_shocks = [x for _, y in layouts for x in y.uses if "Q" in x.keywords and not x.is_path]
    tails = {model[x.name]: uses.parents(prior_parameters(model[x.name])[:1]) for x in of_shocks}
    non_centred = [rv for rv, parents in tails.items() if any(x in rest for x in parents)]
    shock_tails = {x for rv in non_centred for x in tails[rv]}
    with_filter = set(shock_tails)
    # The data pin products of scales, so a variance's level must also move along with the others.
    for rv in dated:
        *others, level = prior_parameters(rv)
        with_filter |= set(uses.parents([level])) - set(uses.parents(others))
    by_prior = [rv for rv in rest if not uses.keywords[rv] and rv not in with_filter]
    by_filter = [rv for rv in rest if rv not in {*by_statistics, *by_prior}]
    by_prior = [rv for rv in by_prior if not any(rv in x.parameters for x in variances)]
    scaled = [*conjugate, *by_statistics, *dated] if by_filter else []
    return Structure(
        blocks=blocks,
        cells=cells,
        regimes=regimes,
        variances=variances,
        columns=columns,
        by_statistics=by_statistics,
        by_filter=by_filter,
        by_prior=by_prior,
        scaled=scaled,
        non_centred=non_centred,
        shock_tails=shock_tails,
    )
