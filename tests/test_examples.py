"""Every example runs to its end, with its sampler cut short."""

import runpy
import sys
from pathlib import Path

import pymc as pm
import pytensor
import pytest

import pymc_matss as matss

EXAMPLES = sorted(
    path
    for path in (Path(__file__).parents[1] / "examples").glob("*.py")
    if "__main__" in path.read_text()
)


@pytest.mark.filterwarnings("ignore::UserWarning")  # such short chains cannot converge
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(example, tmp_path, monkeypatch, capsys):
    sample, fit = pm.sample, matss.fit
    short = {"tune": 3, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    shallow = {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 1, "early_max_treedepth": 1}}

    def short_sample(draws, **options):
        if "step" in options:  # called by `fit`
            return sample(draws, **options)
        return sample(30, **short, **shallow, compute_convergence_checks=False)

    monkeypatch.setattr(pm, "sample", short_sample)
    monkeypatch.setattr(matss, "fit", lambda model, *_, **__: fit(model, 5, starts=1, **short))
    monkeypatch.setattr(sys, "argv", [example.name, "--draws", "5"])
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.chdir(tmp_path)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert any(character.isdigit() for character in printed)
    assert all(path.name in printed for path in tmp_path.iterdir())
