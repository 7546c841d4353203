"""Coefficients in the state, against the concentrated estimate and the dense joint normal."""

import numpy as np
import pytest

import pymc_matss as matss
from tests.cases import CASES, random_model, scale
from tests.dense import Dense, assert_close, assert_normal
from tests.tensors import assert_tensors_match_arrays

STARTS = ["plain", "stationary, varying", "full H", "gls", "diffuse", "partly diffuse"]


def covariates(which="both"):
    X, X_state = np.random.default_rng(1).normal(size=(2, 6, 3, 2))
    return None if which == "X_state" else X, None if which == "X" else X_state


@pytest.mark.parametrize("which", ["X", "X_state", "both"])
@pytest.mark.parametrize("name", STARTS)
def test_a_flat_prior_gives_the_concentrated_estimate(name, which):
    keywords, Y = random_model(**CASES[name])
    best = matss.System(**keywords).concentrate(Y, *covariates(which))
    system = matss.System(**matss.with_regression(keywords, *covariates(which)))
    smoothed = system.smooth(Y)
    assert_close(smoothed.mean[-1, 3:], best.coefficients)
    assert_close(smoothed.scale[0, 3:, 3:], best.scale)
    if "diffuse" not in name:
        volume = np.linalg.slogdet(np.kron(best.scale, Dense(6, 4, **keywords).U))[1] / 2
        assert_close(system.loglik(Y), best.loglik + volume)


@pytest.mark.parametrize("name", ["stationary, varying", "full H"])
def test_coefficients_are_drawn_jointly_with_the_states(name):
    keywords, Y = random_model(**CASES[name] | {"gaps": "cells"})
    (X, X_state), rng = covariates(), np.random.default_rng(2)
    mean, spread = rng.normal(size=(2, 2)), scale(rng, 2)

    # Given beta the model is the plain one, and its mean is linear in beta.
    plain = Dense(6, 4, **keywords)
    start = {"A1": plain.mean[plain.states[0]]}
    start["P1"] = plain.cov[np.ix_(*[plain.states[0, :, 0]] * 2)] / plain.U[0, 0]

    def mean_given(beta):
        D, C = keywords["D"] + X @ beta @ keywords["W"].mT, keywords["C"] + X_state @ beta
        return np.append(Dense(6, 4, **keywords | start | {"D": D, "C": C}).mean, beta)

    joint, centre = Dense(6, 4, **keywords), mean_given(mean)
    slopes = np.stack([mean_given(mean + step) - centre for step in np.eye(4).reshape(4, 2, 2)])
    joint.mean = centre
    joint.cov = np.pad(plain.cov, (0, 4)) + slopes.T @ np.kron(spread, plain.U) @ slopes
    beta = np.broadcast_to(len(plain.mean) + np.arange(4).reshape(2, 2), (6, 2, 2))

    system = matss.System(**matss.with_regression(keywords, X, X_state, mean=mean, scale=spread))
    assert_close(system.loglik(Y), joint.loglik(Y))
    draws = system.sample_states(Y, 10_000, random_seed=0)
    assert_normal(draws, *joint.conditional(np.concatenate([joint.states, beta], axis=1), Y))


@pytest.mark.parametrize("name", ["stationary", "stationary, varying", "partly diffuse"])
def test_tensors_give_what_arrays_give(name):
    keywords, Y = random_model(**CASES[name])

    def build(T, Q, C, X, X_state, mean, spread):
        model = keywords | {"T": T, "Q": Q, "C": C}
        return matss.with_regression(model, X, X_state, mean=mean, scale=spread)

    matrices = [keywords[key] for key in "TQC"]
    assert_tensors_match_arrays(build, (*matrices, *covariates(), [[1, 2], [3, 4]], np.eye(2)), Y)


def test_the_errors_may_be_passed_later():
    level, X = matss.local_level(np.eye(3)), covariates()[0]
    Y = np.random.default_rng(3).normal(size=(6, 3, 2))
    best = matss.System(**level, H=np.eye(3)).concentrate(Y, X)
    smoothed = matss.System(**matss.with_regression(level, X), H=np.eye(3)).smooth(Y)
    assert_close(smoothed.mean[0, 3:], best.coefficients)


def test_unused_entries_may_hold_anything_and_the_keywords_are_left_alone():
    keywords, Y = random_model(**CASES["stationary, varying"])
    X, X_state = covariates()
    expected = matss.System(**matss.with_regression(keywords, X, X_state)).loglik(Y)
    for stack in (X_state, *(keywords[name] for name in "CTRQ")):
        stack[0] = np.nan
    before = dict(keywords)
    assert matss.System(**matss.with_regression(keywords, X, X_state)).loglik(Y) == expected
    assert all(keywords[name] is value for name, value in before.items())


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({}, {"X": None}, "got neither"),
        ({}, {"X": np.ones((6, 4, 2))}, r"X must have shape \(dates, 3, covariates\)"),
        ({}, {"X": np.full((6, 3, 2), np.nan)}, "X must be finite"),
        ({}, {"X_state": np.ones((6, 3, 1))}, "same number of covariates; got 1 and 2"),
        ({}, {"X_state": np.ones((5, 3, 2))}, "same number of dates; got 6 and 5"),
        ({"Z": np.ones((7, 3, 3))}, {}, "same number of dates; got 6 and 7"),
        ({}, {"scale": "flat"}, "scale must be one of"),
        ({}, {"scale": np.eye(3)}, "scale must have a row for each of 2"),
        ({}, {"mean": np.ones((2, 1))}, r"mean must have shape .* \(2, 2\)"),
        ({"T": np.eye(3)}, {}, "eigenvalues of T inside the unit circle"),
        ({"T": np.eye(2)}, {}, "T must have shape"),
    ],
)
def test_bad_arguments_are_named(model, arguments, message):
    keywords, _ = random_model(start="stationary")
    with pytest.raises(ValueError, match=message):
        matss.with_regression(keywords | model, **{"X": covariates()[0]} | arguments)
