"""The joint-distribution test of `tests/joint.py`, for hand-written blocks and any mix of steps.

`python -m tests.joint_blocks` is the long version.
"""

import sys
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_matss as matss
from pymc_matss.distributions.block import NamedFunction, blocks_of, point_function
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.moves.curvature import RecentMean
from pymc_matss.moves.rotations.sections import SpanSection
from pymc_matss.moves.tuning import StepSize
from tests.cases import scale
from tests.joint import largest_shift, small_panel

DATES, M, N, R = 9, 3, 4, 2
DATED = ("Y", "h", "v", "common", "shocks", "tails")
QUICK = {"compile_kwargs": {"mode": INTERPRETED}}


def conjugate(Y):
    """Every fast move, under priors that no rotation leaves alone."""
    rng = np.random.default_rng(0)
    regime = matss.MarkovChain("regime", [[0.7, 0.3], [0.4, 0.6]], shape=DATES)
    size = pm.LogNormal("size", pm.Normal("hyper", 0, 0.5), 0.5)
    Q = size * pt.as_tensor([1.0, 5.0])[regime][:, None, None]
    Lambda = matss.Stiefel("Lambda", 2 * np.eye(M, 1))
    Phi = matss.StationaryVAR("Phi", shape=(1, 1))
    matss.MatrixStateSpace(
        "Y",
        **matss.bilinear_factor(Lambda, Phi, Q),
        C=0.5 * np.ones((1, R)),
        H_diag=matss.ScaleMixture("h", 5, pm.LogNormal("sigma2", shape=M), shape=(DATES, M)),
        W=matss.Stiefel("W", 4 * np.eye(N, R)),
        U=matss.InverseWishart("U", R + 3, scale(rng, R)),
        Psi=matss.InverseWishart("Psi", N + 3, scale(rng, N)),
        observed=Y,
    )
    return [matss.StateSpaceStep(starts=0, max_treedepth=2, **QUICK)]


def other_priors(Y):
    """Free loadings and intercepts; a U and a dense Psi that NUTS moves on the statistics."""
    spread = pm.LogNormal("spread", 0, 0.5, shape=N)
    root = pm.LKJCholeskyCov("L", n=R, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5), compute_corr=False)
    root = pm.math.expand_packed_triangular(R, root)
    matss.MatrixStateSpace(
        "Y",
        Z=pm.Normal("Lambda", 0.5, 0.5, shape=(M, 1)),
        D=pm.Normal("mu", shape=(M, 1)) * np.ones(N),
        T=[[0.5]],
        Q=[[1.0]],
        H_diag=pm.LogNormal("sigma2", 0, 0.5, shape=M),
        W=matss.Stiefel("W", 3 * np.eye(N, R)),
        U=root @ root.T * spread[0] * pm.Normal("plain", 2, 0.3) ** 2,
        Psi=pt.diag(spread * pm.Normal("unbounded", 2, 0.5, shape=N) ** 2),
        observed=Y,
    )
    return [matss.StateSpaceStep(starts=0, max_treedepth=2, **QUICK)]


def mixed_steps(Y):
    """Fast moves beside general steps: ours, and PyMC's."""
    Lambda, psi = matss.Stiefel("Lambda", 2 * np.eye(M, 1)), pm.LogNormal("psi")
    sigma2, rho = pm.LogNormal("sigma2", shape=M), pm.Uniform("rho", -0.9, 0.9)
    W, U = matss.Stiefel("W", shape=(N, R)), matss.InverseWishart("U", R + 2, np.eye(R))
    matss.MatrixStateSpace(
        "Y", Z=Lambda, T=rho * np.eye(1), Q=[[1.0]], H_diag=sigma2, W=W, U=U, Psi=psi, observed=Y
    )
    return [
        matss.StiefelStep([Lambda], method="random_walk", **QUICK),
        matss.StateSpaceStep([W, U, sigma2, psi], max_treedepth=2, **QUICK),
        pm.Metropolis([rho], **QUICK),
        matss.MissingCellsStep(),
    ]


