"""The paper's application: its figures, its autocorrelation times, and W's concentration.

    python examples/state_macro.py [PANEL]

PANEL is a file of state-level series in levels, such as a FRED-SD workbook. Without one, a
simulated panel of the paper's size stands in.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from simulated_states import simulate_states

import pymc_matss as matss

RATES = ("UR", "PARTRATE")


def read_states(path: Path) -> xr.DataArray:
    """The paper's span; rates in differences, and the rest in log differences."""
    panel = matss.read_panel(path).sel(time=slice("1990-01", "2025-08"))
    names = set(panel.get_index("variable"))
    if {"UR", "LF", "EMP"} <= names:  # any two of these give the third
        panel = panel.drop_sel(variable="LF")
    return matss.prepare(
        panel, {name: "diff" for name in RATES if name in names}, default="log_diff"
    )


def autocorrelation_table(draws: xr.Dataset) -> pd.DataFrame:
    def anchors(loadings: xr.DataArray, dim: str) -> xr.DataArray:
        return loadings.isel({dim: abs(loadings.mean(("chain", "draw"))).argmax(dim)}, drop=True)

    quantities = {
        "diag(Omega)": draws["Omega"],
        "Lambda, anchor loadings": anchors(draws["Lambda"], "variable"),
        "tr(Psi)": draws["Psi_trace"],
        "diag(U)": draws["U"],
        "sigma2": draws["sigma2"],
        "Phi": draws["Phi"],
        "W, anchor loadings": anchors(draws["W"], "unit"),
        "diag(W W')": (draws["W"] ** 2).sum("column_factor"),
    }
    count, rows = draws.sizes["chain"] * draws.sizes["draw"], {}
    for name, values in quantities.items():
        dataset = values.reset_coords(drop=True).to_dataset(name="x")
        sizes = az.ess(dataset)["x"].to_numpy()
        rows[name] = {
            "parameters": sizes.size,
            "time, least": count / sizes.max(),
            "time, most": count / sizes.min(),
            "ESS, least": round(sizes.min()),
            "R-hat, most": float(az.rhat(dataset)["x"].max()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").round(3)


def most_persistent(factors: xr.DataArray) -> int:
    """The row factor of the first column whose autocorrelation times size is largest."""
    means = factors.isel(column_factor=0).mean(("chain", "draw")).to_numpy().T
    return int(np.argmax([np.corrcoef(x[1:], x[:-1])[0, 1] * x.std() for x in means]))


def draw_fit(signal: xr.DataArray, panel: xr.DataArray) -> None:
    units, names = panel.get_index("unit"), panel.get_index("variable")
    slower = panel["period"].to_numpy() > 1
    monthly = sorted(names[~slower], key=lambda name: name not in ("UR", "CONS", "PBSV"))
    chosen = [*monthly[:3], *names[slower], *monthly[3:]][:4]
    unit = "IL" if "IL" in units else units[0]
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    matss.plot_fit(signal, panel, [(name, unit) for name in chosen], axes=axes)
    figure.savefig("state_macro_fit.png", dpi=120)


def draw_structure(draws: xr.Dataset, factors: xr.DataArray) -> None:
    figure, axes = plt.subplots(
        2, 2, figsize=(13, 11), height_ratios=(2.2, 1), layout="constrained"
    )
    for ax, name in zip(axes[0], ("Lambda", "W"), strict=True):
        mean = draws[name].mean(("chain", "draw")).to_pandas()
        image = ax.imshow(
            mean, cmap="RdBu_r", vmin=-(top := abs(mean).max(axis=None)), vmax=top, aspect="auto"
        )
        ax.set_yticks(range(len(mean)), mean.index, fontsize=10 if name == "Lambda" else 7)
        ax.set(
            xticks=mean.columns,
            xlabel=mean.columns.name.replace("_", " "),
            title=f"{name}, posterior mean",
        )
        figure.colorbar(image, ax=ax)
    matss.plot_factors(factors, [(most_persistent(factors), 0)], axes=axes[1, :1])
    matss.plot_regimes(draws, ax=axes[1, 1])
    figure.savefig("state_macro_structure.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("panel", nargs="?", type=Path)
    parser.add_argument("--draws", type=int, default=1000, help="a chain, after as many of warm-up")
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    if arguments.panel is None:
        print("No PANEL was given, so these results are for SIMULATED data of the paper's size.")
    panel = simulate_states()[0] if arguments.panel is None else read_states(arguments.panel)

    model = matss.dynamic_factor_model(panel, row_factors=3, column_factors=11)
    idata = matss.fit(model, arguments.draws, arguments.draws, arguments.chains, random_seed=0)
    draws = matss.identify(idata, model=model)

    print(autocorrelation_table(draws).to_string())
    print(
        "\nConcentration ratio of W's columns:",
        matss.concentration_ratio(draws).to_numpy().round(2),
    )
    thin = max(1, arguments.draws * arguments.chains // 200)
    states = matss.sample_states(idata, model=model, thin=thin, random_seed=0)
    draw_fit(states["signal"], panel)
    draw_structure(draws, matss.identify(idata, model=model, states=states)["factors"])
    print("Wrote state_macro_fit.png and state_macro_structure.png.")


if __name__ == "__main__":
    main()
