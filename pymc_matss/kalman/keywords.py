"""The model's keywords: their shapes, defaults and valid values, for arrays and tensors alike."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._compiled.linalg import first_indefinite
from pymc_matss._types import PANEL_DIMS, Array

AXES = {
    "Z": "ms",
    "T": "ss",
    "H": "mm",
    "H_diag": "m",
    "R": "sq",
    "Q": "qq",
    "W": "nr",
    "U": "rr",
    "U_Y": "nn",
    "Psi": "nn",
    "D": "mn",
    "C": "sr",
    "A1": "sr",
    "P1": "ss",
    "lag_rows": "pmm",
    "lag_columns": "pnn",
    "presample": "pmn",
    "idiosyncratic_Z": "mb",
    "idiosyncratic_T": "bb",
    "idiosyncratic_R": "be",
    "idiosyncratic_Q": "ee",
    "idiosyncratic_P1": "bb",
    "idiosyncratic_A1": "bn",
    "stacked_P1": "jj",
}
"""Each keyword's axes at one date. Psi may also have none.

`idiosyncratic=` is spread over several. The last two come from filtering earlier dates, never from
a user: for the data projected on W, `stacked_P1` then replaces both P1 and `idiosyncratic_P1`.
"""

OWN = "idiosyncratic_"
"""The prefix of the keywords for each series' own states."""

_PUBLIC = (*(name for name in AXES if not name.startswith((OWN, "stacked"))), "idiosyncratic")

STARTS = ("A1", "P1", "idiosyncratic_A1", "idiosyncratic_P1", "stacked_P1")

CONSTANT = ("U", *STARTS, "lag_rows", "lag_columns", "presample")
"""The keywords that cannot vary over time."""

INTO_DATE = ("C", "T", "R", "Q", "idiosyncratic_T", "idiosyncratic_R", "idiosyncratic_Q")
"""The keywords whose entry t carries the state into date t, and whose entry 0 is unused."""

_COVARIANCES = ("H", "Q", "P1", "U", "U_Y", "Psi")

_MEANINGS = {
    "t": "dates",
    "m": "variables",
    "n": "units",
    "s": "state rows",
    "r": "state columns",
    "q": "shock rows",
    "p": "lags",
    "b": "idiosyncratic states",
    "e": "idiosyncratic shocks",
    "j": "states of both kinds",
}


class Form(NamedTuple):
    """Which of the alternative keywords a model uses."""

    full_H: bool
    columns: Literal["scalar", "dense", "gls"]  # scalar Psi or none, n x n Psi, U_Y
    stationary: bool


class Stacks(NamedTuple):
    """The matrices as kernels take them: (1 or dates, rows, columns), or empty if absent."""

    D: Any
    Z: Any
    H: Any  # (., 1, m) for H_diag
    C: Any
    T: Any
    R: Any
    Q: Any
    A1: Any
    P1: Any
    W: Any
    U: Any
    Psi: Any  # (., 1, 1) if scalar
    U_Y: Any


def _without_named_start(
    keywords: Mapping[str, Any], name: str = "P1"
) -> tuple[dict[str, Any], str]:
    """The keywords that are matrices, and the kind of start."""
    given = {name: value for name, value in keywords.items() if value is not None}
    start = given.get("P1", "stationary")
    if not isinstance(start, str):
        return given, "given"
    if start not in ("stationary", "diffuse"):
        raise ValueError(f'{name} must be a matrix, "stationary" or "diffuse"; got {start!r}.')
    given.pop("P1", None)
    return given, start


