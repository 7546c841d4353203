"""Evaluating a graph at more dates than it was built for.

The graph has the sample's length built in. So it is evaluated on windows of that length that slide
into the future, each of which must agree with the last where they overlap.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_matss._types import Array
from pymc_matss.distributions.block import NamedFunction
from pymc_matss.kalman.keywords import INTO_DATE

Values = Mapping[str, Array]


class ExtendedFunction:
    """Tensors as a function of inputs that have more dates than the graph does.

    `axes` gives the axis of dates of each dated input. Outputs whose first axis is not the dates
    keep their value in the sample. `owner` names the variable whose parameters the outputs are.
    """

    def __init__(
        self,
        outputs: Mapping[str, Any],
        inputs: list[Any],
        axes: Mapping[str, int],
        dates: int,
        owner: str | None = None,
    ) -> None:
        self._function, self._dates, self._owner = NamedFunction(outputs, inputs), dates, owner
        self._axes = {name: axis for name, axis in axes.items() if name in self._function.names}

    def _window(self, values: Values, end: int) -> dict[str, Array]:
        dates = np.arange(end - self._dates, end)
        window = {name: values[name].take(dates, axis) for name, axis in self._axes.items()}
        return self._function({**values, **window})

    def __call__(self, values: Values, total: int) -> dict[str, Array]:
        out, reached = self._window(values, self._dates), self._dates
        dated = [name for name, x in out.items() if x.shape[:1] == (self._dates,)]
        while dated and reached < total:
            # A first shift of one date shows up a built-in cycle, whatever its period.
            shift = 1 if reached == self._dates else min(total - reached, -(-self._dates // 2))
            reached += shift
            window = self._window(values, reached)
            for name in dated:
                unused = 1 if name in INTO_DATE else 0
                old, new = out[name][reached - self._dates :], window[name]
                if not _agree(new[unused:-shift], old[unused:]):
                    raise _cannot_continue(self._owner or name)
                out[name] = np.concatenate([out[name], new[-shift:]])
        return out

    def between(self, values: Values, first: int, end: int) -> dict[str, Array]:
        """Outputs that are all dated, for some dates; unchecked if one window holds them."""
        begin = max(end - self._dates, 0)
        if begin and first <= begin:
            return {name: x[first:] for name, x in self(values, end).items()}
        window = self._window(values, begin + self._dates)
        return {name: x[first - begin : end - begin] for name, x in window.items()}


def _agree(new: Array, old: Array) -> bool:
    """Most graphs agree to the last bit, which is the quicker test."""
    if np.array_equal(new, old):
        return True
    return np.allclose(new, old, rtol=1e-9, atol=1e-12 * np.abs(old).max(initial=0))


def _cannot_continue(name: str) -> ValueError:
    return ValueError(
        f"Cannot continue {name} past the sample: its value at a date must follow from that date's "
        "pm.Data, regime and variances alone, but it has an array of dates built in or mixes "
        f"dates. Put covariates in pm.Data, or give its values as future={{{name!r}: values}}."
    )
