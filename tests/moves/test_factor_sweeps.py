"""The factor model's moves keep their target, and the tests of that can fail."""

from dataclasses import replace

import numpy as np
import pytest
from pymc import logp
from scipy import stats

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.moves.factor import errors, given_factors, omega_prior, sweeps, symmetries
from pymc_matss.moves.factor.ascent import height
from pymc_matss.moves.factor.chart import Chart
from pymc_matss.moves.factor.columns import ColumnLaw
from pymc_matss.moves.factor.dynamics import Dynamics
from pymc_matss.moves.factor.factors import FactorLaw, whitened_rows
from tests import joint
from tests.chains import assert_means
from tests.dense import Dense, assert_close

COUNT = 300
SWEEPS = {"collapsed": 2, "gibbs": 5}


@pytest.mark.parametrize("sweep", ["collapsed", "gibbs"])
def test_joint_distribution_with_every_feature(sweep):
    scores = joint.worst_scores(sweep, "every feature", COUNT, SWEEPS[sweep])
    assert len(scores) == 11, "every parameter moves"
    assert max(scores.values()) < 4.2, scores


@pytest.mark.parametrize("sweep", ["collapsed", "gibbs"])
@pytest.mark.parametrize("variant", ["few features", "square loadings"])
def test_joint_distribution_of_other_variants(sweep, variant):
    scores = joint.worst_scores(sweep, variant, 150, sweeps=2)
    assert max(scores.values()) < 4.2, scores


def test_the_joint_test_sees_a_parameter_that_never_moves(monkeypatch):
    monkeypatch.setattr(given_factors, "redraw_Phi", lambda problem, at, *_: at.Phi)
    monkeypatch.setattr(given_factors, "expand_Lambda", lambda problem, at, sums, F, rng: (at, F))
    monkeypatch.setattr(symmetries, "rotate_rows", lambda problem, at, rng: at)
    monkeypatch.setattr(given_factors, "redraw_Omega", lambda problem, at, *_: at.Omega)
    assert joint.worst_scores("gibbs", "few features", 150, 1)["Phi"] == np.inf


def without_priors(function, name):
    """The move, for a problem whose von Mises-Fisher prior is dropped."""

    def broken(problem, *rest):
        priors = problem.priors._replace(**{name: 0 * getattr(problem.priors, name)})
        return function(replace(problem, priors=priors), *rest)

    return broken


def with_parameter(function, name, factor):
    def broken(problem, at, *rest):
        moved = function(problem, at._replace(**{name: factor * getattr(at, name)}), *rest)
        return moved._replace(**{name: getattr(at, name)}) if hasattr(moved, name) else moved

    return broken


BREAKS = {
    "W's prior left out": ("collapsed", sweeps, "ColumnLaw", without_priors(ColumnLaw, "W")),
    "Lambda's prior left out of NUTS": (
        "collapsed",
        sweeps,
        "Dynamics",
        without_priors(Dynamics, "Lambda"),
    ),
    "Lambda's prior left out of the walk": (
        "gibbs",
        given_factors,
        "walk_Lambda",
        without_priors(given_factors.walk_Lambda, "Lambda"),
    ),
    "Lambda's prior left out of the expansion": (
        "gibbs",
        given_factors,
        "expand_Lambda",
        without_priors(given_factors.expand_Lambda, "Lambda"),
    ),
    "the expansion always accepted": ("gibbs", given_factors, "expanded_prior", lambda *_: 0.0),
    "W's prior left out given the factors": (
        "gibbs",
        sweeps,
        "ColumnLaw",
        without_priors(ColumnLaw, "W"),
    ),
    "rotation whatever the prior": (
        "gibbs",
        symmetries,
        "rotate_rows",
        without_priors(symmetries.rotate_rows, "Lambda"),
    ),
    "regimes with the wrong kappa": (
        "gibbs",
        sweeps,
        "redraw_regimes",
        with_parameter(sweeps.redraw_regimes, "kappa", 0.1),
    ),
    "cells with the wrong variance": (
        "gibbs",
        errors,
        "redraw_cells",
        with_parameter(errors.redraw_cells, "variance", 4.0),
    ),
    "variances with the wrong nu": (
        "gibbs",
        errors,
        "redraw_variances",
        with_parameter(errors.redraw_variances, "nu", 4.0),
    ),
    "Phi with the wrong Omega": (
        "gibbs",
        given_factors,
        "redraw_Phi",
        with_parameter(given_factors.redraw_Phi, "Omega", 0.1),
    ),
}


@pytest.mark.parametrize("fault", BREAKS)
def test_the_joint_test_sees_a_broken_move(fault, monkeypatch):
    sweep, module, name, broken = BREAKS[fault]
    monkeypatch.setattr(module, name, broken)
    length = SWEEPS[sweep] if "Lambda's" in fault else 2  # the other faults show sooner
    assert max(joint.worst_scores(sweep, "every feature", COUNT, length).values()) > 4.2


def model_density(model, at, Y):
    """The PyMC model's log density without Jacobians, with the dense normal as its likelihood."""
    noted = model.factor_model
    priors = [rv for name, rv in noted.defaults.items() if name != "cells"]
    bare = {rv: getattr(at, name) for name, rv in noted.defaults.items() if name != "cells"}
    total = sum(
        logp(rv, bare[rv])
        .sum()
        .eval(
            {x: bare[x] for x in priors if x is not rv}, on_unused_input="ignore", mode=INTERPRETED
        )
        for rv in priors
    )
    Q = at.kappa[at.regime][:, None, None] * at.Omega
    factors = matss.bilinear_factor(at.Lambda, at.Phi, Q, aggregation=noted.problem.weights)
    P1 = np.kron(10 * np.eye(3), at.Omega)
    return total + Dense(
        *Y.shape[::2], **factors, H_diag=at.variance, W=at.W, U=at.U, Psi=at.Psi, P1=P1
    ).loglik(Y)


