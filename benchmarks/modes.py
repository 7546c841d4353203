"""Whether seeds agree on the balanced panel, whose posterior has many modes of similar height."""

from argparse import Namespace

import pymc_matss as matss
from benchmarks import judging
from benchmarks.reporting import print_table
from studies.panels import load_panel


def run(options: Namespace) -> None:
    model = matss.dynamic_factor_model(load_panel("balanced"), 3, 11)
    length = {"draws": 20, "tune": 20, "starts": 2} if options.quick else {}
    runs = [judging.timed(matss.fit, model=model, random_seed=x, **length) for x in (1, 2, 3)]
    rows = []
    for seed, fitted in enumerate(runs, 1):
        modes = fitted.idata["modes"]
        used = zip(modes["height"].to_numpy(), modes["weight"].to_numpy(), strict=True)
        draws = judging.quantities([fitted], model)
        rows.append([
            seed, f"{modes.attrs['best_height']:.1f}",
            ", ".join(f"{weight:.2f} at {height:.0f}" for height, weight in used if weight),
            f"{judging.worst_rhat(draws):.3f}", "{:.0f} ({})".format(*judging.slowest(draws)),
            fitted.divergences, f"{fitted.seconds:.0f} s",
        ])  # fmt: skip
    header = ("seed", "best log posterior", "weights, and modes' heights", "R-hat")
    print_table((*header, "effective draws", "divergences", "time"), rows)
    draws = judging.quantities(runs, model)
    print(f"\nR-hat over the chains of all seeds: {judging.worst_rhat(draws):.3f}")
    by_seed = draws.coarsen(chain=runs[0].posterior.sizes["chain"]).mean().mean("draw")
    gaps = (by_seed.max("chain") - by_seed.min("chain")) / draws.std(("chain", "draw"))
    largest = max(float(x.max()) for x in gaps.values())
    print(f"Largest gap between two seeds' means: {largest:.2f} posterior standard deviations")
    for seed, fitted in enumerate(runs, 1):
        print(*(f"\nSeed {seed}: {message}" for message in fitted.warnings))
