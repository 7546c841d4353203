"""The step for `MarkovChain` variables."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.util import RandomGenerator

from pymc_matss._types import Array
from pymc_matss.distributions.block import NamedFunction, point_function
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.kalman.keywords import AXES, INTO_DATE, OWN, STARTS, varies
from pymc_matss.moves.regimes.fewer_states import with_fewer_states
from pymc_matss.moves.regimes.from_keywords import redraw_regimes
from pymc_matss.moves.regimes.hidden_chain import chain_of, draw_hidden_path
from pymc_matss.steps.base import Point, Step, Variables, initial_point_of, uses_of
from pymc_matss.steps.keywords import keywords_of

Values = Mapping[str, Array]


class RegimeStep(Step):
    """Draws each date's regime from its full conditional, with the states integrated out.

    It also adds and removes whole spells of up to 12 dates. `pm.sample` assigns it to `MarkovChain`
    variables, alone or within `StateSpaceStep`, so you need to name it only when you choose all the
    steps yourself. It has nothing to tune, and its cost is linear in the number of dates. Any
    matrix but U may switch. The regime may also enter other terms of the model that have one entry
    a date, such as `pm.Normal("x", mu[regime])`.

    A date's matrices and terms must depend on no other date's regime, and A1 and P1 only on that of
    the first date or the second. At every iteration the step checks this on the old path, the new
    one and a random one, and raises an error where it fails. Its sampler statistic is
    `regime_changes`, the number of dates whose regime moved.

    Examples
    --------
    ```py
    x = np.repeat([0.0, 3.0], 10) + np.random.default_rng(0).normal(size=20)
    with pm.Model():
        regime = matss.MarkovChain("regime", P=[[0.9, 0.1], [0.1, 0.9]], shape=20)
        pm.Normal("x", 3.0 * regime, observed=x)
        idata = pm.sample(step=matss.RegimeStep([regime]))
    ```
    """

    name = "regime"
    draws = MarkovChainRV
    default_blocked = False
    statistics: ClassVar[Mapping[str, type]] = {"regime_changes": np.int64}

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        **_: object,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        rv = self.own_variable(model)
        self._name = self.vars[0].name
        blocks, others = uses_of(model, rv)
        if len(blocks) > 1 or rv.ndim != 1:
            raise self._refusal("be a single path that enters at most one MatrixStateSpace")
        self._block = blocks[0] if blocks else None
        P, init, _ = rv.owner.op.dist_params(rv.owner)
        self._probabilities = point_function(model, {"P": P, "init": init})
        self._values = keywords_of(model, self._block) if self._block else point_function(model, {})
        self._terms = NamedFunction(others, model.value_vars)

        point = initial_point_of(model) if initial_point is None else initial_point
        dates = len(point[self._name])
        if self._block and dates != len(self._block.Y):
            raise self._refusal(f"have the {len(self._block.Y)} dates of the data, not {dates}")
        tables = self._tabulate(point)
        self._start_date = self._date_of_start(point, tables)
        for path in np.random.default_rng(0).integers(len(tables), size=(8, dates)):
            self._verify(point, tables, path)

    def _date_of_start(self, point: Point, tables: Sequence[tuple[Values, Values]]) -> int:
        """Whose regime A1 and P1 follow: date 1's where they hold a stationary part's start."""
        dates, given = np.arange(len(point[self._name])), tables[0][0]
        stationary = f"{OWN}P1" not in given or (self._block and self._block.start == "stationary")
        if f"{OWN}Z" in given and stationary:  # both starts must follow the same date
            return min(1, len(dates) - 1)
        for regime in range(1, len(tables)):
            values, first_regime = (
                self._evaluate(point, np.where(dates == 1, regime, 0))[0],
                tables[0][0],
            )
            starts = values.keys() & {*STARTS}
            if any(not np.array_equal(values[name], first_regime[name]) for name in starts):
                return 1
        return 0

    def _refusal(self, need: str) -> ValueError:
        return ValueError(
            f"For RegimeStep to sample the right posterior, {self._name!r} must {need}. Rewrite "
            "the model, for example with a regime for each pair of consecutive regimes, or give "
            "the variable to pm.Metropolis, which is slow but general."
        )

    def _evaluate(self, point: Point, path: Array) -> tuple[Values, Values]:
        point = {**point, self._name: path}
        with np.errstate(divide="ignore"):
            return self._values(point), self._terms(point)

    def _tabulate(self, point: Point) -> list[tuple[Values, Values]]:
        """The keywords and the other terms, on each path that stays in one regime."""
        regimes, path = len(self._probabilities(point)["init"]), point[self._name]
        return [self._evaluate(point, np.full_like(path, regime)) for regime in range(regimes)]

    def _verify(self, point: Point, tables: Sequence[tuple[Values, Values]], path: Array) -> None:
        dates = np.arange(len(path))
        for is_term, values in enumerate(self._evaluate(point, path)):
            for name, value in values.items():
                table = [pair[is_term][name] for pair in tables]
                if is_term and value.shape[:1] != path.shape:
                    raise self._refusal(f"enter only terms with one entry a date, unlike {name!r}")
                if all(value is x or np.array_equal(value, x, equal_nan=True) for x in table):
                    continue
                dated = is_term or (name in AXES and varies(name, value))
                if not dated and name not in STARTS:
                    raise self._refusal(
                        f"switch {name} date by date, but {name} has no axis of dates"
                    )
                expected = np.stack(table)[path, dates] if dated else table[path[self._start_date]]
                first = 1 if not is_term and name in INTO_DATE and len(path) > 1 else 0
                if not np.allclose(
                    value[first:], expected[first:], rtol=1e-9, atol=0, equal_nan=True
                ):
                    raise self._refusal(
                        f"act on each date alone, but {name} depends on another date's regime"
                    )

    def move(self, point: Point) -> tuple[Point, dict[str, Any]]:
        moved = self.redraw(point, self.rng)
        return moved, {"regime_changes": int((moved[self._name] != point[self._name]).sum())}

    def redraw(self, point: Point, rng: np.random.Generator | None) -> Point:
        """Without `rng`, each regime goes to its conditional median."""
        old, tables = point[self._name], self._tabulate(point)
        weights = np.zeros((len(old), len(tables)))
        for regime, (_, terms) in enumerate(tables):
            for term in terms.values():
                weights[:, regime] += term.reshape(len(old), -1).sum(axis=1)
        chain = chain_of(**self._probabilities(point), dates=weights)
        self._verify(point, tables, old)
        if self._block is None:
            new = draw_hidden_path(chain, rng)
        else:
            each, start = [self._values(point), *(x for x, _ in tables)], self._block.start
            current, *switched = ({k: x for k, x in values.items() if k in AXES} for values in each)
            Y = self._block.refreshed().filled(each[0])
            keywords, Y = with_fewer_states(switched, current, start, Y, rng)
            new = redraw_regimes(keywords, start, Y, chain, old, rng, self._start_date)
        if (new != old).any():
            self._verify(point, tables, new)
        if rng is not None:
            self._verify(point, tables, rng.integers(len(tables), size=len(old)))
        return {self._name: new.astype(old.dtype)}