def test_the_chart_has_the_models_density_and_its_gradient():
    problem, at = joint.prior_draws("every feature", COUNT)[0][0]
    model, Y = joint.small_model(), problem.Y.copy()
    Y[problem.cells] = at.cells
    chart = Chart(np.eye(3, 2), np.eye(3)[:, 2:].copy())
    target = Dynamics(problem, at, whitened_rows(problem, at), chart)
    for found, expected in zip(target.parameters(target.start)[:3], at[:3], strict=True):
        assert_close(found, expected)
    steps = 1e-6 * np.eye(len(target.start))

    def in_the_chart(x):
        def flat(x):
            moved = target.parameters(x)
            return np.concatenate([moved.Omega[np.tril_indices(2)], moved.Phi], axis=None)

        jacobian = [(flat(x + step) - flat(x - step)) / 2e-6 for step in steps[2:]]
        uniform_span = -1.5 * np.log1p(x[:2] @ x[:2])
        return (
            model_density(model, target.parameters(x), Y)
            + np.linalg.slogdet(jacobian)[1]
            + uniform_span
        )

    x = target.start + 0.05 * np.random.default_rng(0).normal(size=len(steps))
    assert_close(
        target(x)[0] - target(target.start)[0], in_the_chart(x) - in_the_chart(target.start), 1e-5
    )
    assert_close(target(x)[1], [(target(x + e)[0] - target(x - e)[0]) / 2e-6 for e in steps], 1e-6)


@pytest.mark.parametrize("variant", ["every feature", "few features"])
def test_the_density_of_W_has_its_gradient(variant):
    problem, at = joint.prior_draws(variant, COUNT if variant == "every feature" else 150)[0][0]
    law, step = (
        ColumnLaw(problem, at, FactorLaw(problem, at)).conditional,
        1e-6 * np.random.default_rng(0).normal(size=(4, 2)),
    )
    change = law.density(at.W + step)[0] - law.density(at.W - step)[0]
    assert_close(2e6 * np.vdot(law.density(at.W)[1], step), 1e6 * change, 1e-6)


def test_the_density_of_W_given_the_factors_has_its_gradient():
    problem, at = joint.prior_draws("every feature", COUNT)[0][0]
    linear, direction = np.random.default_rng(0).normal(size=(2, 4, 2))
    density = given_factors.W_density(ColumnLaw(problem, at, FactorLaw(problem, at)), at.U, linear)
    change = density(at.W + 1e-6 * direction)[0] - density(at.W - 1e-6 * direction)[0]
    assert_close(np.vdot(density(at.W)[1], direction), change / 2e-6, 1e-6)


def test_the_scale_law_is_the_models_along_the_orbit():
    problem, at = joint.prior_draws("few features", 150)[0][0]
    model, Y = joint.small_model("few features"), problem.Y.copy()
    Y[problem.cells] = at.cells
    power, up, down = symmetries.scale_law(problem, at)
    # Omega has 3 free entries and sigma2 has 3, all divided by c; U has 3 and Psi 1, multiplied.
    change = (
        model_density(model, symmetries.rescaled(at, 1.7), Y)
        - model_density(model, at, Y)
        - 2 * np.log(1.7)
    )
    assert_close(change, power * np.log(1.7) - (up * 0.7 + down * (1 / 1.7 - 1)) / 2, 1e-7)


def test_Omegas_prior_is_an_inverse_wishart_in_each_of_its_forms():
    problem, at = joint.prior_draws("few features", 150)[0][0]
    priors, shocks = problem.priors, np.random.default_rng(0).normal(size=(7, 2))
    prior = stats.invwishart(priors.Omega_degrees, priors.Omega_size * np.eye(2))
    updated = stats.invwishart(*omega_prior.Omega_given_shocks(priors, shocks.T @ shocks, 7))

    def change(function):
        return function(np.array([[2.0, 0.7], [0.7, 0.5]])) - function(at.Omega)

    assert_close(
        change(lambda x: omega_prior.log_Omega_prior(priors, x)),
        change(lambda x: prior.logpdf(x) + 1.5 * np.linalg.slogdet(x)[1]),
    )
    assert_close(
        change(updated.logpdf),
        change(lambda x: prior.logpdf(x) + stats.multivariate_normal(cov=x).logpdf(shocks).sum()),
    )


def test_the_height_ignores_rotations_where_the_priors_do():
    problem, at = joint.prior_draws("few features", 150)[0][0]
    R = np.array([[0.6, -0.8], [0.8, 0.6]])
    turned = symmetries.rotated_columns(symmetries.rotated_rows(at, R), R.T)
    assert_close(height(problem, turned), height(problem, at))


def test_the_generalised_inverse_gaussian_move():
    power, up, down = (
        np.array([-3.0, 0.5, 400.0]),
        np.array([0.2, 1.0, 50.0]),
        np.array([4.0, 0.3, 2.0]),
    )
    rng, draws = np.random.default_rng(0), [np.ones(3)]
    for _ in range(4000):
        draws.append(symmetries.move_gig(draws[-1], power, up, down, rng))
    law = stats.geninvgauss(power, np.sqrt(up * down), scale=np.sqrt(down / up))
    quantiles = np.quantile(law.rvs((40_000, 3), random_state=rng), [0.1, 0.5, 0.9], axis=0)
    assert_means(np.array(draws[100:])[:, None] < quantiles, np.array([[0.1], [0.5], [0.9]]), 0.003)
