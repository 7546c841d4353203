"""The paper's application, as an ordinary PyMC model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_matss._checks import check_choice, check_count
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS
from pymc_matss.distributions.draws import make_variable
from pymc_matss.distributions.inverse_wishart import InverseWishart
from pymc_matss.distributions.markov_chain import MarkovChain
from pymc_matss.distributions.state_space import MatrixStateSpace
from pymc_matss.distributions.stiefel import Stiefel
from pymc_matss.distributions.var_prior import VARPriorRV
from pymc_matss.models.aggregation import Aggregation, aggregation_weights
from pymc_matss.models.algebra import in_blocks
from pymc_matss.models.factor import arguments as read
from pymc_matss.models.factor import components, volatility
from pymc_matss.models.factor.extensions import (
    Extensions,
    covariate_coords,
    read_extensions,
    short_run_changes,
)
from pymc_matss.models.factor.priors import Variables, default_priors
from pymc_matss.models.families import bilinear_factor
from pymc_matss.moves.factor.omega_prior import Omega_prior
from pymc_matss.moves.factor.problem import Problem
from pymc_matss.steps.factor import FactorModel

ROW_FACTORS = ("row_factor", "row_factor_")

Chosen = bool | Hashable | Sequence[Hashable]
"""All variables, none, or those with these labels."""


def _white_noise(variance: Any, is_white: np.ndarray) -> Any:
    if not is_white.any():
        return np.zeros(len(is_white))
    return variance if is_white.all() else variance * is_white


def dynamic_factor_model(
    panel: ArrayLike,
    row_factors: int,
    column_factors: int,
    *,
    lags: int = 2,
    quarterly: Sequence[Hashable] | None = None,
    aggregation: Aggregation = "average",
    Psi: Literal["dense", "scalar"] = "dense",
    nu: ArrayLike | Literal["estimate"] | None = 5.0,
    kappa: Sequence[float] | None = (1.0, 5.0),
    transition: ArrayLike | None = None,
    M_Lambda: ArrayLike | None = None,
    M_W: ArrayLike | None = None,
    priors: Mapping[str, Any] | None = None,
    error_lags: ArrayLike = 0,
    unit_factor: bool = False,
    variable_factor: bool = False,
    level: Chosen = False,
    trend: Chosen = False,
    common_trend: bool = False,
    season: Chosen = False,
    season_periods: float | Sequence[float] | None = None,
    covariates: ArrayLike | None = None,
    stochastic_volatility: bool = False,
) -> pm.Model:
    """The bilinear dynamic factor model of Creal, Medeiros and Sarlo. Sample it with `fit`.

    ::

        Y_t = Lambda F_t W' + E_t                       E_t ~ MN(0, diag(variance_t), U_Y)
        F_t = Phi_1 F_{t-1} + Phi_2 F_{t-2} + e_t       e_t ~ MN(0, kappa[regime_t] Omega, U)

    Lambda and W are orthonormal, U_Y = W U W' + P Psi P, and `variance` makes each row of errors
    Student-t with squared scale `sigma2`. The observed variable is "Y". Rotations, signs and the
    Kronecker scale are left open; `identify` fixes them in the draws. An argument with
    labels for the variables or the units is matched to the panel by them.

    The defaults give the paper's model. The options from `error_lags` on add to it.

    Parameters
    ----------
    panel : (time, variable, unit) DataArray, or array
        On comparable scales, and centred unless it has levels, as `prepare` returns it; NaN where
        missing.
    row_factors, column_factors : int
        The shape of F_t.
    lags : int
    quarterly : labels of variables, optional
        The rows that span three dates, where the panel's `period` coordinate does not say.
    aggregation : "average", "growth" or (m, dates back)
        How slower rows weigh the factors: see `bilinear_factor`.
    Psi : {"dense", "scalar"}
    nu : float, (m,), "estimate" or None
        The errors' degrees of freedom; None for normal errors.
    kappa : floats or None
        Each regime's multiple of Omega; None for no regimes.
    transition : (regimes, regimes), optional
        With two regimes the default has stationary probability 0.995 for the first, and the second
        lasts five dates on average.
    M_Lambda : (m, row_factors), optional
    M_W : (n, column_factors), optional
        Von Mises-Fisher parameters, each a centre times a concentration. By default uniform.
    priors : mapping, optional
        Your own for any of "Lambda", "W", "Omega", "U", "Psi", "Phi", "sigma2", "nu", "kappa" and
        "transition", or of the parameters that an option adds: a distribution made with `.dist()`,
        a function of `(name, dims)` that creates PyMC variables and returns a tensor, or a fixed
        array.
    error_lags : int or (m,)
        The errors follow an autoregression of this order, with coefficients `rho` for each
        variable, at its own frequency. `variance` is then that of their shocks.
    unit_factor : bool
        Each unit has a factor of its own, so that its early series inform its late ones.
    variable_factor : bool
        Each variable has a row of factors of its own, a persistent AR(1). What its units share can
        then last longer than their errors do.
    level, trend, season : bool, or labels of variables
        Each of these variables' series has a level that drifts; a level with a damped slope; a
        seasonal pattern that drifts.
    common_trend : bool
        The variables with a level share one more row of factors, a level with a damped slope.
    season_periods : float or floats, optional
        In how many dates the seasons repeat. By default a day, a week and a year, as far as the
        dates show them. A period that is long or no whole number gets four Fourier waves.
    covariates : (dates, covariates), optional
        Each series has a coefficient on each. `forecast` takes their later values as
        `future={"covariates": ...}`.
    stochastic_volatility : bool
        Each variable's errors have a persistent volatility, under their Student-t tails, and the
        factors' shocks have another. With `kappa=None` and a `nu`, those are Student-t too.

    Returns
    -------
    pm.Model

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).normal(size=(60, 3, 5))
    papers = matss.dynamic_factor_model(Y, row_factors=1, column_factors=2)
    richer = matss.dynamic_factor_model(Y, 1, 2, error_lags=1, stochastic_volatility=True)
    ```
    """
    arguments = {name: value for name, value in locals().items() if name != "priors"}
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dict by name; got a {type(priors).__name__}.")
    panel = read.panel_with_periods(panel, quarterly)
    extensions = read_extensions(panel, {name: arguments.pop(name) for name in Extensions._fields})
    read.check_centred(panel.isel(variable=~extensions.level))
    (dates, m, n), replaced = panel.shape, dict(priors or {})
    require_memory((n, n), "A matrix of units by units", "Model fewer units at a time.")
    rows, columns = ({dim: panel.get_index(dim)} for dim in PANEL_DIMS[1:])
    nu = read.by_label("nu", nu, rows)
    estimates_nu = isinstance(nu, str) and nu == "estimate"
    aggregation = read.by_label("aggregation", aggregation, rows)
    M_Lambda, M_W = read.by_label("M_Lambda", M_Lambda, rows), read.by_label("M_W", M_W, columns)
    arguments |= {"nu": nu, "aggregation": aggregation, "M_Lambda": M_Lambda, "M_W": M_W}
    k = read.factor_count("row_factors", row_factors, m, "variables")
    r = read.factor_count("column_factors", column_factors, n, "units")
    check_choice("Psi", Psi, ("dense", "scalar"))
    if dates <= check_count("lags", lags):
        raise ValueError(f"panel must have more dates than the {lags} lags; got {dates}.")
    multiples, probabilities = read.regimes(kappa, transition)
    weights = aggregation_weights(panel, aggregation, m)
    centres = read.centre("M_Lambda", M_Lambda, (m, k)), read.centre("M_W", M_W, (n, r))
    dense = Psi == "dense" and n > r
    hyper = default_priors(short_run_changes(panel, extensions), *centres, lags, dense)

    coords = {dim: panel.get_index(dim) for dim in PANEL_DIMS} | {"lag": range(1, lags + 1)}
    for dim, labels in {
        "row_factor": range(k),
        "column_factor": range(r),
        "unit": coords["unit"],
        "level": range(len(multiples)),
    }.items():
        coords[dim] = coords[f"{dim}_"] = labels
    coords |= covariate_coords(covariates)

    def inverse_wishart(degrees: float, size: float, order: int) -> Callable[..., TensorVariable]:
        return partial(InverseWishart, nu=degrees, scale=size * np.eye(order))

    with pm.Model(coords=coords, model=None) as model:
        variables = Variables(model, replaced)
        add = variables.add
        Lambda = add("Lambda", ("variable", "row_factor"), partial(Stiefel, M=hyper.Lambda))
        Omega_degrees, Omega_scale = Omega_prior(hyper)
        Omega = add(
            "Omega", ROW_FACTORS, partial(InverseWishart, nu=Omega_degrees, scale=Omega_scale)
        )
        Phi_prior = make_variable(VARPriorRV(), Omega, hyper.Phi_mean, hyper.Phi_variance)
        Phi = add("Phi", ("lag", *ROW_FACTORS), partial(model.register_rv, Phi_prior))

        right = {
            "W": add("W", ("unit", "column_factor"), partial(Stiefel, M=hyper.W)),
            "U": add(
                "U",
                ("column_factor", "column_factor_"),
                inverse_wishart(hyper.U_degrees, hyper.U_size, r),
            ),
        }
        if dense:
            right["Psi"] = add(
                "Psi", ("unit", "unit_"), inverse_wishart(hyper.Psi_degrees + r, hyper.Psi_size, n)
            )
        elif n > r:
            scalar = partial(pm.InverseGamma, alpha=hyper.Psi_degrees / 2, beta=hyper.Psi_size / 2)
            right["Psi"] = add("Psi", (), scalar)

        prior = partial(pm.InverseGamma, alpha=hyper.sigma2_shape, beta=hyper.sigma2_rate)
        sigma2, degrees = add("sigma2", ("variable",), prior), None
        if nu is not None:
            default = (
                volatility.degrees_of_freedom if estimates_nu else read.degrees_of_freedom(nu, m)
            )
            degrees = add("nu", ("variable",), default)
        persist = extensions.stochastic_volatility
        variance = volatility.error_variances(variables, sigma2, degrees, persist)

        Q, multiple = Omega, 1.0
        if len(multiples) > 1:
            P = add("transition", ("level", "level_"), probabilities)
            regime = variables.defaults["regime"] = MarkovChain("regime", P, dims="time")
            multiple = add("kappa", ("level",), multiples)[regime][:, None, None]
            Q = multiple * Omega
        if persist:
            path = volatility.factor_volatility(variables, nu is not None and kappa is None)
            Q, multiple = path * Q, path * multiple

        common = bilinear_factor(Lambda, Phi, Q, periods=panel, aggregation=aggregation)
        common |= {"P1": in_blocks(hyper.start * np.eye(max(lags, weights.shape[-1])), Omega)}
        own = components.own_states(
            variables,
            panel,
            extensions,
            components.Errors(sigma2, variance),
            aggregation=aggregation,
        )
        if extensions.variable_factor:
            common += components.variable_factor(variables, sigma2, multiple)
        if extensions.common_trend:
            common += components.common_trend(variables, extensions.level, hyper.Omega_size)
        if variables.unused:
            raise ValueError(
                f"priors may replace {', '.join(variables.tensors)}; got {min(variables.unused)!r}."
            )
        MatrixStateSpace(
            "Y",
            **common,
            **right,
            H_diag=_white_noise(variance, extensions.error_lags == 0),
            idiosyncratic=own,
            observed=panel,
            dims=PANEL_DIMS,
        )

    if "Y_missing" in model.named_vars:
        variables.defaults["cells"] = model["Y_missing"]
    absent = {
        "Psi": np.ones(()), "regime": np.zeros(dates, np.int64), "cells": np.empty(0),
        "nu": np.full(m, np.inf), "kappa": multiples, "transition": probabilities,
    }  # fmt: skip
    tensors = {name: pt.constant(value) for name, value in absent.items()}
    tensors |= (
        {"variance": pt.broadcast_to(variance, (dates, m))} | variables.defaults | variables.tensors
    )
    problem = Problem(panel.to_numpy(), weights, hyper, dense_Psi=dense, heavy_tails=nu is not None)
    # The panel's `period` coordinate now says what `quarterly` did.
    arguments = deepcopy(arguments | {"panel": panel, "quarterly": None} | extensions.in_use())
    model.factor_model = FactorModel(
        problem,
        tensors,
        variables.defaults,
        frozenset(model.basic_RVs),
        None if replaced else arguments,
        is_extended=estimates_nu or bool(extensions.in_use()),
    )
    return model
