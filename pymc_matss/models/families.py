"""The bilinear factor model and MARMA (the paper's Examples 2 and 3)."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike, TensorVariable

from pymc_matss._checks import check_count
from pymc_matss._memory import require_memory
from pymc_matss.distributions.state_names import (
    StateName,
    by_variable,
    lag_details,
    with_state_names,
)
from pymc_matss.distributions.tensors import holds_tensor
from pymc_matss.models.aggregation import (
    Aggregation,
    aggregation_weights,
    as_calendar_tensor,
    weighted_dates,
)
from pymc_matss.models.algebra import block_diagonal, join, matrix, place, place_block, square
from pymc_matss.models.components import Component


def _lag_stack(name: str, coefficients: Any) -> tuple[Any, int, int]:
    """(k, k) or (lags, k, k) as the latter, with the two sizes."""
    coefficients, shape = square(name, coefficients)
    return (coefficients, *shape[:2]) if len(shape) == 3 else (coefficients[None], 1, shape[0])


def _row_lags(name: str, coefficients: Any, m: int) -> tuple[Any, int]:
    coefficients, lags, size = _lag_stack(name, coefficients)
    if size != m:
        raise ValueError(f"{name} must have the size of Sigma, {m}; got {size}.")
    return coefficients, lags


def companion(Phi: TensorLike, blocks: int | None = None) -> Any:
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

    Examples
    --------
    ```py
    T = matss.companion([0.5 * np.eye(2), 0.2 * np.eye(2)])  # two lags of two factors
    system = matss.System(Z=np.eye(2, 4), T=T, R=np.eye(4, 2), Q=np.eye(2), H_diag=[1.0, 1.0])
    ```
    """
    Phi, lags, k = _lag_stack("Phi", Phi)
    s = k * (lags if blocks is None else check_count("blocks", blocks, least=lags))
    require_memory((s, s), "The companion matrix", "Ask for fewer blocks.")
    return place_block(np.eye(s, k=-k), 0, 0, Phi.swapaxes(0, 1).reshape((k, lags * k)))