def volatile(Y):
    """Paths under a mixture, beside one, and in a start that is not proportional to them."""
    rho, sigma = pm.Uniform("rho", -0.5, 0.95), pm.LogNormal("sigma", -0.7, 0.4, shape=M)
    common = matss.StochasticVolatility("common", 0.7, pm.LogNormal("tau", -0.7, 0.4), shape=DATES)
    v = matss.StochasticVolatility("v", rho, sigma, pm.LogNormal("level", 0, 0.5), shape=(DATES, M))
    h = matss.ScaleMixture("h", pm.LogNormal("nu", 1.8, 0.4), v, shape=(DATES, M))
    shocks = matss.StochasticVolatility("shocks", rho, 0.8, shape=(DATES, 2))
    tails = matss.ScaleMixture("tails", pm.LogNormal("shock_nu", 1.6, 0.7), shape=(DATES, 2))
    matss.MatrixStateSpace(
        "Y",
        Z=[[2.0, 0.0], [1.0, 2.0], [0.0, 1.5]],
        T=[[0.7, 0.3], [-0.2, 0.6]],
        Q=(shocks * tails)[:, :, None] * np.eye(2),
        H_diag=common[:, None] * h,
        W=np.eye(N, R),
        Psi=pm.LogNormal("psi", 0, 0.5),
        observed=Y,
    )
    return [matss.StateSpaceStep(starts=0, max_treedepth=2, **QUICK)]


def own_states(Y):
    """Autocorrelated errors with heavy tails, and levels, beside the column move."""
    h = matss.ScaleMixture("h", 5, pm.LogNormal("sigma2", 0, 0.5, shape=M), shape=(DATES, M))
    errors = matss.autoregression(pm.Uniform("rho", -0.9, 0.9, shape=M), h)
    matss.MatrixStateSpace(
        "Y",
        **matss.bilinear_factor(matss.Stiefel("Lambda", 2 * np.eye(M, 1)), [[0.5]], [[2.0]]),
        H_diag=np.zeros(M),
        idiosyncratic=errors + matss.local_level(pm.LogNormal("drift", -1, 0.5, shape=M), start=1),
        W=matss.Stiefel("W", 4 * np.eye(N, R)),
        U=matss.InverseWishart("U", R + 3, np.eye(R)),
        Psi=matss.InverseWishart("Psi", N + 3, np.eye(N)),
        observed=Y,
    )
    return [matss.StateSpaceStep(starts=0, max_treedepth=2, **QUICK)]


def rotating(Y):
    """Two factors, under priors that their rotation changes a little."""
    Lambda, Omega = (
        matss.Stiefel("Lambda", np.eye(M, 2)),
        matss.InverseWishart("Omega", 5, np.eye(2)),
    )
    Phi = matss.StationaryVAR("Phi", mu=np.diag([0.3, 0.0]), shape=(2, 2))
    matss.MatrixStateSpace(
        "Y", Z=Lambda, T=Phi, Q=Omega, H_diag=np.full(M, 0.3), W=np.eye(N, R), Psi=1.0, observed=Y
    )
    return [matss.StateSpaceStep(starts=0, max_treedepth=2, **QUICK)]


BLOCKS = {
    x.__name__: x for x in (conjugate, other_priors, mixed_steps, volatile, own_states, rotating)
}


@cache
def prior_draws(name, count):
    """The model, its steps, and draws of its points with their data."""
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        steps = BLOCKS[name](small_panel(DATES))
    rvs = [rv for rv in model.free_RVs if rv.name != "Y_missing"]
    values = []
    for rv in rvs:
        transform = model.rvs_to_transforms[rv]
        values.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    draws = pm.draw([*values, model["Y"]], count, random_seed=1, mode=INTERPRETED)
    cells, rng, out = blocks_of(model)[0].cells, np.random.default_rng(3), []
    for *drawn, Y in zip(*draws, strict=True):
        point = {
            model.rvs_to_values[rv].name: np.array(x) for rv, x in zip(rvs, drawn, strict=True)
        }
        for rv in (rv for rv in rvs if model.rvs_to_values[rv].name.endswith("stiefel__")):
            # The transform's triangular factor has a distribution of its own.
            transform, key = model.rvs_to_transforms[rv], model.rvs_to_values[rv].name
            normal = rng.normal(size=(transform.n + transform.extra, transform.r))
            point[key] = point[key] / transform.radius @ np.linalg.cholesky(normal.T @ normal).T
        out.append((point | {"Y_missing": Y[cells]}, np.where(np.isnan(small_panel()), np.nan, Y)))
    return model, steps, out


