"""The names of a state's rows. They travel on Z, so that a family's keywords stay plain."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pymc_matss.distributions.tensors import holds_tensor


class StateName(NamedTuple):
    """A row of the state, such as ("seasonal", "seasonal[2], lag 3") for variable 2."""

    component: str
    label: str


class _NamedArray(np.ndarray):
    """An array with `state_names`. No array that is made from it has them."""

    state_names: tuple[StateName, ...] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def state_names(Z: Any) -> tuple[StateName, ...] | None:
    """A name for each column of a Z that a family returned; None for any other Z."""
    return getattr(getattr(Z, "tag", Z), "state_names", None)


def with_state_names(Z: Any, names: Iterable[StateName]) -> Any:
    """Z with a name for each column. A tensor is marked in place, so it must be a new one."""
    if holds_tensor(Z):
        Z.tag.state_names = tuple(names)
        return Z
    named = Z.view(_NamedArray)
    named.state_names = tuple(names)
    return named


def by_variable(component: str, m: int, details: Iterable[str] = ("",)) -> list[StateName]:
    """The names of blocks of m rows, with a block for each detail, such as ", lag 1"."""
    return [StateName(component, f"{component}[{i}]{x}") for x in details for i in range(m)]


def lag_details(lags: Iterable[int]) -> list[str]:
    return [f", lag {lag}" if lag else "" for lag in lags]


def stacked_names(*states: Iterable[StateName]) -> list[StateName]:
    """The names of stacked states. A second "seasonal" becomes "seasonal_2", in its labels too."""
    counts: Counter[str] = Counter()
    stacked = []
    for names in states:
        suffixes: dict[str, str] = {}
        for component, label in names:
            kind = re.sub(r"_\d+$", "", component)
            if component not in suffixes:
                counts[kind] += 1
                suffixes[component] = f"_{counts[kind]}" if counts[kind] > 1 else ""
            suffix = suffixes[component]
            numbered = re.sub(r"^(\w+?)(_\d+)?\b", rf"\g<1>{suffix}", label)
            stacked.append(StateName(kind + suffix, numbered))
    return stacked
