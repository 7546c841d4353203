"""The sums of squares that are sufficient for the disturbances' left covariances.

For disturbances e whose right covariance is V, these are e V^-1 e'. Given them, a variance has a
conditional distribution that needs no filter.
"""

from typing import NamedTuple

import numpy as np

from pymc_matss._compiled.jit import contiguous
from pymc_matss._types import Array
from pymc_matss.kalman.disturbances import smoothed_means
from pymc_matss.kalman.idiosyncratic.filters import TwoFilters
from pymc_matss.kalman.idiosyncratic.gradient import loglik_and_gradients
from pymc_matss.kalman.kernels.likelihood import likelihood_kernel
from pymc_matss.kalman.keywords import OWN, Stacks
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation_smoother import simulation_smoother
from pymc_matss.kalman.whitened import Whitened


class Squares(NamedTuple):
    """`counts` says how many independent columns were summed: zero where nothing is observed."""

    gram: Array  # H_diag: (dates, m); a Q: (dates, q, q); a P1: (s, s)
    counts: Array  # H_diag: (dates, m); a Q: (dates,); a P1: a number


def _gram(*parts: Array) -> Array:
    """Over the columns of all parts."""
    return np.sum([x @ x.mT for x in parts], axis=0)


def _of_one_path(matrices: Matrices, Y: Array, rng: np.random.Generator | None) -> dict[str, Array]:
    """That of a draw, or without `rng` that of the disturbances' means."""
    if matrices.own is None:
        data = Whitened(matrices, Y)
        if rng is None:
            states, shocks = smoothed_means(data)
        else:
            states, shocks = (x[0] for x in simulation_smoother(data, rng, 1))
        inside = data.X[..., : matrices.r] - matrices.stacks.Z @ states @ matrices.K
        out = {"H_diag": (inside**2).sum(axis=2) + data.data.squares * (matrices.n > matrices.r)}
    else:
        both = TwoFilters(matrices, Y)
        paths = both.mean_paths() if rng is None else both.draw_paths(rng)
        states, own, errors, shocks, own_shocks = (x[0] for x in paths)
        start = own[0] - matrices.given.get(f"{OWN}A1", 0.0)
        errors_parts, shocks_parts, start_parts = (
            (both.split.inside(x), both.split.outside(x)) for x in (errors, own_shocks, start)
        )
        out = {"H_diag": np.sum([(x**2).sum(axis=2) for x in errors_parts], axis=0)}
        out |= {f"{OWN}Q": _gram(*shocks_parts), f"{OWN}P1": _gram(*start_parts)}
    first = states[0] @ matrices.K - matrices.A1[:, : matrices.r]
    return out | {"Q": _gram(shocks @ matrices.K), "P1": _gram(first)}


def _gradients(matrices: Matrices, Y: Array, names: list[str]) -> dict[str, Array]:
    """The log-likelihood's, as stacks."""
    if matrices.own is not None:
        varying = {
            x: matrices.given[x].reshape(-1, *matrices.given[x].shape[-2:]).any(axis=0)
            for x in names
            if x != "H_diag"
        }
        return loglik_and_gradients(TwoFilters(matrices, Y, varying), names)[1]
    stacks = matrices.stacks._asdict().items()
    found = Stacks(
        *(np.zeros(x.shape)[: len(x) * (name in ("H", "Q", "P1"))] for name, x in stacks)
    )
    likelihood_kernel(matrices.form, False)(
        contiguous(Y), matrices.stacks, np.zeros((0, 1, 1)), found
    )
    return {"H_diag": found.H, "Q": found.Q, "P1": found.P1}


def _expected(matrices: Matrices, Y: Array, counts: dict[str, Array]) -> dict[str, Array]:
    """By Fisher's identity, a covariance V with the gradient G has the mean count V + 2 V G V."""
    dates, given = matrices.dates, dict(matrices.given)
    proper = {"P1": matrices.P1[:, : matrices.s]}
    flat = {"P1": matrices.flat_rows}
    if matrices.own is not None:
        proper[f"{OWN}P1"], flat[f"{OWN}P1"] = matrices.own_start
    for name, P1 in proper.items():  # or a stationary start's gradient would enter Q's
        given[name] = P1.copy()
        given[name][flat[name], flat[name]] = np.inf
    given["A1"] = matrices.A1[:, : matrices.r] @ matrices.unwhiten
    for name in counts.keys() - proper.keys():
        core = given[name].shape[-1 if name == "H_diag" else -2 :]
        given[name] = np.broadcast_to(given[name], (dates, *core))
    slopes, out = _gradients(Matrices(given, "given", Y.shape), Y, list(counts)), {}
    for name, count in counts.items():
        V = proper.get(name, given[name])
        G = slopes[name].reshape(V.shape)
        out[name] = (
            count * V + 2 * V * G * V
            if name == "H_diag"
            else count[..., None, None] * V + 2 * V @ G @ V
        )
    return out


def disturbance_squares(
    matrices: Matrices, Y: Array, rng: np.random.Generator | None
) -> dict[str, Squares]:
    """By keyword, for one joint draw given the data; a full H has none.

    Those of a P1 are the first state's, less its mean. Without `rng` they are their means, which
    leave out the entries between independent blocks of idiosyncratic states.
    """
    later, counts = np.arange(matrices.dates) > 0, dict[str, Array]()
    for whose, columns in [("", matrices.r), *[(OWN, matrices.n)] * (matrices.own is not None)]:
        counts |= {f"{whose}Q": columns * later, f"{whose}P1": np.array(columns)}
    if not matrices.form.full_H:
        counts["H_diag"] = matrices.n * ~np.isnan(Y[..., 0])
    grams = _expected(matrices, Y, counts) if rng is None else _of_one_path(matrices, Y, rng)
    for name, count in counts.items():
        grams[name][count == 0] = 0.0
    return {name: Squares(grams[name], count) for name, count in counts.items()}


def unexplained_squares(
    matrices: Matrices, Y: Array, expected: dict[str, Squares]
) -> dict[str, Squares]:
    """The part of the `expected` squares that is the disturbances' variance given the data."""
    out = {}
    for name, of_means in _of_one_path(matrices, Y, None).items():
        if name in expected:
            gram, counts = expected[name]
            of_means[counts == 0] = 0.0
            out[name] = Squares(gram - of_means, counts)
    return out
