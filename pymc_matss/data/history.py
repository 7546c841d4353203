"""What a prepared panel knows of its levels, and the levels that changes lead to from there."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from pymc_matss._types import Array
from pymc_matss.data.differences import Group, groups_of
from pymc_matss.data.transforms import EARLIER, as_prepared


class History:
    """A group of differenced variables at their own dates, which are counted from 0.

    A level here is the value of the transformation's function, such as a log level.
    """

    def __init__(self, panel: xr.DataArray, group: Group) -> None:
        self.transform, self.lags, _, self.rows = group
        self.count = int((self.rows < len(panel)).sum())
        """How many own dates the panel holds."""

        def at_own_dates(array: xr.DataArray, count: int) -> Array:
            return array.to_numpy()[self.rows[:count].clip(max=len(panel) - 1)][:, group.variables]

        # The panel's last cells, if they lie between own dates, speak of the next one.
        described = int(np.searchsorted(self.rows, len(panel) - 1)) + 1
        self._earlier = [
            self.transform.apply(at_own_dates(panel[name], described))
            for name in EARLIER[: len(self.lags)]
        ]
        self._observed = ~np.isnan(at_own_dates(panel, self.count))
        levels = self.transform.apply(at_own_dates(panel["original"], self.count))
        self._unknown = np.full(levels.shape[1:], np.nan)
        no_change = np.isnan(self._earlier).any(axis=0)[: self.count]
        if "outlier" in panel.coords:
            no_change |= at_own_dates(panel["outlier"], self.count).astype(bool)
        self._level_only = no_change & ~np.isnan(levels)
        # The user may have masked cells since, as for a hold-out test. An observed change keeps
        # the levels that it starts from.
        masked = ~self._observed & ~no_change
        for lag in self.lags:
            masked[:-lag] &= ~self._observed[lag:]
        self._known = dict(enumerate(np.where(masked, np.nan, levels)))
        for lag, earlier in zip(self.lags, self._earlier, strict=True):
            self._known = dict(enumerate(earlier[:lag], -lag)) | self._known

    def known(self, date: int) -> Array:
        """The levels in the data, NaN where they have none."""
        return self._known.get(date, self._unknown)

    def anchored(self, count: int) -> list[Array]:
        """For so many own dates, whether changes lead to a level from some that the data have."""
        found = {date: ~np.isnan(level) for date, level in self._known.items() if date < 0}
        unseen = np.ones(self._unknown.shape, bool)  # cut off by a selection, not absent
        for date in range(count):
            reached = np.all([found.get(date - lag, unseen) for lag in self.lags], axis=0)
            found[date] = reached | ~np.isnan(self.known(date))
        return [found[date] for date in range(count)]

    def levels(self, changes: Mapping[int, Array]) -> Iterator[tuple[int, Array]]:
        """The level that each change leads to, by own date: from the data where they have one."""
        path = {date: level for date, level in self._known.items() if date < 0}
        for date in range(max(changes, default=-1) + 1):
            earlier = [path.get(date - lag, self._unknown) for lag in self.lags]
            if date < self.count:  # across a holiday, a change starts further back
                pairs = zip(self._earlier, earlier, strict=True)
                earlier = [np.where(self._observed[date], data[date], x) for data, x in pairs]
            reached = self.transform.cumulate(changes.get(date, self._unknown), earlier)
            if date < self.count:
                reached = np.where(self._level_only[date], self.known(date), reached)
            if date in changes:
                yield date, reached
            path[date] = np.where(np.isnan(self.known(date)), reached, self.known(date))
            path.pop(date - max(self.lags), None)

    def changes_to_reach(self, levels: Array) -> tuple[Array, Array]:
        """What weighted sums of changes give these levels, at the own dates after the panel.

        The second array is the weight of a change so many own dates back. If the transformation
        is not linear, the sums are the changes themselves, and need all the earlier levels.
        """
        responses = np.eye(1, len(levels))[0]
        if not self.transform.is_linear:
            path = np.concatenate(
                [[self.known(self.count - 2), self.known(self.count - 1)], levels]
            )
            return self.transform.difference(levels, [path[1:-1], path[:-2]]), responses
        for date in range(1, len(levels)):
            earlier = [responses[date - lag] if lag <= date else np.zeros(()) for lag in self.lags]
            responses[date] = self.transform.cumulate(0.0, earlier)
        unchanged = dict.fromkeys(range(self.count, self.count + len(levels)), np.zeros(()))
        return levels - np.array([level for _, level in self.levels(unchanged)]), responses

    def first_needed(self, row: int) -> int:
        """The earliest row whose change is needed for the levels from `row` on."""
        start = int(np.searchsorted(self.rows, row))
        end = start + max(self.lags)
        needed, anchored = np.zeros((end, *self._unknown.shape), bool), self.anchored(end)
        for date in reversed(range(end)):
            if date >= start:
                needed[date] = anchored[date]
            else:
                needed[date] &= anchored[date] & np.isnan(self.known(date))
                row = int(self.rows[date]) if needed[date].any() else row
            if date < self.count:
                needed[date] &= ~self._observed[date] & ~self._level_only[date]
            for lag in self.lags:
                if lag <= date:
                    needed[date - lag] |= needed[date]
        return row


def first_needed(panel: xr.DataArray, row: int) -> int:
    """The earliest row whose values `restore` needs, to give levels from `row` on."""
    panel = as_prepared(panel, "panel")
    differenced = (group for group in groups_of(panel, row) if group.transform.change)
    return min((History(panel, x).first_needed(row) for x in differenced), default=row)
