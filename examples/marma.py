"""A MARMA(1, 1) for two variables in six units on a ring, where each unit feels its neighbours."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_matss as matss

DATES, VARIABLES, UNITS = 150, 2, 6
TRUTH = {"Phi": [[0.5, 0.2], [-0.1, 0.4]], "spill": 0.2, "theta": [0.4, -0.3], "sigma": [1.0, 0.5]}


def matrices(Phi: Any, spill: Any, theta: Any, sigma: Any) -> dict[str, Any]:
    """The keywords, from arrays or from PyMC variables. Upsilon's diagonal fixes Phi's scale."""
    rows, units = np.eye(VARIABLES), np.eye(UNITS)
    Upsilon = units + spill * (np.roll(units, 1, axis=0) + np.roll(units, -1, axis=0))
    return matss.marma(sigma**2 * rows, Phi=Phi, Upsilon=Upsilon, Theta=theta * rows)


def main() -> pd.DataFrame:
    """Each parameter's true value, and its posterior mean and standard deviation."""
    truth = {name: np.array(value) for name, value in TRUTH.items()}
    Y = matss.System(**matrices(**truth)).simulate(1 + DATES, random_seed=0).Y

    with pm.Model():
        keywords = matrices(
            Phi=pm.Normal("Phi", 0, 0.5, shape=(VARIABLES, VARIABLES)),
            spill=pm.Normal("spill", 0, 0.5),
            theta=pm.Uniform("theta", -1, 1, shape=VARIABLES),
            sigma=pm.HalfNormal("sigma", shape=VARIABLES),
        )
        matss.MatrixStateSpace("Y", **keywords, presample=Y[:1], observed=Y[1:])
        idata = pm.sample(400, tune=400, chains=2, random_seed=0, progressbar=False)

    table = pm.stats.summary(idata, var_names=list(truth), round_to=3)[["mean", "sd", "r_hat"]]
    table.insert(0, "truth", np.concatenate(list(truth.values()), axis=None))
    return table


if __name__ == "__main__":
    print(main())
