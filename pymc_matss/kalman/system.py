"""The model with known matrices: NumPy in, NumPy out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pymc_matss._checks import as_generator, check_choice, check_count
from pymc_matss._memory import require_memory
from pymc_matss._types import Array, Seed
from pymc_matss.kalman import moments, regression, simulation
from pymc_matss.kalman.cells import fill_cells, find_cells
from pymc_matss.kalman.conditioning import bind, states_given
from pymc_matss.kalman.disturbances import (
    DisturbanceDraws,
    SmoothedDisturbances,
    complete_errors,
    smoothed_disturbances,
)
from pymc_matss.kalman.idiosyncratic import moments as with_own_states
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.keywords import (
    as_real_array,
    at_dates,
    check_data,
    check_values,
    find_sizes,
    sort_keywords,
)
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.moments import Filtered, Smoothed
from pymc_matss.kalman.precision_sampler import PrecisionSampler
from pymc_matss.kalman.regression import Concentrated
from pymc_matss.kalman.simulation_smoother import simulation_smoother
from pymc_matss.kalman.whitened import Whitened


@dataclass(frozen=True)
class Simulation:
    """A draw from the model.

    Attributes
    ----------
    Y : (dates, m, n)
    states : (dates, s, r)
    idiosyncratic : (dates, s°, n) or None
        The idiosyncratic states: those that belong to one series alone.
    """

    Y: Array
    states: Array
    idiosyncratic: Array | None = None


class System:
    """The Kalman filter, smoother and simulator of a model whose matrices are known.

    ```text
    Y_t = D_t + Z_t A_t W' + E_t         E_t ~ MN(0, H_t, U_Y)     Y_t is m x n
    A_t = C_t + T_t A_{t-1} + R_t e_t    e_t ~ MN(0, Q_t, U)       A_t is s x r
    A_1 ~ MN(A1, P1, U)
    ```

    There are m variables and n units. MN(M, P, U) is the matrix normal distribution with mean M,
    covariance P across rows and covariance U across columns. It takes and returns NumPy arrays; to
    estimate the matrices, give the same keywords to `MatrixStateSpace`.

    A matrix varies over time when it has one more leading axis, of length `dates`; U, A1 and P1
    cannot. Entry t of C, T, R and Q carries the state *into* date t, and entry 0 is unused.

    Data are `(dates, m, n)`, NaN where missing. Any pattern of missing cells is treated exactly,
    with up to 10,000 of them in rows that are observed in part.

    Parameters
    ----------
    Z : (m, s)
        The variables' loadings on the rows of the state.
    T : (s, s)
        The transition matrix.
    Q : (q, q)
        The shocks' covariance across rows. May be singular.
    H : (m, m), optional
        The errors' covariance across variables. May be singular if n = r. One of H and H_diag is
        required.
    H_diag : (m,), optional
        The variances of a diagonal H.
    R : (s, q), default identity
        How the shocks enter the state.
    C : (s, r), default zeros
        The state's intercept.
    D : (m, n), default zeros
        The data's intercept.
    A1 : (s, r), default zeros
        The first state's mean. Needs a matrix P1.
    P1 : (s, s), "stationary" or "diffuse", default "stationary"
        The first state's covariance across rows. "stationary" takes it, and the mean, from the
        stationary distribution of the first transition. "diffuse" is a flat prior, treated exactly,
        for unit roots. In a matrix, `np.inf` on the diagonal makes only that row diffuse.
    W : (n, r), default identity
        The units' loadings on the columns of the state. Orthonormal, unless U_Y is given.
    U : (r, r), default identity
        The covariance across the state's columns.
    Psi : float or (n, n), optional
        The errors' covariance across units in the directions that W leaves out: U_Y = W U W' + P
        Psi P, where P = I - W W'. Required if n > r, without effect if n = r.
    U_Y : (n, n), optional
        The errors' whole covariance across units, in place of U and Psi. W may then be any matrix
        of full rank, and U = (W' U_Y^-1 W)^-1.
    lag_rows : (p, m, m), optional
    lag_columns : (p, n, n), default identities
    presample : (p, m, n), default zeros
        These add the sum over j of `lag_rows[j] @ Y[t - 1 - j] @ lag_columns[j].T` to D, as in a
        MARMA model; `presample` holds the p dates before the first, oldest first.
    idiosyncratic : mapping, optional
        States B (s° x n) that give each series dynamics of its own, such as `autoregression` or any
        other family returns: Z (m, s°), T, Q, and optionally R and P1, as above. They add Z B_t to
        Y_t, and their shocks and start have the covariance U_Y across units. W, Psi and U_Y must
        then be constant. H may be singular, or zero, as long as the idiosyncratic shocks leave some
        noise in every row.

    Examples
    --------
    ```py
    system = matss.System(Z=[[1.0], [0.5]], H_diag=[0.3, 0.2], T=[[0.8]], Q=[[1.0]], U=np.eye(3))
    Y = system.simulate(50, random_seed=0).Y  # 50 dates, 2 variables, 3 units
    print(system.loglik(Y), system.smooth(Y).mean.shape)
    ```
    """

    def __init__(
        self,
        *,
        Z: ArrayLike,
        T: ArrayLike,
        Q: ArrayLike,
        H: ArrayLike | None = None,
        H_diag: ArrayLike | None = None,
        R: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        A1: ArrayLike | None = None,
        P1: ArrayLike | Literal["stationary", "diffuse"] = "stationary",
        W: ArrayLike | None = None,
        U: ArrayLike | None = None,
        Psi: ArrayLike | None = None,
        U_Y: ArrayLike | None = None,
        lag_rows: ArrayLike | None = None,
        lag_columns: ArrayLike | None = None,
        presample: ArrayLike | None = None,
        idiosyncratic: Mapping[str, Any] | None = None,
    ) -> None:
        keywords = {name: value for name, value in locals().items() if name != "self"}
        given, self._start = sort_keywords(keywords)
        self._given = {name: as_real_array(name, value).copy() for name, value in given.items()}
        self._sizes = find_sizes({name: value.shape for name, value in self._given.items()})
        for name, value in self._given.items():
            if name != "Psi" or self._sizes.get("n") != self._sizes.get("r"):
                check_values(name, value, orthogonal=U_Y is None)
        self._matrices(self._sizes.get("t", 1))  # refuses matrices that do not go together

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={value.shape}" for name, value in self._given.items())
        return f"System({shapes}, start={self._start!r})"

    def _matrices(self, dates: int) -> Matrices:
        return Matrices(
            self._given, self._start, (dates, self._sizes["m"], self._sizes.get("n", 1))
        )

    def _read(self, Y: ArrayLike) -> tuple[Matrices, Array]:
        """The matrices for these data, and the data less their own lags."""
        values = check_data("Y", Y, lagged="lag_rows" in self._given)
        matrices = Matrices(self._given, self._start, values.shape)
        return matrices, simulation.remove_lags(values, self._given, matrices.sizes, np.concatenate)

    def loglik(self, Y: ArrayLike) -> float:
        """The log density of the observed cells of Y, with the states integrated out."""
        return _loglik(*self._read(Y))

    def filter(self, Y: ArrayLike) -> Filtered:
        """The Kalman filter: the state at each date given the data up to that date.

        From the first row that is missing in part, each date costs a pass over all before it.
        """
        matrices, values = self._read(Y)
        filled, cells = fill_cells(matrices, values)
        if matrices.own is None:
            result = moments.filtered(Whitened(matrices, filled))
        else:
            result = with_own_states.filtered(matrices, filled)
        if cells is None:
            return result
        mean, totals = result.mean, np.cumsum(result.loglik_terms)
        for t in range(find_cells(values)[0][0], len(values)):
            dates = max(t + 1, min(2, len(values)))  # a stationary start reads entry 1
            given = at_dates(self._given, slice(dates))
            so_far = np.where(np.arange(dates)[:, None, None] <= t, values[:dates], np.nan)
            part = Matrices(given, self._start, so_far.shape)
            filled, cells = fill_cells(part, so_far)
            mean[t] = states_given(part, filled, None).common[t]
            totals[t] = bind(part, filled).loglik() + (0.0 if cells is None else cells.log_volume)
        predicted = moments.predicted_means(matrices, mean)
        return Filtered(mean, None, predicted, None, np.diff(totals, prepend=0.0))

    def smooth(
        self, Y: ArrayLike, *, method: Literal["backward", "two_filter"] = "backward"
    ) -> Smoothed:
        """The Kalman smoother: the state at each date given all the data.

        Parameters
        ----------
        Y : (dates, m, n)
        method : {"backward", "two_filter"}
            One backward pass over the filter's output (Proposition 3), or the forward filter
            combined with the backward information filter. They give the same result.
        """
        check_choice("method", method, ("backward", "two_filter"))
        matrices, values = self._read(Y)
        filled, cells = fill_cells(matrices, values)
        two_filter = method == "two_filter"
        if matrices.own is None:
            mean, scale = moments.smoothed(Whitened(matrices, filled, collapse=True), two_filter)
            result = Smoothed(mean, scale, matrices.signal(mean))
        else:
            result = with_own_states.smoothed(matrices, filled, two_filter)
        if "lag_rows" in self._given:
            result = replace(result, signal=result.signal + check_data("Y", Y) - values)
        return result if cells is None else replace(result, scale=None)

    def sample_states(
        self,
        Y: ArrayLike,
        draws: int = 1,
        *,
        method: Literal["simulation", "precision"] = "simulation",
        random_seed: Seed = None,
    ) -> Array:
        """Joint draws of all common states given the data, `(draws, dates, s, r)`.

        `sample_disturbances` draws the idiosyncratic states with them.

        Parameters
        ----------
        Y : (dates, m, n)
        draws : int
        method : {"simulation", "precision"}
            The simulation smoother (Proposition 4) always applies. The banded precision sampler
            needs positive definite H and P1, and shocks of full rank or a VAR's companion form.
        random_seed : int or numpy.random.Generator, optional
        """
        check_choice("method", method, ("simulation", "precision"))
        matrices, values = self._read(Y)
        out = _allocate(draws, (matrices.dates, matrices.s, matrices.r))
        filled, cells = fill_cells(matrices, values)
        rng = as_generator(random_seed)
        data = bind(matrices, filled, collapse=cells is None)
        banded = PrecisionSampler(data) if method == "precision" else None
        for batch, count in _batches(draws, matrices):
            shifts = None if cells is None else cells.shifts(cells.deviations(rng, count))
            if isinstance(data, TwoFilters):
                out[batch] = data.draw_paths(rng, count, shifts).states
            elif banded is None:
                out[batch] = simulation_smoother(data, rng, count, shifts)[0]
            else:
                out[batch] = banded.draw(rng, count, shifts)
        return out

    def smooth_disturbances(self, Y: ArrayLike) -> SmoothedDisturbances:
        """The measurement errors and the common shocks given all dates."""
        matrices, values = self._read(Y)
        filled, cells = fill_cells(matrices, values)
        if matrices.own is None:
            result = smoothed_disturbances(Whitened(matrices, filled), filled)
        else:
            result = with_own_states.smoothed_disturbances(matrices, filled)
        return result if cells is None else replace(result, error_scale=None, shock_scale=None)

    def sample_disturbances(
        self, Y: ArrayLike, draws: int = 1, *, random_seed: Seed = None
    ) -> DisturbanceDraws:
        """Joint draws of the measurement errors, the shocks and the states, given the data."""
        matrices, values = self._read(Y)
        dates, r = matrices.dates, matrices.r
        shapes = values.shape, (dates, matrices.q, r), (dates, matrices.s, r)
        errors, shocks, states = (_allocate(draws, shape) for shape in shapes)
        own = _allocate(draws, (dates, matrices.sizes.get("b", 0), matrices.n))
        filled, cells = fill_cells(matrices, values)
        rng = as_generator(random_seed)
        data = bind(matrices, filled)
        for batch, count in _batches(draws, matrices):
            shifts = None if cells is None else cells.shifts(cells.deviations(rng, count))
            if isinstance(data, TwoFilters):
                paths = data.draw_paths(rng, count, shifts)
                states[batch], own[batch], errors[batch], shocks[batch], _ = paths
                continue
            states[batch], shocks[batch] = simulation_smoother(data, rng, count, shifts)
            seen = (filled if shifts is None else filled + shifts) - matrices.signal(states[batch])
            errors[batch] = complete_errors(data, seen, matrices.draw_errors(rng, count))
        shocks[:, 0] = np.nan
        return DisturbanceDraws(errors, shocks, states, None if matrices.own is None else own)

    def concentrate(
        self, Y: ArrayLike, X: Array | None = None, X_state: Array | None = None
    ) -> Concentrated:
        """The GLS estimate of beta, which adds X beta W' to D and X_state beta to C.

        Parameters
        ----------
        Y : (dates, m, n)
            Rows must be whole or wholly missing.
        X : (dates, m, covariates), optional
        X_state : (dates, s, covariates), optional
            Entry 0 is unused: the distribution of the first state does not move with beta.
        """
        matrices, values = self._read(Y)
        count = len(find_cells(values)[0])
        if count:
            raise ValueError(
                f"Y must have whole or wholly missing rows here; got {count} missing cells in "
                "rows observed in part. Use `with_regression`, which allows any pattern of gaps."
            )
        if matrices.own is not None:
            return with_own_states.concentrate(matrices, values, X, X_state)
        return regression.concentrate(Whitened(matrices, values), X, X_state)

    def simulate(self, dates: int, *, random_seed: Seed = None) -> Simulation:
        """Draw data and states. There is one unit if no matrix says how many."""
        if check_count("dates", dates) != self._sizes.get("t", dates):
            raise ValueError(
                f"dates must be {self._sizes['t']}, as in the time-varying matrices; got {dates}."
            )
        shape = (dates, self._sizes["m"], self._sizes.get("n", 1))
        require_memory(shape, "The simulated data", "Ask for fewer dates.")
        rng = as_generator(random_seed)
        return Simulation(*simulation.simulate(self._matrices(dates), rng))


def _loglik(matrices: Matrices, Y: Array) -> float:
    filled, cells = fill_cells(matrices, Y)
    whole = bind(matrices, filled, collapse=True).loglik()
    return float(whole + (0.0 if cells is None else cells.log_volume))


def _allocate(draws: int, shape: tuple[int, ...]) -> Array:
    shape = (check_count("draws", draws), *shape)
    require_memory(shape, f"{draws:,} draws", "Ask for fewer at a time.")
    return np.empty(shape)


def _batches(draws: int, matrices: Matrices) -> Iterator[tuple[slice, int]]:
    """Draws in batches whose work arrays take a few megabytes each."""
    rows = max(matrices.m, matrices.s + matrices.sizes.get("b", 0))
    size = max(1, 250_000 // (matrices.dates * rows * matrices.n))
    for first in range(0, draws, size):
        yield slice(first, first + size), min(size, draws - first)
