"""A panel's shape, span and frequencies, in words."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import days_per_step, format_date
from pymc_matss.data.panel import as_panel, first_few
from pymc_matss.data.periods import due_dates, months_of

_DAYS = {"hourly": 1 / 24, "daily": 1, "weekly": 7, "monthly": 30.4, "quarterly": 91.3}
_DAYS |= {"half-yearly": 182.6, "annual": 365.25}


def describe(panel: xr.DataArray) -> None:
    """Print a panel's shape, span and units, and each variable's frequency, span and gaps.

    Look at it after reading a table, to see that dates, variables and units are what you meant.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.describe(levels)
    ```
    """
    panel = as_panel(panel, "panel")
    dates, seen = panel.get_index("time"), panel.notnull().to_numpy()
    spans = [dates[own] for own in seen.any(axis=2).T]
    due = due_dates(panel, len(panel)).sum(axis=0) * panel.sizes["unit"]
    frequencies = [
        _in_words(30.4 * months if months else days_per_step(dates), 1 if months else period, dates)
        for period, months in zip(panel["period"].to_numpy(), months_of(panel), strict=True)
    ]
    table = pd.DataFrame(
        {
            "frequency": frequencies,
            "first": [format_date(span[0]) if len(span) else "" for span in spans],
            "last": [format_date(span[-1]) if len(span) else "" for span in spans],
            "values": seen.sum(axis=(0, 2)),
            "missing": (due - seen.sum(axis=(0, 2))).clip(0),
        },
        panel.get_index("variable").rename(None),
    )
    if "transform" in panel.coords:
        table["transform"] = panel["transform"].to_numpy()
    print(
        f"{' x '.join(map(str, panel.shape))} (dates x variables x units), "
        f"{_in_words(days_per_step(dates), 1, dates)} from {format_date(dates[0])} to "
        f"{format_date(dates[-1])}\nunits: {first_few(panel.get_index('unit'), 10)}\n"
        + table.to_string()
    )


def _in_words(step: float | None, period: int, dates: pd.Index) -> str:
    if step is None:
        return "every date" if period == 1 else f"every {period} dates"
    if 1 < step <= 3 and isinstance(dates, pd.DatetimeIndex) and dates.diff().nunique() > 1:
        return {1: "business days", 5: "weekly"}.get(period, f"every {period} business days")
    days = step * period
    if near := [word for word, usual in _DAYS.items() if np.isclose(days, usual, rtol=0.05)]:
        return near[0]
    return f"every {days / 365.25:.0f} years" if days > 700 else f"every {days:.3g} days"
