"""How the panel responds to each shock, and what share of a forecast's error each one makes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_choice, check_count
from pymc_matss._compat import InferenceData
from pymc_matss._memory import require_memory
from pymc_matss._types import Array
from pymc_matss.kalman.keywords import OWN, varies
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.simulation import feed_back_lags
from pymc_matss.workflow.interpret.factors import (
    Ordering,
    default_ordering,
    factor_states,
    is_factor_model,
    of_factors,
    shocks_of,
)
from pymc_matss.workflow.posterior import Posterior

Basis = Literal["factors", "cholesky"] | None


def _row_responses(Z: Array, T: Array, impact: Array, dates: int) -> Array:
    """(dates, m, shocks): how the rows respond to shocks that move the state by `impact`."""
    states = [impact]
    for _ in range(dates - 1):
        states.append(T @ states[-1])
    return Z @ np.stack(states)


class Shocks(NamedTuple):
    """One draw's calm model, whose shocks are `left @ independent ones @ right.T`."""

    position: tuple[int, int]
    matrices: Matrices
    left: Array  # (q, q)
    right: Array  # (r, r)

    def responses(
        self, dates: int, rows: Array | slice = slice(None), columns: Array | slice = slice(None)
    ) -> Array:
        """(dates, row shocks, column shocks, m, n)."""
        stacks = self.matrices.stacks
        left = _row_responses(stacks.Z[0], stacks.T[0], stacks.R[0] @ self.left[:, rows], dates)
        return self._panel_responses(left, stacks.W[0] @ self.right[:, columns])

    def error_variances(self, dates: int) -> Array:
        """(dates, m, n): what one date's measurement errors add to the variance from then on."""
        H, U_Y = self.matrices.H[0], np.linalg.inv(self.matrices.right_precision(0))
        at_once = (np.arange(dates) == 0)[:, None, None]
        if "lag_rows" not in self.matrices.given or not H.any():
            return at_once * np.outer(np.diag(H), np.diag(U_Y))
        return (self._panel_responses(at_once * root(H), root(U_Y)) ** 2).sum(axis=(1, 2))

    def idiosyncratic_variances(self, dates: int) -> Array:
        """(dates, m, n): the same for one date's idiosyncratic shocks."""
        assert self.matrices.own is not None
        Z, T, R, Q = (x[0] for x in self.matrices.own)
        left = _row_responses(Z, T, R @ root(Q), dates)
        U_Y = np.linalg.inv(self.matrices.right_precision(0))
        if "lag_rows" not in self.matrices.given:
            return (left**2).sum(axis=2)[..., None] * np.diag(U_Y)
        return (self._panel_responses(left, root(U_Y)) ** 2).sum(axis=(1, 2))

    def _panel_responses(self, left: Array, right: Array) -> Array:
        return feed_back_lags(np.einsum("hia,jb->habij", left, right), self.matrices.given)


def _calm(posterior: Posterior, values: Mapping[str, Array]) -> Matrices:
    calm = posterior.calm_keywords(values)
    given = {name: x for name, x in calm.items() if name not in ("A1", "C", "D", "presample")}
    given |= {f"{x}P1": np.eye(len(given[f"{x}T"])) for x in ("", OWN) if f"{x}T" in given}
    return Matrices(given, "given", (1, *posterior.block.Y.shape[1:]))


def _lower_root(covariance: Array) -> Array:
    """The Cholesky factor; a shock that those before it determine gets a column of zeros."""
    lower = np.zeros_like(covariance)
    for j in range(len(covariance)):
        rest = covariance[j:, j] - lower[j:] @ lower[j]
        if rest[0] > 1e-12 * covariance[j, j]:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return lower


