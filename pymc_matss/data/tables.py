"""From pandas tables, long or wide, to a panel."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date, in_usual_unit
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.date_labels import parse_dates
from pymc_matss.data.layouts import Table, to_cells
from pymc_matss.data.panel import name_cells
from pymc_matss.data.timeline import lay_out


def to_panel(
    data: Table,
    *,
    date: Hashable | None = None,
    variable: Hashable | None = None,
    unit: Hashable | None = None,
    value: Hashable | None = None,
    dayfirst: bool | None = None,
    frequencies: Mapping[Any, str] | None = None,
) -> xr.DataArray:
    """Arrange a table as a panel on a regular timeline.

    Each variable's frequency is inferred from the dates on which it has values. The timeline runs
    at the finest of them, and skipped dates become missing rows. Months, quarters and years are
    labelled by their first day. In a monthly panel, a quarter's value sits in the quarter's last
    month however it was dated.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        One of: a long table with columns date, variable, unit and value; a table with columns
        date and unit and one more for each variable; a table indexed by date whose columns have
        the two levels (variable, unit); a dict from each variable to a table indexed by date with
        a column for each unit. Named index levels count as columns, so a Series, a DataArray or a
        Dataset will do too.
    date, variable, unit, value : str, optional
        The columns (or column levels) that play these parts, if they have other names.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed only where the dates leave it open.
    frequencies : dict, optional
        "monthly", "quarterly" or "annual" by variable, for those with too few dates to tell.

    Returns
    -------
    DataArray, (time, variable, unit)
        Float64, NaN where missing. The coordinate ``period`` gives the number of dates that one
        observation of each variable spans. Labels that come from rows are sorted; those that come
        from column names or keys keep their order.
    """
    columns = {"date": date, "variable": variable, "unit": unit, "value": value}
    return assemble(to_cells(data, columns), dayfirst, frequencies)


def assemble(
    cells: pd.DataFrame, dayfirst: bool | None, frequencies: Mapping[Any, str] | None
) -> xr.DataArray:
    """The panel that holds the cells given by `to_cells`."""
    if dayfirst not in (None, True, False):
        raise TypeError(f"dayfirst must be True, False or None, got {dayfirst!r}.")
    if not isinstance(frequencies, Mapping | None):
        raise TypeError(
            f'frequencies must be a dict such as {{"GDP": "quarterly"}}, got {frequencies!r}.'
        )
    cells = _labelled(cells)
    values = _numbers(cells)
    present = ~np.isnan(values)
    if not present.any():
        raise ValueError("The data hold no values: every cell is missing.")
    variables, units = cells["variable"].array, cells["unit"].array
    reported = {
        name: np.flatnonzero(present & (variables.codes == code))
        for code, name in enumerate(variables.categories)
    }
    dates = parse_dates(cells["date"], dayfirst)
    timeline = lay_out(dates, reported, units.codes, frequencies or {})

    shape = (int(timeline.rows.max()) + 1, len(variables.categories), len(units.categories))
    require_memory(
        (shape[0], shape[1] * shape[2] + 1),  # the dates themselves take one more column
        f"A panel from {format_date(timeline.start)} to {format_date(dates.stamps.max())} in "
        f"steps of {timeline.step.freqstr!r}",
        "Look for a mistyped date, or keep a shorter span or a coarser frequency.",
    )
    places = np.ravel_multi_index((timeline.rows, variables.codes, units.codes), shape)[present]
    repeated = pd.Index(places).duplicated()
    if repeated.any():
        raise ValueError(
            "Each date, variable and unit may have one value, but these cells are repeated: "
            f"{name_cells(cells[present][repeated])}. Drop or aggregate the repeats."
        )
    panel = np.full(shape, np.nan)
    panel.flat[places] = values[present]
    time = pd.date_range(timeline.start, periods=shape[0], freq=timeline.step, unit="us")
    coords = {
        "time": in_usual_unit(time),
        "variable": np.array(variables.categories.tolist()),
        "unit": np.array(units.categories.tolist()),
        "period": ("variable", np.array(timeline.periods)),
    }
    if timeline.months:
        coords["months"] = ("variable", np.array(timeline.months))
    return xr.DataArray(panel, coords, PANEL_DIMS)


def _labelled(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells that have all three labels. No other may have a value."""
    absent = cells[["date", "variable", "unit"]].isna()
    stray = absent.any(axis=1) & cells["value"].notna()
    if stray.any():
        part = absent[stray].iloc[0].idxmax()
        lone = part != "date" and absent[stray].iloc[0].sum() == 1
        hint = " (pandas.read_csv takes the name NA for missing; read_panel does not)"
        raise ValueError(
            f"The cell {name_cells(cells[stray].head(1))} has a value but no {part}. Fill in the "
            f"{part} or remove the row{hint if lone else ''}."
        )
    return cells[~absent.any(axis=1)]


def _numbers(cells: pd.DataFrame) -> np.ndarray:
    given = cells["value"]
    if given.dtype.kind in "mMc":
        raise ValueError(f"The values must be real numbers, got {given.dtype}.")
    wrong = pd.to_numeric(given, errors="coerce").isna() & given.notna()
    if wrong.any():
        raise ValueError(
            f"The values must be numbers, got {given[wrong].iloc[0]!r} at "
            f"{name_cells(cells[wrong].head(1))}. Drop columns that are not variables, and mark "
            "missing values with NaN; for a long table, name its columns with variable= and value=."
        )
    return given.to_numpy(np.float64, na_value=np.nan)
