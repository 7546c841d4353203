"""The names that families give to their states."""

import numpy as np
import pytensor.tensor as pt
import pytest

import pymc_matss as matss
from pymc_matss.distributions.state_names import StateName, stacked_names, state_names

ONE = np.ones(1)


def labels(keywords):
    return [name.label for name in state_names(keywords["Z"])]


@pytest.mark.parametrize(
    ("family", "component", "expected"),
    [
        (matss.local_level([1, 1]), "level", ["level[0]", "level[1]"]),
        (matss.local_trend(ONE, ONE), "trend", ["trend[0]", "trend[0], slope"]),
        (matss.cycle(ONE, 5, 0.5), "cycle", ["cycle[0]", "cycle[0], conjugate"]),
        (
            matss.seasonal([1, 1], 3),
            "seasonal",
            ["seasonal[0]", "seasonal[1]", "seasonal[0], lag 1", "seasonal[1], lag 1"],
        ),
        (
            matss.seasonal(ONE, 4, harmonics=2),
            "seasonal",
            [f"seasonal[0], harmonic {x}" for x in ("1", "1, conjugate", "2")],
        ),
        (
            matss.autoregression(0.5, [1, 1], periods=[1, 2]),
            "autoregression",
            ["autoregression[0]", "autoregression[1]", "autoregression[1], lag 1"],
        ),
        (
            matss.bilinear_factor(np.eye(2), np.zeros((2, 2, 2)), np.eye(2)),
            "factors",
            ["factor 0", "factor 1", "factor 0, lag 1", "factor 1, lag 1"],
        ),
        (
            matss.marma([[1]], Theta=[[0.5]]),
            "moving_average",
            ["moving_average[0]", "moving_average[0], lag 1"],
        ),
    ],
)
def test_a_family_names_each_state(family, component, expected):
    assert state_names(family["Z"]) == tuple((component, label) for label in expected)


@pytest.mark.parametrize("Lambda", [np.ones((1, 1)), pt.tensor(shape=(1, 1))])
def test_sums_and_regressions_keep_the_names_and_number_the_repeats(Lambda):
    factors, season = matss.bilinear_factor(Lambda, [[0.5]], [[1]]), matss.seasonal(ONE, 2)
    plain = {"Z": [[1.0]], "T": [[0.5]], "Q": [[1.0]]}
    total = (season + factors) + (season + season + plain + factors)
    total = matss.with_regression(dict(total), np.ones((4, 1, 1)))
    assert state_names(total["Z"]) == (
        ("seasonal", "seasonal[0]"),
        ("factors", "factor 0"),
        ("seasonal_2", "seasonal_2[0]"),
        ("seasonal_3", "seasonal_3[0]"),
        ("state", "state[0]"),
        ("factors_2", "factor_2 0"),
        ("regression", "regression[0]"),
    )
    assert labels(season) == ["seasonal[0]"] and state_names(Lambda) is None


@pytest.mark.parametrize("Lambda", [np.eye(2), pt.tensor(shape=(2, 2))])
def test_a_changed_Z_has_no_names(Lambda):
    Z = matss.bilinear_factor(Lambda, np.zeros((2, 2)), np.eye(2))["Z"]
    assert state_names(Z) is not None
    for changed in (2 * Z, Z[:, ::-1], Z.T, Z @ np.ones((2, 2))):
        assert state_names(changed) is None


def test_a_digit_in_a_name_is_not_taken_for_its_number():
    names = [StateName("ma1", "ma1[0], lag 1")]
    assert stacked_names(names, names)[1] == ("ma1_2", "ma1_2[0], lag 1")
