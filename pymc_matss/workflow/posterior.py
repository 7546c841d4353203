"""A fit together with its model, walked one draw at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import track

from pymc_matss._checks import as_generator, check_count
from pymc_matss._compat import InferenceData, groups_of
from pymc_matss._memory import require_memory
from pymc_matss._types import PANEL_DIMS, Array, Seed
from pymc_matss.distributions.block import NamedFunction, draw_function
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.stochastic_volatility import StochasticVolatilityRV
from pymc_matss.distributions.variance_uses import prior_parameters
from pymc_matss.kalman.keywords import varies
from pymc_matss.workflow.arguments import find_block
from pymc_matss.workflow.groups import SAMPLE_DIMS
from pymc_matss.workflow.matching import aligned_draws, check_same_model

Item = TypeVar("Item")


def progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterable[Item]:
    return track(items, description, total, console=Console(stderr=True), disable=not show)


class Draw(NamedTuple):
    """One posterior draw."""

    position: tuple[int, int]  # chain and draw, counted among those kept
    values: Mapping[str, Array]  # the free variables, by name
    rng: np.random.Generator


class Posterior:
    """The draws of `idata`, thinned to every `thin`-th, for one observed MatrixStateSpace."""

    def __init__(
        self,
        idata: InferenceData,
        model: pm.Model | None,
        var_name: str | None = None,
        thin: int = 1,
    ) -> None:
        groups = groups_of(idata)
        self.block = find_block(model, var_name)
        self.model, self.panel = self.block.model, self.block.panel
        if "posterior" not in groups:
            raise ValueError(
                f"idata must have a posterior group; got only {sorted(groups)}. Pass the result "
                "of pm.sample, fit or find_mode."
            )
        check_same_model(groups, self.block)
        draws = aligned_draws(groups["posterior"], self.model)
        self._idata, self.thin = idata, check_count("thin", thin)
        self.dataset = draws = draws.isel(draw=slice(None, None, self.thin))
        self.shape = (draws.sizes["chain"], draws.sizes["draw"])
        self.keywords = draw_function(self.model, self.block.tensors)
        """From a draw's values to what `block.bind` takes."""
        if absent := [name for name in self.keywords.names if name not in draws]:
            raise ValueError(
                "idata.posterior must hold every variable that the panel depends on; got no "
                f"{absent[0]!r}. Pass the model that was fitted, and sample without var_names= "
                "that omit a free variable."
            )
        for name in self.keywords.names:
            if np.isnan(self._arrays[name]).any():
                raise ValueError(
                    f"idata.posterior must hold numbers; got NaN in {name!r}. Keep only the draws "
                    "that are complete, as with .sel(draw=...)."
                )

    def unthinned(self) -> "Posterior":
        return self if self.thin == 1 else Posterior(self._idata, self.model, self.block.name)

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        names = [rv.name for rv in self.model.free_RVs if rv.name in self.dataset]
        return {name: self.dataset[name].to_numpy() for name in names}

    def values(self, index: tuple[int, ...] = (0, 0)) -> dict[str, Array]:
        return {name: array[index] for name, array in self._arrays.items()}

    def draws(
        self, description: str, progressbar: bool, random_seed: Seed = None
    ) -> Iterator[Draw]:
        rng, (chains, draws) = as_generator(random_seed), self.shape
        for index in progress(np.ndindex(chains, draws), chains * draws, description, progressbar):
            yield Draw((index[0], index[1]), self.values(index), rng)

    def variables_of(self, kind: type) -> list[Any]:
        """The free variables of one kind that the panel depends on."""
        rvs = self.model.free_RVs
        return [x for x in rvs if isinstance(x.owner.op, kind) and x.name in self.keywords.names]

    @cached_property
    def mixture_priors(self) -> dict[str, NamedFunction]:
        """For each ScaleMixture, its inverse gamma `shape` and `rate` as a function of a draw."""
        return {
            rv.name: draw_function(
                self.model,
                dict(zip(("shape", "rate"), rv.owner.op.dist_params(rv.owner), strict=True)),
            )
            for rv in self.variables_of(ScaleMixtureRV)
        }

    @cached_property
    def _volatility_levels(self) -> dict[str, NamedFunction]:
        return {
            rv.name: draw_function(self.model, {"variance": prior_parameters(rv)[2]})
            for rv in self.model.free_RVs
            if isinstance(rv.owner.op, StochasticVolatilityRV) and rv.name in self.dataset
        }

    def calm_values(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """A draw's values with every date in regime 0, and each variance at its `variance`."""
        calm = dict(values) | {
            rv.name: 0 * values[rv.name] for rv in self.variables_of(MarkovChainRV)
        }
        for name, level in self._volatility_levels.items():
            calm[name] = np.broadcast_to(level(calm)["variance"], values[name].shape)
        for name, prior in self.mixture_priors.items():
            gamma = prior(calm)
            calm[name] = np.broadcast_to(gamma["rate"] / gamma["shape"], values[name].shape)
        return calm

    def calm_keywords(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Constant keywords for the `calm_values`. What still varies over time is averaged."""
        keywords = self.keywords(self.calm_values(values))
        keywords.pop("cells", None)
        return {
            k: x[min(1, len(x) - 1) :].mean(0) if varies(k, x) else x for k, x in keywords.items()
        }

    def refuse_own_lags(self, asked: str, cure: str) -> None:
        if "lag_rows" in self.block.keywords:
            raise ValueError(
                f"{asked} needs a model without own lags, because a date that later dates regress "
                f"on cannot be left out; got one with lag_rows. Use {cure}."
            )

    def require_memory_for_draws(self, what: str, shape: Sequence[int]) -> None:
        """Refuse an array of `shape` for every draw, if it cannot fit in memory."""
        cure = "Pass thin=10, or more, to use only some of the draws."
        require_memory((*self.shape, *shape), what, cure)

    def allocate(self, what: str, shape: Sequence[int]) -> Array:
        self.require_memory_for_draws(what, shape)
        return np.empty((*self.shape, *shape))

    def under_panel_dims(self, name: str, array: xr.DataArray) -> xr.DataArray:
        """The array with the model's names for dates, variables and units changed to a panel's."""
        if not isinstance(array, xr.DataArray):
            raise TypeError(f"{name} must be an xarray.DataArray; got a {type(array).__name__}.")
        names, present = zip(self.block.dims, PANEL_DIMS, strict=True), {*array.dims, *array.coords}
        return array.rename({old: new for old, new in names if old != new and old in present})

    def label(self, array: Array, dims: Sequence[str], **coords: Any) -> xr.DataArray:
        """Label (chain, draw, *dims) by `coords`, else as the panel is, else from 0."""
        labels = {dim: self.dataset[dim].to_numpy() for dim in SAMPLE_DIMS}
        for dim, length in zip(dims, array.shape[2:], strict=True):
            default = self.panel.get_index(dim) if dim in self.panel.dims else np.arange(length)
            labels[dim] = coords.get(dim, default)
        return xr.DataArray(array, labels, (*SAMPLE_DIMS, *dims))
