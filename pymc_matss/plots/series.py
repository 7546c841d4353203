"""Single series of a panel against their fitted values or their forecasts."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import last_weeks
from pymc_matss._types import PANEL_DIMS
from pymc_matss.plots import drawing
from pymc_matss.plots.drawing import GivenAxes, Labels

_MOST_UNASKED = 12
"""How many series are drawn if none are chosen."""

Series = Sequence[tuple[Any, Any]]


def _as_panel(argument: str, array: Any) -> xr.DataArray:
    """With a panel's dims, in order, even after a selection or under other names."""
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"{argument} must be an xarray.DataArray; got a {type(array).__name__}.")
    array = array.expand_dims([x for x in PANEL_DIMS if x in array.coords and not array[x].ndim])
    if len(dims := drawing.own_dims(array)) != 3 or not array.size:
        raise ValueError(
            f"{argument} must have the dims {PANEL_DIMS}, none empty; got {dict(array.sizes)}."
        )
    unknown, absent = (
        [x for x in dims if x not in PANEL_DIMS],
        [x for x in PANEL_DIMS if x not in dims],
    )
    array = array.rename(dict(zip(unknown, absent, strict=True))).transpose(..., *PANEL_DIMS)
    return array.assign_coords(time=drawing.time_index(array, "time"))


def _data_beside(draws: xr.DataArray, panel: xr.DataArray) -> xr.DataArray:
    """The panel, on the scale that the draws say they are on."""
    panel = _as_panel("panel", panel)
    if panel.ndim > len(PANEL_DIMS):
        raise ValueError(f"panel must be data, with no draws; got the dims {panel.dims}.")
    restored, prepared = draws.attrs.get("original_units"), "original" in panel.coords
    if restored == 0 and not prepared:
        raise ValueError(
            "panel must be the prepared one, for the draws are on its scale; got another. For the "
            "data's own units, ask for the draws with original_units=True."
        )
    if restored and prepared:
        return panel.copy(data=panel["original"].broadcast_like(panel))
    return panel


