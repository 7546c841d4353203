"""A reference for the Stiefel prior and its step."""

import numpy as np


def uniform_orthonormal(rng, count, shape):
    """The polar factor of a normal matrix is uniform. The package takes its Q factor instead."""
    left, _, right = np.linalg.svd(rng.normal(size=(count, *shape)), full_matrices=False)
    return left @ right
