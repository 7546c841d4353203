"""A whole fit on one page: which pictures apply to its model, and where they go."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_matss._compat import InferenceData
from pymc_matss._types import Seed
from pymc_matss.plots import diagnostics
from pymc_matss.plots.factors import plot_factors, plot_loadings, plot_regimes
from pymc_matss.plots.overview_data import Overview
from pymc_matss.plots.series import Series, plot_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 3
_WIDTH, _ROW_HEIGHT = 11.0, 2.1
"""In inches."""


class _Section(NamedTuple):
    heading: str
    size: int  # how many axes
    draw: Callable[..., Any]  # takes them as `axes=`


def _convergence(fit: Overview) -> Iterator[_Section]:
    found = fit.convergence()
    if found is not None:
        heading = f"Convergence: {fit.description}"
        size = 3 if found.slowest.sizes["chain"] > 1 else 2
        yield _Section(heading, size, partial(diagnostics.draw_convergence, *found))


def _loadings(fit: Overview) -> Iterator[_Section]:
    for name, whose, most in (("Lambda", "variables", _COLUMNS), ("W", "units", 2)):
        if fit.identified is None or name not in fit.estimated_loadings:
            continue
        series, total = fit.identified[name].shape[-2:]
        if series > 1:
            shown = range(min(total, most))
            heading = f"Loadings of the {whose}"
            if total > most:
                heading += f", on the first {most} of {total} factors"
            draw = partial(plot_loadings, fit.identified, name, factors=shown, sort=name == "W")
            yield _Section(heading, len(shown), draw)


def _factors(fit: Overview) -> Iterator[_Section]:
    heading = "Factors" if fit.estimated_loadings else "States"
    paths = fit.factors() if fit.estimated_loadings else fit.states()
    if paths is None:  # their signs and rotation differ from draw to draw
        return
    rows, columns = (paths.get_index(dim) for dim in paths.dims[-2:])
    pairs = [(row, column) for column in columns for row in rows]
    if len(pairs) > _COLUMNS:
        heading += f", the first {_COLUMNS} of {len(pairs)}"
    yield _Section(heading, len(pairs[:_COLUMNS]), partial(plot_factors, paths, pairs[:_COLUMNS]))


def _some_series(panel: xr.DataArray) -> Series:
    """The first variables, each in another unit, and among the units with the most data."""
    time, variable, unit = panel.dims
    counts, chosen = panel.count([time]).to_numpy(), []
    for place in range(min(_COLUMNS, int(np.count_nonzero(counts)))):
        rows = np.flatnonzero(counts.any(axis=1))
        row = rows[place % len(rows)]
        fullest = np.flatnonzero(counts[row] == counts[row].max())
        column = fullest[place * len(fullest) // _COLUMNS]
        chosen.append((panel.get_index(variable)[row], panel.get_index(unit)[column]))
        counts[row, column] = 0
    return chosen


def _fit(fit: Overview, series: Series | None) -> Iterator[_Section]:
    series = _some_series(fit.panel) if series is None else series
    heading = "Fit, without the autoregressive errors" if fit.has_error_lags else "Fit"
    yield _Section(heading, len(series), partial(plot_fit, fit.fitted(), fit.panel, series))


def _volatility(fit: Overview) -> Iterator[_Section]:
    pictures: list[Callable[..., Any]] = [
        *(partial(diagnostics.draw_volatility, ratios) for ratios in fit.volatilities()),
        *(partial(plot_regimes, paths) for paths in fit.regimes()),
    ]

    def draw(axes: np.ndarray) -> None:
        for picture, ax in zip(pictures, axes, strict=True):
            picture(ax=ax)

    if pictures:
        yield _Section("Volatility", len(pictures), draw)


def plot_overview(
    idata: InferenceData,
    *,
    model: Any = None,
    var_name: str | None = None,
    series: Series | None = None,
    row_anchors: Sequence[Any] | None = None,
    column_anchors: Sequence[Any] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> "Figure":
    """A first look at a fit: its convergence, loadings, factors, fitted values and volatility.

    What does not apply to the model is left out. Bands hold 90%, and those over time come from
    about 200 draws, or fewer of a large panel. For the result of `find_mode` they allow for the
    states' uncertainty only.

    - Convergence: the eight worst rows of `convergence_table`. Orange marks an R-hat above 1.01, or
      fewer than 400 effective draws. It needs 20 draws in a chain.
    - Loadings and factors: those of `identify`, which warns of ties. A model with fixed loadings
      shows its states instead.
    - Fit: some series against their fitted values, on the scale that was modelled. Errors that
      follow an autoregression do not count as fitted.
    - Volatility: the standard deviation of the errors and of the shocks at each date, over its
      median, as a geometric mean across those that vary; and the probabilities of regimes.

    Parameters
    ----------
    idata
        What `fit`, `pm.sample` or `find_mode` returned.
    model, var_name, random_seed, progressbar
        See `sample_states`.
    series : list of (variable, unit), optional
        The series whose fit is shown; by default three.
    row_anchors, column_anchors : labels of variables and of units, optional
        One for each factor, whose loading is made positive, as in `identify`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    figure = matss.plot_overview(idata, model=model, series=[("jobs", "CA"), ("sales", "TX")])
    figure.savefig("overview.png")
    ```
    """
    from matplotlib import pyplot  # importing it picks a back end, so not before it is needed

    if series is not None and not (isinstance(series, list | tuple) and series):
        raise ValueError(f"series must be a list of (variable, unit) pairs; got {series!r}.")
    anchors = {"row_anchors": row_anchors, "column_anchors": column_anchors}
    fit = Overview(idata, model, var_name, random_seed, progressbar, **anchors)
    sections = [
        *_convergence(fit),
        *_loadings(fit),
        *_factors(fit),
        *_fit(fit, series),
        *_volatility(fit),
    ]
    rows = [-(-section.size // _COLUMNS) for section in sections]
    figure = pyplot.figure(figsize=(_WIDTH, _ROW_HEIGHT * sum(rows)), layout="constrained")
    parts = figure.subfigures(len(sections), height_ratios=rows, squeeze=False)[:, 0]
    for section, part, count in zip(sections, parts, rows, strict=True):
        part.suptitle(section.heading, x=0.005, ha="left", fontweight="bold")
        grid = part.add_gridspec(count, min(section.size, _COLUMNS))
        section.draw(axes=np.array([part.add_subplot(grid[i]) for i in range(section.size)]))
    return figure
