"""A model with no choice to make."""

import inspect
import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_matss.models.automatic.choice import choose_options
from pymc_matss.models.factor.arguments import panel_with_periods
from pymc_matss.models.factor.model import dynamic_factor_model

_log = logging.getLogger("pymc.matss")  # under PyMC's logger, to be shown and silenced with it


def _as_written(options: dict[str, Any], panel: xr.DataArray) -> dict[str, Any]:
    """With labels for masks, and without the defaults."""
    parameters, written = inspect.signature(dynamic_factor_model).parameters, {}
    for name, value in options.items():
        if isinstance(value, np.ndarray):
            each = panel.get_index("variable")[value] if value.dtype == bool else value
            value = value[0].item() if (value == value[0]).all() else each.tolist()
        if value != () and value != parameters[name].default:
            written[name] = value
    return written


def auto_model(panel: ArrayLike, **options: Any) -> pm.Model:
    """A `dynamic_factor_model` whose options are chosen from the panel. Sample it with `fit`.

    Least squares on each variable's series choose its lags, level, trend and season. What their
    errors share chooses the numbers of factors, the unit factor, the tails and the volatility. The
    priors then shrink whatever the data do not support.

    Parameters
    ----------
    panel : (time, variable, unit) DataArray, or array
        As `prepare` returns it: growth rates, or levels with their trends and seasons.
    **options
        Arguments of `dynamic_factor_model` that you choose yourself, such as `covariates`.

    Returns
    -------
    pm.Model
        Its attribute `call`, which is also logged, is the call that would build it.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).normal(size=(80, 3, 6)).cumsum(axis=0)
    model = matss.auto_model(Y)
    print(model.call)
    ```
    """
    labelled = panel_with_periods(panel, options.get("quarterly"))
    keeps_levels = options.get("level", True) is True  # or trends would bring levels back
    allowed = keeps_levels and options.get("common_trend") is not False
    chosen = _as_written(choose_options(labelled, allow_common_trend=allowed), labelled)
    if "season" in options:
        chosen.pop("season_periods", None)
    if not keeps_levels:
        chosen.pop("trend", None)
    model = dynamic_factor_model(panel, **chosen | options)
    shown = {name: repr(x) for name, x in chosen.items()}
    shown |= {name: repr(x) if np.isscalar(x) or x is None else name for name, x in options.items()}
    arguments = ", ".join(f"{name}={value}" for name, value in shown.items())
    model.call = f"matss.dynamic_factor_model(panel, {arguments})"
    _log.info("auto_model chose %s", model.call)
    return model
