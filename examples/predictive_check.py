"""A posterior predictive check in ArviZ, and a comparison by cross-validation.

The data have heavy-tailed errors and gaps. One model has normal errors and the other Student-t
errors; the checks should fault the first and pass the second. Writes predictive_*.png.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_matss as matss

ARVIZ_1 = not az.__version__.startswith("0.")  # the plots were renamed


def simulate_panel() -> xr.DataArray:
    """Three variables in four regions, each region with one persistent factor."""
    rng = np.random.default_rng(1)
    variances = 0.3 * 3 / rng.chisquare(3, size=(90, 3))  # Student-t, 3 degrees of freedom
    truth = matss.System(
        Z=[[1.0], [0.8], [0.6]], T=[[0.7]], Q=[[0.5]], H_diag=variances, U=np.eye(4)
    )
    panel = xr.DataArray(
        truth.simulate(90, random_seed=rng).Y,
        coords={
            "time": pd.date_range("2015-01", periods=90, freq="MS"),
            "variable": ["jobs", "hours", "permits"],
            "unit": ["north", "east", "south", "west"],
        },
    )
    panel.loc[:"2015-12", "permits"] = np.nan  # a variable that starts late
    return panel


def fit(panel: xr.DataArray, heavy_tails: bool) -> tuple[pm.Model, object]:
    with pm.Model(coords={dim: panel.get_index(dim) for dim in panel.dims}) as model:
        loadings = pm.HalfNormal("loadings", dims="variable")
        persistence = pm.Uniform("persistence", -1, 1)
        variance = pm.LogNormal("variance", -1, 1, dims="variable")
        if heavy_tails:
            variance = matss.ScaleMixture("h", 3, variance, dims=("time", "variable"))
        matss.MatrixStateSpace(
            "Y",
            Z=loadings[:, None],
            T=persistence[None, None],
            Q=np.eye(1),
            H_diag=variance,
            observed=panel,
        )
        idata = pm.sample(200, tune=200, chains=2, cores=1, nuts_sampler="pymc", random_seed=2)
    return model, idata


def save(name: str, title: str) -> None:
    plt.gcf().suptitle(title, y=1.08)
    plt.gcf().savefig(f"predictive_{name}.png", dpi=110, bbox_inches="tight")
    plt.close("all")
    print(f"Wrote predictive_{name}.png.")


def check(name: str, model: pm.Model, idata: object) -> None:
    options = {"model": model, "random_seed": 3, "progressbar": False}
    matss.compute_log_likelihood(idata, **options)

    # New histories from the fitted model: do they look like the data?
    matss.replicate(idata, **options)
    cells = matss.drop_gaps(idata, by="variable")
    if ARVIZ_1:
        az.plot_ppc_dist(cells, kind="ecdf")
    else:
        az.plot_ppc(cells, kind="cumulative", num_pp_samples=50, grid=(1, 3), figsize=(12, 3.5))
    plt.setp(plt.gcf().axes, xlim=(-6, 6))
    save(f"{name}_histories", f"{name} errors: the data and replicated histories")

    # Each date predicted from all the others: is the data's rank among the predictions uniform?
    matss.replicate(idata, states="leave_out", **options)
    cells = matss.drop_gaps(idata)
    if ARVIZ_1:
        az.plot_loo_pit(cells)
    else:
        az.plot_loo_pit(cells, y="Y", ecdf=True)
    save(f"{name}_loo_pit", f"{name} errors: LOO-PIT")

    # The one-step residuals are standard normal if the model is right.
    errors = matss.residuals(idata, model=model, thin=20, progressbar=False)
    criterion = matss.waic(idata)
    print(
        f"{name} errors: the residuals' fourth moment is {(errors**4).mean():.1f} (3 if normal); "
        f"WAIC is {criterion['waic']:.0f} +- {criterion['se']:.0f}"
    )


if __name__ == "__main__":
    panel, results = simulate_panel(), {}
    for name, heavy_tails in (("normal", False), ("Student-t", True)):
        model, idata = fit(panel, heavy_tails)
        check(name, model, idata)
        results[name] = matss.loo(idata)
    print(az.compare(results).to_string())
