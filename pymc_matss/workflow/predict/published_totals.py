"""Conditioning draws on published totals.

A free draw y0 moves to the nearest y that meets the totals f(y) = b, in the metric of the cells'
covariance V. With J the slope of f at y, Gauss-Newton steps

    y <- y0 + V J' (J V J')^-1 (b - f(y) + J (y - y0))

find it. If f is linear, the first step gives an exact draw given the totals.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_matss._dates import format_date
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array
from pymc_matss.data.differences import TRANSFORMS
from pymc_matss.data.totals import TOTAL_OPTIONS, read_totals
from pymc_matss.workflow.predict.covariances import Covariance
from pymc_matss.workflow.predict.output import Predictions
from pymc_matss.workflow.predict.scenarios import Scenario, on_grid

_KEYS = ("values", *TOTAL_OPTIONS)
_MOST_STEPS = 50
_TOLERANCE = 1e-10
_AGREEMENT = 1e-6
"""How closely a total must match series that are all observed."""


class _Total(NamedTuple):
    name: str
    date: int  # among those returned
    weights: Array  # (m, n)
    value: float


def _read(given: Any, predictions: Predictions) -> Iterator[_Total]:
    panel, dates = predictions.panel, predictions.timeline[predictions.since :]
    for options in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(options, Mapping) or "values" not in options or options.keys() - _KEYS:
            got = list(options) if isinstance(options, Mapping) else type(options).__name__
            raise TypeError(
                f'totals must be a dict of "values" and any of {", ".join(TOTAL_OPTIONS)}, or a '
                f'list of such dicts, as in {{"values": national, "units": "US"}}; got {got}.'
            )
        options = dict(options)
        values = predictions.posterior.under_panel_dims("totals['values']", options.pop("values"))
        on_prepared_scale = "transform" in panel.coords and not predictions.original_units
        if not options.pop("allow_prepared", False) and on_prepared_scale:
            raise ValueError(
                "totals needs original_units=True, because sums of transformed, standardised "
                "series are not totals of the data. To fix such sums all the same, give it "
                '"allow_prepared": True.'
            )
        read = read_totals(panel, **options)
        labels: dict[str, pd.Index] = dict(zip(PANEL_DIMS, (dates, *read[:2]), strict=True))
        for dim, index in labels.items():
            if len(index) == 1 and dim not in {*values.dims, *values.coords}:
                values = values.expand_dims({dim: index})
        grid = on_grid("totals['values']", values, labels)
        if np.isinf(grid).any():
            raise ValueError("totals['values'] must be finite, or NaN where free; got infinity.")
        for t, g, h in np.argwhere(~np.isnan(grid)):
            weights = np.outer(read.rows[g], read.columns[h]) * read.weights / read.divisor[g, h]
            name = f"{read.variables[g]} in {read.units[h]} at {format_date(dates[t])}"
            yield _Total(name, int(t), weights, float(grid[t, g, h]))


class PublishedTotals:
    """Constraints on the missing cells of Y, the data from `predictions.first` on.

    What a `scenario` has fixed stays as it is.
    """

    def __init__(
        self, given: Any, predictions: Predictions, Y: Array, scenario: Scenario | None = None
    ) -> None:
        totals = list(_read(given, predictions))
        if not totals:
            raise ValueError(
                "totals must fix at least one total; got none, or only NaN. Give it a value, or "
                "leave totals out."
            )
        require_memory((4, len(Y) + len(totals), len(Y), *Y.shape[1:]), "totals", "Fix fewer.")
        names = ["level"] * Y.shape[1]
        if predictions.original_units:
            names = list(predictions.panel["transform"].to_numpy())
        self._transforms = [TRANSFORMS[name] for name in names]

        # A series' transformed level, such as its log, is linear in that series' missing cells.
        self._missing = np.isnan(Y)
        impulses = np.eye(len(Y) + 1, len(Y), -1)[..., None, None] * self._missing
        returned = predictions.as_returned(np.nan_to_num(Y) + impulses)
        levels = self._each("apply", returned)
        totals = [x for x in totals if self._is_open(x, returned[:, x.date])]
        self._values = np.array([x.value for x in totals])
        self._weights = np.array([x.weights for x in totals]).reshape(-1, *Y.shape[1:])
        levels = np.where(self._weights != 0, levels[:, [x.date for x in totals]], 0.0)
        self._base, self._responses = levels[0], (levels[1:] - levels[0]).swapaxes(0, 1)
        self._held = np.zeros((0, *Y.shape))
        if scenario is not None:
            before = predictions.since - predictions.first
            self._held = np.pad(scenario.weights, [(0, 0), (before, 0), (0, 0), (0, 0)])

    def _each(self, method: str, values: Array) -> Array:
        """Each variable's function, or its inverse."""
        parts = [getattr(x, method)(values[..., i, :]) for i, x in enumerate(self._transforms)]
        return np.stack(parts, axis=-2)

    def _is_open(self, total: _Total, trials: Array) -> bool:
        """Whether any missing cell moves it. `trials` are the series under each impulse."""
        used = total.weights != 0
        if not used.any() or np.isnan(trials[:, used]).any():
            raise ValueError(
                f"totals must cover series that have values; got {total.name}, of which some "
                "series has no data, or is between its own dates, or all weigh 0. Leave such "
                "series out with a weight of 0, or set this total to NaN."
            )
        if not all(self._transforms[i].is_linear for i in np.nonzero(used)[0]):
            raise ValueError(
                f"totals cannot cover a variable under pct_change_diff; got {total.name}. Prepare "
                "it with log_diff2."
            )
        if (trials[:, used] != trials[0, used]).any():
            return True
        terms = trials[0, used] * total.weights[used]
        if abs(terms.sum() - total.value) > _AGREEMENT * np.abs(terms).sum():
            raise ValueError(
                f"totals must agree with the data; got {total.value:g} for {total.name}, whose "
                f"series are all observed and give {terms.sum():g}. Set this total to NaN."
            )
        return False

    def _gaps_and_slopes(self, y: Array) -> tuple[Array, Array, bool]:
        """b - f(y), J, and whether the totals are met."""
        levels = self._base + (self._responses * (y * self._missing)).sum(axis=1)
        values = self._each("invert", levels + 1e-20j) * self._weights  # a complex step
        gaps = self._values - values.real.sum(axis=(1, 2))
        sizes = np.abs(values.real).sum(axis=(1, 2)) + np.abs(self._values)
        slopes = 1e20 * values.imag[:, None] * self._responses
        sizes += np.abs(slopes).sum(axis=(1, 2, 3))
        met = np.isfinite(sizes).all() and (np.abs(gaps) <= _TOLERANCE * sizes).all()
        return gaps, slopes, bool(met)

    def impose(self, free: Array, covariance: Covariance) -> Array:
        """Move a draw of the dates from `predictions.first` on."""
        y, held = free, [covariance.times(x) for x in self._held]
        for step in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                gaps, slopes, met = self._gaps_and_slopes(y)
            if met:
                return y
            if not (np.isfinite(slopes).all() and np.abs(slopes).max() < 1e100):
                break
            J = np.concatenate([slopes, self._held]).reshape(-1, y.size)
            VJ = np.array([*map(covariance.times, slopes), *held]).reshape(J.shape)
            gram = J @ VJ.T
            factor, failed = linalg.lapack.dpotrf(gram)
            if failed or (factor.diagonal() ** 2 <= 1e-12 * gram.diagonal()).any():
                if step:
                    break
                raise ValueError(
                    "totals must fix only what the model leaves free; got one that the data, the "
                    "scenario and the other totals determine exactly. Set one of them to NaN."
                )
            gaps = np.append(gaps, np.zeros(len(held))) + J @ (y - free).ravel()
            y = free + (linalg.cho_solve((factor, False), gaps) @ VJ).reshape(y.shape)
        raise ValueError(
            f"totals must be within the model's reach; got ones that a draw did not meet in "
            f"{_MOST_STEPS} steps. Check their units, and that under logs each exceeds the sum of "
            "its observed series."
        )
