"""Hand-written blocks on real panels, by plain `pm.sample()`. MATSS_DATA names the panels' folder.

A run's time includes building the step and the search, with PyTensor's cache warm.
"""

from argparse import Namespace
from collections.abc import Callable

import pymc as pm

from benchmarks import blocks_by_hand, judging
from benchmarks.reporting import print_table
from studies.panels import load_panel

CASES = (
    (blocks_by_hand.readme, "reference", 3),
    (blocks_by_hand.free_loadings, "gvar", 3),
    (blocks_by_hand.zero_restrictions, "gvar", 3),
    (blocks_by_hand.levels_and_seasons, "tourism", 1),
    (blocks_by_hand.zero_restrictions_and_dense_Psi, "gvar", 3),
    (blocks_by_hand.zero_restrictions_and_dense_Psi, "complete retail", 1),
    (blocks_by_hand.zero_restrictions_and_dense_Psi, "retail", 1),
)
"""Each block, its panel, and the number of seeds whose chains are pooled."""


def row(build: Callable[..., pm.Model], case: str, seeds: int, **length: int) -> list[object]:
    model = build(load_panel(case))
    judging.compile_steps(model)
    runs = [judging.timed(pm.sample, model=model, random_seed=x, **length) for x in range(seeds)]
    each = [judging.quantities([run], model) for run in runs]
    means = [judging.mean_log_likelihood(run, model) for run in runs]
    return [
        f"{build.__name__}, {case}",
        f"{seeds} x {runs[0].posterior.sizes['chain']}",
        f"{judging.worst_rhat(judging.quantities(runs, model)):.3f}",
        ", ".join(f"{judging.worst_rhat(x):.3f}" for x in each),
        "{:.0f} ({})".format(*min(map(judging.slowest, each))),
        sum(run.divergences for run in runs),
        f"{sum(means) / seeds:.1f}",
        f"{max(run.seconds for run in runs):.0f} s",
    ]


def run(options: Namespace) -> None:
    length = {"draws": 20, "tune": 20} if options.quick else {}
    header = ("block", "seeds x chains", "R-hat", "by seed", "effective draws a run", "divergences")
    print_table((*header, "mean log-likelihood", "longest run"), (row(*x, **length) for x in CASES))
