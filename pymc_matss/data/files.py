"""Reading a panel from a file."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from pymc_matss.data.tables import to_panel


def read_panel(path: str | os.PathLike[str], **options: Any) -> xr.DataArray:
    """Read a long CSV file as a panel."""
    return to_panel(pd.read_csv(path, keep_default_na=False, na_values=[""]), **options)
