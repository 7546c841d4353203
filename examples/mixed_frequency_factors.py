"""One factor behind three monthly variables and a quarterly growth rate, in eight units."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_matss as matss

DATES, UNITS, PERIODS = 180, 8, [1, 1, 1, 3]
TRUTH = {"loadings": [1.0, 0.6, 1.4, 0.8], "phi": 0.7, "noise": [0.5, 0.8, 1.0, 0.6], "psi": 0.5}


def matrices(loadings: Any, phi: Any, noise: Any, psi: Any, W: Any) -> dict[str, Any]:
    """The keywords, from arrays or from PyMC variables. Omega = 1 and U = I fix the scales."""
    factors = matss.bilinear_factor(
        loadings[:, None], phi[None, None], np.eye(1), periods=PERIODS, aggregation="growth"
    )
    return factors | {"H_diag": noise**2, "W": W, "Psi": psi}


def main() -> pd.DataFrame:
    """Each parameter's true value, and its posterior mean and standard deviation."""
    truth = {name: np.array(value) for name, value in TRUTH.items()}
    weights = np.linspace(0.5, 1.5, UNITS)
    weights /= np.linalg.norm(weights)
    Y = matss.System(**matrices(**truth, W=weights[:, None])).simulate(DATES, random_seed=0).Y
    Y[np.arange(DATES) % 3 != 2, -1] = np.nan  # a quarter is reported in its last month

    with pm.Model():
        W = matss.Stiefel("W", shape=(UNITS, 1), sampler="nuts")
        pm.Deterministic("weights", W[:, 0] * pt.sign(W.sum()))  # W and -W fit alike
        keywords = matrices(
            loadings=pm.HalfNormal("loadings", 2, shape=len(PERIODS)),
            phi=pm.Uniform("phi", -1, 1),
            noise=pm.HalfNormal("noise", shape=len(PERIODS)),
            psi=pm.HalfNormal("psi"),
            W=W,
        )
        matss.MatrixStateSpace("Y", **keywords, observed=Y)
        idata = pm.sample(400, tune=400, chains=2, random_seed=0, progressbar=False)

    truth["weights"] = weights
    table = pm.stats.summary(idata, var_names=list(truth), round_to=3)[["mean", "sd", "r_hat"]]
    table.insert(0, "truth", np.concatenate(list(truth.values()), axis=None).round(3))
    return table


if __name__ == "__main__":
    print(main())
