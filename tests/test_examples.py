"""Every example prints and draws the right things, with its sampler started at the mode."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.short_samplers import short_samplers

EXAMPLES = sorted(
    path
    for path in (Path(__file__).parents[1] / "examples").glob("*.py")
    if "__main__" in path.read_text()
)
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"


def table(printed, columns):
    """The printed lines that are a label and then this many numbers, by label."""
    rows = re.findall(rf"^(\S.*?)((?: +{NUMBER}){{{columns}}}) *$", printed, re.MULTILINE)
    return {label.strip(): np.array(numbers.split(), float) for label, numbers in rows}


def assert_recovers_the_truth(printed, parameters):
    """So few draws give no standard deviation to go by; 0.2 is several of the posterior's."""
    truth, mean, _, _ = np.transpose(list(table(printed, 4).values()))
    assert len(truth) == parameters
    np.testing.assert_allclose(mean, truth, atol=0.2)


def check_maximum_likelihood(printed):
    truth, estimate, sd = np.transpose(list(table(printed, 3).values()))
    assert len(truth) == 9
    assert np.all((sd > 0.01) & (sd < 0.05))
    assert np.all(abs(estimate - truth) < 3 * sd)


def check_quickstart(printed):
    """Output and employment move together, and against unemployment."""
    found = re.findall(rf"^Lambda\[(\w+), 0\] +({NUMBER})", printed, re.MULTILINE)
    loading = {name: float(mean) for name, mean in found}
    assert loading.keys() == {"gsp", "emp", "pc", "unemp"}
    assert loading["emp"] * loading["gsp"] > 0.1
    assert loading["emp"] * loading["unemp"] < -0.1


def check_state_macro(printed):
    """The simulated panel has a national factor first, and no factor of a single state."""
    counts = [row[0] for row in table(printed, 5).values()]
    assert counts == [3, 3, 1, 11, 12, 18, 11, 50]
    ratios = np.array(re.search(r"W's columns: \[(.*?)\]", printed, re.DOTALL)[1].split(), float)
    assert len(ratios) == 11
    assert 1 / 50 <= ratios[0] < 0.06 < min(ratios[1:]) <= max(ratios) < 0.4


CHECKS = {
    "marma": (lambda printed: assert_recovers_the_truth(printed, 9), 0),
    "maximum_likelihood": (check_maximum_likelihood, 0),
    "mixed_frequency_factors": (lambda printed: assert_recovers_the_truth(printed, 18), 0),
    "quickstart": (check_quickstart, 1),
    "state_macro": (check_state_macro, 2),
    "structural": (lambda printed: assert_recovers_the_truth(printed, 7), 0),
}
"""For each example, a check of what it prints, and how many pictures it writes."""


def test_every_example_has_a_check():
    assert [path.stem for path in EXAMPLES] == sorted(CHECKS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # such short chains cannot converge
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_gives_its_results(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example.name, "--draws", "5"])
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.chdir(tmp_path)
    with short_samplers(from_mode=True):
        runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    check, pictures = CHECKS[example.stem]
    check(printed)
    assert len(list(tmp_path.iterdir())) == pictures
    for path in tmp_path.iterdir():
        assert path.name in printed
        colours = plt.imread(path)[..., :3]
        assert np.ptp(colours, axis=-1).max() > 0.2  # empty axes are all black, white and grey
