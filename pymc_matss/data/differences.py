"""The transformations: a function of each value, such as its log, and then a kind of change."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_matss._types import Array
from pymc_matss.data.periods import due_dates

# Each function with its inverse, and the number that its argument must exceed.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array], float]] = {
    "level": (np.positive, np.positive, -np.inf),
    "log": (np.log, np.exp, 0),
    "log1p": (np.log1p, np.expm1, -1),
    "asinh": (np.arcsinh, np.sinh, -np.inf),
}


class Transform(NamedTuple):
    """Below, `earlier` holds the function's values at each of the `lags`."""

    function: str
    change: str | None

    @property
    def floor(self) -> float:
        return _FUNCTIONS[self.function][2]

    @property
    def is_linear(self) -> bool:
        return self.change != "pct_change_diff"

    def apply(self, values: Array) -> Array:
        return _FUNCTIONS[self.function][0](values)

    def invert(self, values: Array) -> Array:
        return _FUNCTIONS[self.function][1](values)

    def lags(self, per_year: int) -> tuple[int, ...]:
        """How many of a series' own dates back the change reaches."""
        if self.change == "yoy":
            return (per_year,)
        return (1, 2) if self.change in ("diff2", "pct_change_diff") else (1,)

    def difference(self, current: Array, earlier: Sequence[Array]) -> Array:
        if self.change is None:
            return current
        if not self.is_linear:
            return current / earlier[0] - earlier[0] / earlier[1]
        return current - self.cumulate(0.0, earlier)

    def cumulate(self, change: Array | float, earlier: Sequence[Array]) -> Array:
        """The inverse of `difference`, for a transformation that has a change."""
        if not self.is_linear:
            return earlier[0] * (earlier[0] / earlier[1] + change)
        return change + (2 * earlier[0] - earlier[1] if self.change == "diff2" else earlier[0])


TRANSFORMS = {
    (f"{function}_{change}".removeprefix("level_") if change else function): Transform(
        function, change
    )
    for function in _FUNCTIONS
    for change in (None, "diff", "diff2", "yoy")
} | {"pct_change_diff": Transform("level", "pct_change_diff")}
_FRED_MD = ("level", "diff", "diff2", "log", "log_diff", "log_diff2", "pct_change_diff")


def transform_name(variable: Any, given: Any) -> str:
    """The name of a transformation, from that name or from FRED-MD's code."""
    codes = {text: name for i, name in enumerate(_FRED_MD, 1) for text in (f"{i}", f"{i}.0")}
    name = codes.get(str(given), str(given))
    if name not in TRANSFORMS:
        raise ValueError(
            f"The transformation for {variable} must be one of {', '.join(TRANSFORMS)}, or a code "
            f"of FRED-MD from 1 to 7; got {given!r}."
        )
    return name


class Group(NamedTuple):
    """Variables that share a transformation and their own dates."""

    transform: Transform
    lags: tuple[int, ...]
    variables: Array
    rows: Array  # of the own dates, up to one past the panel's end at least


def groups_of(panel: xr.DataArray, total: int) -> Iterator[Group]:
    """The groups of a panel with the coordinate `transform`, over `total` dates or more."""
    due = due_dates(panel, max(total, len(panel) + 2 * int(panel["period"].max())))
    per_year = np.full(due.shape[1], panel.coords.get("per_year", 0))
    members: dict[tuple[str, int, bytes], list[int]] = {}
    for i, name in enumerate(panel["transform"].to_numpy()):
        members.setdefault((name, int(per_year[i]), due[:, i].tobytes()), []).append(i)
    for (name, count, _), variables in members.items():
        transform = TRANSFORMS[name]
        rows = np.flatnonzero(due[:, variables[0]])
        yield Group(transform, transform.lags(count), np.array(variables), rows)


def earlier_places(observed: Array, group: Group, max_gap: int) -> list[Array]:
    """For each lag, the own date that each cell's change starts from; negative before the first."""
    own = np.arange(len(observed)).reshape(-1, 1, 1) + np.zeros(observed.shape, int)
    if group.transform.change == "yoy":
        return [own - group.lags[0]]
    last = np.maximum.accumulate(np.where(observed, own, -1))
    last = np.concatenate([own[:1] - 1, last[:-1]])
    previous = np.where((last >= 0) & (own - last <= max_gap + 1), last, own - 1)
    second = np.where(previous < 0, -1, np.take_along_axis(previous, previous.clip(0), axis=0))
    return [previous, second][: len(group.lags)]
