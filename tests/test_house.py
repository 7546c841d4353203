"""The package's layout and its promises."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import pymc_matss as matss

PACKAGE = Path(matss.__file__).parent
LEAVES = {"_checks", "_dates", "_interrupts", "_memory", "_types"}
ENGINE = {"kalman", "_compiled"}
MAY_IMPORT = {
    "data": set(),
    "_compiled": set(),
    "kalman": ENGINE,
    "moves": ENGINE,
    "ops": {"_compat", *ENGINE},
    "distributions": {"ops", "_compat", *ENGINE},
    "steps": {"distributions", "ops", "moves", "_compat", *ENGINE},
    "models": {"steps", "distributions", "ops", "moves", "data", "_compat", *ENGINE},
    "workflow": {"models", "steps", "distributions", "ops", "moves", "data", "_compat", *ENGINE},
    "plots": {"workflow", "distributions", "kalman", "_compat"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports(folder):
    for path in folder.rglob("*.py"):
        yield from imports_of(path)


@pytest.mark.parametrize("room", sorted(x.parent.name for x in PACKAGE.glob("*/__init__.py")))
def test_imports_run_downwards(room):
    found = list(imports(PACKAGE / room))
    assert {parts[1] for parts in found if parts[0] == "pymc_matss"} <= MAY_IMPORT[
        room
    ] | LEAVES | {room}
    if room in ("_compiled", "data", "kalman", "moves", "plots"):
        assert not {parts[0] for parts in found} & {"pymc", "pytensor", "arviz"}


def requirements():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = map(Requirement, [*project["dependencies"], *extras["excel"], *extras["jax"]])
    return {requirement.name: requirement.specifier for requirement in declared}


def test_every_library_that_the_package_imports_is_declared():
    imported = {parts[0] for parts in imports(PACKAGE)} - sys.stdlib_module_names - {"pymc_matss"}
    assert imported - requirements().keys() == set()


def test_numba_is_left_for_pytensor_to_cap():
    """Each release of PyTensor allows Numba only up to the newest of its day."""
    assert [x.operator for x in requirements()["numba"]] == [">="]
    assert "0.65.0" in requirements()["numba"]


def test_only_the_tuned_back_end_leans_on_numbas_internals():
    others = [x for x in PACKAGE.rglob("*.py") if x.parent != PACKAGE / "_compiled" / "tuned"]
    inside = ["numba", "core"], ["llvmlite", "ir"]
    assert [x.name for x in others if any(parts[:2] in inside for parts in imports_of(x))] == []


def signatures():
    def describe(name, function):
        signature = inspect.signature(function)
        bare = [
            x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"
        ]
        return f"{name}{inspect.Signature(bare)}"

    for name in matss.__all__:
        value = getattr(matss, name)
        if hasattr(value, "dist"):
            yield describe(f"{name}.dist", value.dist)
        else:
            yield describe(name, value.__init__ if inspect.isclass(value) else value)
    for name, method in vars(matss.System).items():
        if not name.startswith("_"):
            yield describe(f"System.{name}", method)


def test_public_names_and_signatures_are_pinned():
    """Add to the file when the interface grows. Changing a line of it breaks users' programs."""
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert set(signatures()) == set(pinned)


def test_everything_public_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text().splitlines()
    for name in matss.__all__:
        assert getattr(matss, name).__doc__, name
        assert f"::: pymc_matss.{name}" in page


@pytest.mark.slow
def test_an_install_that_cannot_be_written_to_works(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(PACKAGE, tmp_path / "pymc_matss", ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").mkdir()  # ArviZ 0.23 cannot be imported without this one
    (tmp_path / "home" / "numba").touch()
    environment = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    script = (
        "import numpy; from pymc_matss._compiled import linalg;"
        "print(linalg.log_diagonal(numpy.eye(2)), linalg.__file__)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path / "home")},
    )  # fmt: skip
    assert result.stdout.startswith(f"0.0 {tmp_path}")
    assert "NUMBA_CACHE_DIR" in result.stderr
