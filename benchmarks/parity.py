"""The paper's model through `fit` on the reference case: ready-made, and in other forms.

Times include building the step, the search and the checks, with PyTensor's cache warm.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pymc as pm

import pymc_matss as matss
from benchmarks import blocks_by_hand, judging
from benchmarks.reporting import print_table
from studies.panels import load_panel


def run(options: Namespace) -> None:
    panel, length = load_panel("reference"), {"draws": 20, "tune": 20} if options.quick else {}
    models = {"ready-made": matss.dynamic_factor_model(panel, 3, 11)}
    models["by hand, under other priors"] = blocks_by_hand.paper(panel)
    if options.all:
        models["a copy by pm.do"] = pm.do(models["ready-made"], {"sigma2": np.full(6, 2.0)})
        priors = {"nu": pm.Gamma.dist(2, 0.1)}
        models["with a prior on nu"] = matss.dynamic_factor_model(panel, 3, 11, priors=priors)
    for model in models.values():
        judging.timed(matss.fit, model=model, draws=2, tune=0, chains=1, starts=1)  # compiles

    def rows(seed: int) -> Iterator[list[object]]:
        rates = []
        for name, model in models.items():
            fitted = judging.timed(matss.fit, model=model, random_seed=seed, **length)
            draws = judging.quantities([fitted], model)
            size, whose = judging.slowest(draws)
            rates.append(size / fitted.seconds)
            yield [
                seed, name, f"{judging.worst_rhat(draws):.3f}", f"{size:.0f} ({whose})",
                fitted.divergences, f"{fitted.seconds:.0f} s", f"{rates[-1] / rates[0]:.2f}",
                len(fitted.warnings),
            ]  # fmt: skip

    header = ("seed", "model", "R-hat", "effective draws", "divergences", "time")
    print_table(
        (*header, "effective draws a second, relative", "warnings"),
        (row for seed in ((1,) if options.quick else (1, 2, 3)) for row in rows(seed)),
    )
