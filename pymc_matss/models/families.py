"""The bilinear factor model and MARMA (the paper's Examples 2 and 3), and regression effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from pymc_matss._checks import check_choice, check_count
from pymc_matss.kalman.keywords import sort_keywords
from pymc_matss.models.algebra import block_diagonal, join, library, matrix, square


def _lag_stack(name: str, coefficients: Any) -> tuple[Any, int, int]:
    """(k, k) or (lags, k, k) as the latter, with the two sizes."""
    coefficients, shape = square(name, coefficients)
    return (coefficients, *shape[:2]) if len(shape) == 3 else (coefficients[None], 1, shape[0])


def companion(Phi: Any, blocks: int | None = None) -> Any:
    """The transition matrix T of a VAR whose state stacks F_t, F_{t-1}, ...

    Parameters
    ----------
    Phi : (lags, k, k) or (k, k)
        Array or PyTensor variable.
    blocks : int, optional
        How many dates the state holds; by default, and at least, `lags`.

    Returns
    -------
    (blocks * k, blocks * k). The matching R is `np.eye(blocks * k, k)`.
    """
    Phi, lags, k = _lag_stack("Phi", Phi)
    s = k * (lags if blocks is None else check_count("blocks", blocks, least=lags))
    top = Phi.transpose(1, 0, 2).reshape((k, lags * k))
    return np.eye(s, k) @ top @ np.eye(lags * k, s) + np.eye(s, k=-k)


def aggregation_weights(periods: Any, aggregation: Any, m: int) -> np.ndarray:
    """(m, dates back): how each row weighs the current and the earlier dates' factors."""
    if not isinstance(aggregation, str):
        weights = np.asarray(aggregation, dtype=float)
        if weights.ndim != 2 or len(weights) != m or not np.isfinite(weights).all():
            raise ValueError(
                f"aggregation must be a name or finite weights of shape ({m}, dates back); got "
                f"shape {weights.shape}."
            )
        return weights
    check_choice("aggregation", aggregation, ("average", "growth"))
    if np.shape(periods) not in ((), (m,)):
        raise ValueError(
            f"periods must have one entry for each of {m} rows; got {np.shape(periods)}."
        )
    boxes = [np.ones(check_count("periods", period)) for period in np.broadcast_to(periods, m)]
    rows = [(np.convolve(box, box) if aggregation == "growth" else box) / len(box) for box in boxes]
    longest = max(map(len, rows))
    return np.stack([np.pad(row, (0, longest - len(row))) for row in rows])


def bilinear_factor(
    Lambda: Any, Phi: Any, Omega: Any, *, periods: Any = 1, aggregation: Any = "average"
) -> dict[str, Any]:
    """Z, T, R and Q of Y_t = Lambda F_t W' + E_t, where the factors F_t follow a VAR.

    Pass W, U, Psi and H or H_diag beside them. The first k rows of the state are F_t. Lambda, Phi
    and Omega are arrays or PyTensor variables.

    Parameters
    ----------
    Lambda : (m, k)
    Phi : (lags, k, k) or (k, k)
    Omega : (k, k) or (dates, k, k)
        The left scale of the factors' shocks.
    periods : int or (m,) ints
        How many dates each row's observations span: 3 for a quarterly row of a monthly panel.
    aggregation : "average", "growth" or (m, dates back)
        How a slower row weighs the factors of its dates: equally, as in the paper; as Mariano and
        Murasawa do for growth rates, (1, 2, 3, 2, 1) / 3 for a quarter; or by any weights, the
        current date first.
    """
    Lambda, (m, k) = matrix("Lambda", Lambda, (2,))
    Omega, shape = square("Omega", Omega)
    _, lags, size = _lag_stack("Phi", Phi)
    if (size, shape[-1]) != (k, k):
        raise ValueError(
            f"Phi and Omega must have a row for each of Lambda's {k} columns; got {size} and "
            f"{shape[-1]}."
        )
    weights = aggregation_weights(periods, aggregation, m)
    blocks = max(lags, weights.shape[1])
    weights = np.pad(weights, ((0, 0), (0, blocks - weights.shape[1])))
    Z = np.repeat(weights, k, axis=1) * (Lambda @ np.tile(np.eye(k), blocks))
    return {"Z": Z, "T": companion(Phi, blocks), "R": np.eye(blocks * k, k), "Q": Omega}


