"""Reading the arguments that many functions of the workflow share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_matss.distributions.block import Block, blocks_of


def as_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, as text or a Path; got a {type(path).__name__}.")
    return Path(path).expanduser()


def as_options(name: str, options: Any, set_here: tuple[str, ...]) -> dict[str, Any]:
    """Keywords to pass on, among which those that the caller sets itself may not be."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"{name} must be a dict of keywords; got a {type(options).__name__}.")
    if clash := [key for key in options or () if key in set_here]:
        raise TypeError(
            f"{name} must leave out {' and '.join(set_here)}; got {clash[0]}. These are reserved, "
            "or set by this function's own arguments."
        )
    return dict(options or {})


def model_or_context(model: pm.Model | None) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("model is required outside a `with model:` block; got None. Pass model=.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model; got a {type(model).__name__}.")
    return model


def find_block(model: pm.Model | None, var_name: str | None) -> Block:
    blocks = blocks_of(model_or_context(model))
    chosen = [block for block in blocks if var_name in (None, block.name)]
    if len(chosen) != 1:
        names = [block.name for block in blocks]
        raise ValueError(
            "model must have one observed MatrixStateSpace, or var_name must pick one; got "
            f"{names or 'none'} and var_name={var_name!r}. Give the distribution observed=, and "
            "with several pass one's name as var_name."
        )
    return chosen[0]
