"""From tables, long or wide, to a panel."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._dates import format_date, in_usual_unit, month_numbers
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS
from pymc_matss.data.date_labels import Dates, is_yearly_mean, parse_dates
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.layouts.sheets import sheets_in_doubt, to_cells, warn_of_slower_columns
from pymc_matss.data.number_text import NumberFormat, as_floats, parse_numbers
from pymc_matss.data.panel import first_few, name_cells, warn
from pymc_matss.data.timeline import lay_out


def to_panel(
    data: Any,
    *,
    date: Hashable | Sequence[Hashable] | None = None,
    variable: Hashable | Sequence[Hashable] | None = None,
    unit: Hashable | Sequence[Hashable] | None = None,
    value: Hashable | None = None,
    dayfirst: bool | None = None,
    frequencies: Mapping[Any, str] | None = None,
    columns: Sequence[Hashable] | None = None,
    series: str | None = None,
    sheets_are: Literal["variable", "unit"] | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    brackets: Literal["negative", "flag"] | None = None,
) -> xr.DataArray:
    """Arrange a table as a panel on a regular timeline.

    Each variable's frequency is inferred from the dates on which it has values. The timeline runs
    at the finest of them, and skipped dates become missing rows. Months, quarters and years are
    labelled by their first day. In a monthly panel, a quarter's value sits in the quarter's last
    month however it was dated; in a weekly one, in its last week. What the table leaves open
    brings an error or a warning that names the option to pass.

    Parameters
    ----------
    data : DataFrame of pandas or polars, or dict of them
        A long table with columns date, variable, unit and value; a table with a column for each
        variable, for each series or for each date; or a dict of tables, by default one for each
        variable. Index levels count as columns, so a Series, a DataArray or a Dataset will do too.
    date, variable, unit : str or list of str, optional
        The columns (or levels of the header) that play these parts, if they have other names.
        Several are joined, as in ``date=["year", "quarter"]``; ``[]`` says that none does.
    value : str, optional
        The column of a long table's values.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed only where the dates leave it open.
    frequencies : dict, optional
        "weekly", "monthly", "quarterly" or "annual" by variable, for those with too few dates to
        tell.
    columns : list of str, optional
        The columns of a wide table to read. By default all that hold numbers, less row counters
        and parts of the date.
    series : str, optional
        What the columns' names are: "variable", "unit", "date", or a regular expression with
        groups of those names, such as ``r"(?P<unit>..)(?P<variable>.+)"`` for CAUR. In a long
        table it splits the names in the column of variables.
    sheets_are : {"variable", "unit"}, optional
        What the keys of a dict, or the sheets of a workbook, name. By default variables.
    decimal : {".", ","}, optional
        The decimal mark, where every number is text that looks like 1.234 or 1,234.
    missing : str, number or list of them
        Marks of a missing value, such as -999, beyond the usual ones (".", "NA", "(NA)", ...).
        They apply to values only, so a variable or a unit may be named NA.
    brackets : {"negative", "flag"}, optional
        Whether (2.7) is -2.7, as in accounts, or an unreliable 2.7. By default it is negative,
        with a warning.

    Returns
    -------
    DataArray, (time, variable, unit)
        Float64, NaN where missing. The coordinate ``period`` gives the number of dates that one
        observation of each variable spans; in a weekly panel with slower variables, ``months``
        gives their calendar months. FRED-MD's transformation codes are in ``tcode``. Labels that
        come from rows are sorted; those that come from column names or keys keep their order.

    Examples
    --------
    ```py
    import pandas as pd

    table = {"year": [2022, 2023, 2023], "state": ["CA", "CA", "NY"], "jobs": [17.7, 17.8, 9.7]}
    panel = matss.to_panel(pd.DataFrame(table), date="year", unit="state")
    print(panel.sel(variable="jobs").to_pandas())  # NaN for NY in 2022
    ```
    """
    layout = Layout.from_options(
        date=date, variable=variable, unit=unit, value=value, columns=columns, series=series,
        sheets_are=sheets_are,
    )  # fmt: skip
    form = NumberFormat.from_options(decimal, missing, brackets)
    cells = to_cells(data, layout)
    if decimal != ",":
        cells["value"] = as_floats(cells["value"])
    cells["value"] = parse_numbers(cells, form, doubtful_marks=",")
    if doubt := sheets_in_doubt(cells):
        warn(doubt)
    return assemble(cells, dayfirst, frequencies)


def assemble(
    cells: pd.DataFrame, dayfirst: bool | None, frequencies: Mapping[Any, str] | None
) -> xr.DataArray:
    """The panel that holds the cells given by `to_cells`, once their values are floats."""
    if dayfirst not in (None, True, False):
        raise TypeError(f"dayfirst must be True, False or None, got {dayfirst!r}.")
    if not isinstance(frequencies, Mapping | None):
        raise TypeError(
            f'frequencies must be a dict such as {{"GDP": "quarterly"}}, got {frequencies!r}.'
        )
    cells = _labelled(cells)
    if cells["value"].isna().all():
        raise ValueError("The data hold no values: every cell is missing.")
    cells, dates = _without_totals(cells, parse_dates(cells["date"], dayfirst))
    values = cells["value"].to_numpy()
    present = ~np.isnan(values)
    variables, units = cells["variable"].array, cells["unit"].array
    reported = {
        name: np.flatnonzero(present & (variables.codes == code))
        for code, name in enumerate(variables.categories)
    }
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
    if "tcode" in cells:
        coords["tcode"] = ("variable", _codes(cells))
    result = xr.DataArray(panel, coords, PANEL_DIMS)
    if "sheet" in cells:
        warn_of_slower_columns(result)
    return result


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


def _without_totals(cells: pd.DataFrame, dates: Dates) -> tuple[pd.DataFrame, Dates]:
    """Without the years, or quarters, that a series gives beside their own quarters or months."""
    spans = np.unique(dates.months)
    if len(spans) == 1:
        return cells, dates
    present = cells["value"].notna().to_numpy()
    series = [cells[part].cat.codes.to_numpy() for part in ("variable", "unit")]
    means = cells["date"].isin(list(filter(is_yearly_mean, cells["date"].unique()))).to_numpy()
    means = means & pd.Series(present & ~means).groupby(series).transform("any").to_numpy()
    totals = np.zeros(len(cells), bool)
    for span in spans[spans > 1]:
        finer = pd.Series(present & (dates.months < span))
        count = finer.groupby([*series, month_numbers(dates.stamps) // span]).transform("sum")
        totals |= (dates.months == span) & (count.to_numpy() > 1) & ~means
    if (totals & present).any():
        warn(
            f"Left out {first_few(cells['date'][totals & present].unique())} in the series that "
            "have values for parts of those periods too. To keep them, make them a variable."
        )
    kept = ~totals & ~means
    return cells[kept], Dates(dates.stamps[kept], dates.months[kept])


def _codes(cells: pd.DataFrame) -> np.ndarray:
    """Each variable's transformation code."""
    pairs = cells[["variable", "tcode"]].drop_duplicates()
    codes = pd.to_numeric(pairs["tcode"], errors="coerce").groupby(
        pairs["variable"], observed=False
    )
    odd = codes.max().index[~codes.max().isin(range(1, 8)) | (codes.nunique() > 1)]
    if len(odd):
        raise ValueError(
            "The row of transformations must give each variable one code from 1 to 7, but does "
            f"not for {first_few(odd)}. Correct the row, or remove it."
        )
    return codes.max().to_numpy(int)