def features(value):
    value = np.asarray(value, float)
    parts = [np.arcsinh(value), np.arcsinh(value**2), np.log((value**2).sum() + 1e-3)]
    if (
        value.ndim == 2
        and len(value) > 1
        and value.shape == value.T.shape
        and np.allclose(value, value.T)
    ):  # a covariance
        size = np.sqrt(value.diagonal())
        parts += [np.log(size), value / np.outer(size, size), np.linalg.slogdet(value)[1]]
    return np.concatenate(parts, axis=None)


def worst_scores(name, count, sweeps):
    """For each variable, the largest change in a feature's mean, in standard errors."""
    model, steps, draws = prior_draws(name, count)
    read = point_function(model, {rv.name: rv for rv in model.free_RVs if rv.name != "h"})
    terms = {x.name: model.logp([x]) for x in model.basic_RVs if x.name in DATED}
    read_terms, changes = NamedFunction(terms, model.value_vars), []
    for seed, step in enumerate(steps):
        step.stop_tuning()
        step.rng = np.random.default_rng(seed)
        if isinstance(step, matss.StateSpaceStep):  # as after warm-up, and blind to the point
            by_nuts = {k: x.parameters for k, x in step.sweep.variances.items() if x.parameters}
            step.tuning = {"columns 0": {"step": StepSize(0.5), "sizes": np.full((2, R), 0.7)}} | {
                key: {"root": np.full(move.conditional.size, 0.35), "step": StepSize(0.5)}
                | {"sliced": np.flatnonzero(move.conditional.is_logarithm)}
                for key, move in (step.sweep.gradient_moves | by_nuts).items()
            }
            for key, move in step.sweep.marginal_variances.items():
                information = RecentMean(100, np.full(move.conditional.size, 0.4), 0.0, (1, 0))
                step.tuning[key] = {"information": information, "step": StepSize(0.4)}
            for key, move in step.sweep.gradient_moves.items():
                factors = move.conditional.factors  # any direction will do
                ridge = np.resize([0.2, -0.2, 0.1], len(factors.plain))
                step.tuning[key]["ridges"] = [ridge] if factors.plain.any() else []
                step.tuning[key]["section"] = None
                if guesses := move.conditional.rotations:  # and any axes
                    section = SpanSection(guesses[-1], np.ones((M, 1)), np.eye(M, 2), 1.0)
                    root = np.full(move.conditional.size, 0.35)
                    root[:4] = 0.02  # the spare entries
                    step.tuning[key] |= {"section": section, "root": root}

    def describe(point):
        found = {name: features(x) for name, x in read(point).items()}
        found |= {f"log density of {k}": np.atleast_1d(x) for k, x in read_terms(point).items()}
        return found | ({"h": point["h_log__"].mean(axis=0)} if "h_log__" in point else {})

    for start, Y in draws:
        model.rvs_to_values[model["Y"]].set_value(Y)
        point = start
        for step in steps * sweeps:
            point = step.step(point)[0]
        before, after = describe(start), describe(point)
        changes.append({name: after[name] - before[name] for name in before})
    return {name: largest_shift(np.array([x[name] for x in changes])) for name in changes[0]}


if __name__ == "__main__":
    count, worst = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000, 0.0
    for name in BLOCKS:
        scores = worst_scores(name, count, sweeps=4)
        print(f"{name}:", {name: round(z, 1) for name, z in scores.items()}, flush=True)
        worst = max(worst, *scores.values())
    sys.exit(f"FAILED: a mean moved by {worst:.1f} standard errors" if worst > 4.5 else 0)
