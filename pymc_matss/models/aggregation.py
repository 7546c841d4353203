"""How a slower variable weighs the factors of the dates that one of its values spans."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._checks import check_choice, check_count
from pymc_matss._dates import periods_of_weeks
from pymc_matss._types import Array
from pymc_matss.data.panel import as_panel
from pymc_matss.data.periods import months_of
from pymc_matss.kalman.keywords import as_real_array

Aggregation = Literal["average", "growth"] | ArrayLike
"""A name, or the weights themselves."""


class Calendar(NamedTuple):
    """The weights of a weekly panel, in which a month has four weeks or five."""

    start: pd.Timestamp
    periods: tuple[int, ...]
    months: tuple[int, ...]  # 0 for a row that spans a fixed number of weeks
    aggregation: str = "average"

    def longest(self) -> np.ndarray:
        """(m,): the most weeks that each row's period can have."""
        months = np.array(self.months)
        return np.where(months, np.minimum(31 * months, 366) // 7 + 1, self.periods)

    def weights(self, dates: int) -> Array:
        """(dates, m, dates back), with room for the longest periods that may ever come."""
        lengths = np.tile(self.periods, (2, dates, 1))  # of each date's period, and the one before
        for span in set(self.months) - {0}:
            most = self.longest()[self.months.index(span)]
            numbers = periods_of_weeks(self.start, np.arange(-2 * most, dates + most), span)
            numbers -= numbers[0]
            own, counts = numbers[2 * most : -most], np.bincount(numbers)
            lengths[:, :, np.equal(self.months, span)] = counts[[own, own - 1], None]
        longest = max(*self.periods, *self.longest())
        return _weights(lengths[0], lengths[1], longest, self.aggregation)


class PeriodEnds(NamedTuple):
    """The weeks of a weekly panel in which each row's month or quarter ends."""

    start: pd.Timestamp
    months: tuple[int, ...]

    def weights(self, dates: int) -> Array:
        """(dates, m): one in those weeks, and always for a row whose period is fixed."""
        ends = np.ones((dates, len(self.months)))
        for span in set(self.months) - {0}:
            numbers = periods_of_weeks(self.start, np.arange(dates + 1), span)
            ends[:, np.equal(self.months, span)] = np.diff(numbers)[:, None]
        return ends


def read_periods(periods: Any, m: int) -> tuple[np.ndarray, Calendar | None]:
    """How many dates each row's observations span, and the calendar if that number varies."""
    calendar = _calendar(periods, "average")
    spans = as_panel(periods, "periods")["period"] if _is_panel(periods) else periods
    if np.shape(spans) not in ((), (m,)):
        raise ValueError(
            f"periods must have one entry for each of {m} rows; got {np.shape(spans)}."
        )
    return np.array([check_count("periods", x) for x in np.broadcast_to(spans, m)]), calendar


def aggregation_weights(periods: Any, aggregation: Any, m: int) -> Array:
    """How each row weighs the factors of the current and the earlier dates: (m, dates back).

    Weights that follow the calendar have the dates in front.
    """
    if not isinstance(aggregation, str):
        weights = as_real_array("aggregation", aggregation)
        fits = weights.ndim in (2, 3) and weights.shape[-2] == m and weights.size
        if not (fits and np.isfinite(weights).all()):
            raise ValueError(
                f"aggregation must be a name or finite weights of shape ({m}, dates back), perhaps "
                f"for each date; got shape {weights.shape}."
            )
        return weights
    check_choice("aggregation", aggregation, ("average", "growth"))
    lengths, calendar = read_periods(periods, m)
    if calendar is not None:
        return calendar._replace(aggregation=aggregation).weights(periods.sizes["time"])
    return _weights(lengths, lengths, lengths.max(), aggregation)


def weighted_dates(weights: Array, periods: Any, aggregation: Any) -> np.ndarray:
    """(m, dates back): which of the `aggregation_weights` are not zero, in the sample or later."""
    calendar = _calendar(periods, aggregation) if isinstance(aggregation, str) else None
    if calendar is not None:
        longest = calendar.longest()
        weights = _weights(longest, longest, longest.max(), aggregation)
    return weights.reshape(-1, *weights.shape[-2:]).any(axis=0)


def as_calendar_tensor(weights: Array, periods: Any, aggregation: Any) -> Any:
    """Weights that follow the calendar as a tensor for `calendar_weights`; others as given."""
    calendar = _calendar(periods, aggregation) if isinstance(aggregation, str) else None
    if calendar is None:
        return weights
    name = f"{aggregation} weights for periods {calendar.periods} and months {calendar.months}"
    return _tagged(weights, name, calendar)


def period_ends(calendar: Calendar, dates: int, as_tensor: bool) -> Any:
    """The `PeriodEnds` at so many dates, as an array or as a tensor for `calendar_weights`."""
    ends = PeriodEnds(calendar.start, calendar.months)
    weights = ends.weights(dates)
    return (
        _tagged(weights, f"ends of periods of {ends.months} months", ends) if as_tensor else weights
    )


def _tagged(weights: Array, name: str, calendar: Calendar | PeriodEnds) -> Any:
    """A graph's inputs go by name, so equal names must mean equal values."""
    tensor = pytensor.shared(weights, name, shape=weights.shape)
    tensor.tag.calendar = calendar
    return tensor


def calendar_weights(tensors: list[TensorVariable], dates: int) -> dict[Any, Array]:
    """The calendar's weights behind some tensors, each with its values at so many dates."""
    return {
        x: x.tag.calendar.weights(dates) for x in ancestors(tensors) if hasattr(x.tag, "calendar")
    }


def _is_panel(periods: Any) -> bool:
    return isinstance(periods, xr.DataArray) and "time" in periods.dims


def _calendar(periods: Any, aggregation: str) -> Calendar | None:
    if not (isinstance(periods, xr.DataArray) and np.any(periods.coords.get("months", 0))):
        return None
    if not _is_panel(periods):
        raise ValueError(
            "A month has no fixed number of weeks, so the weights need the dates too. Pass the "
            "panel itself, as periods=panel."
        )
    panel = as_panel(periods, "periods")
    spans = (tuple(x.tolist()) for x in (panel["period"].to_numpy(), months_of(panel)))
    return Calendar(panel.get_index("time")[0], next(spans), next(spans), aggregation)


def _weights(current: Array, previous: Array, longest: int, aggregation: str) -> Array:
    """For periods of `current` dates that follow ones of `previous`, none longer than `longest`."""
    current, previous = current[..., None], previous[..., None]
    if aggregation == "average":
        return (np.arange(longest) < current) / current
    # The change in a period's mean level, as a sum of the changes from date to date.
    back = np.arange(1, 2 * longest)
    return np.where(back <= current, back / current, (current + previous - back).clip(0) / previous)
