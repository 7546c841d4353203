"""The choice between the two back ends, and the cache on disk, each in a process of its own.

The kernels' own tests run on whichever back end is in use; `.ci/run` runs them on both.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_matss._compiled.backend import choose_backend

ROOT = Path(__file__).parents[1]
CHOICES = ("MATSS_KERNELS", "NUMBA_DISABLE_JIT", "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")


def run_python(script, folder=ROOT, **variables):
    environment = {name: x for name, x in os.environ.items() if name not in CHOICES} | variables
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@pytest.mark.parametrize(
    ("asked", "release", "machine", "compiles", "chosen"),
    [
        ("", "0.65.1", "Linux x86_64", True, "tuned"),  # the newest that PyMC 5.28 allows
        ("", "0.68.0", "Linux x86_64", True, "tuned"),
        ("", "0.61.2", "Linux x86_64", True, "portable"),
        ("", "0.69.0rc1", "Linux x86_64", True, "portable"),
        ("", "0.680.0", "Linux x86_64", True, "portable"),
        ("", "0.68.1", "Darwin arm64", True, "portable"),
        ("", "0.68.1", "Windows AMD64", True, "portable"),
        ("", "0.68.1", "Linux x86_64", False, "portable"),
        ("portable", "0.68.1", "Linux x86_64", True, "portable"),
        ("tuned", "0.69.0", "Linux aarch64", True, "tuned"),
    ],
)
def test_the_tuned_back_end_is_the_default_only_where_it_was_tested(
    asked, release, machine, compiles, chosen
):
    assert choose_backend(asked, release, machine, compiles) == chosen


def test_a_request_that_cannot_be_met_is_refused():
    with pytest.raises(ValueError, match="'tuned', 'portable' or unset; got 'fast'"):
        choose_backend("fast", "0.68.1", "Linux x86_64", True)
    with pytest.raises(ValueError, match=r"NUMBA_DISABLE_JIT turns off\. Unset"):
        choose_backend("tuned", "0.68.1", "Linux x86_64", False)


@pytest.mark.slow
def test_an_untested_numba_needs_none_of_the_tuned_code(tmp_path):
    script = """
import sys, numba, numpy as np
numba.__version__ = "0.99.0"
from pymc_matss._compiled.padded import padded
from pymc_matss.kalman.kernels.transition import new_rows
print(new_rows(padded(np.eye(3, k=-1)[None])))
print(*(name for name in sys.modules if name.startswith("pymc_matss._compiled.tuned")))
"""
    assert run_python(script, NUMBA_CACHE_DIR=str(tmp_path)) == ["1"]


@pytest.mark.slow
def test_the_kernels_run_as_python_without_the_compiler():
    """Python also checks every index, which compiled kernels do not."""
    script = """
import numpy as np, pymc as pm, pytest
import pymc_matss as matss
from tests.cases import CASES, random_model
from tests.dense import Dense, assert_close
from tests.ops import test_likelihood

for name in [*(x for x in CASES if "own" not in x), "own, gls"]:  # own states are slow here
    test_likelihood.test_value_matches_the_dense_normal_and_gradients_finite_differences(name)
test_likelihood.test_invalid_values_give_minus_infinity_and_zero_gradients("stationary")

keywords, Y = random_model()
expected = Dense(len(Y), Y.shape[2], **keywords).loglik(Y)
assert_close(matss.System(**keywords).loglik(Y), expected)
with pm.Model() as model:
    matss.MatrixStateSpace("Y", **keywords | {"Z": pm.Flat("Z", shape=(3, 3))}, observed=Y)
assert_close(model.compile_logp()({"Z": keywords["Z"]}), expected)
with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT. Unset that, or compile in another"):
    model.compile_logp(mode="NUMBA")
"""
    run_python(script, NUMBA_DISABLE_JIT="1")


ALMOST_SYMMETRIC = """
import numpy as np
from pymc_matss._compiled import linalg
{meanwhile}
print(linalg.is_symmetric(np.array([[1.0, 0.01], [0.0, 1.0]])))
"""


@pytest.mark.slow
def test_two_kinds_of_processor_never_write_to_the_same_file(tmp_path):
    """Sharing no file, they cannot swap their code, however their writes are timed."""
    settings = {}, {"NUMBA_CPU_NAME": "generic"}
    names = []
    for index, variables in enumerate(settings):
        cache = tmp_path / str(index)
        run_python(ALMOST_SYMMETRIC.format(meanwhile=""), NUMBA_CACHE_DIR=str(cache), **variables)
        names += [path.name for path in cache.rglob("*.nb[ic]")]
    assert len(set(names)) == len(names) == 2 * len(settings)


@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_the_new_release(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pymc_matss", tmp_path / "pymc_matss", ignore=skipped)
    upgrade = """
from pathlib import Path
file = Path(linalg.__file__)
assert file.is_relative_to(Path.cwd())
file.write_text(file.read_text() + "CONSTRAINT_TOLERANCE = 0.1")
"""
    answers = [
        run_python(ALMOST_SYMMETRIC.format(meanwhile=code), tmp_path, NUMBA_CACHE_DIR="cache")
        for code in (upgrade, "")
    ]
    assert answers == [["False"], ["True"]]
