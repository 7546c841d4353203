"""Reading a panel from a CSV file or a workbook."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pymc_matss.data.files.delimited import read_delimited
from pymc_matss.data.files.file_contents import decode, is_workbook, read_bytes
from pymc_matss.data.files.number_text import parse_numbers
from pymc_matss.data.files.workbooks import read_workbook
from pymc_matss.data.layouts import to_cells
from pymc_matss.data.tables import assemble


def read_panel(
    path: str | os.PathLike[str],
    *,
    date: str | None = None,
    variable: str | None = None,
    unit: str | None = None,
    value: str | None = None,
    dayfirst: bool | None = None,
    frequencies: Mapping[Any, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: str | Iterable[str] = (),
    sheets: str | Iterable[str] | None = None,
) -> xr.DataArray:
    """Read a panel from a CSV file or an Excel workbook.

    What the file itself shows is detected: compression, Unicode encodings, the separator, the
    decimal mark, the spelling of dates, and titles and notes around the table. What it leaves open
    raises an error that names the option to pass.

    Parameters
    ----------
    path : str or path
        A CSV file, plain or compressed, with columns date, variable, unit and value (or date, unit
        and one for each variable). Or an .xlsx workbook with a sheet for each variable, dates in
        its first column and a column for each unit, as FRED-SD is laid out.
    date, variable, unit, value, dayfirst, frequencies
        As in `to_panel`.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".
    decimal : {".", ","}, optional
        The decimal mark, for files in which every number looks like 1.234 or 1,234.
    missing : str or list of str
        Marks of a missing value, such as "-999", beyond the usual ones (".", "NA", "(NA)", ...).
        They apply to values only, so a variable or a unit may be named NA.
    sheets : str or list of str, optional
        The sheets to read. By default, all that hold a table of numbers.

    Returns
    -------
    DataArray, (time, variable, unit)
        As from `to_panel`. The labels of variables and units are text.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's path, got {type(path).__name__}. For a table, use to_panel."
        )
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}.')
    columns = {"date": date, "variable": variable, "unit": unit, "value": value}
    file = Path(path).expanduser()
    try:
        contents = read_bytes(file)
        if is_workbook(contents):
            names = None if sheets is None else _listed(sheets)
            table, separator = read_workbook(contents, columns, names), None
        elif sheets is not None:
            raise ValueError("sheets= is for workbooks, but this is a text file.")
        else:
            table, separator = read_delimited(decode(contents, encoding), columns)
        cells = to_cells(table, columns)
        cells["value"] = parse_numbers(cells, decimal, _listed(missing), separator)
        return assemble(_merge_spellings(cells), dayfirst, frequencies)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error


def _listed(names: str | Iterable[str]) -> list[str]:
    single = isinstance(names, str) or not isinstance(names, Iterable)
    return [str(name) for name in ([names] if single else names)]


def _merge_spellings(cells: pd.DataFrame) -> pd.DataFrame:
    """Merge labels that differ only in case or a final full stop, unless they share a cell."""
    for part, other in (("unit", "variable"), ("variable", "unit")):
        by_use = cells[part].value_counts().index.astype(str)
        for spellings in by_use.groupby(by_use.str.casefold().str.rstrip(".")).values():
            chosen = cells[part].isin(spellings)
            if len(spellings) > 1 and not cells[chosen].dropna().duplicated(["date", other]).any():
                labels = cells[part].mask(chosen, spellings[0])
                cells = cells.assign(**{part: labels.cat.remove_categories(spellings[1:])})
    return cells
