"""What the overview shows, read from a fit and its model as labelled arrays."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_matss._compat import InferenceData, from_groups, groups_of
from pymc_matss._types import Array, Seed
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.tensors import is_random
from pymc_matss.kalman.keywords import varies
from pymc_matss.workflow.components import Components
from pymc_matss.workflow.convergence import FEWEST_DRAWS
from pymc_matss.workflow.interpret.factors import factor_draws
from pymc_matss.workflow.interpret.identification import identify
from pymc_matss.workflow.interpret.states import sample_states
from pymc_matss.workflow.interpret.summaries import Convergence, convergence_of
from pymc_matss.workflow.posterior import Posterior

_DRAWS_OF_STATES = 200
_FEWEST_DRAWS_OF_STATES = 20

_MOST_CELLS = 10**7
"""In all the draws of the fitted values, so that a large panel's fit in memory."""

_ERROR_LAGS = "own autoregression"

_VARIANCES = {
    "H_diag": "Errors",
    "H": "Errors",
    "Q": "Common shocks",
    "idiosyncratic_Q": "Idiosyncratic shocks",
}


def _repeated(idata: InferenceData, draws: int) -> InferenceData:
    """A fit of one draw as many equal ones, so that the states get a mean and a band."""
    groups = groups_of(idata)
    posterior = groups["posterior"].isel(draw=[0] * draws)
    return from_groups(groups | {"posterior": posterior.assign_coords(draw=range(draws))})


def _can_identify(posterior: Posterior) -> bool:
    try:
        factor_draws(posterior, progressbar=False)
    except ValueError:  # not a bilinear factor model
        return False
    return True


def _relative_deviation(variances: Array) -> Array | None:
    """From (chain, draw, time, entry), NaN where unused. None if no entry varies over time."""
    logs = np.ma.log(np.ma.masked_invalid(variances))  # masks zeros too
    logs = logs - np.ma.median(logs, axis=2, keepdims=True)
    varying = (abs(logs) > 1e-9).filled(False).any(axis=(0, 1, 2))
    return np.exp(logs[..., varying].mean(axis=-1) / 2).filled(np.nan) if varying.any() else None


class Overview:
    """One panel of a fit, with its states drawn, and `identified` if it is a factor model."""

    def __init__(
        self,
        idata: InferenceData,
        model: Any,
        var_name: str | None,
        random_seed: Seed,
        progressbar: bool,
        **anchors: Any,
    ) -> None:
        self._all = Posterior(idata, model, var_name)
        self._statistics = groups_of(idata).get("sample_stats", xr.Dataset())
        self.panel, block = self._all.panel, self._all.block
        chains, draws = self._all.shape
        wanted = min(_DRAWS_OF_STATES, max(_MOST_CELLS // self.panel.size, _FEWEST_DRAWS_OF_STATES))
        if chains * draws == 1:
            idata = _repeated(idata, wanted)
        thin = max(chains * draws // wanted, 1)
        self._thinned = Posterior(idata, model, var_name, thin)

        options: dict[str, Any] = {"model": model, "var_name": var_name}
        self.has_error_lags = _ERROR_LAGS in Components(block).labels
        self._states = sample_states(
            idata,
            thin=thin,
            components=self.has_error_lags,
            random_seed=random_seed,
            progressbar=progressbar,
            **options,
        )
        self.estimated_loadings = [
            name
            for name, keyword in (("Lambda", "Z"), ("W", "W"))
            if keyword in block.keywords and is_random(block.keywords[keyword])
        ]
        self._by_unit = "W" not in block.keywords
        self.identified = None
        if self.estimated_loadings and _can_identify(self._thinned):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The chains")  # the first section shows that
                if self._by_unit:  # no column factor is shown, so their order does not matter
                    warnings.filterwarnings("ignore", "The scales of column factors")
                self.identified = identify(idata, states=self._states, **options, **anchors)

    @property
    def description(self) -> str:
        chains, draws = self._all.shape
        flags = [x for name, x in self._statistics.items() if str(name).endswith("diverging")]
        diverged = f", {int(sum(x.sum() for x in flags))} divergences" if flags else ""
        return f"{chains} x {draws} draws{diverged}"

    def convergence(self) -> Convergence | None:
        return convergence_of(self._all) if self._all.shape[1] >= FEWEST_DRAWS else None

    def factors(self) -> xr.DataArray | None:
        """The identified factors, by unit if each unit has its own."""
        if self.identified is None:
            return None
        factors = self.identified["factors"]
        if self._by_unit:
            factors = xr.dot(factors, self.identified["W"], dim="column_factor")
            factors = factors.rename({self.panel.dims[2]: "column_factor"})
        return factors.transpose(..., "row_factor", "column_factor")

    def states(self) -> xr.DataArray:
        """The states but their lags, by name, and by unit if each unit has its own."""
        states = self._states["states"]
        names = states["state_name"].to_numpy()
        states = states.assign_coords(state_row=names)
        if self._by_unit:
            states = states.assign_coords(state_column=self.panel[self.panel.dims[2]].to_numpy())
        return states.isel(state_row=[", lag" not in name for name in names])

    def fitted(self) -> xr.DataArray:
        """Less any autoregressive errors, with which the signal would just repeat the data."""
        signal = self._states["signal"]
        if not self.has_error_lags:
            return signal
        errors = self._states["components"].sel(component=_ERROR_LAGS, drop=True)
        return (signal - errors).assign_attrs(signal.attrs)

    def volatilities(self) -> Iterator[xr.DataArray]:
        """For the errors and each kind of shock, if their variances change over time."""
        posterior, block = self._thinned, self._thinned.block
        dated = [k for k in _VARIANCES if k in block.keywords and varies(k, block.keywords[k])]
        diagonals: dict[str, list[Array]] = {name: [] for name in dated}
        for index in np.ndindex(posterior.shape):
            keywords = posterior.keywords(posterior.values(index))
            for name in dated:
                x = keywords[name]
                diagonals[name].append(x if name == "H_diag" else np.linalg.diagonal(x).copy())
        for name, found in diagonals.items():
            variances = np.reshape(found, (*posterior.shape, *found[0].shape)).astype(float)
            if name in ("H", "H_diag"):
                variances[:, :, np.isnan(block.Y).all(axis=2)] = np.nan
            else:
                variances[:, :, 0] = np.nan  # no shock leads into the first date
            ratios = _relative_deviation(variances)
            if ratios is not None:
                yield posterior.label(ratios, block.dims[:1]).rename(_VARIANCES[name])

    def regimes(self) -> Iterator[xr.DataArray]:
        for rv in self._all.variables_of(MarkovChainRV):
            yield self._all.label(self._all.dataset[rv.name].to_numpy(), self._all.block.dims[:1])
