"""Blocks as a user would write them, each for a real panel. MATSS_DATA names the panels' folder."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_matss as matss


def readme(panel: xr.DataArray) -> pm.Model:
    _, m, n = panel.shape
    with pm.Model() as model:
        Lambda = matss.Stiefel("Lambda", shape=(m, 2))
        W = matss.Stiefel("W", shape=(n, 4))
        Phi = matss.StationaryVAR("Phi", shape=(2, 2))
        U = matss.InverseWishart("U", nu=6, scale=np.eye(4))
        sigma, psi = pm.HalfNormal("sigma", shape=m), pm.LogNormal("psi")
        matss.MatrixStateSpace(
            "Y", Z=Lambda, H_diag=sigma**2, T=Phi, Q=np.eye(2), W=W, U=U, Psi=psi, observed=panel
        )
    return model


def paper(panel: xr.DataArray, k: int = 3, r: int = 11) -> pm.Model:
    """The paper's model, under other priors than the ready-made one's."""
    dates, m, n = panel.shape
    with pm.Model() as model:
        Lambda, W = matss.Stiefel("Lambda", shape=(m, k)), matss.Stiefel("W", shape=(n, r))
        Phi = matss.StationaryVAR("Phi", shape=(2, k, k))
        Omega = pt.diag(k * pm.Dirichlet("shares", np.ones(k)))
        regime = matss.MarkovChain("regime", [[0.999, 0.001], [0.2, 0.8]], shape=dates)
        Q = pt.as_tensor([1.0, 5.0])[regime][:, None, None] * Omega
        sigma = pm.HalfNormal("sigma", shape=m)
        matss.MatrixStateSpace(
            "Y",
            **matss.bilinear_factor(Lambda, Phi, Q, periods=panel["period"]),
            H_diag=matss.ScaleMixture("variance", 5, sigma**2, shape=(dates, m)),
            W=W,
            U=matss.InverseWishart("U", r + 2, np.eye(r)),
            Psi=matss.InverseWishart("Psi", n + 2, np.eye(n)),
            observed=panel,
        )
    return model


def free_loadings(panel: xr.DataArray, k: int = 2, r: int = 3) -> pm.Model:
    """Normal loadings, an intercept for every series, and an LKJ prior on U."""
    _, m, n = panel.shape
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("U", n=r, eta=2, sd_dist=pm.HalfNormal.dist(2.0))[0]
        matss.MatrixStateSpace(
            "Y",
            Z=pm.Normal("Lambda", shape=(m, k)),
            D=pm.Normal("intercept", shape=(m, n)),
            T=matss.StationaryVAR("Phi", shape=(k, k)),
            Q=np.eye(k),
            H_diag=pm.HalfNormal("sigma", shape=m) ** 2,
            W=matss.Stiefel("W", shape=(n, r)),
            U=root @ root.T,
            Psi=pm.LogNormal("psi"),
            observed=panel,
        )
    return model


def zero_restrictions(panel: xr.DataArray, r: int = 2, dense: bool = False) -> pm.Model:
    """One factor for all variables, and one for the second half of them."""
    _, m, n = panel.shape
    allowed = np.stack([np.ones(m), np.arange(m) >= m // 2], axis=1)
    with pm.Model() as model:
        free = pm.Normal("loadings", shape=int(allowed.sum()))
        matss.MatrixStateSpace(
            "Y",
            Z=pt.zeros((m, 2))[allowed.nonzero()].set(free),
            T=pt.diag(pm.Uniform("rho", -1, 1, shape=2)),
            Q=np.eye(2),
            H_diag=pm.HalfNormal("sigma", shape=m) ** 2,
            W=matss.Stiefel("W", shape=(n, r)),
            U=matss.InverseWishart("U", r + 2, np.eye(r)),
            Psi=matss.InverseWishart("Psi", n + 2, np.eye(n)) if dense else pm.LogNormal("psi"),
            observed=panel,
        )
    return model


def zero_restrictions_and_dense_Psi(panel: xr.DataArray) -> pm.Model:
    return zero_restrictions(panel, dense=True)


def levels_and_seasons(panel: xr.DataArray) -> pm.Model:
    """A level and a quarterly season for every series, with a full covariance between the units."""
    _, m, n = panel.shape
    with pm.Model() as model:
        level, season, noise = (
            pm.HalfNormal(x, shape=m) ** 2 for x in ("level", "season", "noise")
        )
        matss.MatrixStateSpace(
            "Y",
            **matss.local_level(pt.diag(level)) + matss.seasonal(pt.diag(season), 4),
            H_diag=noise,
            U=matss.InverseWishart("U", n + 2, np.eye(n)),
            observed=panel,
        )
    return model
