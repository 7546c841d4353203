"""All the Python code of the README, the manual and the docstrings runs, with short samplers.

A page's blocks run in order, and start from nothing but a file "states.csv". A docstring's may
also take `np`, `pm` and `matss` for granted, and if it says so continue from the API page's fit.
"""

import ast
import copy
import re
from pathlib import Path
from textwrap import dedent

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot

import pymc_matss as matss
from tests.short_samplers import short_samplers

ROOT = Path(__file__).parents[1]
FENCE = re.compile(r"^ *```(?:py|python)\b[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
API_PAGE = ROOT / "docs" / "api.md"
CONTINUES = "# Continues the example at the top of the API page."
WITHOUT_EXAMPLE = {"MissingCellsStep", "StateSpaceStep", "StiefelStep"}


def code_of(text):
    """The text with all but its code blanked, so that an error names the right line."""
    code = ""
    for block in FENCE.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + dedent(block[1])
    return code


def texts():
    """Each page and docstring by name, with the names that its code may assume."""
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if page != API_PAGE:  # `api_example` runs it
            yield page.name, page.read_text(encoding="utf-8"), {}
    for path in sorted(ROOT.glob("pymc_matss/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                name = f"{path.stem}.{getattr(node, 'name', '__doc__')}"
                yield name, ast.get_docstring(node) or "", {"np": np, "pm": pm, "matss": matss}


def write_states(path):
    """Six years of 12 monthly variables in 50 units, in levels, with two factors in each unit."""
    rng = np.random.default_rng(0)
    factors = matss.bilinear_factor(rng.normal(size=(12, 2)), 0.6 * np.eye(2), np.eye(2))
    system = matss.System(**factors, H_diag=np.ones(12), U=0.5 + 0.5 * np.eye(50))
    levels = 100 * np.exp(0.002 * system.simulate(72, random_seed=rng).Y.cumsum(axis=0))
    labels = {
        "date": pd.date_range("2014-01", periods=72, freq="MS"),
        "variable": ["UR", *(f"X{i}" for i in range(11))],
        "unit": [f"S{j}" for j in range(50)],
    }
    index = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    pd.Series(levels.ravel(), index, name="value").to_csv(path)


@pytest.fixture(scope="module")
def api_example():
    """What the code at the top of the API page makes, run once and as it is written."""
    names = {}
    exec(compile(code_of(API_PAGE.read_text(encoding="utf-8")), API_PAGE.name, "exec"), names)
    return {name: names[name] for name in ("levels", "panel", "model", "idata")}


def test_every_public_name_has_an_example_that_uses_it():
    examples = {name: code_of(getattr(matss, name).__doc__) for name in matss.__all__}
    lacking = {name for name, code in examples.items() if f"matss.{name}(" not in code}
    assert lacking == WITHOUT_EXAMPLE, "A docstring needs a fenced py example that calls its name."


def test_every_picture_is_shown_and_small():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    shown = {
        page.parent / link
        for page in pages
        for link in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))
    }
    assert shown == set(ROOT.glob("docs/images/*"))
    assert [path.name for path in shown if path.stat().st_size > 100_000] == []


def test_both_kinds_of_fence_are_found_at_any_indent():
    text = "```py\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert code_of(text) == "\na = 1\n\n\n\n\n\n\nb = 2\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # such short chains cannot converge
@pytest.mark.parametrize(
    ("name", "code", "assumed"),
    [pytest.param(name, code_of(x), names, id=name) for name, x, names in texts() if code_of(x)],
)
def test_the_code_runs(name, code, assumed, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "states.csv" in code:
        write_states("states.csv")
    if CONTINUES in code:
        shared = request.getfixturevalue("api_example")
        assumed = assumed | shared | {"idata": copy.deepcopy(shared["idata"])}  # some add groups
    with short_samplers():
        exec(compile(code, name, "exec"), assumed | {"__name__": "__main__"})
    pyplot.close("all")
