"""A level and a seasonal pattern for two variables in five units, whose shocks are correlated."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_matss as matss

DATES, VARIABLES, UNITS = 120, 2, 5
TRUTH = {"level": [0.5, 0.2], "season": [0.1, 0.3], "noise": [0.6, 1.0], "correlation": 0.4}


def matrices(level: Any, season: Any, noise: Any, correlation: Any) -> dict[str, Any]:
    """The keywords, from arrays or from PyMC variables. U's unit diagonal fixes the scale."""
    eye = np.eye(VARIABLES)
    components = matss.local_level(level**2 * eye) + matss.seasonal(season**2 * eye, period=4)
    U = correlation + (1 - correlation) * np.eye(UNITS)
    return components | {"H_diag": noise**2, "U": U}


def main() -> pd.DataFrame:
    """Each parameter's true value, and its posterior mean and standard deviation."""
    truth = {name: np.array(value) for name, value in TRUTH.items()}
    keywords = matrices(**truth)
    keywords["P1"] = np.eye(len(keywords["T"]))  # a diffuse start has no law to draw from
    Y = matss.System(**keywords).simulate(DATES, random_seed=0).Y

    with pm.Model():
        scales = [pm.HalfNormal(name, shape=VARIABLES) for name in ("level", "season", "noise")]
        matss.MatrixStateSpace("Y", **matrices(*scales, pm.Uniform("correlation")), observed=Y)
        idata = pm.sample(400, tune=400, chains=2, random_seed=0, progressbar=False)

    table = pm.stats.summary(idata, var_names=list(truth), round_to=3)[["mean", "sd", "r_hat"]]
    table.insert(0, "truth", np.concatenate(list(truth.values()), axis=None))
    return table


if __name__ == "__main__":
    print(main())
