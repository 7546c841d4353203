"""Regression effects whose coefficients are part of the state."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pytensor.tensor import TensorLike

from pymc_matss._checks import check_choice
from pymc_matss.distributions.state_names import by_variable, stacked_names, with_state_names
from pymc_matss.models.algebra import (
    block_diagonal,
    check_dates,
    join,
    library,
    matrix,
    square,
    with_zero_rows,
)
from pymc_matss.models.components import Component, explicit_start, read_state


def _covariates(X: Any, X_state: Any, sizes: Mapping[str, int]) -> tuple[Any, Any, int]:
    """X and X_state, zeros where absent, and the number of covariates."""
    rows = {"X": sizes["m"], "X_state": sizes["s"]}
    given, shapes = {}, {}
    for name, value in (("X", X), ("X_state", X_state)):
        if value is None:
            continue
        given[name], shapes[name] = value, shape = matrix(name, value)
        if shape[-2] != rows[name]:
            raise ValueError(
                f"{name} must have shape (dates, {rows[name]}, covariates); got {shape}. Give "
                "each covariate a value for every date and row, with zeros where it has no effect."
            )
        used = value[1:] if name == "X_state" and len(shape) == 3 else value
        if library(used) is np and not np.isfinite(used).all():
            raise ValueError(
                f"{name} must be finite; got {used[~np.isfinite(used)][0]}. Fill in the "
                "covariates' gaps; only the data may have any."
            )
    counts = sorted({shape[-1] for shape in shapes.values()})
    if len(counts) != 1:
        raise ValueError(
            "Pass X, X_state, or both with the same number of covariates; got "
            f"{' and '.join(map(str, counts)) or 'neither'}."
        )
    check_dates(shapes | ({"the model's matrices": (sizes["t"], 1, 1)} if "t" in sizes else {}))
    X, X_state = (given.get(name, np.zeros((rows[name], counts[0]))) for name in rows)
    return X, X_state, counts[0]


def with_regression(
    keywords: Mapping[str, Any],
    X: TensorLike | None = None,
    X_state: TensorLike | None = None,
    *,
    mean: TensorLike | None = None,
    scale: TensorLike | Literal["diffuse"] = "diffuse",
) -> Component:
    """Add covariates to a model, with their coefficients beta integrated out.

    It adds X beta W' to the data's mean and X_state beta to the state's. Under its conjugate prior,
    MN(mean, scale, U), beta (covariates x r) becomes the last rows of the state. The likelihood
    then integrates it out, and state draws include it. For any other prior, write `D=X @ beta @
    W.T` or `C=X_state @ beta` in a model block.

    Parameters
    ----------
    keywords : mapping
        The model without covariates; arrays or PyTensor variables.
    X : (dates, m, covariates), optional
    X_state : (dates, s, covariates), optional
        Entry 0 is unused.
    mean : (covariates, r), default zeros
        The prior mean of beta.
    scale : (covariates, covariates) or "diffuse"
        The prior covariance of beta across covariates. By default the prior is flat.

    Examples
    --------
    ```py
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 2, 1))  # dates, variables, covariates
    Y = 3 * X + rng.normal(size=(50, 2, 4))
    keywords = matss.with_regression(matss.local_level([0.1, 0.1]), X)
    beta = matss.System(**keywords, H_diag=[1.0, 1.0]).smooth(Y).mean[0, -1]  # one for each unit
    ```
    """
    if not isinstance(keywords, Mapping):
        raise TypeError(
            f"keywords must be a dict of the model's matrices; got a {type(keywords).__name__}."
        )
    state = read_state(keywords)
    given, sizes = state.given, state.sizes
    X, X_state, count = _covariates(X, X_state, sizes)
    if isinstance(scale, str):
        check_choice("scale", scale, ("diffuse",))
        scale = np.diag(np.full(count, np.inf))
    scale, shape = square("scale", scale, (2,))
    if shape[0] != count:
        raise ValueError(f"scale must have a row for each of {count} covariates; got {shape[0]}.")

    s = sizes["s"]
    A1, P1 = explicit_start(state)
    names = stacked_names(state.names, by_variable("regression", count))
    out = Component({**keywords, **given}) | {
        "Z": with_state_names(join([given["Z"], X], -1), names),
        "T": join([join([given["T"], X_state], -1), np.eye(count, s + count, k=s)], -2),
        "R": with_zero_rows(given["R"], count),
        "P1": block_diagonal(P1, scale),
    }
    if "C" in given:
        out["C"] = with_zero_rows(given["C"], count)
    if mean is None:
        return out if A1 is None else out | {"A1": with_zero_rows(A1, count)}
    mean, shape = matrix("mean", mean, (2,))
    expected = (count, sizes.get("r", shape[1]))
    if shape != expected:
        raise ValueError(f"mean must have shape (covariates, r), here {expected}; got {shape}.")
    return out | {"A1": join([np.zeros((s, shape[1])) if A1 is None else A1, mean], -2)}