def marma(
    Sigma: Any, *, Phi: Any = None, Upsilon: Any = None, Theta: Any = None, presample: Any = None
) -> dict[str, Any]:
    """The keywords of Y_t = sum Phi_j Y_{t-j} Upsilon_j' + E_t + sum Theta_j E_{t-j}.

    E_t is MN(0, Sigma, U); pass U beside them. The likelihood conditions on `presample`. Predictive
    draws and forecasts feed their own lags back. With Phi, the data must be complete.

    Parameters
    ----------
    Sigma : (m, m) or (dates, m, m)
    Phi : (p, m, m) or (m, m), optional
    Upsilon : (p, n, n) or (n, n), default identities
    Theta : (q, m, m) or (m, m), optional
    presample : (p, m, n), default zeros
        The p dates before the first, oldest first.
    """
    Sigma, shape = square("Sigma", Sigma)
    m = shape[-1]
    parts = [np.eye(m)]
    if Theta is not None:
        Theta, order, size = _lag_stack("Theta", Theta)
        if size != m:
            raise ValueError(f"Theta must have the size of Sigma, {m}; got {size}.")
        parts += [Theta[lag] for lag in range(order)]
    s = m * len(parts)
    keywords = {
        "Z": join(parts, -1),
        "H_diag": np.zeros(m),
        "T": np.eye(s, k=-m),
        "R": np.eye(s, m),
        "Q": Sigma,
    }
    for keyword, name, value in (("lag_rows", "Phi", Phi), ("lag_columns", "Upsilon", Upsilon)):
        if value is not None:
            keywords[keyword] = _lag_stack(name, value)[0]
    return keywords if presample is None else keywords | {"presample": presample}


def _explicit_start(given: Mapping[str, Any], start: str, s: int) -> tuple[Any, Any]:
    if start != "stationary":
        return given.get("A1"), given.get("P1", np.diag(np.full(s, np.inf)))
    first = {name: given[name] for name in "TRQC" if name in given}
    first = {name: x[1] if x.ndim == 3 else x for name, x in first.items()}
    T, R = first["T"], first.get("R", np.eye(s))
    solvers = linalg if library(*first.values()) is np else pt.linalg
    A1 = solvers.solve(np.eye(s) - T, first["C"]) if "C" in first else None
    return A1, solvers.solve_discrete_lyapunov(T, R @ first["Q"] @ R.T)


def with_regression(
    keywords: Mapping[str, Any],
    X: Any = None,
    X_state: Any = None,
    *,
    mean: Any = None,
    scale: Any = "diffuse",
) -> dict[str, Any]:
    """Add X beta W' to the data's mean and X_state beta to the state's, with beta in the state.

    Under its conjugate prior, MN(mean, scale, U), beta (covariates x r) becomes the last rows of
    the state. The likelihood then integrates it out, and state draws include it. For any other
    prior, write `D=X @ beta @ W.T` or `C=X_state @ beta` in a model block.

    Parameters
    ----------
    keywords : mapping
        The model without covariates; arrays or PyTensor variables.
    X : (dates, m, covariates), optional
    X_state : (dates, s, covariates), optional
        Entry 0 is unused.
    mean : (covariates, r), default zeros
    scale : (covariates, covariates) or "diffuse"
    """
    given, start = sort_keywords(keywords)
    given |= {
        name: matrix(name, given[name])[0]
        for name in ("Z", "T", "R", "Q", "C", "A1", "P1")
        if name in given
    }
    m, s = matrix("Z", given["Z"])[1][-2:]
    covariates, counts = {}, set()
    for name, value, rows in (("X", X, m), ("X_state", X_state, s)):
        if value is not None:
            covariates[name], shape = matrix(name, value)
            if shape[-2] != rows:
                raise ValueError(
                    f"{name} must have shape (dates, {rows}, covariates); got {shape}."
                )
            counts.add(shape[-1])
    if len(counts) != 1:
        raise ValueError(
            "Pass X, X_state, or both with the same number of covariates; got "
            f"{counts or 'neither'}."
        )
    (count,) = counts
    if isinstance(scale, str):
        check_choice("scale", scale, ("diffuse",))
        scale = np.diag(np.full(count, np.inf))
    scale, shape = square("scale", scale, (2,))
    if shape[0] != count:
        raise ValueError(f"scale must have a row for each of {count} covariates; got {shape[0]}.")

    A1, P1 = _explicit_start(given, start, s)
    below = np.eye(s + count, s)
    top = join([given["T"], covariates.get("X_state", np.zeros((s, count)))], -1)
    out = given | {
        "Z": join([given["Z"], covariates.get("X", np.zeros((m, count)))], -1),
        "T": join([top, np.eye(count, s + count, k=s)], -2),
        "R": below @ given["R"] if "R" in given else below,
        "P1": block_diagonal(P1, scale),
    }
    if "C" in given:
        out["C"] = below @ given["C"]
    means = [] if A1 is None else [below @ A1]
    if mean is not None:
        means.append(np.eye(s + count, count, k=-s) @ matrix("mean", mean, (2,))[0])
    return out | {"A1": sum(means)} if means else out