def _choose_basis(posterior: Posterior, basis: Basis) -> tuple[str, Matrices]:
    """The basis, and the first draw's matrices for their sizes."""
    keywords = posterior.keywords(posterior.values())
    if "W" in keywords and varies("W", keywords["W"]):
        raise ValueError(
            "model must have a constant W for impulse responses to be defined; got one that "
            "varies by date. Fit a model with one W for all dates."
        )
    calm = _calm(posterior, posterior.values())
    if basis is not None:
        check_choice("basis", basis, ("factors", "cholesky"))
        return basis, calm
    factors = of_factors(calm.given, factor_states(posterior))
    reduces = len(factors["Q"]) < calm.m or calm.r < calm.n
    return "factors" if reduces and is_factor_model(factors) else "cholesky", calm


def _factor_roots(side: Ordering) -> Array:
    """Takes ordered shocks of unit variance to the model's own."""
    return np.linalg.inv(side.basis) * np.sqrt(side.variances.clip(0))[..., None, :]


def _shocks(
    posterior: Posterior, ordered: Sequence[Ordering], title: str, progressbar: bool
) -> Iterator[Shocks]:
    """Those of the `ordered` row and column factors, if any, and otherwise the Cholesky ones."""
    roots, states = list(map(_factor_roots, ordered)), factor_states(posterior)
    for position, values, _ in posterior.draws(title, progressbar):
        calm = _calm(posterior, values)
        left, right = _lower_root(calm.stacks.Q[0]), _lower_root(calm.unwhiten.T @ calm.unwhiten)
        if roots:
            shocks = shocks_of(calm.given, states)
            left[np.ix_(shocks, shocks)], right = (side[position] for side in roots)
        yield Shocks(position, calm, left, right)


def _refuse_own_calendar(posterior: Posterior) -> None:
    """An average over weeks of states that move once a month would describe no date."""
    R = posterior.keywords(posterior.calm_values(posterior.values())).get(f"{OWN}R")
    if R is not None and varies(f"{OWN}R", R) and (R[2:] != R[1:-1]).any():
        raise ValueError(
            "variance_decomposition needs idiosyncratic shocks that enter alike at every date; got "
            "an R that varies, as the own lags of a weekly panel's slower variables have. Use "
            "variance_shares, or fit those variables without own lags."
        )


def _counts(name: str, chosen: Any, least: int, end: float = np.inf) -> Array:
    found = [check_count(name, x, least) for x in (chosen if np.ndim(chosen) else [chosen])]
    if not found or max(found) >= end:
        need = f"from {least} to {end - 1}" if np.isfinite(end) else "one or more"
        raise ValueError(f"{name} must be {need}; got {chosen!r}.")
    return np.array(found)


