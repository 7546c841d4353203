"""A panel's keywords at a sampler's point. Each is computed again only when its inputs change."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, NamedFunction, in_value_variables


class _Remembered:
    """One tensor, with its last inputs and value."""

    def __init__(self, tensor: TensorVariable, model: pm.Model) -> None:
        self._function = NamedFunction({"value": tensor}, model.value_vars)
        self._data = [x for x in ancestors([tensor]) if isinstance(x, SharedVariable)]
        self.names = self._function.names
        self._last: tuple[list[bytes], Array] | None = None

    def __call__(self, point: Mapping[str, Array]) -> Array:
        inputs = [point[name] for name in self.names]
        inputs += [x.get_value(borrow=True) for x in self._data]
        key, last = [np.asarray(x).tobytes() for x in inputs], self._last
        if last is None or last[0] != key:
            last = self._last = key, self._function(point)["value"].copy()
        return last[1]


class Keywords:
    """The values are shared between calls, and must not be changed."""

    def __init__(self, model: pm.Model, block: Block) -> None:
        tensors = in_value_variables(model, block.tensors)
        self._tensors = {name: _Remembered(tensor, model) for name, tensor in tensors.items()}

    def inputs(self, keyword: str) -> list[str]:
        """The names of the value variables that it depends on."""
        return list(self._tensors[keyword].names)

    def __call__(self, point: Mapping[str, Array]) -> dict[str, Array]:
        return {name: tensor(point) for name, tensor in self._tensors.items()}


_IN_USE: WeakValueDictionary[tuple[Any, ...], Keywords] = WeakValueDictionary()


def keywords_of(model: pm.Model, block: Block) -> Keywords:
    """The same object for all moves of one panel, so that none repeats another's work."""
    key = (block.rv, *model.value_vars)
    if (found := _IN_USE.get(key)) is None:
        found = _IN_USE[key] = Keywords(model, block)
    return found
