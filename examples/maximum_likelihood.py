"""Maximum likelihood with covariates, whose coefficients are concentrated out.

At the coefficients that `System.concentrate` finds, their own gradient is zero. So the profile
likelihood's gradient for the other parameters is the plain one, which PyTensor supplies.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import optimize

import pymc_matss as matss

DATES, VARIABLES, UNITS = 300, 3, 2
TRUTH = {"phi": 0.8, "log shock": -0.5, "log noise": -1.0, "loading 2": 0.5, "loading 3": -1.2}
BETA = np.array([[1.0, 0.5], [-0.3, 0.0]])  # covariates x units


def matrices(theta: Any) -> dict[str, Any]:
    """One AR(1) factor for each unit, from an array or a tensor ordered like TRUTH."""
    return {
        "Z": np.eye(VARIABLES, 1) + np.eye(VARIABLES, 2, k=-1) @ theta[3:, None],
        "T": theta[0] * np.eye(1),
        "Q": np.exp(2 * theta[1]) * np.eye(1),
        "H_diag": np.exp(2 * theta[2]) * np.ones(VARIABLES),
        "U": np.eye(UNITS),
    }


def main() -> pd.DataFrame:
    """Each parameter's true value, estimate and standard error."""
    rng, truth = np.random.default_rng(0), np.array(list(TRUTH.values()))
    X = rng.normal(size=(DATES, VARIABLES, len(BETA)))
    Y = matss.System(**matrices(truth), D=X @ BETA).simulate(DATES, random_seed=rng).Y

    theta, beta = pt.tensor("theta", shape=truth.shape), pt.tensor("beta", shape=BETA.shape)
    panel = matss.MatrixStateSpace.dist(**matrices(theta), D=X @ beta, shape=Y.shape)
    cost = -pm.logp(panel, Y)
    cost_and_gradient = pytensor.function([theta, beta], [cost, pytensor.grad(cost, theta)])

    def profile(point: np.ndarray) -> list[np.ndarray]:
        best = matss.System(**matrices(point)).concentrate(Y, X)
        return cost_and_gradient(point, best.coefficients)

    bounds = [(-0.999, 0.999), (-5, 5), (-5, 5), (None, None), (None, None)]
    found = optimize.minimize(profile, np.zeros(len(truth)), jac=True, bounds=bounds)
    if not found.success:
        raise RuntimeError(found.message)
    hessian = optimize.approx_fprime(found.x, lambda point: profile(point)[1], 1e-6)
    best = matss.System(**matrices(found.x)).concentrate(Y, X)
    variances = np.diag(np.linalg.inv(hessian)), np.repeat(np.diag(best.scale), UNITS)
    return pd.DataFrame(
        {
            "truth": np.append(truth, BETA),
            "estimate": np.append(found.x, best.coefficients),
            "sd": np.sqrt(np.concatenate(variances)),
        },
        index=[*TRUTH, *(f"beta[{i}, {j}]" for i, j in np.ndindex(BETA.shape))],
    )


if __name__ == "__main__":
    print(main().round(3))
