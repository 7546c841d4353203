"""Sums of families against the dense joint normals of their parts."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests.cases import orthonormal, scale
from tests.dense import Dense, assert_close
from tests.tensors import assert_tensors_match_arrays

DATES, EYE = 9, np.eye(2)
RNG = np.random.default_rng(0)
LAMBDA, PHI = RNG.normal(size=(2, 2)), 0.3 * RNG.normal(size=(2, 2, 2))
OMEGA, DATED = scale(RNG, 2), scale(RNG, 2, dates=(DATES,))
COLUMNS = {"W": orthonormal(RNG, 3, 2), "U": scale(RNG, 2), "Psi": 0.7}
Y = RNG.normal(size=(DATES, 2, 3))
FACTORS = matss.bilinear_factor(LAMBDA, PHI, OMEGA)
SEASONS = matss.seasonal(0.3 * OMEGA, 3)
PARTS = {
    "factors": FACTORS,
    "dated factors": matss.bilinear_factor(LAMBDA, PHI, DATED, periods=[1, 3]),
    "factors with a mean": FACTORS | {"C": RNG.normal(size=(DATES, 4, 2))},
    "seasons": SEASONS,
    "cycle": matss.cycle(OMEGA, 5, 0.7) | {"A1": RNG.normal(size=(4, 2))},
    "moving average": matss.marma(DATED, Theta=PHI),
}


def dense(keywords):
    return Dense(DATES, 3, **{"H_diag": np.zeros(2)} | keywords, **COLUMNS)


@pytest.mark.parametrize(("first", "second"), itertools.permutations(PARTS, 2))
def test_a_sum_has_the_likelihood_of_independent_parts_that_keep_their_starts(first, second):
    """The parts' own joint normals are added, so nothing is taken from the sum's keywords."""
    parts = [dense(PARTS[first]), dense(PARTS[second])]
    noise = {"H_diag": np.array([0.5, 2.0])}
    parts.append(dense({"Z": np.zeros((2, 1)), "T": [[0.0]], "Q": [[1.0]]} | noise))
    residual = Y.ravel() - sum(x.mean[x.data.ravel()] for x in parts)
    cov = sum(x.cov[np.ix_(x.data.ravel(), x.data.ravel())] for x in parts)
    flat = np.hstack([x.map[x.data.ravel()][:, x.flat] for x in parts])
    information = flat.T @ np.linalg.solve(cov, flat)
    residual -= flat @ np.linalg.solve(information, flat.T @ np.linalg.solve(cov, residual))
    deviance = Y.size * np.log(2 * np.pi) + residual @ np.linalg.solve(cov, residual)
    deviance += np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]

    total = PARTS[first] + PARTS[second]
    assert_close(matss.System(**total | noise, **COLUMNS).loglik(Y), -deviance / 2)


def test_a_moving_average_is_the_whole_error_of_a_sum():
    moving = matss.marma(OMEGA, Theta=PHI)
    total = moving + matss.local_level(OMEGA) + moving
    assert_close(matss.System(**total).loglik(Y), Dense(DATES, 3, **total).loglik(Y))
    noisy = (moving | {"H_diag": [1, 2]}) + (moving | {"H_diag": [3, 5]})
    np.testing.assert_array_equal(noisy["H_diag"], [4, 7])


def test_sum_and_plain_dicts_give_what_plus_gives():
    diffuse = FACTORS | {"P1": "diffuse"}
    for total in (sum([diffuse, SEASONS]), dict(diffuse) + SEASONS, diffuse + dict(SEASONS)):
        np.testing.assert_equal(total, FACTORS + SEASONS | {"P1": np.diag([np.inf] * 8)})
    regression = matss.with_regression(FACTORS, Y[..., :1])
    diagonal = np.diag(sum([regression, SEASONS])["P1"])
    assert np.isinf(diagonal).tolist() == [False] * 4 + [True] * 5


def test_factors_are_still_a_dict_that_leaves_the_start_open():
    assert isinstance(FACTORS + SEASONS, dict) and list(FACTORS) == ["Z", "T", "R", "Q"]
    rest = {"P1": 2 * np.eye(4), "H": OMEGA}
    expected = Dense(DATES, 3, **FACTORS, **rest).loglik(Y)
    assert_close(matss.System(**FACTORS, **rest).loglik(Y), expected)
    assert_close(matss.System(**{"P1": "diffuse"} | FACTORS | rest).loglik(Y), expected)


@pytest.mark.parametrize("Omega", [OMEGA, DATED], ids=["constant", "dated"])
@pytest.mark.parametrize("order", [1, -1])
def test_tensors_give_what_arrays_give(Omega, order):
    def build(Lambda, Phi, Omega, other):
        parts = [matss.bilinear_factor(Lambda, Phi, Omega), matss.seasonal(other, 3)]
        return sum(parts[::order]) | COLUMNS | {"H_diag": np.ones(2)}

    assert_tensors_match_arrays(build, (LAMBDA, PHI, Omega, OMEGA), Y)


def test_factors_that_are_not_stationary_have_no_density_in_a_sum():
    phi = pt.scalar("phi")
    total = matss.bilinear_factor([[1.0], [0.5]], phi[None, None], [[1.0]]) + SEASONS
    logp = pm.logp(matss.MatrixStateSpace.dist(**total, H=EYE, shape=Y.shape), Y)
    function = pytensor.function([phi], [logp, pytensor.grad(logp, phi)], mode=INTERPRETED)
    assert np.isfinite(function(0.999999)).all()
    assert function(1.0)[0] == function(-1.0)[0] == -np.inf
    for value in (1.2, -30.0, 1e6):
        assert function(value) == [-np.inf, 0.0], value


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (matss.marma(EYE, Phi=PHI), SEASONS, "marma with Phi .* use bilinear_factor"),
        (matss.bilinear_factor(LAMBDA, 1.2 * EYE, EYE), SEASONS, "modulus 1.2"),
        (FACTORS, matss.seasonal(np.eye(3), 4), "same number of variables"),
        (PARTS["dated factors"], matss.seasonal(DATED[:5], 4), "same number of dates"),
        (FACTORS | {"C": np.ones((4, 3))}, PARTS["cycle"], "same number of state columns"),
        (FACTORS | {"U": EYE}, SEASONS | {"U": 2 * EYE}, "share one U"),
    ],
)
def test_sums_without_a_meaning_are_refused(first, second, message):
    for parts in ([first, second], [second, first]):
        with pytest.raises(ValueError, match=message):
            sum(parts)
