"""Gibbs sweeps over one draw's last regimes and dated variances.

The model's graph is read once. After that a regime picks from a table of keywords, and a variance
multiplies them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.kalman.kernels.sparse_states import is_semidefinite
from pymc_matss.kalman.keywords import OWN, STARTS
from pymc_matss.moves.regimes.from_keywords import redraw_regimes
from pymc_matss.moves.regimes.hidden_chain import Chain, chain_of
from pymc_matss.moves.variances import Layout
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import Tail
from pymc_matss.workflow.predict.projected import Factors, Projected, projection_pays


class Latent(NamedTuple):
    """The variables that sweeps update, and how the variances among them enter the keywords."""

    variables: Sequence[TensorVariable] = ()
    layouts: Sequence[Layout] = ()


def _scaled(given: Mapping[str, Array], factors: Factors) -> dict[str, Array]:
    return dict(given) | {
        name: given[name] * (x if given[name].ndim == 2 else x[..., None])
        for name, x in factors.items()
    }


class Window:
    """A tail whose latent variables move from date `first` on.

    `tail` and `values` follow the moves only at a `commit`, which puts new arrays in `values`.
    Projected sweeps need none until the end.
    """

    def __init__(
        self, extended: Future, tail: Tail, values: dict[str, Array], first: int, latent: Latent
    ) -> None:
        self.tail, self._extended, self._values = tail, extended, values
        self._first, self._layouts = first, latent.layouts
        self._dates = slice(tail.offset, tail.offset + len(tail.Y))
        self._priors = {x.name: extended.parameters(x, values) for x in latent.variables}
        chains = [x.name for x in latent.variables if isinstance(x.owner.op, MarkovChainRV)]
        self._chains = {name: self._chain(name) for name in chains}
        for name in (name for layout in self._layouts for name in layout.mixtures):
            law = (np.broadcast_to(x, values[name].shape) for x in self._priors[name])
            self._priors[name] = [x[self._dates] for x in law]
        self._logs = {
            x.name: np.log(values[x.name][self._dates]).reshape(-1, x.width)
            for layout in self._layouts
            for x in layout.uses
        }
        self._committed_logs = dict(self._logs)
        self._factors: dict[str, Array] = {}
        """By how much the variances have multiplied each keyword since the last commit."""
        self._table: list[dict[str, Array]] = []
        """The dated keywords under each regime of the chain that moved last, along `_path`."""
        self._tabulated, self._path = "", np.zeros(len(tail.Y), np.int64)
        self._projected: Projected | None = None

    def _chain(self, name: str) -> Chain:
        """The first date's regime stays: it is part of what the tail starts from."""
        P, path = self._priors[name][0], self._values[name][self._dates].astype(np.int64)
        weights = np.zeros((len(path), len(P)))
        if self._start_rests_on_date_1(name):
            weights[1, np.arange(len(P)) != path[1]] = -np.inf
        return chain_of(P, np.eye(len(P))[path[0]], weights)

    def _start_rests_on_date_1(self, name: str) -> bool:
        """Whether the tail holds a start that may follow this regime at date 1, which then stays.

        A start that is still to be solved for, as a stationary one, follows a new regime by itself.
        """
        block, tail = self._extended.posterior.block, self.tail
        if tail.offset or len(tail.Y) < 2:
            return False
        keywords, model = block.keywords, block.model
        if depends_on([keywords[k] for k in STARTS if k in keywords], model[name], model.free_RVs):
            return True
        own_is_stationary = f"{OWN}Z" in keywords and f"{OWN}P1" not in keywords
        return tail.like is not None and (block.start == "stationary" or own_is_stationary)

    def project(self) -> None:
        """Project the data onto W, if that pays. They must not change until the next call."""
        tail, given, self._projected = self.tail, self.tail.given, None
        # Without `like` the tail is the whole panel, with any kind of start.
        if tail.like is None or len(self._chains) > 1 or "H_diag" not in given:
            return
        for name in self._chains:
            self._tabulate(name)
        if not all(np.array_equal(x[k], given[k]) for x in self._table for k in x if k != "Q"):
            return
        matrices = tail.matrices()
        Q = [x["Q"] for x in self._table if "Q" in x] or [matrices.stacks.Q]
        if projection_pays(matrices) and is_semidefinite(np.concatenate(Q)):
            self._projected = Projected(matrices, tail.Y, Q)

    def _tabulate(self, name: str) -> None:
        old, dates, count = self._values[name], self._dates, len(self._priors[name][0])
        settings = ({**self._values, name: np.full_like(old, j)} for j in range(count))
        self._table = [self._extended.sliding.between(x, dates.start, dates.stop) for x in settings]
        self._tabulated, self._path = name, old[dates].astype(np.int64)

    def commit(self) -> Tail:
        given, values, dates = self.tail.given, self._values, self._dates
        if self._table:
            values[self._tabulated] = values[self._tabulated].copy()
            values[self._tabulated][dates] = self._path
            along = self._path, np.arange(len(self._path))
            given = given | {
                k: np.array([x[k] for x in self._table])[along] for k in self._table[0]
            }
        for name, logs in self._logs.items():
            new = values[name] = values[name].copy()
            new[dates] *= np.exp(logs - self._committed_logs[name]).reshape(-1, *new.shape[1:])
        self.tail = self.tail._replace(given=_scaled(given, self._factors))
        self._table = [_scaled(x, self._factors) for x in self._table]
        self._committed_logs, self._factors = dict(self._logs), {}
        return self.tail

    def sweep(self, rng: np.random.Generator, climb_from: int | None = None) -> None:
        """From date `climb_from` on, the volatility paths first go to their mode.

        A path from the prior is far out in the tail at an outlier, and would take many sweeps back.
        """
        for name in self._chains:
            self._regimes(name, rng)
        for layout in self._layouts:
            self._variances(layout, rng, climb_from)

    def _regimes(self, name: str, rng: np.random.Generator) -> None:
        chain, tail = self._chains[name], self.tail
        if self._projected is not None:
            self._path = self._projected.regimes(self._factors, chain, self._path, rng)
            return
        if self._tabulated != name:
            self._tabulate(name)
        keywords = [tail.given | x for x in self._table]
        self._path = redraw_regimes(
            keywords, tail.start, tail.Y, chain, self._path, rng, decides=1, like=tail.like
        )
        self.commit()

    def _variances(self, layout: Layout, rng: np.random.Generator, climb_from: int | None) -> None:
        # A stationary start rests on the variances of date 1, so those stay.
        tail, logs, old = self.tail, self._logs, dict(self._logs)
        kept = max(self._first, 2 if layout.starts else 0) - tail.offset
        if kept >= len(tail.Y):
            return

        def keep(moved: Mapping[str, Array]) -> None:
            for use in (x for x in layout.uses if x.name in moved):
                before = logs[use.name]
                logs[use.name] = np.concatenate([before[:kept], moved[use.name][kept:]])
                for mixture, columns in use.mixtures.items():
                    law, change = self._priors[mixture], logs[use.name] - before
                    law[1] = law[1] * np.exp(change[:, columns] * (columns >= 0))

        if self._projected is None:
            evidence = layout.evidence(tail.matrices(), tail.Y, logs, rng, with_starts=False)
        else:
            squares = self._projected.squares(layout.keywords, self._factors, self._path, rng)
            evidence = layout.grouped(*squares, logs)
        if layout.paths and climb_from is not None:
            start = max(climb_from - tail.offset, kept)
            if start < len(tail.Y):
                keep(layout.update_paths(evidence, logs, self._priors, None, start))
        if layout.paths:
            keep(layout.update_paths(evidence, logs, self._priors, rng, kept))
        keep(layout.draw_mixtures(evidence, logs, self._priors, rng))

        factors = layout.factors({x.name: logs[x.name] - old[x.name] for x in layout.uses})
        for name in layout.keywords:  # whose disturbances lie side by side
            width = tail.given[name].shape[1]
            self._factors[name] = self._factors.get(name, 1.0) * factors[:, :width]
            factors = factors[:, width:]
        if self._projected is None:
            self.commit()
