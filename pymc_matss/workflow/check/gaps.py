"""A fit's panels as vectors without gaps, for ArviZ's plots."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from pymc_matss._checks import check_choice
from pymc_matss._compat import USES_DATA_TREE, InferenceData, from_groups, groups_of
from pymc_matss._dates import format_date
from pymc_matss._memory import require_memory
from pymc_matss._types import Array
from pymc_matss.workflow.groups import SAMPLE_DIMS, stored


def drop_gaps(
    idata: InferenceData, *, var_name: str | None = None, by: str | None = None
) -> InferenceData:
    """The observed cells and their replicates as plain vectors, which every ArviZ plot can read.

    ArviZ's PIT plots take a gap for a number or fail on three axes, and its LOO-PIT wants the
    pointwise terms in the shape of the data.

    Parameters
    ----------
    idata
        With replicates from `replicate` or `pm.sample_posterior_predictive`. It is not changed.
    var_name : str, optional
        Which panel, if there are replicates of several.
    by : str, optional
        A dim of the panel, such as "variable". Each of its labels becomes a variable of the result,
        and so gets a plot of its own. With PyMC 6, whose fits allow no "/" in a name, "debt/GDP"
        becomes "debt_GDP". A name that is taken gets a "_" at its end.

    Returns
    -------
    A new fit, for the replicated draws, with the groups `posterior`, `observed_data` and
    `posterior_predictive`. After `replicate(states="leave_out")` and `compute_log_likelihood` with
    its default `kind` and `per`, it has `log_likelihood` too, where a cell has the term of its
    date.

    Examples
    --------
    ```py
    # Continues the example at the top of the API page.
    matss.replicate(idata, model=model, thin=5)
    cells = matss.drop_gaps(idata, by="variable")  # for az.plot_ppc_pit, or az.plot_bpv
    print(list(cells["observed_data"].data_vars))
    ```
    """
    replicates = stored(idata, "posterior_predictive", var_name, "replicate")
    name, groups = str(replicates.name), groups_of(idata)
    observed = groups["observed_data"][name]
    dims = [str(dim) for dim in replicates.dims if dim not in SAMPLE_DIMS]
    if by is not None:
        check_choice("by", by, dims)
    replicates = replicates.transpose(*SAMPLE_DIMS, *dims)
    draws = {dim: replicates[dim].to_numpy() for dim in SAMPLE_DIMS}
    require_memory(replicates.shape, "A copy of the replicates", "Replicate fewer draws.")
    seen = observed.notnull().to_numpy() & replicates[0, 0].notnull().to_numpy()
    terms = _terms_by_date(groups, replicates)

    cells = np.nonzero(seen)
    parts = {name: cells}
    if by is not None:
        labels, place = _as_names(replicates.get_index(by)), cells[dims.index(by)]
        parts = {labels[k]: tuple(x[place == k] for x in cells) for k in np.unique(place)}
    out: dict[str, dict[str, xr.DataArray]] = {}
    for label, positions in parts.items():
        arrays = {"observed_data": observed.values[positions]}
        arrays["posterior_predictive"] = replicates.values[(..., *positions)]
        if terms is not None:
            arrays["log_likelihood"] = terms[..., positions[0]]
        for group, values in arrays.items():
            numbers = {f"{label}_obs": np.arange(len(positions[0]))}
            coords = (draws if values.ndim > 1 else {}) | numbers
            out.setdefault(group, {})[label] = xr.DataArray(values, coords, tuple(coords))
    flat = {group: xr.Dataset(variables) for group, variables in out.items()}
    return from_groups({"posterior": groups["posterior"].sel(draws)} | flat)


def _as_names(labels: Iterable[object]) -> list[str]:
    """Distinct names for variables, clear of the names of the draws' dims and each other's."""
    allows_slash = not USES_DATA_TREE
    texts = list(map(format_date, labels))
    names: dict[int, str] = {}
    taken = set(SAMPLE_DIMS)
    # Labels that can stay as they are choose first.
    for position in sorted(range(len(texts)), key=lambda i: "/" in texts[i]):
        name = texts[position] if allows_slash else texts[position].replace("/", "_")
        endings = ("_" * count for count in range(2 * len(taken) + 1))
        free = (name + x for x in endings if taken.isdisjoint({name + x, f"{name}{x}_obs"}))
        names[position] = next(free)
        taken |= {names[position], f"{names[position]}_obs"}
    return [names[position] for position in range(len(texts))]


def _terms_by_date(groups: dict[str, xr.Dataset], replicates: xr.DataArray) -> Array | None:
    """(chain, draw, dates): the terms that weight these replicates into LOO ones, if any do."""
    terms = groups.get("log_likelihood", xr.Dataset()).get(replicates.name)
    if terms is None or replicates.attrs.get("states") != "leave_out":
        return None
    if (terms.attrs.get("kind"), terms.attrs.get("unit")) != ("leave_out", "date"):
        return None
    if not replicates["draw"].isin(terms["draw"]).all():
        raise ValueError(
            "idata.log_likelihood must cover the replicated draws; got terms for other draws. Give "
            "replicate the thin of compute_log_likelihood, or a multiple of it."
        )
    labels = {
        ours: replicates[dim].values
        for ours, dim in zip(terms.dims, replicates.dims[:3], strict=True)
    }
    return terms.reindex(labels).to_numpy()
