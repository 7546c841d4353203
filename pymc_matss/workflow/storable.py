"""Turning a group of a fit into what netCDF can hold, and back.

netCDF has numbers, text and dates with no time zone. Any other variable is stored as one of those,
with the attribute `pymc_matss_encoding`, a JSON object that says how to restore it.
"""

import ast
import datetime
import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_ENCODING, _RENAMED = "pymc_matss_encoding", "pymc_matss_renamed"


def storable(name: str, group: xr.Dataset) -> xr.Dataset:
    """The group `name` in netCDF's types. A "/" would start another group, so it leaves names."""
    variables = {key: _encoded(x, name, key) for key, x in group.variables.items()}
    stored = _assembled(variables, group, _plain_attributes(group.attrs))
    slashed = {key for key in (*group.variables, *group.dims) if "/" in str(key)}
    if not slashed:
        return stored
    originals = {str(key).replace("/", "%2F"): key for key in slashed}
    stored = stored.rename({old: new for new, old in originals.items()})
    return stored.assign_attrs({_RENAMED: json.dumps(originals)})


def restored(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `storable`."""
    attrs = dict(stored.attrs)
    stored = stored.rename(json.loads(attrs.pop(_RENAMED, "{}")))
    # ArviZ needs this list, which early files hold as its text.
    if str(attrs.get("sample_dims")).startswith("['"):
        attrs["sample_dims"] = ast.literal_eval(str(attrs["sample_dims"]))
    return _assembled({key: _decoded(x) for key, x in stored.variables.items()}, stored, attrs)


def _assembled(variables: dict[Any, xr.Variable], like: xr.Dataset, attrs: Any) -> xr.Dataset:
    return xr.Dataset(
        {key: variables[key] for key in like.data_vars},
        {key: variables[key] for key in like.coords},
        attrs,
    )


def _plain_attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Numbers and lists of several words stay; all else becomes its text."""

    def stays(value: Any) -> bool:
        if isinstance(value, list | tuple):
            words = len(value) > 1 and all(isinstance(x, str) for x in value)
            return words or all(np.isscalar(x) and stays(x) for x in value)
        values = np.asarray(value)
        return values.dtype.kind in "iuf" and values.ndim <= 1

    return {str(key): x if stays(x) else str(x) for key, x in attrs.items()}


def _encoded(variable: xr.Variable, group: str, name: Any) -> xr.Variable:
    values, attrs = variable.to_numpy(), _plain_attributes(variable.attrs)
    has_zone = isinstance(variable.dtype, pd.DatetimeTZDtype)
    if not has_zone and (values.dtype != object or all(isinstance(x, str) for x in values.flat)):
        return xr.Variable(variable.dims, values, attrs)
    flat = pd.Index(variable.data if has_zone else list(values.flat), tupleize_cols=False)
    encoding: dict[str, Any] = {"objects": variable.dtype == object}
    try:
        if isinstance(flat, pd.DatetimeIndex):
            encoding |= {"kind": "timestamp", "zone": _zone_name(flat.tz), "unit": flat.unit}
            stored = np.asarray(flat if flat.tz is None else flat.tz_convert(None))
        elif isinstance(flat, pd.PeriodIndex):
            encoding |= {"kind": "period", "frequency": flat.freqstr}
            stored = np.asarray(flat.to_timestamp())
        elif all(type(x) is datetime.date for x in flat):
            encoding |= {"kind": "date"}
            stored = np.asarray(pd.DatetimeIndex(flat))
        else:
            encoding |= {"kind": "json"}
            # A sampler's warnings are objects, of which the text is enough.
            other = str if group.endswith("sample_stats") else _as_json
            stored = np.array([json.dumps(x, default=other) for x in values.flat], dtype=object)
    except TypeError as error:
        raise TypeError(
            f"idata must hold numbers, dates or text to be saved; got {error} in {group}.{name}. "
            "Drop it, or convert it to strings."
        ) from None
    attrs[_ENCODING] = json.dumps(encoding)
    return xr.Variable(variable.dims, stored.reshape(variable.shape), attrs)


def _decoded(variable: xr.Variable) -> xr.Variable:
    attrs = dict(variable.attrs)
    if _ENCODING not in attrs:
        return variable
    encoding, flat = json.loads(attrs.pop(_ENCODING)), variable.to_numpy().ravel()
    values: Any
    if encoding["kind"] == "timestamp":
        values = pd.DatetimeIndex(flat, tz="UTC").tz_convert(encoding["zone"])
        values = values.as_unit(encoding["unit"])
    elif encoding["kind"] == "period":
        values = pd.DatetimeIndex(flat).to_period(encoding["frequency"])
    elif encoding["kind"] == "date":
        values = pd.DatetimeIndex(flat).date
    else:
        values = [_from_json(json.loads(x)) for x in flat]
    if encoding["objects"] or variable.ndim != 1:
        values = np.fromiter(values, object, len(flat)).reshape(variable.shape)
    # Without `fastpath`, xarray would turn dates that are objects into another type.
    return xr.Variable(variable.dims, values, attrs, fastpath=encoding["objects"])


def _zone_name(zone: Any) -> str | None:
    """A name by which pandas finds the time zone, whichever library it came from."""
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    if name:
        return str(name)
    if file:
        return f"dateutil/{file[1]}"
    if offset is None:
        raise TypeError(f"the unnamed time zone {zone!r}")
    return str(datetime.timezone(offset))


def _as_json(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, pd.Interval):
        return {"left": value.left, "right": value.right, "closed": value.closed}
    raise TypeError(f"a {type(value).__name__}")


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_from_json, value))
    if isinstance(value, dict) and value.keys() == {"left", "right", "closed"}:
        return pd.Interval(**value)
    return value
