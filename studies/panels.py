"""The panels that the studies use. The real ones are not part of the repository."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

import pymc_matss as matss
from examples.simulated_states import simulate_states

FILES = {
    "reference": "us_states_long.csv.gz",
    "balanced": "us_states_12var_balanced.csv.gz",
    "gappy": "us_states_fredsd_like.csv.gz",
    "gvar": "gvar_quarterly.csv.gz",
    "retail": "aus_retail_monthly.csv.gz",
    "complete retail": "aus_retail_monthly.csv.gz",
    "retail levels": "aus_retail_monthly.csv.gz",
    "tourism": "aus_tourism_quarterly.csv.gz",
}
CASES = ("simulated", "reference", "balanced", "gappy")
"""Those of the US states, for the paper's model."""


def load_panel(case: str) -> xr.DataArray:
    """Standardised. For the states, UR is in differences and the rest in log differences."""
    if case == "simulated":
        return simulate_states()[0]
    if "MATSS_DATA" not in os.environ:
        raise SystemExit(f"Set MATSS_DATA to the folder that holds {FILES[case]}.")
    panel = matss.read_panel(Path(os.environ["MATSS_DATA"]) / FILES[case])
    if case == "gvar":  # in logs already
        return matss.prepare(panel, {"Dp": "level"}, default="diff")
    if case.endswith("retail"):  # growth over a year, from when all states report
        growth = np.log(panel / panel.shift(time=12)).sel(time=slice("1990", None))
        return matss.prepare(growth if case == "retail" else growth.dropna("variable"))
    if case == "retail levels":
        return matss.prepare(panel, default="log")
    if case == "tourism":
        return matss.prepare(np.log1p(panel))
    if case == "reference":
        panel = panel.drop_sel(variable="LF").sel(time=slice("1990-01", "2025-08"))
    return matss.prepare(panel, {"UR": "diff"}, default="log_diff")
