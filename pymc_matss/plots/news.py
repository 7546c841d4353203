"""What moved a nowcast."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_matss._checks import check_count
from pymc_matss._dates import format_date
from pymc_matss.plots import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OTHER_CAUSES = {
    "revisions": "revisions",
    "withdrawals": "withdrawals",
    "reweighting": "regimes and variances",
}


def _groups(impact: xr.DataArray, by: str) -> np.ndarray:
    """Each release's label."""
    coords = {
        str(name): [format_date(x) for x in coord.to_pandas()]
        for name, coord in impact.coords.items()
        if coord.dims == ("release",) and name != "release"
    }
    if by == "release":
        return np.array([", ".join(cell) for cell in zip(*coords.values(), strict=True)])
    if by not in coords:
        raise ValueError(f"by must be one of {[*coords, 'release']}; got {by!r}.")
    return np.array(coords[by])


def plot_news(
    news: xr.Dataset,
    by: str = "variable",
    *,
    top: int = 12,
    prob: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """Bars for the causes of a change in a nowcast, which add up to the last bar.

    Parameters
    ----------
    news : xarray.Dataset
        What `news` returns.
    by : {"variable", "unit", "time", "release"}
        What the releases' impacts are added up by.
    top : int
        How many of those to show, the largest first; the others share one bar.
    prob : float
        The probability of each bar's central interval.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    target = ("2023-12", "sales", "CA")
    causes = matss.news(idata, levels[:-1], levels, target, model=model, thin=10)
    matss.plot_news(causes, by="unit")
    ```
    """
    if not isinstance(news, xr.Dataset):
        raise TypeError(f"news must be the Dataset that news returns; got a {type(news).__name__}.")
    parts = ("impact", "before", "after", *_OTHER_CAUSES)
    impact, *_ = (drawing.pick("news", news, name, "news") for name in parts)
    check_count("top", top)
    drawing.check_probability("prob", prob)

    def total(array: xr.DataArray) -> np.ndarray:
        return array.sum(drawing.own_dims(array)).to_numpy().ravel()

    groups = _groups(impact, by)
    sums = {str(x): total(impact.isel(release=groups == x)) for x in np.unique(groups)}
    ranked = sorted(sums, key=lambda name: -abs(sums[name].mean()))
    bars = [(name, sums[name], drawing.ESTIMATE) for name in ranked[:top]]
    if rest := [sums[name] for name in ranked[top:]]:
        bars.append((f"{len(rest)} more", np.sum(rest, axis=0), drawing.ESTIMATE))
    bars += [(label, total(news[k]), "C1") for k, label in _OTHER_CAUSES.items() if news[k].any()]
    bars.append(("total", total(news["after"] - news["before"]), "0.5"))

    labels, values, colors = zip(*bars, strict=True)
    draws, places = np.transpose(values), np.arange(len(bars))
    (used,) = drawing.lay_out(ax, 1, 1, (7, 0.8 + 0.25 * len(bars)))
    used.barh(places, draws.mean(axis=0), color=colors, alpha=0.7, tick_label=labels)
    used.hlines(places, *drawing.interval(draws, prob), color=drawing.DATA, lw=0.8)
    used.axvline(0, color=drawing.DATA, lw=0.5)
    used.set_ylim(len(bars) - 0.4, -0.6)
    before, after = (float(news[name].mean()) for name in ("before", "after"))
    drawing.finish(used, f"{news.attrs.get('target', 'Nowcast')}: from {before:.3g} to {after:.3g}")
    return used
