"""Effective draws a second: the same priors and PyMC's NUTS, over either likelihood.

The time is that of two chains in turn, warm-up included, compilation aside. The effective draws
are the bulk estimate for the slowest parameter. pymc-extras gets the columns collapsed by hand.
"""

from argparse import Namespace
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_matss as matss
from benchmarks import rivals
from benchmarks.problems import Likelihood, Size, ours
from benchmarks.reporting import duration, print_table, ratio

SIZE = Size(100, 4, 6, k=1, r=2)
TRUTH = {
    "loadings": [1.0, 0.6, 1.4, 0.8],
    "phi": 0.7,
    "noise": [0.5, 0.8, 1.0, 0.6],
    "u": 0.3,
    "psi": 0.5,
}


def _keywords(loadings: Any, phi: Any, noise: Any, u: Any, psi: Any, W: Any) -> dict[str, Any]:
    one, U = np.eye(1), np.diag([1.0, 0.0]) + u * np.diag([0.0, 1.0])
    state = {"Z": loadings[:, None], "T": phi * one, "R": one, "Q": one, "P1": one}
    return state | {"H_diag": noise**2, "W": W, "U": U, "Psi": psi}


def _sample(likelihood: Likelihood, Y: np.ndarray, draws: int, **limits: Any) -> Any:
    with pm.Model():
        W = matss.Stiefel("W", shape=(SIZE.n, SIZE.r), sampler="nuts")
        keywords = _keywords(
            loadings=pm.HalfNormal("loadings", 2, shape=SIZE.m),
            phi=pm.Uniform("phi", -1, 1),
            noise=pm.HalfNormal("noise", shape=SIZE.m),
            u=pm.Uniform("u"),
            psi=pm.HalfNormal("psi"),
            W=pt.specify_shape(W, (SIZE.n, SIZE.r)),
        )
        likelihood(Y, keywords)
        return pm.sample(
            draws,
            tune=draws,
            chains=2,
            cores=1,
            nuts_sampler="pymc",
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            **limits,
        )


def _flat(dataset: Any) -> np.ndarray:
    return np.concatenate([dataset[name].to_numpy() for name in TRUTH], axis=None)


def run(options: Namespace) -> None:
    size, draws = (SIZE._replace(dates=6), 8) if options.quick else (SIZE, 300)
    limits = {"nuts": {"max_treedepth": 2, "early_max_treedepth": 2}} if options.quick else {}
    W = np.linalg.qr(np.random.default_rng(0).normal(size=(size.n, size.r)))[0]
    system = matss.System(**_keywords(**{name: np.array(x) for name, x in TRUTH.items()}, W=W))
    Y = system.simulate(size.dates, random_seed=0).Y

    entries = {"pymc_matss": ours, "pymc-extras": partial(rivals.pymc_extras, collapse=True)}
    rows, rates, means, errors = [], [], [], []
    for name, likelihood in entries.items():
        idata = _sample(likelihood, Y, draws, **limits)
        seconds = idata.sample_stats.attrs["sampling_time"]
        effective = _flat(az.ess(idata, var_names=list(TRUTH))).min()
        rates.append(effective / seconds)
        means.append(_flat(idata.posterior.mean(("chain", "draw"))))
        errors.append(_flat(az.mcse(idata, var_names=list(TRUTH))))
        rate = f"{rates[-1]:.3g}", ratio(rates[0] / rates[-1])
        rows.append((name, duration(seconds), f"{effective:.0f}", *rate))
    apart = np.abs((means[0] - means[1]) / np.hypot(*errors)).max()
    print(f"\n{size}; {draws} + {draws} draws a chain.")
    print(f"The posterior means are at most {apart:.1f} Monte Carlo errors apart.")
    print_table(("", "time", "effective draws", "a second", "ours over it"), rows)
