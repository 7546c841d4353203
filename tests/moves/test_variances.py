"""Dated variances keep the joint distribution with the data, and the tests of that can fail."""

import numpy as np
import pytest
from scipy import linalg, stats

from pymc_matss.distributions.stochastic_volatility import continue_volatility
from pymc_matss.kalman.conditioning import bind
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import simulate
from pymc_matss.moves import shock_squares, variances, volatility
from pymc_matss.moves.variance_mass import VarianceRoot
from pymc_matss.moves.variances import Layout, Use, layouts_of
from pymc_matss.moves.volatility import Surrogate, Terms, prior_precision, update_path
from tests.joint import largest_shift

DATES, LIMIT, NU = 5, 4.2, 4.0
PATHS = {"common": (0.5, 0.8, 1.0), "v": ([0.8, -0.3], [0.9, 0.6], [0.5, 2.0])}
BOTH, COMMON = np.arange(2), np.zeros(2, int)


def draw_path(rng, parameters, dates=DATES):
    rho, sigma, variance = np.atleast_1d(*parameters)
    return np.log(continue_volatility(rng, rho, sigma, variance, np.empty((0, len(rho))), dates))


def priors_at(logs):
    paths = {name: np.atleast_1d(*x) for name, x in PATHS.items()}
    return paths | {"h": (NU / 2, NU / 2 * np.exp(logs["v"]))}


def matrices_at(keyword, logs):
    """The product of the variables is in `keyword`. The start is not proportional to it."""
    product, T = np.exp(logs["common"] + logs["h"]), np.array([[0.8, 0.4], [-0.3, 0.7]])
    given = {"Z": np.eye(2), "T": T, "Q": 0.1 * np.eye(2), "H_diag": np.full(2, 0.1)}
    given |= {"W": np.eye(4, 3), "U": np.diag([1.0, 2.0, 0.5]), "Psi": np.array(2.0)}
    if keyword == "idiosyncratic_Q":
        given |= {"idiosyncratic_Z": np.eye(2), "idiosyncratic_T": T, "idiosyncratic_R": np.eye(2)}
    given[keyword] = product if keyword == "H_diag" else product[:, :, None] * np.eye(2)
    return Matrices(given, "stationary", (DATES, 2, 4))


def layout_of(keyword):
    starts = {} if keyword == "H_diag" else {keyword: BOTH}
    (layout,) = layouts_of([
        Use("h", False, 2, {keyword: BOTH}, {}, starts),
        Use("v", True, 2, {}, {"h": BOTH}, {}),
        Use("common", True, 1, {keyword: COMMON}, {}, starts),
    ])  # fmt: skip
    return layout


def largest_change(keyword, count=300):
    layout = layout_of(keyword)
    rng, changes = np.random.default_rng(0), []
    for _ in range(count):
        logs = {name: draw_path(rng, x) for name, x in PATHS.items()}
        logs["h"] = logs["v"] + np.log(NU / rng.chisquare(NU, (DATES, 2)))
        matrices = matrices_at(keyword, logs)
        Y = simulate(matrices, rng)[0]
        Y[-1, 1] = Y[2, 0] = np.nan
        evidence = layout.evidence(matrices, Y, logs, rng)
        new = logs | layout.update_paths(evidence, logs, priors_at(logs), rng)
        new |= layout.draw_mixtures(evidence, new, priors_at(new), rng)
        before, after = (
            np.hstack([*x.values(), x["h"] - x["v"], x["h"] + x["common"]]) for x in (logs, new)
        )
        size = np.nan_to_num(np.log((Y**2).mean(axis=2)))
        fit = ((after - before)[:, -2:] * size).sum(axis=1)
        start = (after - before)[1, -2:] @ size[0]
        squares = after**2 - before**2
        changes.append(
            np.concatenate([after - before, squares, squares.sum(0), fit, start], axis=None)
        )
    return largest_shift(np.array(changes))


@pytest.mark.parametrize("keyword", shock_squares.VARIANCE_KEYWORDS)
def test_paths_and_mixtures_keep_their_distribution(keyword):
    assert largest_change(keyword) < LIMIT


