"""What PyMC knows when it calls a step method, and does not pass on.

It asks whether a step suits a variable without saying in which model, or for which sampler; and it
does not tell a step its place among the others. All that is read here, from the call stack.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, sample
from pymc.step_methods.compound import CompoundStep


def _locals_of(function: Callable[..., Any]) -> Mapping[str, Any]:
    """Those of the nearest call to `function` that is under way; empty if there is none."""
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals


def sampling_request() -> tuple[Any, Mapping[str, Any]]:
    """The model whose steps are being assigned, and the options that the user gave for steps.

    The model is None if the user asked for a sampler, or a start of NUTS, that needs NUTS alone.
    """
    call = _locals_of(sample)
    if call.get("nuts_sampler") not in (None, "pymc") or call.get("init", "auto") != "auto":
        return None, {}
    model = _locals_of(assign_step_methods).get("model")
    return model or pm.Model.get_context(error_if_none=False), call.get("kwargs", {})


def compound_being_built() -> Any | None:
    """The `CompoundStep` that is collecting its methods' statistics, if there is one."""
    return _locals_of(CompoundStep.__init__).get("self")
