import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real US state panels, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MATSS_DATA", default))
    if not (folder / "us_states_long.csv.gz").exists():
        pytest.skip("the US state panels are absent; point MATSS_DATA at their folder")
    return folder