def bilinear_factor(
    Lambda: TensorLike,
    Phi: TensorLike,
    Omega: TensorLike,
    *,
    periods: ArrayLike = 1,
    aggregation: Aggregation = "average",
) -> Component:
    """The keywords of a factor model Y_t = Lambda F_t W' + E_t, whose factors F_t follow a VAR.

    It returns Z, T, R and Q. Unpack them with `**`, and pass W, U, Psi and H or H_diag beside them.
    The first k rows of the state are F_t. Lambda, Phi and Omega are arrays or PyTensor variables.
    The result adds with `+` to components such as `seasonal`, and the factors then keep their
    stationary start.

    Parameters
    ----------
    Lambda : (m, k)
        The variables' loadings on the k row factors.
    Phi : (lags, k, k) or (k, k)
        The VAR's coefficients.
    Omega : (k, k) or (dates, k, k)
        The covariance of the row factors' shocks.
    periods : int, (m,) ints or a panel
        How many dates each row's observations span: 3 for a quarterly row of a monthly panel. Or
        the panel, which says so itself. For months and quarters in a weekly panel, the weights then
        follow the calendar, and Z has a matrix for each date. `forecast` and `nowcast` continue
        them past the sample, provided that one of Lambda, Phi and Omega is a PyTensor variable.
    aggregation : "average", "growth", (m, dates back) or (dates, m, dates back)
        How a slower row weighs the factors of its dates: equally, as in the paper; as Mariano and
        Murasawa do for growth rates, (1, 2, 3, 2, 1) / 3 for a quarter; or by any weights, the
        current date first, which take the place of `periods`.

    Examples
    --------
    ```py
    factors = matss.bilinear_factor([[1.0], [0.5], [0.8]], [[0.7]], [[1.0]], periods=[1, 1, 3])
    system = matss.System(**factors, H_diag=[0.5, 0.5, 0.1], W=np.full((4, 1), 0.5), Psi=1.0)
    Y = system.simulate(36, random_seed=0).Y
    ```
    """
    Lambda, (m, k) = matrix("Lambda", Lambda, (2,))
    Omega, shape = square("Omega", Omega)
    _, lags, size = _lag_stack("Phi", Phi)
    if (size, shape[-1]) != (k, k):
        raise ValueError(
            f"Phi and Omega must have a row for each of Lambda's {k} columns; got {size} and "
            f"{shape[-1]}. With k factors, Lambda is (variables, k), and Phi and Omega are (k, k)."
        )
    weights = aggregation_weights(periods, aggregation, m)
    blocks = max(lags, weights.shape[-1])
    used = weighted_dates(weights, periods, aggregation)
    rows, columns = np.nonzero(np.repeat(used, k, axis=1))
    if holds_tensor([Lambda, Phi, Omega]):
        weights = as_calendar_tensor(weights, periods, aggregation)
    if isinstance(Lambda, TensorVariable):
        Lambda.tag.is_loadings = True  # for `identify`, which cannot tell its size from Z
    loadings = weights[..., rows, columns // k] * Lambda.ravel()[rows * k + columns % k]
    labels = (f"factor {j}{lag}" for lag in lag_details(range(blocks)) for j in range(k))
    Z = place(np.zeros((m, blocks * k)), rows, columns, loadings)
    Z = with_state_names(Z, (StateName("factors", label) for label in labels))
    return Component(Z=Z, T=companion(Phi, blocks), R=np.eye(blocks * k, k), Q=Omega)


def marma(
    Sigma: TensorLike,
    *,
    Phi: TensorLike | None = None,
    Upsilon: TensorLike | None = None,
    Theta: TensorLike | None = None,
    presample: TensorLike | None = None,
) -> Component:
    """A matrix ARMA model: Y_t = sum Phi_j Y_{t-j} Upsilon_j' + E_t + sum Theta_j E_{t-j}.

    E_t is MN(0, Sigma, U); pass U, the covariance across units, beside these keywords. The
    likelihood conditions on `presample`. Predictive draws and forecasts feed their own lags back.
    With Phi, the data must be complete. Without it, the result adds with `+` to components such as
    `local_level`.

    Parameters
    ----------
    Sigma : (m, m) or (dates, m, m)
        The errors' covariance across variables. Errors before the first date take that date's.
    Phi : (p, m, m) or (m, m), optional
    Upsilon : (p, n, n) or (n, n), default identities
    Theta : (q, m, m) or (m, m), optional
    presample : (p, m, n), default zeros
        The p dates before the first, oldest first.

    Examples
    --------
    ```py
    arma = matss.marma(np.eye(2), Phi=0.5 * np.eye(2), Theta=0.3 * np.eye(2))
    Y = matss.System(**arma, U=np.eye(3)).simulate(50, random_seed=0).Y
    ```
    """
    Sigma, shape = square("Sigma", Sigma)
    m = shape[-1]
    parts = [np.eye(m)]
    if Theta is not None:
        Theta, order = _row_lags("Theta", Theta, m)
        parts += [Theta[lag] for lag in range(order)]
    s = m * len(parts)
    names = by_variable("moving_average", m, lag_details(range(len(parts))))
    keywords = Component(
        Z=with_state_names(join(parts, -1), names),
        H_diag=np.zeros(m),
        T=np.eye(s, k=-m),
        R=np.eye(s, m),
        Q=Sigma,
        P1=reduce(block_diagonal, [Sigma[0] if len(shape) == 3 else Sigma] * len(parts)),
    )
    if Phi is None:
        if Upsilon is not None or presample is not None:
            raise ValueError(
                "Upsilon and presample need Phi beside them; got none. Pass Phi, or leave these "
                "out."
            )
        return keywords
    keywords["lag_rows"], lags = _row_lags("Phi", Phi, m)
    if Upsilon is not None:
        keywords["lag_columns"], count, _ = _lag_stack("Upsilon", Upsilon)
        if count != lags:
            raise ValueError(f"Upsilon must have as many lags as Phi, {lags}; got {count}.")
    return keywords if presample is None else keywords | {"presample": presample}
