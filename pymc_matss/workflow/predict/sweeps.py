"""Gibbs sweeps over one draw's last regimes and dated variances.

The model's graph is read once. After that a regime picks from a table of keywords, and a variance
multiplies them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_matss._types import Array
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.kalman.keywords import OWN, STARTS
from pymc_matss.kalman.matrices import is_semidefinite
from pymc_matss.moves.regimes.from_keywords import redraw_regimes
from pymc_matss.moves.regimes.hidden_chain import chain_of
from pymc_matss.moves.variances import Layout
from pymc_matss.workflow.predict.future_inputs import Future
from pymc_matss.workflow.predict.last_dates import Tail
from pymc_matss.workflow.predict.projected import Projected


class Latent(NamedTuple):
    """The variables that sweeps update, and how the variances among them enter the keywords."""

    variables: Sequence[Any] = ()
    layouts: Sequence[Layout] = ()


def _scaled(given: Mapping[str, Array], names: Sequence[str], factors: Array) -> dict[str, Array]:
    """`factors` has the disturbances of the named keywords side by side."""
    out = dict(given)
    for name in names:
        x, width = given[name], given[name].shape[1]
        out[name] = x * (factors[:, :width] if x.ndim == 2 else factors[:, :width, None])
        factors = factors[:, width:]
    return out


class Window:
    """A tail whose latent variables move from date `first` on. It puts new arrays in `values`."""

    def __init__(
        self, ahead: Future, tail: Tail, values: dict[str, Array], first: int, latent: Latent
    ) -> None:
        self.tail, self._ahead, self._values = tail, ahead, values
        self._first, self._layouts = first, latent.layouts
        self._dates = slice(tail.offset, tail.offset + len(tail.Y))
        self._priors = {x.name: ahead.parameters(x, values) for x in latent.variables}
        self._chains = [x.name for x in latent.variables if isinstance(x.owner.op, MarkovChainRV)]
        self._in_start = {name for name in self._chains if self._start_rests_on_date_1(name)}
        for name in (name for layout in self._layouts for name in layout.mixtures):
            law = (np.broadcast_to(x, values[name].shape) for x in self._priors[name])
            self._priors[name] = [x[self._dates] for x in law]
        self._table: list[dict[str, Array]] = []
        """The dated keywords under each regime of the chain that moved last."""
        self._projected: Projected | None = None
        self._path = np.zeros(len(tail.Y), np.int64)

    def _start_rests_on_date_1(self, name: str) -> bool:
        """Whether the tail holds a start that may follow this regime at date 1, which then stays.

        A start that is still to be solved for, as a stationary one, follows a new regime by itself.
        """
        block, tail = self._ahead.posterior.block, self.tail
        if tail.offset or len(tail.Y) < 2:
            return False
        keywords, model = block.keywords, block.model
        if depends_on([keywords[k] for k in STARTS if k in keywords], model[name], model.free_RVs):
            return True
        own_is_stationary = f"{OWN}Z" in keywords and f"{OWN}P1" not in keywords
        return tail.like is not None and (block.start == "stationary" or own_is_stationary)

    def project(self) -> None:
        """Promise that the data stay as they are, which makes sweeps cheaper where it can."""
        tail, given = self.tail, self.tail.given
        if (
            tail.like is None  # the tail is the whole panel, with any kind of start
            or tail.like.own is not None
            or len(self._chains) > 1
            or any(layout.keywords != ["H_diag"] for layout in self._layouts)
            or not ("H_diag" in given and (given["H_diag"] > 0).all())
        ):
            return
        self._table = self._tabulate(self._chains[0]) if self._chains else []
        if not all(np.array_equal(x[k], given[k]) for x in self._table for k in x if k != "Q"):
            return
        matrices = tail.matrices()
        Q = [x["Q"] for x in self._table if "Q" in x] or [matrices.stacks.Q]
        if is_semidefinite(np.concatenate(Q)):
            self._projected = Projected(matrices, tail.Y, Q)

    def _tabulate(self, name: str) -> list[dict[str, Array]]:
        old, dates, count = self._values[name], self._dates, len(self._priors[name][0])
        settings = ({**self._values, name: np.full_like(old, j)} for j in range(count))
        return [self._ahead.sliding.between(x, dates.start, dates.stop) for x in settings]

    def sweep(self, rng: np.random.Generator, climb_from: int | None = None) -> None:
        """From date `climb_from` on, the volatility paths first go to their mode.

        A path from the prior is far out in the tail at an outlier, and would take many sweeps back.
        """
        for name in self._chains:
            self._regimes(name, rng)
        for layout in self._layouts:
            self._variances(layout, rng, climb_from)

    def _regimes(self, name: str, rng: np.random.Generator) -> None:
        P, old, tail, dates = self._priors[name][0], self._values[name], self.tail, self._dates
        if not self._table or len(self._chains) > 1:
            self._table = self._tabulate(name)
        path = old[dates].astype(np.int64)
        # The first date's regime stays: it is part of what the tail starts from.
        weights = np.zeros((len(path), len(P)))
        if name in self._in_start:
            weights[1, np.arange(len(P)) != path[1]] = -np.inf
        chain = chain_of(P, np.eye(len(P))[path[0]], weights)
        if self._projected is None:
            keywords = [tail.given | x for x in self._table]
            path = redraw_regimes(
                keywords, tail.start, tail.Y, chain, path, rng, decides=1, like=tail.like
            )
        else:
            path = self._path = self._projected.regimes(tail.given["H_diag"], chain, path, rng)
        self._values[name] = old.copy()
        self._values[name][dates] = path
        along = path, np.arange(len(path))
        picked = {k: np.array([x[k] for x in self._table])[along] for k in self._table[0]}
        self.tail = tail._replace(given=tail.given | picked)

    def _variances(self, layout: Layout, rng: np.random.Generator, climb_from: int | None) -> None:
        # A stationary start rests on the variances of date 1, so those stay.
        tail, values, dates = self.tail, self._values, self._dates
        kept = max(self._first, 2 if layout.starts else 0) - tail.offset
        if kept >= len(tail.Y):
            return
        old = {x.name: np.log(values[x.name][dates]).reshape(-1, x.width) for x in layout.uses}
        logs = dict(old)

        def keep(moved: Mapping[str, Array]) -> None:
            for use in (x for x in layout.uses if x.name in moved):
                x = moved[use.name][kept:]
                change = np.zeros(old[use.name].shape)
                change[kept:] = x - logs[use.name][kept:]
                logs[use.name] = logs[use.name] + change
                new = values[use.name] = values[use.name].copy()
                new[dates][kept:] = np.exp(x).reshape(-1, *new.shape[1:])
                for mixture, columns in use.mixtures.items():
                    law = self._priors[mixture]
                    law[1] = law[1] * np.exp(change[:, columns] * (columns >= 0))

        if self._projected is None:
            evidence = layout.evidence(tail.matrices(), tail.Y, logs, rng, with_starts=False)
        else:
            squares = self._projected.error_squares(tail.given["H_diag"], self._path, rng)
            evidence = layout.grouped(*squares, logs)
        if layout.paths and climb_from is not None:
            start = max(climb_from - tail.offset, kept)
            if start < len(tail.Y):
                keep(layout.update_paths(evidence, logs, self._priors, None, start))
        if layout.paths:
            keep(layout.update_paths(evidence, logs, self._priors, rng, kept))
        keep(layout.draw_mixtures(evidence, logs, self._priors, rng))
        factors = layout.factors({name: logs[name] - old[name] for name in logs})
        self.tail = tail._replace(given=_scaled(tail.given, layout.keywords, factors))
        self._table = [_scaled(x, layout.keywords, factors) for x in self._table]
