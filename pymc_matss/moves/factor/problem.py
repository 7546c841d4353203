"""What the moves share: the data and priors, which stay, and the parameters, which move."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.padded import zeros
from pymc_matss._types import Array
from pymc_matss.kalman.cells import Cells, find_cells
from pymc_matss.kalman.kernels.start import stationary_start


class Priors(NamedTuple):
    """Inverse Wishart priors have `degrees` of freedom, and `size` times the identity as scale."""

    Lambda: Array  # (m, k): von Mises-Fisher
    W: Array  # (n, r): von Mises-Fisher
    Omega_degrees: float
    Omega_size: float
    U_degrees: float
    U_size: float
    Psi_degrees: float  # of the complement's block; a scalar Psi is IG(degrees / 2, size / 2)
    Psi_size: float
    Phi_mean: Array  # (lags,): Phi_j is MN(mean_j I, Omega, variance_j Omega^-1), if stationary
    Phi_variance: Array  # (lags,)
    sigma2_shape: float
    sigma2_rate: Array  # (m,)
    start: float  # the factors of the first state are independently MN(0, start Omega, U)


class Parameters(NamedTuple):
    Lambda: Array  # (m, k)
    Omega: Array  # (k, k)
    Phi: Array  # (lags, k, k)
    W: Array  # (n, r)
    U: Array  # (r, r)
    Psi: Array  # (n, n) or ()
    sigma2: Array  # (m,)
    variance: Array  # (dates, m); sigma2 at every date if the errors are normal
    regime: Array  # (dates,); zeros if there are no regimes
    cells: Array  # imputed
    nu: Array  # (m,); no move changes this or the next two
    kappa: Array  # (regimes,)
    transition: Array  # (regimes, regimes)


@dataclass(frozen=True)
class Problem:
    Y: Array  # (dates, m, n)
    weights: Array  # (m, dates back): how each row weighs the factors of recent dates
    priors: Priors
    dense_Psi: bool
    heavy_tails: bool

    @cached_property
    def observed(self) -> Array:
        """(dates, m): the rows with any cell observed."""
        return ~np.isnan(self.Y).all(axis=2)

    @cached_property
    def where(self) -> Array:
        """(rows, 2): their dates and variables."""
        return np.ascontiguousarray(np.argwhere(self.observed))

    @cached_property
    def cells(self) -> Cells:
        return find_cells(self.Y)

    @cached_property
    def _rows(self) -> tuple[Array, tuple[Array, ...]]:
        rows = self.Y[self.observed]
        return rows, np.nonzero(np.isnan(rows))

    def rows(self, cells: Array) -> Array:
        """(rows, n): the observed rows stacked, with their missing cells filled."""
        rows, gaps = self._rows
        if len(cells):
            rows = rows.copy()
            rows[gaps] = cells
        return rows

    @cached_property
    def window_weights(self) -> Array:
        """(m, dates): `weights`, oldest first, over enough dates to hold the VAR's equation too."""
        blocks = max(self.weights.shape[1], len(self.priors.Phi_mean) + 1)
        return np.pad(self.weights, ((0, 0), (0, blocks - self.weights.shape[1])))[:, ::-1].copy()


@kernel
def is_stationary(Phi: Array) -> bool:
    lags, k, _ = Phi.shape
    s = lags * k
    T = np.zeros((1, s, s))
    for a in range(s):
        for b in range(s):
            T[0, a, b] = Phi[b // k, a, b % k] if a < k else a - k == b
    return stationary_start(T, zeros(1, s, 1), zeros(1, s, s))[0]


def whitener(scale: Array) -> Array:
    """K with K' scale K = I."""
    return np.linalg.inv(np.linalg.cholesky(scale)).T
