"""The model as one joint normal vector: slow, plain, and independent of the package."""

import numpy as np
from scipy import linalg

RTOL = 1e-9
"""Relative tolerance of every comparison of an exact algorithm with this module."""


def assert_close(actual, desired, rtol=RTOL):
    scale = np.nanmax(np.abs(desired), initial=0.0)
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=rtol * max(scale, 1e-3))


class Dense:
    """States, then data, then measurement errors, shocks and own states, each in C order."""

    def __init__(self, dates, n, *, Z, T, Q, H=None, H_diag=None, R=None, C=None, D=None,
                 A1=None, P1="stationary", W=None, U=None, Psi=None, U_Y=None,
                 idiosyncratic=None):  # fmt: skip
        def dated(value):
            value = np.asarray(value, float)
            return np.broadcast_to(value, (dates, *value.shape[-2:]))

        W = dated(np.eye(n) if W is None else W)
        (m, s), r = np.shape(Z)[-2:], W.shape[2]
        Z, T, Q, R = dated(Z), dated(T), dated(Q), dated(np.eye(s) if R is None else R)
        H = dated(np.asarray(H_diag)[..., None] * np.eye(m) if H is None else H)
        C, D = (
            dated(np.zeros((s, r)) if C is None else C),
            dated(np.zeros((m, n)) if D is None else D),
        )
        if U_Y is None:
            U = np.eye(r) if U is None else U
            Psi = np.asarray(0.0 if Psi is None else Psi)
            Psi = dated(Psi[..., None, None] * np.eye(n) if Psi.ndim < 2 else Psi)
            off = np.eye(n) - W @ W.mT
            U_Y = W @ U @ W.mT + off @ Psi @ off
        else:
            U_Y = dated(U_Y)
            U = np.linalg.inv(W[0].T @ np.linalg.solve(U_Y[0], W[0]))
        if isinstance(P1, str) and P1 == "diffuse":
            P1 = np.diag([np.inf] * s)
        elif isinstance(P1, str):
            t = min(1, dates - 1)
            P1 = linalg.solve_discrete_lyapunov(T[t], R[t] @ Q[t] @ R[t].T)
            A1 = np.linalg.solve(np.eye(s) - T[t], C[t])
        self.flat = np.flatnonzero(np.repeat(np.isinf(np.diag(P1)), r))
        self.diffuse, P1 = len(self.flat) > 0, np.nan_to_num(P1, posinf=1.0)
        A1 = np.zeros((s, r)) if A1 is None else A1

        # Everything is linear in the first state, the shocks and the errors.
        q = Q.shape[1]
        sources = [np.kron(P1, U), *(np.kron(Q[t], U) for t in range(1, dates))]
        sources += [np.kron(H[t], U_Y[t]) for t in range(dates)]
        if idiosyncratic is not None:  # a model of its own, with n columns and no errors
            own = Dense(dates, n, **{"H_diag": np.zeros(m), "U": U_Y[0]} | dict(idiosyncratic))
            sources.append(own.sources)
        edges = np.cumsum([0] + [len(source) for source in sources])
        pick = np.split(np.eye(edges[-1]), edges[1:-1])
        maps, means = [pick[0]], [np.asarray(A1, float)]
        for t in range(1, dates):
            maps.append(np.kron(T[t], np.eye(r)) @ maps[-1] + np.kron(R[t], np.eye(r)) @ pick[t])
            means.append(C[t] + T[t] @ means[-1])
        for t in range(dates):
            maps.append(np.kron(Z[t], W[t]) @ maps[t] + pick[dates + t])
            means.append(D[t] + Z[t] @ means[t] @ W[t].T)
        maps += pick[dates : 2 * dates] + pick[1:dates]
        shapes = [(dates, s, r), (dates, m, n), (dates, m, n), (dates - 1, q, r), (dates, 0, n)]
        if idiosyncratic is not None:
            for t in range(dates):
                maps[dates + t] = maps[dates + t] + own.map[own.data[t].ravel()] @ pick[-1]
            maps.append(own.map[own.states.ravel()] @ pick[-1])
            self.flat = np.append(self.flat, edges[-2] + own.flat)
            self.diffuse, shapes[-1] = len(self.flat) > 0, own.states.shape
        self.map, self.sources = np.vstack(maps), linalg.block_diag(*sources)
        self.mean = np.zeros(len(self.map))
        self.mean[: dates * (s * r + m * n)] = np.concatenate([mean.ravel() for mean in means])
        self.cov = self.map @ self.sources @ self.map.T
        parts = np.split(np.arange(len(self.map)), np.cumsum([np.prod(x) for x in shapes])[:-1])
        self.states, self.data, self.errors, self.shocks, self.own = map(np.reshape, parts, shapes)
        self.W, self.U, self.U_Y = W, U, U_Y

    def _given(self, Y):
        seen = self.data[~np.isnan(Y)]
        return seen, Y[~np.isnan(Y)] - self.mean[seen], self.cov[np.ix_(seen, seen)]

    def loglik(self, Y):
        seen, residual, cov = self._given(Y)
        deviance = len(seen) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1]
        if self.diffuse:
            X = self.map[seen][:, self.flat]
            weighted = np.linalg.solve(cov, X)
            residual = residual - X @ np.linalg.solve(X.T @ weighted, weighted.T @ residual)
            deviance += np.linalg.slogdet(X.T @ weighted)[1]
        return -0.5 * (deviance + residual @ np.linalg.solve(cov, residual))

    def conditional(self, which, Y):
        """Mean, shaped like the indices `which`, and covariance, flattened, given Y's cells."""
        seen, residual, cov = self._given(Y)
        index = np.ravel(which)
        gain = np.linalg.solve(cov, self.cov[np.ix_(seen, index)]).T
        mean = self.mean[index] + gain @ residual
        out = self.cov[np.ix_(index, index)] - gain @ self.cov[np.ix_(seen, index)]
        if self.diffuse:
            start = self.map[:, self.flat]
            weighted = np.linalg.solve(cov, start[seen])
            spread, slope = (
                np.linalg.pinv(start[seen].T @ weighted),
                start[index] - gain @ start[seen],
            )
            mean, out = (
                mean + slope @ spread @ weighted.T @ residual,
                out + slope @ spread @ slope.T,
            )
        return mean.reshape(np.shape(which)), out


def assert_normal(draws, mean, cov, sigmas=5.0):
    """Every mean and covariance of independent draws is within `sigmas` standard errors."""
    draws = draws.reshape(len(draws), -1) - np.ravel(mean)
    variance = np.maximum(np.diag(cov), 0) + 1e-12 * np.diag(cov).max()
    z_mean = draws.mean(axis=0) / np.sqrt(variance / len(draws))
    error = draws.T @ draws / len(draws) - cov
    z_cov = error / np.sqrt((np.outer(variance, variance) + cov**2) / len(draws))
    assert np.abs(z_mean).max() < sigmas, f"a mean is off by {np.abs(z_mean).max():.1f} errors"
    assert np.abs(z_cov).max() < sigmas, f"a covariance is off by {np.abs(z_cov).max():.1f} errors"
