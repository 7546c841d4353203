"""The package's layout and its promises."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
    "plots": set(),
}


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("room", sorted(x.parent.name for x in PACKAGE.glob("*/__init__.py")))
def test_imports_run_downwards(room):
    found = list(imports(PACKAGE / room))
    assert {parts[1] for parts in found if parts[0] == "pymc_matss"} <= MAY_IMPORT[
        room
    ] | LEAVES | {room}
    if room in ("_compiled", "data", "kalman", "moves", "plots"):
        assert not {parts[0] for parts in found} & {"pymc", "pytensor", "arviz"}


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
    assert list(signatures()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_everything_public_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text().splitlines()
    for name in matss.__all__:
        assert getattr(matss, name).__doc__, name
        assert f"::: pymc_matss.{name}" in page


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
