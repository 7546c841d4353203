"""A simulated panel of the paper's size: 427 months, 12 variables, 50 states, 3 x 11 factors."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_matss as matss


def simulate_states(random_seed: int = 0) -> tuple[xr.DataArray, xr.Dataset]:
    """The panel, and the true parameters in the normalisation of `matss.identify`."""
    rng = np.random.default_rng(random_seed)
    dates, m, n, k, r = 427, 12, 50, 3, 11
    time, periods = pd.date_range("1990-02", periods=dates, freq="MS"), np.repeat([1, 3], [9, 3])

    Lambda = np.linalg.qr(rng.normal(size=(m, k)))[0]
    national = rng.uniform(0.5, 1.5, size=(n, 1))
    W = np.linalg.qr(np.hstack([national, rng.normal(size=(n, r - 1))]))[0]
    Omega, U = np.array([1.7, 0.9, 0.4]), np.append(12.0, np.geomspace(4.0, 0.8, r - 1))
    Phi = np.array([np.diag([0.5, 0.7, 1.1]), np.diag([0.2, 0.1, -0.2])])
    Phi[0] += 0.05 * np.array([[0, 1, -1], [1, 0, 1], [0, -1, 0]])
    root = rng.normal(size=(n, 2 * n))
    Psi, sigma2 = 0.5 * np.eye(n) + root @ root.T / (4 * n), rng.uniform(0.2, 0.6, size=m)

    crises = [("2008-09", "2009-03"), ("2020-03", "2020-08")]
    regime = sum((time >= first) & (time <= last) for first, last in crises)
    Q = np.array([1.0, 5.0])[regime][:, None, None] * np.diag(Omega)
    variance = 5 * sigma2 / rng.chisquare(5, size=(dates, m))
    factors = matss.bilinear_factor(Lambda, Phi, Q, periods=periods)
    system = matss.System(**factors, H_diag=variance, W=W, U=np.diag(U), Psi=Psi)
    Y = system.simulate(dates, random_seed=rng).Y
    Y[np.ix_(time.month % 3 != 0, periods == 3)] = np.nan

    coords = {
        "time": time,
        "variable": [f"M{i}" for i in range(1, 10)] + ["Q1", "Q2", "Q3"],
        "unit": [f"S{j:02}" for j in range(1, n + 1)],
    }
    panel = xr.DataArray(Y, coords, list(coords)).assign_coords(period=("variable", periods))
    truth = {
        "Lambda": (("variable", "row_factor"), Lambda),
        "W": (("unit", "column_factor"), W),
        "Omega": ("row_factor", Omega),
        "U": ("column_factor", U),
        "Phi": (("lag", "row_factor", "row_factor_"), Phi),
        "sigma2": ("variable", sigma2),
        "Psi_trace": np.trace(Psi) - np.trace(W.T @ Psi @ W),
        "regime": ("time", regime),
    }
    return panel, xr.Dataset(truth, coords)
