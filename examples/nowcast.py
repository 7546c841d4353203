"""Nowcast quarterly output from monthly indicators, and see which releases moved the nowcast.

The data are simulated. Writes nowcast.png into the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_matss as matss

VARIABLES = ["jobs", "hours", "sales", "output"]
PERIODS = [1, 1, 1, 3]  # output is quarterly
REGIONS = ["North", "East", "South", "West", "Coast", "Hills"]
MONTHS = pd.date_range("2015-01", "2024-12", freq="MS")


def simulate() -> xr.DataArray:
    """Levels whose growth rates share one factor in each region."""
    factor = matss.bilinear_factor([[1.0], [0.8], [0.6], [1.2]], [[0.7]], [[1.0]], periods=PERIODS)
    system = matss.System(**factor, H_diag=[0.5, 0.8, 1.0, 0.2], U=0.5 * np.eye(6) + 0.5)
    growth = 0.002 + 0.003 * system.simulate(len(MONTHS), random_seed=1).Y
    published = (MONTHS.month.to_numpy()[:, None] % PERIODS == 0)[..., None]
    levels = np.where(published, 100 * np.exp(np.cumsum(growth * published, axis=0)), np.nan)
    panel = xr.DataArray(levels, {"time": MONTHS, "variable": VARIABLES, "unit": REGIONS})
    return panel.assign_coords(period=("variable", PERIODS))


def main() -> None:
    truth = simulate()

    # Fit once, to the data up to June.
    fitted = matss.prepare(truth.sel(time=slice(None, "2024-06")), default="log_diff")
    with pm.Model(coords={"variable": VARIABLES}) as model:
        Lambda = pm.HalfNormal("Lambda", dims="variable")
        phi = pm.Uniform("phi", -1, 1)
        sigma = pm.HalfNormal("sigma", dims="variable")
        rho = pm.Beta("rho", 2, 2)  # the correlation between regions
        matss.MatrixStateSpace(
            "Y",
            **matss.bilinear_factor(Lambda[:, None], phi[None, None], [[1.0]], periods=PERIODS),
            H_diag=sigma**2,
            U=(1 - rho) * np.eye(len(REGIONS)) + rho,
            observed=fitted,
        )
        idata = pm.sample(200, tune=300, chains=2, cores=1, random_seed=0)

    # Two later vintages, in the original units. The second adds November's jobs and hours, and
    # revises October's sales. Output for the fourth quarter is in neither.
    before = truth.sel(time=slice(None, "2024-10"))
    after = truth.sel(time=slice(None, "2024-11")).copy()
    after.loc["2024-11", "sales"] = np.nan
    after.loc["2024-10", "sales"] *= 0.998

    with model:
        draws = matss.nowcast(idata, after, original_units=True, random_seed=0)
        causes = matss.news(idata, before, after, ("2024Q4", "output", "North"), standardized=False)

    output = {"time": "2024-12-01", "variable": "output"}
    table = draws["Y"].sel(output).quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T
    print(table.assign(truth=truth.sel(output)).round(2))

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
    matss.plot_forecast(draws, after, [("output", "North")], history=24, axes=left)
    matss.plot_news(causes, ax=right)
    right.set_xlabel("effect on the quarter's log growth")
    figure.savefig("nowcast.png", dpi=120)
    print("Wrote nowcast.png.")


if __name__ == "__main__":
    main()
