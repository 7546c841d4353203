"""Set up an environment in this checkout, then run the quickstart or the tests in it.

    python run.py quickstart
    python run.py test [--slow] [PYTEST ARGUMENTS]

The tests run on up to four cores, or on one with `-n 0`. The slow ones need `--slow`.
The environment is `.venv`, or the folder that MATSS_ENVIRONMENT names.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "quickstart": ("examples", [str(ROOT / "examples" / "quickstart.py")]),
    "test": ("test", ["-m", "pytest", "-q", "-n=auto", "--maxprocesses=4", "--dist=worksteal"]),
}


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"pymc_matss needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    extra, command = TASKS[arguments[0]]
    folder = ROOT / os.environ.get("MATSS_ENVIRONMENT", ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    print(f"Installing into {folder}; the first time takes a few minutes.", flush=True)
    install = ["-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".[{extra}]"]
    failed = subprocess.call([python, *install], cwd=ROOT)
    return failed or subprocess.call([python, *command, *arguments[1:]], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
