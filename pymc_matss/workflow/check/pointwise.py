"""The log-likelihood date by date, or row by row, for cross-validation and WAIC."""

import warnings
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData
from pymc_matss._dates import format_date
from pymc_matss._types import Array, Seed
from pymc_matss.data.panel import first_few
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV, why_not_error_variance
from pymc_matss.kalman.conditioning import states_given
from pymc_matss.kalman.pointwise import leave_out
from pymc_matss.kalman.pointwise.cell_density import PieceDensity
from pymc_matss.kalman.pointwise.variance_integral import (
    LogInverseGamma,
    by_quadrature,
    by_sampling,
)
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.workflow.groups import add_to_group, check_same_draws
from pymc_matss.workflow.posterior import Posterior

Per = Literal["date", "row"]


def compute_log_likelihood(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    kind: Literal["leave_out", "one_step", "conditional"] = "leave_out",
    unit: Per = "date",
    thin: int = 1,
    tolerance: float = 0.05,
    extend_inferencedata: bool = True,
    random_seed: Seed = None,
    progressbar: bool = True,
    per: Per | None = None,
) -> InferenceData:
    """Pointwise log-likelihood terms, which `loo`, `waic` and `az.compare` need.

    Use it in place of `pm.compute_log_likelihood`, which gives one term for the whole panel. A
    term's own `ScaleMixture` variances and imputed cells are integrated out of it. Those of the
    other terms, and the regimes, are parameters like any other.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    kind : {"leave_out", "one_step", "conditional"}
        What each term is conditional on. "leave_out": all other data, as cross-validation needs.
        "one_step": the earlier dates, and the earlier rows of its date; without latent variances or
        imputed cells these terms add up to the log-likelihood. "conditional": a draw of the states.
    per : {"date", "row"}, default "date"
        A term for each date, or for each date and variable. Try rows if Pareto k is high.
    unit : {"date", "row"}
        The older name of `per`. It has nothing to do with the panel's units.
    tolerance : float
        The standard error allowed in a date's term, whose `ScaleMixture` variances are integrated
        out by importance sampling. All other terms are exact, or found by quadrature.
    extend_inferencedata : bool
        Whether to add the terms to `idata`, as its group `log_likelihood`.

    Returns
    -------
    `idata`, or else an xarray.Dataset. The terms have the observed variable's name, and dims
    (chain, draw, time), or (chain, draw, row) with `time` and `variable` as labels of the rows.
    Wholly missing dates or rows have no term.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.compute_log_likelihood(idata, model=model, per="row", thin=5)
    print(idata["log_likelihood"]["Y"].sizes)
    ```
    """
    check_choice("kind", kind, ("leave_out", "one_step", "conditional"))
    per = read_per(per, unit, default="date")
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise ValueError(f"tolerance must be a positive number; got {tolerance!r}.")
    posterior = Posterior(idata, model, var_name, thin)
    block, by_row = posterior.block, per == "row"
    if kind == "leave_out":
        posterior.refuse_own_lags('kind="leave_out"', 'kind="one_step"')
    if extend_inferencedata:
        check_same_draws(idata, "log_likelihood", block.name, posterior.dataset)
    mixture = _mixture_in_errors(posterior, kind)
    kept = ~np.isnan(block.Y).all(axis=2 if by_row else (1, 2)).ravel()
    terms = posterior.allocate("The pointwise terms", kept.shape)
    defined, squared_errors = np.ones_like(kept), np.zeros(len(kept))
    for index, values, rng in posterior.draws("Log-likelihood", progressbar, random_seed):
        matrices, Y = block.bind(posterior.keywords(values))
        if kind == "conditional":
            states, own = states_given(matrices, Y, rng)
            if matrices.own is not None:
                Y, matrices = Y - matrices.own.Z @ own, matrices.common()
            pieces = leave_out.given_states(Whitened(matrices, Y), Y, states, by_row)
        else:
            given = leave_out.given_rest if kind == "leave_out" else leave_out.given_past
            pieces = leave_out.pieces_of(given, matrices, Y, by_row)
        defined &= pieces.defined
        density = PieceDensity(matrices, pieces, block.cells)
        if mixture is None:
            terms[index] = density.as_given()
            continue
        prior = _prior_of_ratios(posterior, mixture, values, pieces.h.shape)
        if pieces.h.shape[1] == 1:
            terms[index] = by_quadrature(density, prior)
        else:
            terms[index], errors = by_sampling(density, prior, tolerance, rng)
            squared_errors += errors**2 / np.prod(posterior.shape)

    out = _label(posterior, terms, kept & defined, by_row).assign_attrs(kind=kind, unit=per)
    _warn(posterior, kept & ~defined, kept & defined & (squared_errors > (2 * tolerance) ** 2))
    return add_to_group(idata, "log_likelihood", out) if extend_inferencedata else out.to_dataset()


