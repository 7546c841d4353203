import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_matss as matss
from pymc_matss.distributions.block import point_function
from pymc_matss.distributions.inverse_wishart import LogCholesky
from pymc_matss.distributions.stationary_var import stationary_coefficients
from pymc_matss.distributions.stiefel import Orthonormalised
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import orthonormal, scale
from tests.dense import assert_close
from tests.uniform import uniform_orthonormal


def draw(dist):
    return pm.draw(dist, random_seed=0, mode=INTERPRETED)


def value(tensor):
    return tensor.eval(mode=INTERPRETED)


@pytest.mark.parametrize("shape", [(4, 2), (3, 3), (3, 1), (1, 1)])
def test_stiefel_draws_match_reweighted_uniform_ones(shape):
    rng = np.random.default_rng(0)
    M = rng.normal(size=shape)
    draws = draw(matss.Stiefel.dist(M, size=1200))
    assert_close(draws.mT @ draws, np.broadcast_to(np.eye(shape[1]), (1200, shape[1], shape[1])))
    uniform = uniform_orthonormal(rng, 40_000, shape)
    weights = np.exp((uniform * M).sum(axis=(1, 2)))
    for power in (1, 2):
        expected = np.average(uniform**power, axis=0, weights=weights)
        error = (draws**power).std(axis=0) / np.sqrt(1000) + 1e-12
        assert np.abs(((draws**power).mean(axis=0) - expected) / error).max() < 4.5


def test_uniform_square_draws_have_both_determinants():
    signs = np.linalg.det(draw(matss.Stiefel.dist(shape=(1000, 3, 3))))
    assert abs(signs.mean()) < 0.15


def test_stiefel_density():
    rng = np.random.default_rng(1)
    M, W = rng.normal(size=(4, 2)), orthonormal(rng, 4, 2)
    assert_close(value(pm.logp(matss.Stiefel.dist(M), W)), np.trace(M.T @ W))
    assert value(pm.logp(matss.Stiefel.dist(M), 1.1 * W)) == -np.inf


def test_the_free_matrix_has_a_normalised_density():
    rng, transform = np.random.default_rng(2), Orthonormalised(3, 1)
    X = 3 * rng.normal(size=(200_000, 3, 1))
    ratios = np.exp(
        value(transform.log_jac_det(pt.constant(X[:20_000])))
        - stats.norm(0, 3).logpdf(X[:20_000]).sum((1, 2))
    )
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))


def test_inverse_wishart_matches_scipy():
    rng = np.random.default_rng(3)
    S, X = scale(rng, 3), scale(rng, 3)
    assert_close(
        value(pm.logp(matss.InverseWishart.dist(5.5, S), X)), stats.invwishart(5.5, S).logpdf(X)
    )
    assert value(pm.logp(matss.InverseWishart.dist(5.5, S), -X)) == -np.inf
    precisions = np.linalg.inv(draw(matss.InverseWishart.dist(7, S, size=2000)))
    error = precisions.std(axis=0) / np.sqrt(2000)
    assert np.abs((precisions.mean(axis=0) - 7 * np.linalg.inv(S)) / error).max() < 4


def test_log_cholesky_jacobian():
    transform, free = LogCholesky(3), pt.vector("free", shape=(6,))
    function = pytensor.function(
        [free], [transform.backward(free), transform.log_jac_det(free)], mode=INTERPRETED
    )
    x, lower = np.random.default_rng(4).normal(size=6), np.tril_indices(3)
    jacobian = [(function(x + e)[0] - function(x - e)[0])[lower] / 2e-6 for e in 1e-6 * np.eye(6)]
    assert_close(function(x)[1], np.linalg.slogdet(jacobian)[1], rtol=1e-6)
    assert_close(value(transform.forward(pt.constant(function(x)[0]))), x)


def test_a_change_of_units_only_shifts_the_diagonal_of_log_cholesky():
    rng, transform = np.random.default_rng(4), LogCholesky(3)
    X, units = np.stack([scale(rng, 3), scale(rng, 3)]), np.array([1e-3, 2.0, 1e3])
    free = transform.unconstrain(X)
    assert_close(free, value(transform.forward(pt.constant(X))))
    shift = np.diag(np.log(units**2))[np.tril_indices(3)]
    assert_close(transform.unconstrain(X * np.outer(units, units)), free + shift)


def jittered_losses(model):
    """How far the log density falls, per free number, at starts jittered as PyMC's are."""
    rng, logp = np.random.default_rng(0), model.compile_logp(mode=INTERPRETED)
    centre = model.initial_point()
    starts = [
        {name: x + rng.uniform(-1, 1, x.shape) for name, x in centre.items()} for _ in range(10)
    ]
    losses = np.array([logp(centre) - logp(start) for start in starts])
    return losses / sum(x.size for x in centre.values())


def inverse_wishart(scale):
    return lambda: matss.InverseWishart("U", len(scale) + 2, scale)


