"""The types and the dims that every part of the package shares."""

import numpy as np

Array = np.ndarray
Seed = int | np.random.Generator | None

PANEL_DIMS = ("time", "variable", "unit")