def _choose(
    draws: xr.DataArray, series: Series | None, variable: Labels | None, unit: Labels | None
) -> Series:
    if series is not None:
        if variable is not None or unit is not None:
            raise ValueError("Pass series, or variable and unit; got both.")
        pairs = series if isinstance(series, Sequence) else [series]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise ValueError(f"series must be a list of (variable, unit) pairs; got {series!r}.")
        return series
    variables = drawing.as_list(draws.get_index("variable") if variable is None else variable)
    units = drawing.as_list(draws.get_index("unit") if unit is None else unit)
    if variable is None and unit is None:
        variables = variables[:_MOST_UNASKED]
        units = units[: _MOST_UNASKED // len(variables)]
    return [(name, place) for name in variables for place in units]


def _at_own_dates(panel: xr.DataArray, label: dict[str, Any]) -> xr.DataArray:
    """One series, at the dates in step with its first value."""
    data = drawing.select(panel, label)
    if months := int(data.coords.get("months", 0)):
        return data[last_weeks(data.get_index("time")[0], len(data), months)] if len(data) else data
    period = int(data.coords.get("period", 1))
    return data[int(data.notnull().to_numpy().argmax()) % period :: period] if len(data) else data


def _each_series(
    draws: xr.DataArray, series: Series, axes: GivenAxes
) -> Iterator[tuple[Any, dict[str, Any], xr.DataArray]]:
    """Each series' axes, labels and draws. The axes are finished once they are drawn on."""
    labels = [dict(zip(PANEL_DIMS[1:], pair, strict=True)) for pair in series]
    chosen = [drawing.select(draws, label) for label in labels]
    count = len(series)
    columns = 1 if count == 1 else 2 if count <= 6 else 3 if count <= 15 else 5
    axes = drawing.lay_out(
        axes, count, columns, (7, 3) if count == 1 else (min(4.5, 16 / columns), 2)
    )
    for ax, label, one in zip(axes, labels, chosen, strict=True):
        yield ax, label, one
        drawing.finish(ax, "{variable}, {unit}".format(**label), drawing.dates_of(draws, "time"))
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(low, high + 0.15 * (high - low))  # room for the legend
    spacing = {"handlelength": 1.2, "columnspacing": 1, "borderaxespad": 0.1}
    axes[0].legend(loc="upper left", fontsize="x-small", frameon=False, ncols=5, **spacing)


def plot_fit(
    fitted: xr.Dataset | xr.DataArray,
    panel: xr.DataArray,
    series: Series | None = None,
    *,
    variable: Labels | None = None,
    unit: Labels | None = None,
    prob: float | None = 0.9,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Data against their fitted mean, one series to an axes.

    Parameters
    ----------
    fitted : xarray.Dataset or xarray.DataArray
        What `sample_states` returns, or any draws (chain, draw, time, variable, unit).
    panel : xarray.DataArray, (time, variable, unit)
        The data, on the same scale. A slower variable is drawn at its own dates only.
    series : list of (variable, unit), optional
    variable, unit : label or list of labels, optional
        In place of `series`: every pair of these, the one left out standing for all. With no
        choice, up to 12 series of the first units are drawn.
    prob : float or None
        The probability of the central band.
    axes : matplotlib axes, optional
        One for each series.

    Returns
    -------
    numpy.ndarray of matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.plot_fit(matss.sample_states(idata, model=model, thin=5), panel, unit="CA")
    ```
    """
    draws = _as_panel("fitted", drawing.pick("fitted", fitted, "signal", "sample_states"))
    panel, bands, used = _data_beside(draws, panel), drawing.band_probabilities("prob", prob), []
    if not draws.get_index("time").isin(panel.get_index("time")).all():
        raise ValueError("panel must hold every date of fitted; got other labels.")
    for ax, label, one in _each_series(draws, _choose(draws, series, variable, unit), axes):
        data = _at_own_dates(panel, label)
        data = data[data.get_index("time").isin(one.get_index("time"))]
        places = one.get_index("time").get_indexer(data.get_index("time"))
        dates, values = drawing.dates_of(data, "time"), drawing.draws_of(one)[:, places]
        drawing.draw_line(ax, dates, data.to_numpy(), color=drawing.DATA, lw=0.6, label="data")
        drawing.draw_line(ax, dates, values.mean(0), color=drawing.ESTIMATE, lw=1, label="fitted")
        drawing.draw_bands(ax, dates, values, bands)
        used.append(ax)
    return np.array(used)


def plot_forecast(
    forecast: xr.Dataset | xr.DataArray,
    panel: xr.DataArray | None = None,
    series: Series | None = None,
    *,
    variable: Labels | None = None,
    unit: Labels | None = None,
    history: int = 36,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    axes: GivenAxes = None,
) -> np.ndarray:
    """Fan charts: the median and central intervals, after the latest data.

    Parameters
    ----------
    forecast : xarray.Dataset or xarray.DataArray
        What `forecast` or `nowcast` returns.
    panel : xarray.DataArray, (time, variable, unit), optional
        The data. A prepared panel is shown in its original units if the forecast is in them.
    series, variable, unit, axes
        See `plot_fit`.
    history : int
        How many dates before the forecast to show.
    probs : sequence of floats
        The probability of each band.

    Returns
    -------
    numpy.ndarray of matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    coming = matss.forecast(idata, 6, model=model, original_units=True)
    matss.plot_forecast(coming, levels, variable="jobs", history=12)
    ```
    """
    if isinstance(forecast, xr.Dataset) and len(forecast):
        forecast = max(forecast.values(), key=lambda x: ("component" not in x.dims, x.ndim))
    draws, used = _as_panel("forecast", forecast), []
    bands = drawing.band_probabilities("probs", probs)
    check_count("history", history, least=0)
    if panel is not None:
        panel, first = _data_beside(draws, panel), draws.get_index("time")[0]
        try:
            earlier = (panel.get_index("time") < first).sum()
        except TypeError:
            raise ValueError(
                f"panel must have dates like the forecast's, {first!r}; got "
                f"{panel.get_index('time')[-1]!r}."
            ) from None
        panel = panel[max(earlier - history, 0) :]
    for ax, label, one in _each_series(draws, _choose(draws, series, variable, unit), axes):
        values = drawing.draws_of(one)
        own = ~np.isnan(values).all(axis=0)
        dates, values = drawing.dates_of(one, "time")[own], values[:, own]
        if panel is not None:
            data = _at_own_dates(panel, label)
            past, known = drawing.dates_of(data, "time"), data.to_numpy()
            drawing.draw_line(ax, past, known, color=drawing.DATA, lw=1, label="data", zorder=3)
        median = np.median(values, axis=0)
        drawing.draw_line(ax, dates, median, color=drawing.ESTIMATE, lw=1.2, label="median")
        drawing.draw_bands(ax, dates, values, bands)
        used.append(ax)
    return np.array(used)
