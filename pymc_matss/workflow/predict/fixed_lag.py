"""Carrying each draw's regimes, variances and missing cells on from origin to origin.

The new dates are settled in stretches: each is swept once, with the data of a few dates more, and
then stays. The stretches are counted from the sample's end, and each has a seed of its own. So what
an origin starts from does not depend on the other origins, or on the process that serves it.
"""

import numpy as np
import pymc as pm

from pymc_matss._compat import InferenceData
from pymc_matss._interrupts import interrupt_deferred
from pymc_matss._types import Array
from pymc_matss.moves.variances import Layout
from pymc_matss.workflow.posterior import Draw, Posterior
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.sweeps import Latent
from pymc_matss.workflow.predict.timeline import first_change, padded_to
from pymc_matss.workflow.predict.updating import Settled, Updater, variance_layouts

_STRETCH = 24
_LOOK_AHEAD = 6
_MOST_BYTES_OF_STATES = 2**28

Draws = dict[tuple[int, int], Settled]


class FixedLag:
    """For one fit, and panels that agree except in their `unpublished` last dates."""

    def __init__(self, unpublished: int) -> None:
        self._unpublished = unpublished
        self._posterior: Posterior | None = None
        self._layouts: list[Layout] | None = None
        self._date = 0
        self._draws: Draws = {}
        self._filtered_to = 0
        self._states: dict[tuple[int, int], dict[str, Array]] = {}

    def posterior(self, idata: InferenceData, model: pm.Model, thin: int) -> Posterior:
        if self._posterior is None:
            self._posterior = Posterior(idata, model, None, thin)
        return self._posterior

    def layouts(self, extended: Future) -> list[Layout]:
        if self._layouts is None:
            self._layouts = variance_layouts(extended)
        return self._layouts

    def state_before(self, first: int, draw: Draw) -> dict[str, Array]:
        """Where origins share the draw's filtered state, for as many draws as memory allows."""
        if first != self._filtered_to:
            self._filtered_to, self._states = first, {}
        size = sum(x.nbytes for x in next(iter(self._states.values()), {}).values())
        if size * len(self._states) < _MOST_BYTES_OF_STATES:
            self._states.setdefault(draw.position, {})
        return self._states.get(draw.position, {})

    def settle(
        self, extended: Future, Y: Array, latest: int, latent: Latent, sweeps: int
    ) -> tuple[int, Draws]:
        """A date up to `latest`, and the draws before it; none if no stretch is complete."""
        latest = min(latest, len(Y) - self._unpublished - _LOOK_AHEAD)
        if not self._draws or latest < self._date:
            self._date, self._draws = extended.dates, {}
        while self._date + _STRETCH <= latest:
            end = self._date + _STRETCH
            seen, first = Y[: end + _LOOK_AHEAD], self._date
            if not self._draws:
                first = min(
                    first, first_change(padded_to(extended.posterior.block.Y, len(seen)), seen)
                )
            update = Updater(extended.until(len(seen)), seen, first, latent, sweeps)
            settle = interrupt_deferred()(update.settle)
            self._draws = {
                draw.position: settle(draw, self._draws.get(draw.position), end)
                for draw in extended.posterior.draws("", False, np.random.default_rng(end))
            }
            self._date = end
        return self._date, self._draws