def forgetting_the_first_state(monkeypatch):
    monkeypatch.setattr(shock_squares, "_of_start", lambda *_: (0.0, 0.0))


def paths_blind_to_the_tails(monkeypatch):
    monkeypatch.setattr(
        variances,
        "update_path",
        lambda x, prior, terms, *rest: update_path(
            x, prior, terms._replace(shapes=0 * terms.shapes), *rest
        ),
    )


def shifting_too_far(monkeypatch):
    monkeypatch.setattr(variances, "common_shift", lambda *x: 2 * volatility.common_shift(*x))


@pytest.mark.parametrize(
    "fault", [forgetting_the_first_state, paths_blind_to_the_tails, shifting_too_far]
)
def test_a_broken_move_is_seen(fault, monkeypatch):
    fault(monkeypatch)
    assert largest_change("Q") > LIMIT


def test_a_long_path_keeps_its_distribution_from_any_date_on():
    rng, changes = np.random.default_rng(0), []
    prior = np.array(prior_precision(np.array(0.9), np.array(0.5), 60))[:, 0]
    for _ in range(1000):
        old = draw_path(rng, (0.9, 0.5, 1.0), 60)[:, 0]
        half_squares = np.exp(old) * rng.chisquare(1, (1, 60)) / 2
        new = update_path(
            old, prior, Terms(half_squares, 0 * half_squares + 0.5, 0 * half_squares), 5, rng
        )
        assert (new[:5] == old[:5]).all() and (new[5:] != old[5:]).all()
        before, after = (
            [x.sum(), x @ x, x[1:] @ x[:-1], half_squares[0] @ np.exp(-x)] for x in (old, new)
        )
        changes.append(np.subtract(after, before))
    assert largest_shift(np.array(changes)) < LIMIT


def test_a_path_leaves_a_start_far_above_precise_data():
    rng, path, ones = np.random.default_rng(0), np.zeros(50), np.ones((1, 50))
    prior = np.array(prior_precision(np.array(0.9), np.array(0.5), 50))[:, 0]
    for _ in range(50):
        path = update_path(path, prior, Terms(25 * np.exp(-4) * ones, 25 * ones, 0 * ones), 0, rng)
    assert np.abs(path + 4).max() < 1


def test_given_its_surrogate_a_path_is_integrated_out_of_its_prior():
    rng = np.random.default_rng(0)
    start, logs, precision = (
        np.array([[0.5], [0.7], [1.0]]),
        rng.normal(size=(1, 6)),
        np.full((1, 6), 3.0),
    )
    surrogate = Surrogate.around(logs, start, precision, rng)
    np.testing.assert_allclose(surrogate.paths(start)[0], logs)
    gaps = []
    for rho, sigma, mean in [(0.5, 0.7, 1.0), (-0.9, 0.1, 0.0), (0.99, 2.0, -3.0)]:
        path, jacobian = surrogate.paths(np.array([[rho], [sigma], [mean]]))
        covariance = sigma**2 / (1 - rho**2) * linalg.toeplitz(rho ** np.arange(6))
        joint = stats.multivariate_normal.logpdf(path - mean, cov=covariance)
        measured = surrogate.linear / precision - mean
        marginal = stats.multivariate_normal.logpdf(measured, cov=covariance + np.eye(6) / 3)
        gaps.append(joint + surrogate.log_density(path)[0] + jacobian[0] - marginal)
    np.testing.assert_allclose(gaps, gaps[0])


def test_shocks_that_never_reach_the_data_are_not_counted():
    """The second row is quarterly, and its state has no memory."""
    given = {"Z": np.eye(2), "T": np.diag([0.5, 0.0]), "H_diag": np.ones(2)}
    given["Q"] = np.tile([[1.0, 0.5], [0.5, 1.0]], (6, 1, 1))
    Y = np.ones((6, 2, 3))
    Y[[0, 1, 3, 4], 1] = Y[3, 0] = np.nan
    layout = Layout([Use("h", False, 1, {"Q": COMMON}, {}, {})])
    matrices = Matrices(given, "stationary", Y.shape)
    evidence = layout.evidence(matrices, Y, {"h": np.zeros((6, 1))}, np.random.default_rng(0))
    np.testing.assert_allclose(2 * evidence.half_counts[:, 0], [0, 3, 6, 3, 3, 6])


