"""FRED-MD's rule for outliers: too many interquartile ranges from a series' median."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_matss._types import Array
from pymc_matss.data.panel import name_series, warn


def outlier_bounds(panel: xr.DataArray, values: Array, ranges: Any) -> tuple[Array, Array]:
    """(variable, unit): the lowest and the highest transformed value that is no outlier."""
    if isinstance(ranges, bool) or not isinstance(ranges, Real) or not 0 < float(ranges) < np.inf:
        raise ValueError(
            "outliers must be a positive number of interquartile ranges, such as FRED-MD's 10; "
            f"got {ranges!r}."
        )
    quartiles = pd.DataFrame(values.reshape(len(values), -1)).quantile([0.25, 0.5, 0.75])
    lower, median, upper = quartiles.to_numpy().reshape(3, *values.shape[1:])
    flat = upper == lower
    if flat.any():
        warn(
            f"Looked for no outliers in {name_series(panel, flat)}: most values are equal, so the "
            "rule would remove all the others. Set any outliers there to NaN yourself."
        )
    margin = np.where(flat, np.inf, float(ranges) * (upper - lower))
    return median - margin, median + margin
