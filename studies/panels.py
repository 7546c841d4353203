"""The panels that the studies use. The real ones are not part of the repository."""

import os
from pathlib import Path

import xarray as xr

import pymc_matss as matss
from examples.simulated_states import simulate_states

FILES = {
    "reference": "us_states_long.csv.gz",
    "balanced": "us_states_12var_balanced.csv.gz",
    "gappy": "us_states_fredsd_like.csv.gz",
}
CASES = ("simulated", *FILES)


def load_panel(case: str) -> xr.DataArray:
    """UR in differences, the rest in log differences, all standardised."""
    if case == "simulated":
        return simulate_states()[0]
    if "MATSS_DATA" not in os.environ:
        raise SystemExit(f"Set MATSS_DATA to the folder that holds {FILES[case]}.")
    panel = matss.read_panel(Path(os.environ["MATSS_DATA"]) / FILES[case])
    if case == "reference":
        panel = panel.drop_sel(variable="LF").sel(time=slice("1990-01", "2025-08"))
    return matss.prepare(panel, {"UR": "diff"}, default="log_diff")
