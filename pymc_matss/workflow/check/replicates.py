"""Replicated panels, for posterior predictive checks."""

import warnings
from typing import Literal

import numpy as np
import pymc as pm

from pymc_matss._checks import check_choice
from pymc_matss._compat import InferenceData
from pymc_matss._types import Array, Seed
from pymc_matss.data.panel import first_few
from pymc_matss.kalman.conditioning import States, states_given
from pymc_matss.kalman.idiosyncratic.dense import inside_model, outside_loadings, outside_model
from pymc_matss.kalman.idiosyncratic.paths import propagate
from pymc_matss.kalman.matrices import Matrices, root
from pymc_matss.kalman.pointwise import leave_out
from pymc_matss.kalman.simulation import draw_states_from_model, feed_back_lags
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.moves.variances import draw_variances
from pymc_matss.workflow.groups import add_to_group, check_same_draws
from pymc_matss.workflow.posterior import Posterior


def replicate(
    idata: InferenceData,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    states: Literal["fresh", "smoothed", "leave_out"] = "fresh",
    fresh_variances: bool = True,
    thin: int = 1,
    extend_inferencedata: bool = True,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    """Simulate the panel again from each posterior draw, for posterior predictive checks.

    Parameters
    ----------
    idata, model, var_name, thin, random_seed, progressbar
        See `sample_states`.
    states : {"fresh", "smoothed", "leave_out"}
        "fresh" simulates a new history along the draw's regimes; lags of the data feed back, and
        diffuse rows of the first state come from their posterior. "smoothed" adds new errors to a
        draw of the signal given the data. "leave_out" draws each date given all the others, which
        is what LOO-PIT needs; such dates are not a joint draw of a history.
    fresh_variances : bool
        Whether each `ScaleMixture` is drawn anew from its prior. If not, the replicates have their
        outliers where the data do, as those of `pm.sample_posterior_predictive` have.
    extend_inferencedata : bool
        Whether to add the replicates to `idata`, as its group `posterior_predictive`.

    Returns
    -------
    `idata`, or else an xarray.Dataset. The replicates have the observed variable's name and dims
    (chain, draw, time, variable, unit), and are NaN where the data are.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.replicate(idata, model=model, thin=5, random_seed=0)
    spread = idata["posterior_predictive"]["Y"].std(("time", "unit"))
    print((spread > panel.std(("time", "unit"))).mean(("chain", "draw")).values)  # p-values
    ```
    """
    check_choice("states", states, ("fresh", "smoothed", "leave_out"))
    posterior = Posterior(idata, model, var_name, thin)
    block = posterior.block
    if states == "leave_out":
        posterior.refuse_own_lags('states="leave_out"', 'states="fresh"')
    if states == "smoothed":
        _warn_of_no_errors(posterior)
    if extend_inferencedata:
        check_same_draws(idata, "posterior_predictive", block.name, posterior.dataset)
    out, gaps = posterior.allocate("The replicates", block.Y.shape), np.isnan(block.Y)
    for index, values, rng in posterior.draws("Replicates", progressbar, random_seed):
        matrices, Y = block.bind(posterior.keywords(values))
        new = matrices
        if fresh_variances and posterior.mixture_priors:
            values = dict(values)
            for name, prior in posterior.mixture_priors.items():
                gamma, no_errors = prior(values), np.zeros(values[name].shape)
                values[name] = draw_variances(
                    gamma["shape"], gamma["rate"], no_errors, no_errors, rng
                )
            new = block.bind(posterior.keywords(values))[0]
        errors = new.draw_errors(rng, 1)[0]
        if states == "fresh":
            signal = new.signal(*_fresh_states(new, matrices, Y, rng))
            out[index] = feed_back_lags(signal + errors, new.given)
        elif states == "smoothed":
            signal = matrices.signal(*states_given(matrices, Y, rng))
            out[index] = signal + (block.Y - Y) + errors  # the data's own lags are put back
        else:
            out[index] = _signal_given_rest(matrices, Y, rng) + errors
        out[index][gaps] = np.nan
    labelled = posterior.label(out, block.dims).rename(block.name).assign_attrs(states=states)
    if extend_inferencedata:
        return add_to_group(idata, "posterior_predictive", labelled)
    return labelled.to_dataset()


def _warn_of_no_errors(posterior: Posterior) -> None:
    H = posterior.block.bind(posterior.keywords(posterior.values()))[0].H
    if (exact := ~H.any(axis=(0, 2))).any():
        names = posterior.panel.get_index(posterior.block.dims[1])[exact]
        warnings.warn(
            f"The variables {first_few(names)} have no errors beside their states, as under "
            '`error_lags`, so their smoothed replicates equal the data. Use states="leave_out".',
            stacklevel=3,
        )


def _fresh_states(new: Matrices, fitted: Matrices, Y: Array, rng: np.random.Generator) -> States:
    """From the `new` model, but the diffuse rows of the start from the `fitted` one's posterior."""
    common, own = draw_states_from_model(new, rng)
    if not new.is_diffuse:
        return States(common, own)
    given = states_given(fitted, Y, rng)

    def restarted(path: Array, first: Array, flat: Array, T: Array) -> Array:
        shift = np.zeros(path.shape)
        shift[0, flat] = (first - path[0])[flat]
        return path + propagate(T, shift[None])[0]

    if new.own is not None and own is not None and given.own is not None:
        own = restarted(own, given.own[0], new.own_start[1], new.own.T)
    return States(restarted(common, given.common[0], new.flat_rows, new.stacks.T), own)


def _columns_given_rest(matrices: Matrices, Y: Array, rng: np.random.Generator) -> Array:
    """The signal's whitened columns, less D."""
    pieces = leave_out.given_rest(Whitened(matrices, Y), Y, by_row=False)
    seen = pieces.observed[..., None]
    spread = root((pieces.S - matrices.H) * seen * seen.mT)
    X = pieces.E @ matrices.J - pieces.V + spread @ rng.standard_normal(pieces.V.shape)
    X[~pieces.defined] = np.nan
    return X


def _signal_given_rest(matrices: Matrices, Y: Array, rng: np.random.Generator) -> Array:
    """Each date's signal, drawn given the other dates; NaN where they leave it undetermined."""
    inside = (matrices, Y) if matrices.own is None else inside_model(matrices, Y)
    signal = _columns_given_rest(*inside, rng) @ matrices.unwhiten @ matrices.stacks.W.mT
    if matrices.own is not None and matrices.n > matrices.r:
        signal += _columns_given_rest(*outside_model(matrices, Y), rng) @ outside_loadings(matrices)
    return signal + matrices.stacks.D if len(matrices.stacks.D) else signal
