"""Reading a panel from a file."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from pymc_matss.data.files.delimited import read_delimited
from pymc_matss.data.files.file_contents import decode, is_workbook, read_bytes
from pymc_matss.data.files.workbooks import read_workbook
from pymc_matss.data.layouts.column_names import Layout
from pymc_matss.data.layouts.labels import merge_spellings
from pymc_matss.data.layouts.sheets import sheets_in_doubt, to_cells
from pymc_matss.data.number_text import NumberFormat, as_texts, parse_numbers
from pymc_matss.data.tables import assemble


def read_panel(
    path: str | os.PathLike[str],
    *,
    date: str | Sequence[str] | None = None,
    variable: str | Sequence[str] | None = None,
    unit: str | Sequence[str] | None = None,
    value: str | None = None,
    dayfirst: bool | None = None,
    frequencies: Mapping[Any, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    sheets: str | Iterable[str] | None = None,
    columns: Sequence[str] | None = None,
    series: str | None = None,
    sheets_are: Literal["variable", "unit"] | None = None,
    brackets: Literal["negative", "flag"] | None = None,
) -> xr.DataArray:
    """Read a panel from a CSV, Excel, Parquet or Stata file.

    What the file itself shows is detected: compression, Unicode encodings, the separator, the
    decimal mark, the spelling of dates, flags after values, and titles and notes around the table.
    What it leaves open brings an error or a warning that names the option to pass.

    Parameters
    ----------
    path : str or path
        A file, plain or compressed, with a table in any layout that `to_panel` takes. The sheets
        of an .xlsx workbook, and titled tables one below another, are read as a dict of tables.
    date, variable, unit, value, dayfirst, frequencies, columns, series, sheets_are
        As in `to_panel`.
    decimal, missing, brackets
        As in `to_panel`.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".
    sheets : str or list of str, optional
        The sheets to read. By default, all that hold a table of numbers.

    Returns
    -------
    DataArray, (time, variable, unit)
        As from `to_panel`. From a text file, the labels of variables and units are text.

    Examples
    --------
    ```py
    import pandas as pd

    table = {"year": [2022, 2023, 2023], "state": ["CA", "CA", "NY"], "jobs": [17.7, 17.8, 9.7]}
    pd.DataFrame(table).to_csv("jobs.csv", index=False)
    matss.describe(matss.read_panel("jobs.csv", unit="state"))
    ```
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's path, got {type(path).__name__}. For a table, use to_panel."
        )
    layout = Layout.from_options(
        date=date, variable=variable, unit=unit, value=value, columns=columns, series=series,
        sheets_are=sheets_are,
    )  # fmt: skip
    form = NumberFormat.from_options(decimal, missing, brackets)
    file = Path(path).expanduser()
    try:
        names = None if sheets is None else as_texts(sheets)
        table, doubtful_marks = _read_table(file, layout, encoding, names)
        cells = to_cells(table, layout)
        cells["value"] = parse_numbers(cells, form, doubtful_marks)
        cells = merge_spellings(cells)
        if doubt := sheets_in_doubt(cells):
            raise ValueError(doubt)
        return assemble(cells, dayfirst, frequencies)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error


def _read_table(
    file: Path, layout: Layout, encoding: str | None, sheets: list[str] | None
) -> tuple[Any, str]:
    """A table or a dict of them, and the marks that could be decimal or not in its numbers."""
    contents = read_bytes(file)
    if is_workbook(contents):
        return read_workbook(contents, layout, sheets), ".,"
    if sheets is not None:
        raise ValueError("sheets= is for workbooks, but this file is not one. Leave sheets out.")
    if contents.startswith(b"PAR1") and contents.endswith(b"PAR1"):
        try:
            return pd.read_parquet(io.BytesIO(contents)), ","
        except ImportError as error:
            raise ImportError(
                'Reading a Parquet file needs pyarrow: pip install "pymc-matss[parquet]".'
            ) from error
    # Before Stata 13, a file began with its release, its byte order, a one and a zero.
    if contents.startswith(b"<stata_dta>") or contents[1:4] in (b"\1\1\0", b"\2\1\0"):
        return pd.read_stata(io.BytesIO(contents)), ","
    table, separator = read_delimited(decode(contents, encoding), layout)
    # Where commas separate the fields, a point is the decimal mark.
    return table, "," if separator == "," else ".,"