def read_per(per: Per | None, unit: Per, default: Per) -> Per:
    """What each term covers, from `per` or from `unit`, which is its older name."""
    check_choice("unit", unit, ("date", "row"))
    if per is None:
        return unit
    check_choice("per", per, ("date", "row"))
    if unit not in (default, per):
        raise ValueError(
            f"unit is the older name of per; got per={per!r} and unit={unit!r}. Pass per alone."
        )
    return per


def _mixture_in_errors(posterior: Posterior, kind: str) -> str | None:
    """The ScaleMixture that multiplies H_diag entry by entry and enters no other keyword."""
    found = None
    for rv in posterior.variables_of(ScaleMixtureRV):
        reason = why_not_error_variance(posterior.block, rv, posterior.values())
        if "b" in posterior.block.sizes and kind != "conditional":
            reason = reason or "the model has idiosyncratic states"
        if reason is None and found is None:
            found = rv.name
            continue
        warnings.warn(
            f"The terms are conditional on {rv.name}, which may raise Pareto k. Only one "
            "ScaleMixture is integrated out, and it must multiply H_diag entry by entry and enter "
            f"nothing else; but {reason or f'{found} is that one'}. Check Pareto k with matss.loo "
            "before you rely on them.",
            stacklevel=3,
        )
    return found


def _prior_of_ratios(
    posterior: Posterior, name: str, values: Mapping[str, Array], shape: tuple[int, ...]
) -> LogInverseGamma:
    prior = posterior.mixture_priors[name](values)
    parameters = np.broadcast_arrays(prior["shape"], prior["rate"] / values[name])
    return LogInverseGamma(*(x.astype(float).reshape(shape) for x in parameters))


def _label(posterior: Posterior, terms: Array, kept: Array, by_row: bool) -> xr.DataArray:
    time, variable, _ = posterior.block.dims
    dates, variables = (posterior.panel.get_index(dim) for dim in (time, variable))
    if not kept.any():
        raise ValueError(
            "The data must do more than determine the diffuse start; got no term. Use more dates, "
            "or give the first state a finite variance with start= or P1."
        )
    terms = terms if kept.all() else terms[..., kept]
    if not by_row:
        return posterior.label(terms, (time,), **{time: dates[kept]}).rename(posterior.block.name)
    t, i = np.divmod(np.flatnonzero(kept), len(variables))
    rows = posterior.label(terms, ("row",)).rename(posterior.block.name)
    return rows.assign_coords({time: ("row", dates[t]), variable: ("row", variables[i].to_numpy())})


def _warn(posterior: Posterior, undefined: Array, noisy: Array) -> None:
    dates = posterior.panel.get_index(posterior.block.dims[0])

    def name(chosen: Array) -> str:
        return first_few(map(format_date, dates[chosen.reshape(len(dates), -1).any(axis=1)]))

    if undefined.any():
        warnings.warn(
            f"Terms at {name(undefined)} are left out: those data are needed to determine the "
            "diffuse start. Compare only with models that have the same terms.",
            stacklevel=3,
        )
    if noisy.any():
        warnings.warn(
            f"The terms at {name(noisy)} have a standard error of more than twice the tolerance. "
            'Pass per="row", under which the Student-t variances are integrated out by quadrature.',
            stacklevel=3,
        )
