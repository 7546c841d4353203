"""Samplers cut short, so that the manual and the examples can run as they are written."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, update_wrapper
from unittest.mock import patch

import pymc as pm
import pytensor

import pymc_matss as matss
from pymc_matss.workflow.batch import jobs

SHORT = {"tune": 3, "chains": 2, "cores": 1, "progressbar": False}


def _sample(sample, *arguments, from_mode, **options):
    if "step" in options and options.get("tune") == SHORT["tune"]:  # called by `fit`
        return sample(*arguments, **options)
    options |= SHORT | {"draws": 30, "random_seed": 0, "compute_convergence_checks": False}
    if "step" not in options:
        options |= {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 1, "starts": int(from_mode)}}
    return sample(**options)


def _fit(fit, model=None, *_, **options):
    return fit(model, **options | SHORT | {"draws": 5, "starts": 1, "random_seed": 0})


def _one_start(fit, **options):
    return fit(**options, starts=1)


def _batch(batch, *arguments, **options):
    short = {"draws": 50, "tune": SHORT["tune"], "chains": 1}
    with ThreadPoolExecutor(1) as executor:
        result = batch(*arguments, **options | {"executor": executor, "fit_options": short})
    assert not any(result["error"].to_numpy().flat)  # a failed fit does not raise
    return result


def _route(module, name, through, **settings):
    original = getattr(module, name)
    wrapper = update_wrapper(partial(through, original, **settings), original)
    return patch.object(module, name, wrapper)


@contextmanager
def short_samplers(from_mode=False):
    """With `from_mode`, `pm.sample` climbs to a mode, so that even its few draws are near it."""
    with (
        _route(pm, "sample", _sample, from_mode=from_mode),
        _route(matss, "fit", _fit),
        _route(jobs, "fit", _one_start),
        _route(matss, "factor_grid", _batch),
        _route(matss, "backtest", _batch),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        yield