@pytest.mark.parametrize(
    "build",
    [
        inverse_wishart(np.eye(1)),
        inverse_wishart(np.eye(17)),
        inverse_wishart(1e-6 * np.eye(76)),
        inverse_wishart(1e6 * np.eye(76)),
        inverse_wishart(np.diag(np.resize([1e-6, 1e6], 76))),
        inverse_wishart(linalg.toeplitz(0.8 ** np.arange(76))),
        lambda: matss.Stiefel("W", shape=(76, 76)),
        lambda: matss.Stiefel("W", shape=(300, 20)),
        lambda: matss.StationaryVAR("Phi", shape=(2, 76, 76)),
        lambda: matss.StationaryVAR("Phi", sigma=[1e-6, 1e6], shape=(2, 2)),
        lambda: matss.ScaleMixture("h", 5.0, [1e-6, 1e6], shape=(300, 2)),
    ],
)
def test_the_default_jitter_costs_little_at_any_size_and_scale(build):
    """A draw from a normal distribution is 0.5 below the mode for each of its dimensions."""
    with pm.Model() as model:
        build()
    assert (jittered_losses(model) < 2).all()


@pytest.mark.parametrize("shape", [(12, 4, 4), (12, 8, 8), (12, 17, 17), (24, 1, 1), (52, 1, 1)])
def test_a_long_var_has_a_sound_likelihood_under_the_default_jitter(shape):
    rng, eye = np.random.default_rng(0), np.eye(shape[-1])
    Y = rng.normal(size=(30, len(eye), 1))
    with pm.Model() as model:
        Phi = matss.StationaryVAR("Phi", shape=shape)
    read, (name,) = point_function(model, {"Phi": Phi}), model.initial_point()
    for jitter in rng.uniform(-1, 1, (5, *shape)):
        factors = matss.bilinear_factor(eye, read({name: jitter})["Phi"], eye)
        assert matss.System(**factors, H=eye).loglik(Y) / Y.size > -4


def test_a_rescaled_var_keeps_its_prior():
    with pm.Model() as model:
        matss.StationaryVAR("Phi", sigma=1e-3, shape=(2, 2))
    x = np.random.default_rng(0).normal(size=(2, 2))
    logp = model.compile_logp(mode=INTERPRETED)({"Phi_free_rescaled__": x})
    assert_close(logp, stats.norm.logpdf(x).sum())


@pytest.mark.parametrize(
    "P", [[[0.7, 0.2, 0.1], [0.0, 0.5, 0.5], [0.3, 0.3, 0.4]], [0.2, 0.5, 0.3]]
)
def test_markov_chain_density_and_draws(P):
    paths = np.array(list(itertools.product(range(3), repeat=3)))
    matrix = np.broadcast_to(P, (3, 3))
    expected = np.linalg.matrix_power(matrix, 200)[0, paths[:, 0]] * matrix[
        paths[:, :-1], paths[:, 1:]
    ].prod(1)
    with np.errstate(divide="ignore"):
        assert_close(np.exp(value(pm.logp(matss.MarkovChain.dist(P, shape=3), paths))), expected)
    counts = np.bincount(draw(matss.MarkovChain.dist(P, shape=(4000, 3))) @ [9, 3, 1], minlength=27)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], 4000 * expected[expected > 0]).pvalue > 1e-3


def test_scale_mixture_makes_student_t_errors():
    variances = draw(matss.ScaleMixture.dist(4.0, 9.0, shape=(5000, 1)))[:, 0]
    errors = np.sqrt(variances) * np.random.default_rng(5).normal(size=5000)
    assert stats.kstest(errors, stats.t(4, scale=3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("lags", "k"), [(1, 1), (4, 1), (1, 3), (2, 2), (3, 2)])
def test_var_coefficients_are_stationary_with_the_stated_partial_autocorrelations(lags, k):
    free = pt.tensor("free", shape=(lags, k, k))
    function = pytensor.function(
        [free], pt.stack(stationary_coefficients(free, lags, k)), mode=INTERPRETED
    )
    for A in 2 * np.random.default_rng(6).normal(size=(20, lags, k, k)):
        T = matss.companion(function(A))
        assert np.abs(np.linalg.eigvals(T)).max() < 1
        # With unit shocks, the variance's determinant is the product of the |I + A A'|.
        variance = linalg.solve_discrete_lyapunov(T, np.diag(np.arange(lags * k) < k) * 1.0)[:k, :k]
        assert_close(np.linalg.det(variance), np.linalg.det(np.eye(k) + A @ A.mT).prod(), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: matss.Stiefel("W", shape=(2, 3)), "r <= n"),
        (lambda: matss.Stiefel("W"), "shape must be"),
        (lambda: matss.Stiefel("W", M=np.ones((3, 2)), shape=(4, 2)), "M must have shape"),
        (lambda: matss.Stiefel("W", M=pm.Normal("M", shape=(3, 2))), "M must be fixed"),
        (lambda: matss.InverseWishart("U", 1, np.eye(3)), "nu must be above"),
        (lambda: matss.InverseWishart("U", 5, -np.eye(3)), "positive definite"),
        (lambda: matss.MarkovChain("s", P=[[0.5, 0.6], [0.5, 0.4]], shape=4), "add to 1"),
        (lambda: matss.MarkovChain("s", P=np.eye(2), shape=4), "init is required"),
        (lambda: matss.MarkovChain("s", P=[0.5, 0.5]), "number of dates"),
        (lambda: matss.ScaleMixture("h", nu=-1, shape=(4, 2)), "nu must be positive"),
        (lambda: matss.StationaryVAR("Phi", shape=(2, 3)), r"\(k, k\)"),
        (lambda: matss.StationaryVAR("Phi", sigma=-1, shape=(2, 2)), "sigma must be positive"),
        (lambda: matss.Stiefel("W", shape=(2.5, 1)), "shape must have whole"),
        (lambda: matss.MarkovChain("s", P=[0.5, 0.5], shape=0), "positive number of dates"),
    ],
)
def test_bad_arguments(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()
