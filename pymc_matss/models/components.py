"""Sums of families: independent signals whose states are stacked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_matss.kalman.keywords import find_sizes, sort_keywords
from pymc_matss.kalman.transitions import is_stationary, unstable
from pymc_matss.models.algebra import block_diagonal, check_dates, join, library, matrix

_STATE_KEYWORDS = ("Z", "T", "R", "Q", "C", "A1", "P1")


class State(NamedTuple):
    """The keywords that describe a state and its loadings, checked, with R filled in."""

    given: dict[str, Any]
    start: str
    sizes: dict[str, int]


def read_state(keywords: Mapping[str, Any]) -> State:
    state = {name: keywords.get(name) for name in _STATE_KEYWORDS}
    given, start = sort_keywords(state | {"H": 0.0})  # the real H may be passed later
    del given["H"]
    shapes = {}
    for name in given:
        given[name], shapes[name] = matrix(name, given[name])
    sizes = find_sizes(shapes)
    return State({"R": np.eye(sizes["s"])} | given, start, sizes)


def explicit_start(state: State) -> tuple[Any, Any]:
    """A1, or None if it is zero, and P1 as a matrix, whatever the kind of start."""
    given, start, sizes = state
    s = sizes["s"]
    if start != "stationary":
        return given.get("A1"), given.get("P1", np.diag(np.full(s, np.inf)))
    first = {name: given[name] for name in "TRQC" if name in given}
    first = {name: x[min(1, sizes["t"] - 1)] if x.ndim == 3 else x for name, x in first.items()}
    T, R = first["T"], first["R"]
    if library(T) is np and not is_stationary(T):
        raise unstable(T)
    solvers = linalg if library(*first.values()) is np else pt.linalg
    A1 = solvers.solve(np.eye(s) - T, first["C"]) if "C" in first else None
    return A1, solvers.solve_discrete_lyapunov(T, R @ first["Q"] @ R.T)


class Component(dict[str, Any]):
    """The keywords of a part of the signal. It adds with `+` to another, or to a dict of them."""

    def __add__(self, other: Mapping[str, Any]) -> "Component":
        return _add(self, other) if isinstance(other, Mapping) else NotImplemented

    def __radd__(self, other: Mapping[str, Any] | int) -> "Component":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        return _add(other, self) if isinstance(other, Mapping) else NotImplemented

    def __or__(self, other: Any) -> "Component":  # type: ignore[override]
        return Component({**self, **other}) if isinstance(other, dict) else NotImplemented


def _add(first: Mapping[str, Any], second: Mapping[str, Any]) -> Component:
    rest, states = _observation_keywords(first, second), (read_state(first), read_state(second))
    _check_sizes(*(state.sizes for state in states))
    a, b = (state.given for state in states)
    total = {"Z": join([a["Z"], b["Z"]], -1)}
    total |= {name: block_diagonal(a[name], b[name]) for name in "TRQ"}
    means = {"C": (a.get("C"), b.get("C"))}
    if any(state.start != "stationary" for state in states):
        means["A1"], covariances = zip(*map(explicit_start, states), strict=True)
        total["P1"] = block_diagonal(*covariances)
    for name, pair in means.items():
        if any(mean is not None for mean in pair):
            total[name] = _stacked(pair, states)
    return Component(total | rest)


def _check_sizes(first: Mapping[str, int], second: Mapping[str, int]) -> None:
    for letter, meaning in (("m", "variables"), ("r", "state columns")):
        counts = [sizes[letter] for sizes in (first, second) if letter in sizes]
        if len(set(counts)) > 1:
            raise ValueError(f"Components must have the same number of {meaning}; got {counts}.")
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
            "autoregressive signal, use bilinear_factor(np.eye(m), Phi, Sigma). To regress the "
            "data on their own lags, pass lag_rows=Phi beside the sum."
        )
    if shared := sorted(a.keys() & b.keys() - {"H_diag"}):
        raise ValueError(
            f"Components share one {shared[0]}; got one in each. Pass it once, beside the sum."
        )
    if "H_diag" in a and "H_diag" in b:  # independent errors, such as each `marma` has
        a["H_diag"] = sum(matrix("H_diag", part["H_diag"], (1, 2))[0] for part in (a, b))
    return b | a
