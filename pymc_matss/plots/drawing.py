"""What the plots share: finding their input, laying out axes, and drawing over dates."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Labels = Hashable | Sequence[Hashable]

DRAWS = ("chain", "draw")
ESTIMATE, DATA = "C0", "0.2"
"""Colours."""


def pick(argument: str, given: object, name: str, source: str) -> xr.DataArray:
    """The variable `name` of a Dataset that `source` returns; a DataArray is taken as it is."""
    if isinstance(given, xr.DataArray):
        return given
    if not isinstance(given, xr.Dataset):
        raise TypeError(f"{argument} must be what {source} returns; got a {type(given).__name__}.")
    if name not in given:
        raise ValueError(f"{argument} must hold {name!r}, as from {source}; got {list(given)}.")
    return given[name]


def own_dims(array: xr.DataArray) -> list[Any]:
    return [dim for dim in array.dims if dim not in DRAWS]


def select(array: xr.DataArray, labels: dict[Any, Any]) -> xr.DataArray:
    for dim, label in labels.items():
        if label not in (index := array.get_index(dim)):
            raise ValueError(f"{dim} must be one of {index[0]}, ..., {index[-1]}; got {label!r}.")
    return array.sel(labels)


def as_list(chosen: Any) -> list[Any]:
    return [chosen] if np.ndim(chosen) == 0 else list(np.asarray(chosen, dtype=object))


def draws_of(array: xr.DataArray) -> np.ndarray:
    """(draws, length) from an array with one dim of its own; a summary counts as one draw."""
    (dim,) = own_dims(array)
    return array.transpose(..., dim).to_numpy().reshape(-1, array.sizes[dim])


def check_probability(name: str, prob: object) -> float:
    if not (isinstance(prob, float | np.floating) and 0 < prob < 1):
        raise ValueError(f"{name} must be a number between 0 and 1; got {prob!r}.")
    return float(prob)


def band_probabilities(name: str, probs: Any) -> list[float]:
    """From None, one probability or several."""
    return [] if probs is None else [check_probability(name, prob) for prob in as_list(probs)]


def interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """The ends of the central interval."""
    return np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def lay_out(axes: GivenAxes, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """`count` axes in a flat array: the user's, or a new figure's with `size` inches for each."""
    if not count:
        raise ValueError("There must be something to plot; got an empty selection.")
    if axes is not None:
        if len(flat := np.array(axes, dtype=object).ravel()) != count:
            raise ValueError(f"axes must be {count}, one for each panel; got {len(flat)}.")
        if odd := [ax for ax in flat if not hasattr(ax, "plot")]:
            raise TypeError(f"axes must be matplotlib axes; got a {type(odd[0]).__name__}.")
        return flat
    from matplotlib import pyplot  # importing it picks a back end, so not before it is needed

    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(columns * size[0], rows * size[1] + 0.3), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + place) for place in range(count)])


def time_index(array: xr.DataArray, dim: Hashable) -> pd.Index:
    """The labels in pandas' own types, even if they are held as Python objects."""
    index = pd.Index(list(array.get_index(dim)))
    return pd.DatetimeIndex(index) if index.inferred_type == "date" else index


def dates_of(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """The labels as matplotlib's date axes take them: by the local clock, with no time zone."""
    index = time_index(array, dim)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def finish(ax: "Axes", title: str, dates: np.ndarray | None = None) -> None:
    """Give a title, and ticks that stay apart on small axes."""
    from matplotlib import ticker
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
    if dates is not None and dates.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False, **_YEARLY))
    elif dates is not None:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))


_YEARLY: dict[str, Any] = {"formats": ["%Y", "%b\n%Y", "%d\n%b", "%H:%M", "%H:%M", "%S.%f"]}


def _isolated(values: np.ndarray) -> np.ndarray:
    """The values with no neighbour, which a line would not show."""
    present = np.pad(~np.isnan(values), 1)
    return present[1:-1] & ~present[:-2] & ~present[2:]


def draw_line(ax: "Axes", dates: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A line that breaks at gaps, with a dot for each value that stands alone."""
    alone = _isolated(values)
    dots = {"marker": "o", "markersize": 2.5, "markevery": alone.tolist()} if alone.any() else {}
    ax.plot(dates, values, **dots, **style)


def draw_bands(ax: "Axes", dates: np.ndarray, draws: np.ndarray, probs: Sequence[float]) -> None:
    for depth, prob in enumerate(sorted(probs, reverse=True)):
        low, high = interval(draws, prob)
        style: dict[str, Any] = {"color": ESTIMATE, "alpha": 0.2 + 0.05 * depth}
        ax.fill_between(dates, low, high, linewidth=0, label=f"{100 * prob:g}%", **style)
        if (alone := _isolated(low)).any():
            ax.vlines(dates[alone], low[alone], high[alone], linewidth=6, **style)
