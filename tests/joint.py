"""A joint-distribution test (Geweke, 2004) of the factor model's sweeps.

Draw parameters and data from the PyMC model, then apply some sweeps. If they keep the posterior,
the new parameters have the same joint law with the data as the old, so every function of both has
the same mean before and after. Replications are independent, and the standard errors exact.

`python -m tests.joint` is the long version; `tests/joint_blocks.py` has the same for any block.
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.moves.factor.ascent import height
from pymc_matss.moves.factor.chart import Chart
from pymc_matss.moves.factor.problem import Parameters
from pymc_matss.moves.factor.reflections import Reflection
from pymc_matss.moves.factor.sweeps import Sweep
from pymc_matss.moves.tuning import StepSize

VARIANTS = {
    "every feature": {
        "M_Lambda": 6 * np.eye(3, 2),
        "M_W": 6 * np.eye(4, 2),
        "transition": [[0.8, 0.2], [0.4, 0.6]],
    },
    "few features": {"Psi": "scalar", "nu": None, "kappa": None, "lags": 3},
    "square loadings": {
        "row_factors": 3,
        "column_factors": 4,
        "lags": 1,
        "transition": [[0.8, 0.2], [0.4, 0.6]],
    },
}


def small_panel(dates=9):
    Y = np.random.default_rng(0).normal(size=(dates, 3, 4))
    Y[np.arange(dates) % 3 != 2, 2] = Y[-1, 0, :2] = Y[3, :2, 1] = np.nan
    return Y


def small_model(variant="every feature", **options):
    arguments = {"row_factors": 2, "column_factors": 2, "quarterly": [2]} | VARIANTS[variant]
    return matss.dynamic_factor_model(small_panel(), **arguments | options)


@cache
def prior_draws(variant, count):
    model = small_model(variant)
    noted = model.factor_model
    tensors = {name: x for name, x in noted.tensors.items() if name != "cells"} | {"Y": model["Y"]}
    draws = pm.draw(list(tensors.values()), count, random_seed=1, mode=INTERPRETED)
    out = []
    for values in zip(*draws, strict=True):
        named = dict(zip(tensors, map(np.array, values), strict=True))
        Y = named.pop("Y")
        problem = replace(noted.problem, Y=np.where(np.isnan(noted.problem.Y), np.nan, Y))
        out.append((problem, Parameters(**named, cells=Y[problem.cells])))
    return out, noted.movable(model)[0]


def features(problem, at):
    def of_scale(matrix):
        size = np.sqrt(np.diag(np.atleast_2d(matrix)))
        correlations = (matrix / np.outer(size, size))[np.triu_indices(len(size), 1)]
        return [
            np.log(size),
            correlations,
            correlations**2,
            np.linalg.slogdet(np.atleast_2d(matrix))[1],
        ]

    rows = problem.rows(at.cells)
    root = np.linalg.cholesky(at.Omega)
    Phi = np.linalg.solve(root, at.Phi @ root)
    ratio = np.log(at.variance / at.sigma2)
    parts = {
        "Lambda": [at.Lambda, at.Lambda**2, np.trace(at.Lambda), (at.Lambda**2).sum(axis=1)],
        "W": [at.W, at.W**2, np.trace(at.W), np.log(((rows @ at.W) ** 2).sum() / (rows**2).sum())],
        "Omega": of_scale(at.Omega),
        "U": of_scale(at.U),
        "Psi": of_scale(at.Psi),
        "Phi": [Phi, Phi**2, (Phi**2).sum()],
        "sigma2": [np.log(at.sigma2)],
        "variance": [
            ratio[problem.observed].mean(),
            ratio[~problem.observed].mean(),
            (ratio**2).mean(),
        ],
        "regime": [at.regime, at.regime.mean(), np.abs(np.diff(at.regime)).mean()],
        "cells": [np.tanh(at.cells), np.log(np.abs(at.cells)), np.log(np.abs(at.cells)).mean()],
        "density": [height(problem, at)],
    }
    return {name: np.concatenate(part, axis=None) for name, part in parts.items()}


def largest_shift(changes):
    """Over features (replications, features), in standard errors. Infinite if none ever moves."""
    spread = changes.std(axis=0)
    if not (moved := spread > 1e-9).any():
        return np.inf
    return float(np.abs(changes.mean(axis=0)[moved] / spread[moved]).max() * len(changes) ** 0.5)


def worst_scores(sweep, variant, count, sweeps):
    """For each free parameter, the largest change in a feature's mean, in standard errors."""
    draws, groups = prior_draws(variant, count)
    rng, changes = np.random.default_rng(2), []
    (m, k), r, lags = draws[0][1].Lambda.shape, len(draws[0][1].U), len(draws[0][1].Phi)
    size = (m - k) * k + k * (k + 1) // 2 + lags * k * k
    for problem, start in draws:
        # Tuning that knows nothing of the current point, as after warm-up.
        tuning = {
            "modes": [Reflection(Chart(np.eye(m, k), np.eye(m)[:, k:].copy()), np.zeros(size))],
            "root": 0.25 * np.eye(size),
            "step": StepSize(0.5),
            "W_step": StepSize(0.5),
            "Lambda_sizes": np.full((2, k), 0.5),
            "W_sizes": np.full((2, r), 0.5),
        }
        at = start
        for _ in range(sweeps):
            moves = Sweep(problem, at, groups, tuning, False, rng)
            getattr(moves, sweep)()
            at = moves.at
        before, after = features(problem, start), features(problem, at)
        changes.append({name: after[name] - before[name] for name in before})
    scores, free = {}, {*small_model(variant).factor_model.defaults, "density"}
    for name in changes[0]:
        change = np.array([row[name] for row in changes])
        if name in free:
            scores[name] = largest_shift(change)
    return scores


if __name__ == "__main__":
    count, worst = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000, 0.0
    for variant in VARIANTS:
        for sweep in ("collapsed", "gibbs"):
            scores = worst_scores(sweep, variant, count, sweeps=8)
            print(
                f"{sweep}, {variant}:",
                {name: round(z, 1) for name, z in scores.items()},
                flush=True,
            )
            worst = max(worst, *scores.values())
    sys.exit(f"FAILED: a mean moved by {worst:.1f} standard errors" if worst > 4.5 else 0)