def _own_keywords(own: Any, shape: Callable[[Any], tuple[int, ...]]) -> dict[str, Any]:
    """Those of `idiosyncratic=`, each under its prefix. Without a P1 the start is stationary."""
    if not isinstance(own, Mapping):
        raise TypeError(
            "idiosyncratic must be a mapping of Z, T, Q and optionally R and P1, such as "
            f"matss.autoregression(rho, q) returns; got a {type(own).__name__}."
        )
    given, start = _without_named_start(own, "idiosyncratic['P1']")
    noise = given.get("H_diag")
    if isinstance(noise, np.ndarray) and not noise.any():
        del given["H_diag"]  # as `marma` has
    if others := sorted(given.keys() - {"Z", "T", "R", "Q", "P1"}):
        cure = "Put each series' mean in D" if others[0] in ("A1", "C") else "Pass that beside it"
        raise ValueError(f"idiosyncratic takes Z, T, Q, R and P1; got {others[0]!r}. {cure}.")
    if absent := [name for name in "ZTQ" if name not in given]:
        raise TypeError(
            f"idiosyncratic needs {absent[0]}; got only {', '.join(given) or 'nothing'}. Pass Z, "
            "T and Q, or a family such as matss.autoregression(rho, q)."
        )
    if start == "diffuse":
        given["P1"] = np.diag(np.full(shape(given["T"])[-1:] or 1, np.inf))
    return {OWN + name: value for name, value in given.items()}


def at_dates(given: Mapping[str, Array], dates: slice) -> dict[str, Array]:
    return {name: x[dates] if varies(name, x) else x for name, x in given.items()}


