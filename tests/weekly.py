"""A panel of weeks, months and quarters."""

import numpy as np
import pandas as pd

import pymc_matss as matss


def weekly_panel(first="2022-04", last="2022-12-31"):
    """The last quarter of 2022 has fourteen Saturdays."""
    rng = np.random.default_rng(0)
    indexes = {
        "claims": pd.date_range(first, last, freq="W-SAT"),
        "jobs": pd.period_range(first, last, freq="M"),
        "gdp": pd.period_range(first, last, freq="Q"),
    }
    return matss.to_panel(
        {
            name: pd.DataFrame(50 + rng.normal(size=(len(x), 2)).cumsum(axis=0), x, ["a", "b"])
            for name, x in indexes.items()
        }
    )
