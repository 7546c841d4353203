"""Sums of families: independent signals whose states are stacked."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_matss.distributions.state_names import (
    StateName,
    by_variable,
    stacked_names,
    state_names,
    with_state_names,
)
from pymc_matss.distributions.tensors import holds_tensor
from pymc_matss.kalman.keywords import find_sizes, sort_keywords
from pymc_matss.kalman.transitions import is_stationary, unstable
from pymc_matss.models.algebra import block_diagonal, check_dates, join, library, matrix

_STATE_KEYWORDS = ("Z", "T", "R", "Q", "C", "A1", "P1")


class State(NamedTuple):
    """The keywords that describe a state and its loadings, checked, with R filled in."""

    given: dict[str, Any]
    start: str
    sizes: dict[str, int]
    names: tuple[StateName, ...]
    covariance: Callable[[], Any]  # gives the stationary one


class _Formula(NamedTuple):
    """What gives a stationary covariance, and the T, R and Q for which it is right."""

    covariance: Callable[[], Any]
    dynamics: dict[str, Any]

    def holds_for(self, keywords: Mapping[str, Any]) -> bool:
        def same(old: Any, new: Any) -> bool:
            if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
                return np.array_equal(old, new, equal_nan=True)
            return old is new

        return all(same(x, keywords.get(name)) for name, x in self.dynamics.items())


def read_state(keywords: Mapping[str, Any]) -> State:
    state = {name: keywords.get(name) for name in _STATE_KEYWORDS}
    given, start = sort_keywords(state | {"H": 0.0})  # the real H may be passed later
    del given["H"]
    shapes = {}
    for name in given:
        given[name], shapes[name] = matrix(name, given[name])
    sizes = find_sizes(shapes)
    names = state_names(keywords["Z"]) or tuple(by_variable("state", sizes["s"]))
    formula = keywords.formula if isinstance(keywords, Component) else None
    given = {"R": np.eye(sizes["s"])} | given
    if formula is not None and formula.holds_for(keywords):
        return State(given, start, sizes, names, formula.covariance)
    dynamics = (_snapshot(_first_transition(given[name])) for name in "TRQ")
    return State(given, start, sizes, names, partial(_solve_for_covariance, *dynamics))


def explicit_start(state: State) -> tuple[Any, Any]:
    """A1, or None if it is zero, and P1 as a matrix, whatever the kind of start."""
    given, s = state.given, state.sizes["s"]
    if state.start != "stationary":
        return given.get("A1"), given.get("P1", np.diag(np.full(s, np.inf)))
    P1 = state.covariance()
    if "C" not in given:
        return None, P1
    T, C = _first_transition(given["T"]), _first_transition(given["C"])
    return (linalg if library(T, C) is np else pt.linalg).solve(np.eye(s) - T, C), P1


def _first_transition(value: Any) -> Any:
    return value[min(1, matrix("a matrix", value)[1][0] - 1)] if value.ndim == 3 else value


def _snapshot(value: Any) -> Any:
    """A value that later changes to an array cannot reach."""
    return value if holds_tensor(value) else value.copy()


def _solve_for_covariance(T: Any, R: Any, Q: Any) -> Any:
    if library(T) is np and not is_stationary(T):
        raise unstable(T)
    solvers = linalg if library(T, R, Q) is np else pt.linalg
    return solvers.solve_discrete_lyapunov(T, R @ Q @ R.T)


def _covariance_by_parts(*parts: Callable[[], Any]) -> Any:
    return block_diagonal(*(covariance() for covariance in parts))


class Component(dict[str, Any]):
    """The keywords of a part of the signal. It adds with `+` to another, or to a dict of them."""

    formula: _Formula | None = None

    def __add__(self, other: Mapping[str, Any]) -> "Component":
        return _add(self, other) if isinstance(other, Mapping) else NotImplemented

    def __radd__(self, other: Mapping[str, Any] | int) -> "Component":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        return _add(other, self) if isinstance(other, Mapping) else NotImplemented

    def __or__(self, other: Any) -> "Component":  # type: ignore[override]
        if not isinstance(other, dict):
            return NotImplemented
        merged = Component({**self, **other})
        merged.formula = self.formula
        return merged


def stationary_component(covariance: Callable[[], Any], **keywords: Any) -> Component:
    """One that leaves P1 open. `covariance()` gives it for a sum that needs it as a matrix."""
    component = Component(keywords)
    component.formula = _Formula(covariance, {name: _snapshot(keywords[name]) for name in "TRQ"})
    return component


def _add(first: Mapping[str, Any], second: Mapping[str, Any]) -> Component:
    rest, states = _observation_keywords(first, second), (read_state(first), read_state(second))
    _check_sizes(*(state.sizes for state in states))
    a, b = (state.given for state in states)
    names = stacked_names(*(state.names for state in states))
    total = {"Z": with_state_names(join([a["Z"], b["Z"]], -1), names)}
    total |= {name: block_diagonal(a[name], b[name]) for name in "TRQ"}
    means = {"C": (a.get("C"), b.get("C"))}
    if any(state.start != "stationary" for state in states):
        means["A1"], covariances = zip(*map(explicit_start, states), strict=True)
        total["P1"] = block_diagonal(*covariances)
    for name, pair in means.items():
        if any(mean is not None for mean in pair):
            total[name] = _stacked(pair, states)
    if "P1" in total:
        return Component(total | rest)
    covariance = partial(_covariance_by_parts, *(state.covariance for state in states))
    return stationary_component(covariance, **total | rest)


def _check_sizes(first: Mapping[str, int], second: Mapping[str, int]) -> None:
    for letter, meaning in (("m", "variables"), ("r", "state columns")):
        counts = [sizes[letter] for sizes in (first, second) if letter in sizes]
        if len(set(counts)) > 1:
            raise ValueError(
                f"Components must have the same number of {meaning}; got {counts}. Build every "
                "part of a sum for the same panel."
            )
    both = {"A component": first, "the next": second}
    check_dates({name: (sizes["t"], 1, 1) for name, sizes in both.items() if "t" in sizes})


def _stacked(means: tuple[Any, ...], states: tuple[State, State]) -> Any:
    """One state's mean above the other's, with zeros for one that is None."""
    r = next(state.sizes["r"] for state in states if "r" in state.sizes)
    zeros = [np.zeros((state.sizes["s"], r)) for state in states]
    return join([zero if x is None else x for x, zero in zip(means, zeros, strict=True)], -2)


def _observation_keywords(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords beside the state's, which hold for the whole sum."""
    a, b = (
        {name: x for name, x in part.items() if name not in _STATE_KEYWORDS and x is not None}
        for part in (first, second)
    )
    if "lag_rows" in a | b:
        raise ValueError(
            "marma with Phi (or any model with lag_rows) cannot be added to a component: its lags "
            "are those of the data, which would hold the other component too. To add an "
            "autoregressive signal, use bilinear_factor(np.eye(m), Phi, Sigma) or autoregression. "
            "To regress the data on their own lags, pass lag_rows=Phi beside the sum."
        )
    if shared := sorted(a.keys() & b.keys() - {"H_diag"}):
        raise ValueError(
            f"Components share one {shared[0]}; got one in each. Pass it once, beside the sum."
        )
    if "H_diag" in a and "H_diag" in b:  # independent errors, such as each `marma` has
        a["H_diag"] = sum(matrix("H_diag", part["H_diag"], (1, 2))[0] for part in (a, b))
    return b | a