def own_part(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of each series' own states, without their prefix."""
    return {name.removeprefix(OWN): x for name, x in given.items() if name.startswith(OWN)}


def common_part(given: Mapping[str, Any]) -> dict[str, Any]:
    """The model without each series' own states."""
    return {name: x for name, x in given.items() if name in _PUBLIC}


def sort_keywords(
    keywords: Mapping[str, Any], shape: Callable[[Any], tuple[int, ...]] = np.shape
) -> tuple[dict[str, Any], str]:
    """The matrices that were given and the kind of start; refuses keywords that conflict."""
    if unknown := sorted(set(keywords) - set(_PUBLIC)):
        raise TypeError(f"Unknown keyword {unknown[0]!r}; the matrices are {', '.join(_PUBLIC)}.")
    given, start = _without_named_start(keywords)
    if "idiosyncratic" in given:
        given |= _own_keywords(given.pop("idiosyncratic"), shape)

    for name in ("Z", "T", "Q"):
        if name not in given:
            raise TypeError(
                f"{name} is required; got only {', '.join(given) or 'nothing'}. Pass Z (the "
                "loadings), T (the transition) and Q (the shocks' covariance), or unpack a family "
                "that returns them, as in **matss.bilinear_factor(Lambda, Phi, Omega)."
            )
    if ("H" in given) == ("H_diag" in given):
        got = "both" if "H" in given else "neither"
        raise ValueError(
            f"Pass exactly one of H and H_diag; got {got}. H_diag holds the measurement errors' "
            "variances, one for each variable, and H is their full covariance matrix."
        )
    if "U_Y" in given and (clash := [name for name in ("U", "Psi") if name in given]):
        raise ValueError(
            "U_Y (the GLS form) excludes U and Psi (the orthogonal form); got U_Y and "
            f"{clash[0]}. U_Y is the errors' whole covariance across units, and implies both. "
            f"Leave out {clash[0]}, or leave out U_Y."
        )
    if "A1" in given and start != "given":
        raise ValueError(
            f"A1 needs a matrix P1 beside it; got P1={start!r}, which sets A1 itself. Pass the "
            "first state's covariance as P1, or leave out A1."
        )
    if "lag_rows" not in given and (lone := given.keys() & {"lag_columns", "presample"}):
        raise ValueError(
            f"{min(lone)} needs lag_rows beside it; got none. Pass lag_rows, or leave out "
            f"{min(lone)}."
        )
    return given, start


def form_of(given: Mapping[str, Any], start: str, sizes: Mapping[str, int]) -> Form:
    if "U_Y" in given:
        return Form("H" in given, "gls", start == "stationary")
    dense = sizes["n"] > sizes["r"] and given["Psi"].ndim > 1
    return Form("H" in given, "dense" if dense else "scalar", start == "stationary")


def core_ndim(name: str, ndim: int) -> int:
    """How many of a keyword's `ndim` axes belong to one date."""
    return 0 if name == "Psi" and ndim < 2 else len(AXES[name])


def varies(name: str, value: Any) -> bool:
    """Whether a keyword has a leading axis of dates."""
    return bool(value.ndim > core_ndim(name, value.ndim))


def find_sizes(
    shapes: Mapping[str, tuple[int, ...]], data: tuple[int, ...] | None = None
) -> dict[str, int]:
    """The model's sizes by letter, checking every shape against the others and the data's.

    `t` is absent if nothing fixes the number of dates, `n` and `r` if nothing fixes the columns.
    """
    found: dict[str, tuple[int, str]] = {}
    same = ({} if "R" in shapes else {"q": "s"}) | ({} if "W" in shapes else {"r": "n"})
    same |= {} if "idiosyncratic_R" in shapes else {"e": "b"}

    def record(name: str, shape: tuple[int, ...], axes: str) -> None:
        for size, letter in zip(shape, axes, strict=True):
            known, source = found.setdefault(same.get(letter, letter), (size, name))
            if size != known or size == 0:
                layout = ", ".join(_MEANINGS[axis] for axis in axes)
                default = f" and no {'W' if letter == 'r' else 'R'}" if letter in same else ""
                need = f"{known} {_MEANINGS[letter]} to match {source}{default}"
                raise ValueError(
                    f"{name} must have shape ({layout}) with {need if size else 'no empty axis'}; "
                    f"got shape {shape}."
                )

    if data is not None:
        record("the data", data, "tmn")
    for name in (name for name in AXES if name in shapes):
        shape = tuple(shapes[name])
        axes = AXES[name][: core_ndim(name, len(shape))]
        if len(shape) == len(axes) + 1 and name not in CONSTANT:
            axes = "t" + axes
        if len(shape) != len(axes):
            layout = ", ".join(_MEANINGS[axis] for axis in axes)
            rule = (
                "cannot vary over time" if name in CONSTANT else "may have an axis of dates first"
            )
            raise ValueError(f"{name} must have shape ({layout}) and {rule}; got shape {shape}.")
        record(name, shape, axes)
        if name in ("W", "Psi", "U_Y") and "t" in axes and "idiosyncratic_Z" in shapes:
            raise ValueError(
                f"{name} must be constant beside idiosyncratic=, whose states carry the errors' "
                f"covariance from date to date; got shape {shape}. Let H or a Q vary instead."
            )

    sizes = {letter: size for letter, (size, _) in found.items()}
    sizes |= {letter: sizes[other] for letter, other in same.items() if other in sizes}
    if "n" in sizes:
        n, r = sizes["n"], sizes["r"]
        if r > n:
            raise ValueError(
                f"W must have no more columns than rows; got {n} x {r}. Give W a row for each "
                "unit and a column for each column factor."
            )
        if n > r and "Psi" not in shapes and "U_Y" not in shapes:
            raise ValueError(
                f"Psi (or U_Y) is required when W has fewer columns than units; got W of {n} x "
                f"{r} and neither. Psi is the variance of the errors in the directions that W's "
                "columns leave out. Pass Psi=1.0, or a positive variable such as "
                f"pm.LogNormal('Psi'), or a covariance matrix of {n} x {n}."
            )
    return sizes


def as_stacks(given: Mapping[str, Any], start: str, sizes: Mapping[str, int]) -> Stacks:
    """Fill in the defaults, and give every matrix three axes."""
    s, n, r = sizes["s"], sizes["n"], sizes["r"]
    matrices = {"R": np.eye(s), "C": np.zeros((s, r)), "A1": np.zeros((s, r)), "U": np.eye(r)}
    if start == "diffuse":
        matrices["P1"] = np.diag(np.full(s, np.inf))
    if "W" not in given:
        matrices["W"] = np.eye(n)
    matrices |= {name: value for name, value in given.items() if name != "Psi" or n > r}

    def stack(name: str) -> Any:
        if name not in matrices:
            return np.empty((0, 1, 1))
        value = matrices[name]
        dated = value if varies(name, value) else value[None]
        return dated[(slice(None), *[None] * (3 - dated.ndim))]

    names = ("H_diag" if name == "H" and "H" not in given else name for name in Stacks._fields)
    return Stacks(*map(stack, names))


def as_real_array(name: str, value: Any) -> Array:
    """`value` in float64, with masked entries as NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold real numbers; got a {type(value).__name__} ({error})."
        ) from None


def check_values(name: str, value: Array, orthogonal: bool) -> None:
    """Refuse numbers that no model could have for this keyword, whose shape is right."""
    kind = name.removeprefix(OWN)
    if kind == "P1":  # an infinite variance makes its row diffuse
        value = np.where(np.diag(np.diag(value) == np.inf), 0.0, value)
    dated = varies(name, value)
    first = 1 if dated and name in INTO_DATE and len(value) > 1 else 0  # entry 0 is unused
    stack = value if dated else value[None]

    def refuse(expected: str, got: str, t: int, cure: str = "") -> NoReturn:
        when = f" at date {t}" if dated else ""
        raise ValueError(f"{name} must be {expected}; got {got}{when}. {cure}".rstrip())

    if not np.isfinite(stack[first:]).all():
        where = np.argwhere(~np.isfinite(stack[first:]))[0]
        cure = "Only the data may have gaps: fill in any covariate that has one."
        refuse("finite", str(stack[first:][tuple(where)]), where[0] + first, cure)
    if name == "H_diag" and stack.min() < 0:
        t = int(stack.min(axis=1).argmin())
        refuse("non-negative", str(stack.min()), t, "It holds variances, such as sigma**2.")
    if name == "Psi" and stack.ndim == 1:
        if stack.min() <= 0:
            refuse("positive", str(stack.min()), int(stack.argmin()))
    elif kind in _COVARIANCES:
        skew = np.abs(stack - stack.swapaxes(1, 2)).max(axis=(1, 2))
        cure = "It is a covariance matrix; from a Cholesky factor L, pass L @ L.T."
        asymmetric = np.flatnonzero((skew > 1e-6 * np.abs(stack).max(axis=(1, 2)))[first:])
        if asymmetric.size:
            t = asymmetric[0] + first
            refuse("symmetric", f"one that differs from its transpose by {skew[t]:.3g}", t, cure)
        t = first_indefinite(contiguous(stack), first)
        if t < len(stack):
            lowest = np.linalg.eigvalsh(stack[t])[0]
            refuse("positive semidefinite", f"an eigenvalue of {lowest:.3g}", t, cure)
        if name in ("U", "U_Y"):
            lowest = np.linalg.eigvalsh(stack)[:, 0]
            if lowest.min() <= 0:
                cure = "For fewer column factors than units, pass a narrow W and Psi."
                refuse("positive definite", "a singular matrix", int(lowest.argmin()), cure)
    if name == "W" and orthogonal:
        error = np.abs(stack.swapaxes(1, 2) @ stack - np.eye(stack.shape[2])).max(axis=(1, 2))
        if error.max() > 1e-6:
            expected = "orthonormal in the orthogonal form (pass U_Y for any other W)"
            got = f"W'W off the identity by {error.max():.3g}"
            cure = "Give W a matss.Stiefel prior, or pass np.linalg.qr(W)[0] for a fixed one."
            refuse(expected, got, int(error.argmax()), cure)


def check_data(name: str, data: Any, lagged: bool = False) -> Array:
    """Data as (dates, m, n) floats: NaN may appear, infinity may not."""
    dims = getattr(data, "dims", ())
    if set(dims) == set(PANEL_DIMS):
        data = data.transpose(*PANEL_DIMS)
    elif len(dims) == 3 and any(x in PANEL_DIMS and x != PANEL_DIMS[i] for i, x in enumerate(dims)):
        raise ValueError(
            f"{name} must have its dates first, then variables and units, or else exactly the dims "
            f"{PANEL_DIMS}; got dims {dims}. Transpose or rename them."
        )
    values = as_real_array(name, data)
    if values.ndim != 3:
        raise ValueError(
            f"{name} must have shape (dates, variables, units); got shape {values.shape}. "
            "For a vector series, add an axis for the one unit."
        )
    for t, matrix in enumerate(values):
        if np.isinf(matrix).any():
            i, j = np.argwhere(np.isinf(matrix))[0]
            raise ValueError(
                f"{name} must be finite, or NaN where missing; got {matrix[i, j]} at date {t}, "
                f"variable {i}, unit {j}."
            )
    if lagged and np.isnan(values).any():
        raise ValueError(
            f"{name} must be complete when its own lags enter the model (lag_rows); got "
            f"{np.isnan(values).sum()} missing cells. Keep only a span without gaps, or put the "
            "lags in the state with matss.autoregression, which allows gaps."
        )
    return values