def impulse_responses(
    idata: InferenceData,
    steps: int = 24,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    row_shock: int | Sequence[int] = 0,
    column_shock: int | Sequence[int] = 0,
    basis: Basis = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Each series' response to a shock of one standard deviation, in the units that were fitted.

    The shocks form a matrix of independent entries: in a factor model, one for each pair of a row
    factor and a column factor. The matrices are those of a calm date: regime 0, with whatever else
    varies over time averaged.

    Parameters
    ----------
    idata, model, var_name, thin, progressbar
        See `sample_states`.
    steps : int
        The last horizon; horizon 0 is the date of the shock.
    row_shock, column_shock : int or sequence of ints
        Which entry is shocked, counted from 0. A sequence adds a dim of that name.
    basis : {"factors", "cholesky"}, optional
        "factors" shocks the factors as `identify` orders and signs them by default, whatever
        `thin` is, and warns as it does if two are tied. "cholesky" uses the Cholesky factors of Q
        and U, so a shock moves only the rows and columns from its own on. The default is "factors"
        for a factor model with fewer factors than series.

    Returns
    -------
    xarray.DataArray, (chain, draw, horizon, variable, unit)
        Its attribute `basis` says which was used.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    responses = matss.impulse_responses(idata, steps=6, model=model, thin=5)
    print(responses.sel(variable="jobs").median(("chain", "draw")).to_pandas())
    ```
    """
    dates = check_count("steps", steps, least=0) + 1
    posterior = Posterior(idata, model, var_name, thin)
    used, sizes = _choose_basis(posterior, basis)
    rows = _counts("row_shock", row_shock, 0, sizes.q)
    columns = _counts("column_shock", column_shock, 0, sizes.r)
    out = posterior.allocate("The responses", (dates, len(rows), len(columns), sizes.m, sizes.n))
    ordered = default_ordering(posterior, progressbar) if used == "factors" else ()
    for shocks in _shocks(posterior, ordered, "Responses", progressbar):
        out[shocks.position] = shocks.responses(dates, rows, columns)
    dims = ("horizon", "row_shock", "column_shock", *posterior.block.dims[1:])
    labelled = posterior.label(out, dims, row_shock=rows, column_shock=columns)
    single = [
        dim for dim, x in zip(dims[1:3], (row_shock, column_shock), strict=True) if not np.ndim(x)
    ]
    return labelled.squeeze(single).rename("response").assign_attrs(basis=used)


def variance_decomposition(
    idata: InferenceData,
    horizons: int | Sequence[int] = (1, 12),
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    thin: int = 1,
    by: Literal["row", "column", "both"] = "both",
    basis: Basis = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The forecast error variance decomposition (FEVD): each shock's share, by horizon.

    For each factor's share of a series' variance in the sample, use `variance_shares` instead. Here
    the present state is taken as known, and the matrices are those of a calm date: see
    `impulse_responses`. Student-t errors count with their squared scale, which is (nu - 2) / nu of
    their variance.

    Parameters
    ----------
    idata, model, var_name, thin, progressbar
        See `sample_states`.
    horizons : int or sequence of ints
        How many dates ahead, from 1.
    by : {"row", "column", "both"}
        One share for each row of shocks, for each column, or for each entry.
    basis
        See `impulse_responses`.

    Returns
    -------
    xarray.DataArray, (chain, draw, horizon, source, variable, unit)
        Sources such as "row 0, column 1", then "idiosyncratic" if the model has such states, and
        last "error", the measurement error. The shares add up to 1, or are NaN where the forecast
        has no error.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    fevd = matss.variance_decomposition(idata, horizons=[1, 12], model=model, thin=5)
    print(fevd.sel(variable="jobs", unit="CA").mean(("chain", "draw")).to_pandas())
    ```
    """
    check_choice("by", by, ("row", "column", "both"))
    steps = _counts("horizons", horizons, 1)
    posterior = Posterior(idata, model, var_name, thin)
    used, sizes = _choose_basis(posterior, basis)
    _refuse_own_calendar(posterior)
    rows, columns = [f"row {i}" for i in range(sizes.q)], [f"column {j}" for j in range(sizes.r)]
    names, pooled = {
        "row": (rows, (2,)),
        "column": (columns, (1,)),
        "both": ([f"{row}, {column}" for row in rows for column in columns], ()),
    }[by]
    names = [*names, "error"] if sizes.own is None else [*names, "idiosyncratic", "error"]
    each_draw = (steps.max(), sizes.q, sizes.r, sizes.m, sizes.n)
    require_memory(each_draw, "One draw's responses", "Ask for shorter horizons.")
    out = posterior.allocate(
        "The variance decomposition", (len(steps), len(names), sizes.m, sizes.n)
    )
    ordered = default_ordering(posterior, progressbar) if used == "factors" else ()
    for shocks in _shocks(posterior, ordered, "Variance decomposition", progressbar):
        own = [] if sizes.own is None else [shocks.idiosyncratic_variances(steps.max())]
        errors = np.stack([*own, shocks.error_variances(steps.max())], axis=1)
        squares = (shocks.responses(steps.max()) ** 2).sum(axis=pooled)
        parts = np.concatenate([squares.reshape(len(errors), -1, sizes.m, sizes.n), errors], axis=1)
        parts = parts.cumsum(axis=0)[steps - 1]
        with np.errstate(invalid="ignore"):
            out[shocks.position] = parts / parts.sum(axis=1, keepdims=True)
    dims = ("horizon", "source", *posterior.block.dims[1:])
    labelled = posterior.label(out, dims, horizon=steps, source=names)
    return labelled.rename("share").assign_attrs(basis=used)
