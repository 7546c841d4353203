"""A factor model's loadings, factors and regimes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_matss.plots import drawing
from pymc_matss.plots.drawing import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FACTOR_DIMS = ("row_factor", "column_factor", "state_row", "state_column")


def _with_dims(array: xr.DataArray, meanings: Sequence[str]) -> list[Any]:
    """The array's own dims, with those of factors last."""
    dims = drawing.own_dims(array.transpose(..., *_FACTOR_DIMS, missing_dims="ignore"))
    if len(dims) != len(meanings):
        raise ValueError(f"draws must have dims for {', '.join(meanings)}; got {array.dims}.")
    return dims


def plot_loadings(
    draws: xr.Dataset | xr.DataArray,
    name: str = "Lambda",
    *,
    factors: int | Sequence[int] | None = None,
    prob: float = 0.9,
    sort: bool = False,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Loadings as bars at their means, with central intervals; one factor to an axes.

    Parameters
    ----------
    draws : xarray.Dataset or xarray.DataArray
        What `identify` returns, or one of its loadings.
    name : {"Lambda", "W"}
        The variables' loadings, or the units'.
    factors : int or sequence of ints, default all
    prob : float
    sort : bool
        Order the bars by the first chosen factor.
    axes : matplotlib axes, optional
        One for each factor.

    Returns
    -------
    numpy.ndarray of matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.plot_loadings(matss.identify(idata, model=model), "W", sort=True)
    ```
    """
    drawing.check_probability("prob", prob)
    loadings = drawing.pick("draws", draws, name, "identify")
    rows, factor = _with_dims(loadings, ("series", "factors"))
    chosen = drawing.as_list(loadings.get_index(factor) if factors is None else factors)
    columns = [drawing.draws_of(drawing.select(loadings, {factor: j})) for j in chosen]
    labels = np.asarray(loadings.get_index(rows).astype(str))
    places = np.arange(len(labels))
    size = (max(4.5, 0.15 * len(labels)), 1.6 + 0.06 * max(map(len, labels)))
    axes = drawing.lay_out(axes, len(chosen), 1 if len(chosen) <= 4 else 2, size)
    order = np.argsort(-columns[0].mean(axis=0)) if sort else places
    for ax, j, values in zip(axes, chosen, columns, strict=True):
        ax.bar(places, values.mean(axis=0)[order], color=drawing.ESTIMATE, alpha=0.6)
        ax.vlines(places, *drawing.interval(values[:, order], prob), color=drawing.DATA, lw=0.8)
        ax.axhline(0, color=drawing.DATA, lw=0.5)
        ax.set_xlim(-0.7, len(labels) - 0.3)
        drawing.finish(ax, f"{loadings.name or name}, {str(factor).replace('_', ' ')} {j}")
        _label_bars(ax, labels[order])
    return axes


def _label_bars(ax: "Axes", labels: np.ndarray) -> None:
    """As large as fits; where not even small type does, only every so many bars are labelled."""
    points = 72 * ax.bbox.width / ax.figure.dpi / len(labels)
    every = int(np.ceil(5 / points))
    size = min(8.5, every * points)
    flat = 0.7 * size * max(map(len, labels)) < every * points
    places = np.arange(len(labels))[::every]
    ax.set_xticks(places, labels[::every], fontsize=size, rotation=0 if flat else 90)


def plot_factors(
    draws: xr.Dataset | xr.DataArray,
    factors: Sequence[tuple[int, int]] | None = None,
    *,
    prob: float | None = 0.9,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Factors over time, as their mean and a central band; one to an axes.

    Parameters
    ----------
    draws : xarray.Dataset or xarray.DataArray
        What `identify(..., states=)` returns. For a model whose states need no normalising, such
        as a structural one, pass `sample_states(...)["states"]`.
    factors : list of (row, column), optional
        By default up to three rows of the first two columns.
    prob : float or None
    axes : matplotlib axes, optional
        One for each factor.

    Returns
    -------
    numpy.ndarray of matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    states = matss.sample_states(idata, model=model, thin=5)
    matss.plot_factors(matss.identify(idata, model=model, states=states))
    ```
    """
    bands = drawing.band_probabilities("prob", prob)
    paths = drawing.pick("draws", draws, "factors", "identify(..., states=)")
    time, *dims = _with_dims(paths, ("dates", "rows", "columns"))
    if factors is None:
        factors = [
            (i, j) for i in paths.get_index(dims[0])[:3] for j in paths.get_index(dims[1])[:2]
        ]
    if np.shape(factors)[1:] != (2,):
        raise ValueError(f"factors must be a list of (row, column) pairs; got {factors!r}.")
    chosen = [drawing.select(paths, dict(zip(dims, pair, strict=True))) for pair in factors]
    columns = min(len({j for _, j in factors}), 3)
    axes = drawing.lay_out(axes, len(chosen), columns, (3 + 4 / columns, 2))
    dates = drawing.dates_of(paths, time)
    for ax, (i, j), values in zip(axes, factors, map(drawing.draws_of, chosen), strict=True):
        drawing.draw_line(ax, dates, values.mean(axis=0), color=drawing.ESTIMATE, lw=1)
        drawing.draw_bands(ax, dates, values, bands)
        drawing.finish(ax, f"{'State' if paths.name == 'states' else 'Factor'} ({i}, {j})", dates)
    return axes


def plot_regimes(
    draws: xr.Dataset | xr.DataArray, name: str = "regime", *, ax: "Axes | None" = None
) -> "Axes":
    """The probability at each date of each regime but regime 0, stacked.

    Parameters
    ----------
    draws : xarray.Dataset or xarray.DataArray
        What `identify` or `nowcast` returns, or draws of a `MarkovChain`.
    name : str
        The chain's name in a Dataset.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.plot_regimes(matss.identify(idata, model=model))
    ```
    """
    paths = drawing.pick("draws", draws, name, "identify or nowcast")
    (time,) = _with_dims(paths, ("dates",))
    values, dates = drawing.draws_of(paths), drawing.dates_of(paths, time)
    if (odd := values[(values % 1 != 0) | (values < 0)]).size:
        raise ValueError(f"draws must hold regimes 0, 1, ...; got {odd[0]}.")
    regimes = range(1, max(int(values.max()), 1) + 1)
    (used,) = drawing.lay_out(ax, 1, 1, (7, 2))
    shares = [(values == regime).mean(axis=0) for regime in regimes]
    labels, colors = [f"regime {j}" for j in regimes], [f"C{j - 1}" for j in regimes]
    used.stackplot(dates, shares, labels=labels, colors=colors, step="mid", linewidth=0)
    used.set_ylim(0, 1.02)
    if len(regimes) > 1:
        used.legend(fontsize="x-small", frameon=False)
    drawing.finish(used, f"Probability of {'regime 1' if len(regimes) == 1 else 'regimes'}", dates)
    return used
