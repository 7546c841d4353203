"""A fit together with its model, walked one draw at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import track

from pymc_matss._checks import Seed, check_count
from pymc_matss._compat import InferenceData, groups_of
from pymc_matss._memory import require_memory
from pymc_matss.distributions.block import Block, NamedFunction, blocks_of
from pymc_matss.distributions.markov_chain import MarkovChainRV
from pymc_matss.distributions.scale_mixture import ScaleMixtureRV
from pymc_matss.distributions.tensors import evaluate
from pymc_matss.kalman.compiling import Array
from pymc_matss.kalman.keywords import varies

Item = TypeVar("Item")


def progress(items: Iterable[Item], total: int, description: str, show: bool) -> Iterable[Item]:
    return track(items, description, total, console=Console(stderr=True), disable=not show)


def find_block(model: Any, var_name: str | None) -> Block:
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("model is required outside a `with model:` block; got None.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model; got a {type(model).__name__}.")
    blocks = blocks_of(model)
    chosen = [block for block in blocks if var_name in (None, block.name)]
    if len(chosen) != 1:
        names = [block.name for block in blocks]
        raise ValueError(
            "model must have one observed MatrixStateSpace, or var_name must pick one; got "
            f"{names or 'none'} and var_name={var_name!r}."
        )
    return chosen[0]


def check_same_data(groups: Mapping[str, xr.Dataset], block: Block) -> None:
    """Refuse a model whose data are not those of the fit, as after `pm.set_data`."""
    current = {block.name: block.Y} | {x.name: evaluate(x) for x in block.model.data_vars}
    for group in ("observed_data", "constant_data"):
        for name, stored in groups.get(group, {}).items():
            now = current.get(str(name))
            if now is not None and not np.array_equal(
                np.squeeze(stored.values), np.squeeze(now), equal_nan=True
            ):
                raise ValueError(
                    f"model must hold the data that idata was fitted to; got other values of "
                    f"{name!r}. Set them back, or use `nowcast` to apply a fit to a new panel."
                )


class Draw(NamedTuple):
    """One posterior draw."""

    position: tuple[int, int]  # chain and draw, counted among those kept
    values: Mapping[str, Array]  # the free variables, by name
    rng: np.random.Generator


class Posterior:
    """The draws of `idata`, thinned to every `thin`-th, for one observed MatrixStateSpace."""

    def __init__(
        self, idata: InferenceData, model: Any, var_name: str | None = None, thin: int = 1
    ) -> None:
        groups = groups_of(idata)
        self.block = find_block(model, var_name)
        self.model, self.panel = self.block.model, self.block.panel
        if "posterior" not in groups:
            raise ValueError(f"idata must have a posterior group; got only {sorted(groups)}.")
        check_same_data(groups, self.block)
        draws = groups["posterior"].isel(draw=slice(None, None, check_count("thin", thin)))
        self.dataset = draws.transpose("chain", "draw", ...)
        self.shape = (draws.sizes["chain"], draws.sizes["draw"])
        self.keywords = NamedFunction(self.block.tensors, self.model.free_RVs)
        """From a draw's values to what `block.bind` takes."""
        if absent := [name for name in self.keywords.names if name not in draws]:
            raise ValueError(
                "idata.posterior must hold every variable that the panel depends on; got no "
                f"{absent[0]!r}."
            )

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        names = [rv.name for rv in self.model.free_RVs if rv.name in self.dataset]
        return {name: self.dataset[name].to_numpy() for name in names}

    def values(self, index: tuple[int, ...] = (0, 0)) -> dict[str, Array]:
        return {name: array[index] for name, array in self._arrays.items()}

    def draws(
        self, description: str, progressbar: bool, random_seed: Seed = None
    ) -> Iterator[Draw]:
        rng, (chains, draws) = np.random.default_rng(random_seed), self.shape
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
            rv.name: NamedFunction(
                dict(zip(("shape", "rate"), rv.owner.op.dist_params(rv.owner), strict=True)),
                self.model.free_RVs,
            )
            for rv in self.variables_of(ScaleMixtureRV)
        }

    def calm_keywords(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Constant keywords for a calm date: regime 0, each ScaleMixture at its `variance`.

        What still varies over time is averaged.
        """
        calm = dict(values) | {
            rv.name: 0 * values[rv.name] for rv in self.variables_of(MarkovChainRV)
        }
        for name, prior in self.mixture_priors.items():
            law = prior(calm)
            calm[name] = np.broadcast_to(law["rate"] / law["shape"], values[name].shape)
        keywords = {name: x for name, x in self.keywords(calm).items() if name != "cells"}
        return {
            k: x[min(1, len(x) - 1) :].mean(0) if varies(k, x) else x for k, x in keywords.items()
        }

    def allocate(self, what: str, shape: Sequence[int]) -> Array:
        """Room for an array of `shape` for every draw, refused at once if it cannot fit."""
        whole = (*self.shape, *shape)
        require_memory(whole, what, "Pass thin=10, or more, to use only some of the draws.")
        return np.empty(whole)

    def label(self, array: Array, dims: Sequence[str], **coords: Any) -> xr.DataArray:
        """Label (chain, draw, *dims) by `coords`, else as the panel is, else from 0."""
        labels = {dim: self.dataset[dim].to_numpy() for dim in ("chain", "draw")}
        for dim, length in zip(dims, array.shape[2:], strict=True):
            default = self.panel.get_index(dim) if dim in self.panel.dims else np.arange(length)
            labels[dim] = coords.get(dim, default)
        return xr.DataArray(array, labels, ("chain", "draw", *dims))
