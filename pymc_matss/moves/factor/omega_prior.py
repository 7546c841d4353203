"""Omega's inverse Wishart prior, in each form that the model and its moves need.

The density is relative to |Omega|^-(k + 1)/2 dOmega, which a change of the factors' basis leaves
alone. So such a change, or a rescaling, brings no Jacobian for Omega.
"""

import numpy as np

from pymc_matss._compiled.jit import contiguous, kernel
from pymc_matss._types import Array
from pymc_matss.moves.columns.covariances import InverseWishartPrior
from pymc_matss.moves.factor.problem import Priors


def Omega_prior(priors: Priors) -> InverseWishartPrior:
    k = priors.Lambda.shape[1]
    return InverseWishartPrior(priors.Omega_degrees, priors.Omega_size * np.eye(k))


def Omega_given_shocks(priors: Priors, squares: Array, count: float) -> InverseWishartPrior:
    """The conjugate update by `count` shocks with this sum of squares."""
    degrees, scale = Omega_prior(priors)
    return InverseWishartPrior(degrees + count, scale + squares)


@kernel
def Omega_density(priors: Priors, inverse: Array, log_determinant: float) -> tuple[float, Array]:
    """The log density up to a constant, and Omega times its gradient, which is symmetric."""
    total, slope = -0.5 * priors.Omega_degrees * log_determinant, np.empty(inverse.shape)
    for a in range(len(inverse)):
        for b in range(len(inverse)):
            slope[a, b] = 0.5 * priors.Omega_size * inverse[a, b]
        total -= slope[a, a]
        slope[a, a] -= 0.5 * priors.Omega_degrees
    return total, slope


def log_Omega_prior(priors: Priors, Omega: Array) -> float:
    inverse, log_determinant = contiguous(np.linalg.inv(Omega)), np.linalg.slogdet(Omega)[1]
    return Omega_density(priors, inverse, float(log_determinant))[0]


def Omega_scaling(priors: Priors, Omega: Array) -> tuple[float, float]:
    """`power` and `a`, such that the density of Omega / c goes as c^power exp(-a c / 2)."""
    degrees, scale = Omega_prior(priors)
    return len(Omega) * degrees / 2, float(np.vdot(scale, np.linalg.inv(Omega)))
