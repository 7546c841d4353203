"""How a slower variable weighs the factors of the dates that one of its values spans."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_matss._checks import check_choice, check_count
from pymc_matss._dates import periods_of_weeks
from pymc_matss._types import Array
from pymc_matss.data.panel import as_panel
from pymc_matss.data.periods import months_of
from pymc_matss.kalman.keywords import as_real_array


class Calendar(NamedTuple):
    """The weights of a weekly panel, in which a month has four weeks or five."""

    start: pd.Timestamp
    periods: tuple[int, ...]
    months: tuple[int, ...]  # 0 for a row that spans a fixed number of weeks
    aggregation: str

    def weights(self, dates: int) -> Array:
        """(dates, m, dates back), with room for the longest periods that may ever come."""
        lengths = np.tile(self.periods, (2, dates, 1))  # of each date's period, and the one before
        longest = max(self.periods)
        for span in set(self.months) - {0}:
            most = min(31 * span, 366) // 7 + 1
            numbers = periods_of_weeks(self.start, np.arange(-2 * most, dates + most), span)
            numbers -= numbers[0]
            own, counts = numbers[2 * most : -most], np.bincount(numbers)
            lengths[:, :, np.equal(self.months, span)] = counts[[own, own - 1], None]
            longest = max(longest, most)
        return _weights(lengths[0], lengths[1], longest, self.aggregation)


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
    calendar = _calendar(periods, aggregation)
    spans = as_panel(periods, "periods")["period"] if _is_panel(periods) else periods
    if np.shape(spans) not in ((), (m,)):
        raise ValueError(
            f"periods must have one entry for each of {m} rows; got {np.shape(spans)}."
        )
    if calendar is not None:
        return calendar.weights(periods.sizes["time"])
    lengths = np.array([check_count("periods", span) for span in np.broadcast_to(spans, m)])
    return _weights(lengths, lengths, lengths.max(), aggregation)


def continuable(weights: Array, periods: Any, aggregation: Any) -> Any:
    """Weights that follow the calendar as a tensor for `calendar_weights`; others as given."""
    calendar = _calendar(periods, aggregation) if isinstance(aggregation, str) else None
    if calendar is None:
        return weights
    # A graph's inputs go by name, so equal names must mean equal values.
    name = f"{aggregation} weights for periods {calendar.periods} and months {calendar.months}"
    tensor = pytensor.shared(weights, name, shape=weights.shape)
    tensor.tag.calendar = calendar
    return tensor


def calendar_weights(tensors: list[Any], dates: int) -> dict[Any, Array]:
    """The `continuable` weights behind some tensors, each with its values at so many dates."""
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
