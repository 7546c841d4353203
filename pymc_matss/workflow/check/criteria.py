"""Criteria for comparing models, from the pointwise terms that a fit holds."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy import special

from pymc_matss._compat import InferenceData, from_groups
from pymc_matss.workflow.groups import SAMPLE_DIMS, stored


def _terms(idata: InferenceData, var_name: str | None) -> xr.DataArray:
    terms = stored(idata, "log_likelihood", var_name, "compute_log_likelihood")
    if terms.ndim < 3 or terms.sizes["chain"] * terms.sizes["draw"] < 2:
        raise ValueError(
            "idata.log_likelihood must have several draws, and a term for each date or row, as "
            f"from matss.compute_log_likelihood; got the dims {dict(terms.sizes)}. Call that on a "
            "sampled fit; pm.compute_log_likelihood gives one term for the whole panel."
        )
    return terms.transpose(*SAMPLE_DIMS, ...)


def waic(idata: InferenceData, *, var_name: str | None = None) -> xr.Dataset:
    """WAIC, for comparing models of the same data: -2 (lppd - p_waic), so lower is better.

    It uses the terms that `compute_log_likelihood` stored, of whatever kind. The default ones have
    the states integrated out, and WAIC then approximates -2 times LOO's elpd.

    Returns
    -------
    xarray.Dataset
        `waic`; its standard error `se`, as if the terms were independent; `p_waic`, the sum of the
        terms' posterior variances; `lppd`; and each term's share, `waic_i`. The attributes `kind`
        and `unit` hold the `kind` and `per` that gave the terms.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.compute_log_likelihood(idata, model=model)
    print(float(matss.waic(idata)["waic"]))
    ```
    """
    terms = _terms(idata, var_name)
    count = terms.sizes["chain"] * terms.sizes["draw"]
    lppd = terms.reduce(special.logsumexp, SAMPLE_DIMS) - np.log(count)
    penalty = terms.var(SAMPLE_DIMS, ddof=1, skipna=False)
    shares = -2 * (lppd - penalty)
    totals = {"waic": shares, "p_waic": penalty, "lppd": lppd}
    out = {name: x.to_numpy().sum() for name, x in totals.items()}
    se = np.sqrt(shares.size * shares.to_numpy().var())
    return xr.Dataset(out | {"se": se, "waic_i": shares.drop_attrs()}, attrs=dict(terms.attrs))


def loo(idata: InferenceData, *, var_name: str | None = None) -> Any:
    """Leave-one-out cross-validation, from the terms that `compute_log_likelihood` stored.

    It is `az.loo`, pointwise, with the relative efficiency of the terms themselves. Left to itself,
    ArviZ takes that from every variable of the unthinned posterior, which is slow with thousands of
    latent variances and too high after `thin`. `az.compare` takes the results. If many Pareto k
    exceed 0.7, compute the terms again with `per="row"`.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.compute_log_likelihood(idata, model=model, per="row")
    print(matss.loo(idata))
    ```
    """
    terms = _terms(idata, var_name)
    if terms.attrs.get("kind") == "one_step":
        raise ValueError(
            'Cross-validation needs terms of kind "leave_out" or "conditional"; got "one_step" '
            "terms, whose data the later terms depend on. Call compute_log_likelihood with its "
            "default kind, or use `waic`, which takes any kind."
        )
    flat = terms.to_numpy().reshape(*terms.shape[:2], -1)
    sample = flat[..., :: max(1, flat.shape[2] // 200)]
    likelihood = xr.Dataset({"term": ((*SAMPLE_DIMS, "i"), np.exp(sample - sample.max((0, 1))))})
    size = float(az.ess(likelihood, method="mean")["term"].mean())
    efficiency = min(size / np.prod(terms.shape[:2]), 1.0)
    alone = from_groups({"log_likelihood": terms.to_dataset()})
    return az.loo(alone, pointwise=True, reff=efficiency)
