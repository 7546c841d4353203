"""Letting a draw's last regimes, dated variances and missing cells respond to new data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import is_dated_variance
from pymc_matss.kalman.cells import CellConditional, find_cells, first_guess, with_cells
from pymc_matss.kalman.keywords import at_dates
from pymc_matss.moves.cells import impute
from pymc_matss.moves.variances import Layout, Use, layouts_of
from pymc_matss.steps.movable_variances import find_uses
from pymc_matss.workflow.posterior import Draw
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import Tail, tail_from
from pymc_matss.workflow.predict.sweeps import Latent, Window
from pymc_matss.workflow.predict.timeline import end_of_data, first_change, padded_to

_EXACT_CELLS = 1000
"""Up to this many missing cells are drawn jointly; more alternate with the states."""

_SWEEPS_FOR_CELLS = 4
"""Sweeps between joint draws of them. A draw costs several, and changes the variances little."""


class Settled(NamedTuple):
    """What earlier sweeps left of a draw, for the dates before an `Updater`'s first."""

    values: dict[str, Array]  # the latent variables
    cells: Array  # those that are missing from rows observed in part


class Updated(NamedTuple):
    values: dict[str, Array]  # the draw's variables, over the whole timeline
    given: dict[str, Array]  # its keywords, likewise
    tail: Tail  # with a draw of the cells that are missing from rows observed in part


def variance_layouts(extended: Future) -> list[Layout]:
    """Those of the volatility paths and mixtures that sweeps can update."""
    posterior, latent = extended.posterior, extended.latent
    found = find_uses(posterior.block, list(filter(is_dated_variance, latent)), posterior.values())
    uses = [x for x in found.values() if isinstance(x, Use)]
    supplied = {x.name for x in uses if x.keywords.keys() & extended.direct.keys()}
    return layouts_of([x for x in uses if not supplied & {x.name, *x.mixtures}])


def updatable_variables(extended: Future, layouts: Sequence[Layout] | None = None) -> Latent:
    """The latent variables that sweeps can update, with a warning if there are others."""
    model, block = extended.posterior.model, extended.posterior.block

    def enters(x: TensorVariable, tensors: list[TensorVariable]) -> bool:
        return x in ancestors(tensors, blockers=model.free_RVs)

    def is_free_regime(x: TensorVariable) -> bool:
        others = [rv for rv in model.basic_RVs if rv not in (block.rv, block.missing)]
        elsewhere = [*(y for rv in others for y in rv.owner.inputs), *model.potentials]
        elsewhere += [block.keywords[name] for name in extended.direct]
        return isinstance(x.owner.op, MarkovChainRV) and not enters(x, elsewhere)

    layouts = variance_layouts(extended) if layouts is None else layouts
    variances = {use.name for layout in layouts for use in layout.uses}
    found = [x for x in extended.latent if x.name in variances or is_free_regime(x)]
    if others := [x.name for x in extended.latent if x not in found]:
        warnings.warn(
            f"The new data do not update {', '.join(others)}: at new dates it is drawn from its "
            "prior. Only a MarkovChain, or a ScaleMixture or StochasticVolatility that multiplies "
            "the variances of errors or shocks, is updated, and only if it enters nothing else. "
            "To let it respond, fit the model to the new panel.",
            stacklevel=3,
        )
    return Latent(found, layouts)


def _check_sweeps(swept: Mapping[str, Array], true: Mapping[str, Array], latent: Latent) -> None:
    """Sweeps take keywords from a table of regimes and multiply them, without the model's graph."""
    for name in swept.keys() & true.keys():
        assumed, found = swept[name][1:], true[name][1 : len(swept[name])]
        size = np.abs(found)
        if (np.abs(assumed - found) > 1e-6 * size + 1e-12 * size.max(initial=0)).any():
            raise ValueError(
                f"New data cannot update {', '.join(x.name for x in latent.variables)}: at the new "
                f"dates {name} must follow each date's own regime and be proportional to its "
                "variances, but it does not. Fit the model to the new panel, or pass sweeps=0 to "
                "draw them from their prior."
            )