def test_the_mass_of_all_variances_is_a_normal_approximations_precision():
    """With one path under a mixture, the approximation leaves nothing out."""
    (layout,) = layouts_of([
        Use("h", False, 2, {"Q": BOTH}, {}, {}), Use("v", True, 2, {}, {"h": BOTH}, {}),
    ])  # fmt: skip
    known = np.random.default_rng(0).uniform(0.1, 2, (DATES, 2))
    root = VarianceRoot(layout, priors_at({"v": 0 * known}), {"h": known, "v": 0 * known})

    def matrix_of(product):
        units = np.eye(4 * DATES).reshape(-1, 2, DATES, 2)
        found = (product({"v": v, "h": h}) for v, h in units)
        return np.array([np.ravel([x["v"], x["h"]]) for x in found]).T

    lags, (rho, sigma, _) = linalg.toeplitz(np.arange(DATES)), PATHS["v"]
    of_paths = sum(
        np.kron(sigma[i] ** 2 / (1 - rho[i] ** 2) * rho[i] ** lags, np.diag(np.eye(2)[i]))
        for i in BOTH
    )
    precision = linalg.block_diag(np.linalg.inv(of_paths), np.diag(known.ravel()))
    precision += NU / 2 * np.kron([[1, -1], [-1, 1]], np.eye(2 * DATES))
    L = matrix_of(root.times)
    np.testing.assert_allclose(L @ L.T, np.linalg.inv(precision), atol=1e-12)
    np.testing.assert_allclose(matrix_of(root.transposed_times), L.T, atol=1e-12)


def test_a_path_sees_the_whole_quadratic_form_of_correlated_shocks():
    """With one unit, a single shock's part of that form is often negative."""
    Q, shocks = np.array([[1.0, 0.9], [0.9, 1.0]]), np.random.default_rng(0).normal(size=(9, 2, 1))
    given = {"Z": np.eye(2), "T": np.zeros((2, 2)), "H_diag": np.full(2, 1e-12), "P1": Q}
    matrices = Matrices(given | {"Q": np.tile(Q, (9, 1, 1))}, "given", shocks.shape)
    layout = Layout([Use("v", True, 1, {"Q": COMMON}, {}, {})])
    evidence = layout.evidence(matrices, shocks, {"v": np.zeros((9, 1))}, np.random.default_rng(0))
    form = (shocks.mT @ np.linalg.solve(Q, shocks))[1:, 0, 0]
    np.testing.assert_allclose(2 * evidence.half_squares[1:].sum(axis=1), form, rtol=1e-3)


@pytest.mark.parametrize("keyword", ["Q", "idiosyncratic_Q"])
def test_effective_counts_are_the_fitted_values_degrees_of_freedom(keyword):
    """A shock counts by the trace of its share of the data's covariance, and keeps its slope."""
    rng = np.random.default_rng(0)
    logs = {"common": np.zeros((DATES, 1)), "h": rng.normal(size=(DATES, 2))}
    matrices = matrices_at(keyword, logs)
    Y = simulate(matrices, rng)[0]
    Y[:3, 1] = np.nan

    def loglik(scale, Y):
        given = matrices_at(keyword, logs | {"h": logs["h"] + scale}).given
        return bind(Matrices(given, "stationary", Y.shape), Y).loglik()

    squares, counts = shock_squares.effective_squares(matrices, Y, [keyword], {keyword: BOTH})
    for t, i in np.ndindex(DATES - 1, 2):
        step = np.zeros((DATES, 2))
        step[t + 1, i] = 1e-5
        at_data, at_zero = ((loglik(step, x) - loglik(-step, x)) / 1e-5 for x in (Y, 0 * Y))
        assert counts[t + 1, i] == pytest.approx(-at_zero, abs=1e-6)
        assert squares[t + 1, i] == pytest.approx(at_data - at_zero, abs=1e-6)
