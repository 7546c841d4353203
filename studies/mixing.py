"""How well and how fast the factor model's samplers mix: python -m studies.mixing --help."""

import argparse
import resource
import time
import warnings

import arviz as az
import numpy as np
import xarray as xr

import pymc_matss as matss
from examples.simulated_states import simulate_states
from studies.panels import CASES, load_panel

JUDGED = ["Lambda", "Omega", "U", "Phi", "sigma2", "Psi_trace", "WW"]


def with_leverage(draws: xr.Dataset) -> xr.Dataset:
    return draws.assign(WW=(draws["W"] ** 2).sum("column_factor"))


def worst(diagnostic: xr.Dataset, largest: bool = True) -> tuple[float, str]:
    values = [(float(x.max() if largest else x.min()), str(k)) for k, x in diagnostic.items()]
    return max(values) if largest else min(values)


def run(panel: xr.DataArray, sampler: str, seed: int, **options: int) -> xr.Dataset:
    started = time.perf_counter()
    model = matss.dynamic_factor_model(panel, 3, 11)
    idata = matss.fit(model, sampler=sampler, random_seed=seed, progressbar=False, **options)
    seconds = time.perf_counter() - started
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scales of")
        draws = with_leverage(matss.identify(idata, model=model))
    count = draws.sizes["chain"] * draws.sizes["draw"]
    (rhat, name), (ess, slowest) = (
        worst(az.rhat(draws[JUDGED])),
        worst(az.ess(draws[JUDGED]), False),
    )
    stats = {k: round(float(x.mean()), 3) for k, x in idata["sample_stats"].data_vars.items()}
    print(
        f"{sampler}, seed {seed}: best height "
        f"{idata['modes'].attrs['best_height']:.0f}; {seconds:.0f} s; "
        f"R-hat {rhat:.3f} ({name}); autocorrelation time {count / ess:.1f} ({slowest}); "
        f"{ess:.0f} effective draws, {ess / seconds:.2f} a second; {stats}",
        flush=True,
    )
    return draws


def report_recovery(draws: xr.Dataset) -> None:
    truth = simulate_states()[1]
    mean = draws.mean(("chain", "draw"))
    signs = np.sign((mean["Lambda"] * truth["Lambda"]).sum("variable"))
    truth["Lambda"] = truth["Lambda"] * signs
    truth["Phi"] = truth["Phi"] * signs * signs.rename(row_factor="row_factor_")
    z = ((mean - with_leverage(truth)) / draws.std(("chain", "draw")))[JUDGED]
    scores = np.abs(np.concatenate([x.to_numpy() for x in z.values()], axis=None))
    print(
        f"truth: {np.mean(scores < 1.96):.0%} of {len(scores)} within 1.96 sd; "
        f"furthest {worst(abs(z))}"
    )


def compare_gibbs(panel: xr.DataArray, nuts: xr.Dataset, seed: int, **options: int) -> None:
    """Run the paper's sampler, for four times the draws, and set its means against `nuts`."""
    draws = 4 * nuts.sizes["draw"]
    ours, theirs = nuts[JUDGED], run(panel, "gibbs", seed, **options | {"draws": draws})[JUDGED]
    difference = ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))
    z = abs(difference) / np.sqrt(az.mcse(ours) ** 2 + az.mcse(theirs) ** 2)
    scores = np.concatenate([x.to_numpy() for x in z.values()], axis=None)
    print(
        f"the samplers' means: {np.mean(scores < 1.96):.0%} of {len(scores)} within 1.96 Monte "
        f"Carlo errors; furthest {worst(z)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--gibbs", action="store_true", help="also run the paper's sampler")
    for name, default in {
        "draws": 1000,
        "tune": 1000,
        "chains": 4,
        "starts": 24,
        "cores": 2,
    }.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    case, seeds, gibbs = (options.pop(name) for name in ("case", "seeds", "gibbs"))
    panel = load_panel(case)

    runs = [run(panel, "nuts", seed, **options) for seed in seeds]
    for name, who in {"parent": resource.RUSAGE_SELF, "chain": resource.RUSAGE_CHILDREN}.items():
        print(f"peak memory, {name}: {resource.getrusage(who).ru_maxrss / 1e6:.2f} GB")
    pooled = xr.concat(runs, "chain").assign_coords(chain=range(len(runs) * options["chains"]))
    if len(runs) > 1:
        print("R-hat across seeds", worst(az.rhat(pooled[JUDGED])))
    high = pooled["regime"].mean(("chain", "draw"))
    print("high regime:", *high.get_index("time")[high.to_numpy() > 0.5].strftime("%Y-%m"))
    if case == "simulated":
        report_recovery(pooled)
    if gibbs:
        compare_gibbs(panel, pooled, seeds[0], **options)


if __name__ == "__main__":
    main()