class Updater:
    """Gibbs sweeps for the data Y over the dates from `first` on; the rest of a draw is kept.

    Y covers the timeline of `extended`, and before `first` is what the model was fitted to.
    """

    def __init__(self, extended: Future, Y: Array, first: int, latent: Latent, sweeps: int) -> None:
        self._extended, self._Y, self._first = extended, Y, first
        self._end, block = max(end_of_data(Y), first), extended.posterior.block
        self._changed = first_change(padded_to(block.Y, len(Y)), Y) < len(Y)
        self._latent = latent if self._changed and sweeps else Latent()
        # A cell starts from the fit's imputed value, if it has one.
        self._cells = find_cells(Y)
        self._guessed = with_cells(Y, self._cells, first_guess(Y, self._cells))
        self._imputed = (np.isnan(Y) & ~np.isnan(self._guessed))[block.cells]
        inexact = (self._cells[0] >= first).sum() > _EXACT_CELLS
        self._sweeps = sweeps if self._latent.variables or inexact else 0

    def __call__(
        self, draw: Draw, settled: Settled | None = None, state: dict[str, Array] | None = None
    ) -> Updated:
        """`state` is that of `tail_from`."""
        extended, block, rng = self._extended, self._extended.posterior.block, draw.rng
        if settled is None:
            values = extended.values(draw)
        else:
            values = extended.values(
                draw._replace(values={**draw.values, **settled.values}), self._first
            )
        given, imputed = extended.keywords(draw, values)
        Y = self._with_imputed(imputed)
        if settled is not None:
            Y = with_cells(Y, tuple(x[: len(settled.cells)] for x in self._cells), settled.cells)
        tail = tail_from(given, block.start, Y, self._first, state)
        swept = {}
        if self._sweeps and self._end > self._first:
            # Dates after the data would only hold a persistent regime back, so they are left out.
            length = self._end - tail.offset
            part = tail._replace(given=at_dates(tail.given, slice(length)), Y=tail.Y[:length])
            part = self._sweep(part, values, rng)
            tail, swept = tail._replace(Y=np.concatenate([part.Y, tail.Y[length:]])), part.given
        if self._latent.variables:
            values = extended.redraw(values, max(self._end, 1), rng)
            dated = extended.sliding.between(values, tail.offset, extended.total)
            _check_sweeps(swept, dated, self._latent)
            given |= {k: np.concatenate([given[k][: tail.offset], x]) for k, x in dated.items()}
            tail = tail._replace(given=tail.given | dated)
        return Updated(values, given, tail)

    def settle(self, draw: Draw, settled: Settled | None, end: int) -> Settled:
        """The draw after its sweeps, for an `Updater` whose first date is `end`."""
        values, _, tail = self(draw, settled)
        t, i, j = (
            index[(self._first <= self._cells[0]) & (self._cells[0] < end)] for index in self._cells
        )
        if settled is None:
            earlier = self._with_imputed(
                self._extended.posterior.keywords(draw.values).get("cells", np.empty(0))
            )
            before = earlier[self._cells][self._cells[0] < self._first]
        else:
            before = settled.cells
        cells = np.append(before, self.draw_cells(tail, draw.rng)[t - tail.offset, i, j])
        return Settled({x.name: values[x.name] for x in self._extended.latent}, cells)

    def _with_imputed(self, imputed: Array) -> Array:
        kept = tuple(index[self._imputed] for index in self._extended.posterior.block.cells)
        return with_cells(self._guessed, kept, imputed[self._imputed])

    def _sweep(self, tail: Tail, values: dict[str, Array], rng: np.random.Generator) -> Tail:
        """Puts new arrays in `values`."""
        window = Window(self._extended, tail, values, self._first, self._latent)
        count = (self._cells[0] >= self._first).sum()
        spacing = 1 if count > _EXACT_CELLS else _SWEEPS_FOR_CELLS if count else self._sweeps
        for sweep in range(self._sweeps):
            if sweep % spacing == 0:
                tail = window.commit()
                window.tail = tail._replace(Y=self.draw_cells(tail, rng))
                if count <= _EXACT_CELLS:
                    window.project()
            window.sweep(rng, None if sweep else self._extended.dates)
        return window.commit()

    def draw_cells(self, tail: Tail, rng: np.random.Generator) -> Array:
        """The tail's data with new values in the cells that are missing from `first` on."""
        t, i, j = (index[self._cells[0] >= self._first] for index in self._cells)
        cells = (t - tail.offset, i, j)
        if not len(t):
            return tail.Y
        if len(t) > _EXACT_CELLS:
            return with_cells(tail.Y, cells, impute(tail.matrices(), tail.Y, cells, rng))
        conditional = CellConditional(tail.matrices(), tail.Y, cells)
        return with_cells(tail.Y, cells, conditional.mean + conditional.deviations(rng, 1)[0])
