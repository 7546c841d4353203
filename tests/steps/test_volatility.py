"""StochasticVolatility: its distribution, and which move it gets."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.steps.base import initial_point_of
from pymc_matss.steps.block.step import assignable
from pymc_matss.steps.block.structure import read_structure
from pymc_matss.workflow.samplers import choose_sampler

DATES, EYE = 5, np.eye(2)
Y = np.random.default_rng(0).normal(size=(DATES, 2, 3))
PLAIN = {"Z": EYE, "T": np.array([[0.5, 0.2], [0.1, 0.3]]), "Q": EYE, "H_diag": np.ones(2)}


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("shape", [(4,), (4, 2)])
def test_density_draws_and_start_are_those_of_a_stationary_autoregression(shape):
    rho = np.array([0.8, -0.5]) if len(shape) == 2 else 0.8
    with pm.Model() as model:
        v = matss.StochasticVolatility("v", rho, 0.5, 3.0, shape=shape)
    blocks = [0.25 / (1 - x**2) * linalg.toeplitz(x ** np.arange(4)) for x in np.ravel(rho)]
    normal = stats.multivariate_normal(
        np.full(np.prod(shape), np.log(3)), linalg.block_diag(*blocks)
    )
    logs = np.log(pm.draw(v, 2000, random_seed=0))
    flat = logs.reshape(2000, 4, -1).mT.reshape(2000, -1)
    np.testing.assert_allclose(flat.mean(axis=0), normal.mean, atol=0.08)
    np.testing.assert_allclose(np.cov(flat.T), normal.cov, atol=0.08)
    np.testing.assert_allclose(model.compile_logp()({"v_log__": logs[0]}), normal.logpdf(flat[0]))
    np.testing.assert_allclose(model.initial_point()["v_log__"], np.full(shape, np.log(3)))


def test_invalid_parameters_are_refused_or_have_no_density():
    for arguments, message in [
        ((1.0, 0.1), "rho must be strictly between"),
        ((0.5, 0.0), "sigma must be positive"),
        ((0.5, 0.1, np.ones(3)), "variance must be a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            matss.StochasticVolatility.dist(*arguments, shape=(3, 2))
    with pytest.raises(ValueError, match="shape or dims"):
        matss.StochasticVolatility.dist(0.5, 0.1)
    with pm.Model() as model:
        matss.StochasticVolatility("v", pm.Normal("rho"), 0.1, shape=3)
    logp = model.compile_logp(mode=INTERPRETED)
    with np.errstate(all="ignore"):
        assert [logp({"rho": x, "v_log__": np.zeros(3)}) for x in (1.0, -2.0)] == [-np.inf] * 2


def path(name="v", *columns):
    return matss.StochasticVolatility(name, 0.8, 0.3, shape=(DATES, *columns))


def tails(variance=1.0, name="h", columns=2):
    return matss.ScaleMixture(name, 5, variance, shape=(DATES, columns))


def diagonal(variances):
    return pt.set_subtensor(pt.zeros((DATES, 2, 2))[:, [0, 1], [0, 1]], variances)


def in_a_sum():
    factors = matss.bilinear_factor(EYE, PLAIN["T"], diagonal(path("v", 2)))
    return factors + {"Z": np.ones((2, 1)), "T": [[1.0]], "Q": [[1.0]], "P1": "diffuse"}


def correlated():
    """At the start the correlation is zero, and the path seems to be a factor."""
    size, correlation = pt.sqrt(path("v", 2)), pm.Uniform("c", -1, 1) * (1 - EYE) + EYE
    return {"Q": size[:, :, None] * correlation * size[:, None]}


def in_one_regime():
    regime = matss.MarkovChain("regime", [0.5, 0.5], shape=DATES)
    return {"H_diag": path("v", 2) + regime[:, None]}


def in_the_start():
    v = path()
    return {"Q": v[:, None, None] * EYE, "P1": (1 + v[1]) * EYE}


def with_a_potential():
    v = path("v", 2)
    pm.Potential("penalty", -v.sum())
    return {"H_diag": tails(v)}


USES = {
    "errors": (lambda: {"H_diag": path("v", 2)}, ["v"]),
    "common and specific": (
        lambda: {"H_diag": path("c")[:, None] * tails(path("v", 2))},
        ["c h v"],
    ),
    "correlated shocks": (lambda: {"Q": path()[:, None, None] * (EYE + 0.5)}, ["v"]),
    "shocks with tails": (lambda: {"Q": diagonal(tails(path()[:, None]))}, ["h v"]),
    "a sum": (in_a_sum, ["v"]),
    "own shocks": (
        lambda: {"idiosyncratic": {"Z": EYE, "T": 0.5 * EYE, "Q": diagonal(tails(path("v", 2)))}},
        ["h v"],
    ),
    "two mixtures": (lambda: {"H_diag": tails() * tails(name="g", columns=1)}, ["g", "h"]),
    "a floor": (lambda: {"H_diag": tails(path("v", 2) + 0.1)}, ["h"]),
    "a square": (lambda: {"H_diag": path("v", 2) ** 2}, []),
    "one date for all": (lambda: {"Q": path()[0] * EYE}, []),
    "correlated": (correlated, []),
    "one regime": (in_one_regime, []),
    "another start": (in_the_start, []),
    "a potential": (with_a_potential, ["h"]),
}


@pytest.mark.parametrize("name", USES)
def test_only_proportional_uses_get_the_fast_move(name):
    keywords, expected = USES[name]
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **PLAIN | keywords(), observed=Y)
    found = read_structure(model, assignable(model, {}), initial_point_of(model))
    served = [" ".join(sorted(use.name for use in x.layout.uses)) for x in found.variances]
    assert sorted(served) == expected
    rest = {rv.name for rv in model.free_RVs} - {"regime", *" ".join(served).split()}
    assert {rv.name for rv in found.by_filter} == rest


@pytest.mark.slow
def test_the_volatility_before_a_series_starts_does_not_stay_where_the_search_began():
    rng = np.random.default_rng(0)
    Y = 10 * rng.normal(size=(80, 1, 30))
    Y[:50] = np.nan
    with pm.Model() as model:
        v = matss.StochasticVolatility("v", rho=0.9, sigma=0.5, variance=100, shape=80)
        model.set_initval(v, np.ones(80))
        matss.MatrixStateSpace("Y", Z=[[1]], T=[[0.3]], Q=v[:, None, None], H_diag=[1], observed=Y)
    best = matss.find_mode(model, starts=1, random_seed=0, progressbar=False)["posterior"]
    np.testing.assert_allclose(np.log(best["v"][0, 0, :40]), np.log(100), atol=0.3)


@pytest.mark.slow
def test_a_hop_between_modes_keeps_the_shocks_degrees_of_freedom():
    with pm.Model() as model:
        h = matss.ScaleMixture("h", pm.LogNormal("nu", 2, 0.5), 1.0, shape=(DATES, 2))
        scales = {"Q": diagonal(h), "H_diag": pm.LogNormal("errors", shape=2)}
        matss.MatrixStateSpace("Y", **PLAIN | scales, observed=Y)
    posterior = choose_sampler(model, "nuts", {}).posterior
    end = posterior.wander(posterior.first, np.random.default_rng(0))
    assert end["nu_log__"] == posterior.first["nu_log__"]
    assert (end["errors_log__"] != posterior.first["errors_log__"]).all()


@pytest.mark.slow
def test_a_floor_under_a_mixture_is_refused_when_it_binds():
    with pm.Model():
        v = matss.StochasticVolatility("v", 0.9, 0.5, shape=(DATES, 2))
        h = matss.ScaleMixture("h", 5, pt.maximum(v, 0.1), shape=(DATES, 2))
        matss.MatrixStateSpace("Y", **PLAIN | {"H_diag": h, "Q": 1e-6 * EYE}, observed=Y / 100)
        with pytest.raises(ValueError, match="The variance of h is not proportional"):
            pm.sample(50, tune=50, chains=1, random_seed=0, progressbar=False, nuts={"starts": 0})
