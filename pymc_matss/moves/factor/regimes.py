"""The paper's step 1: the regimes of kappa, with the factors integrated out."""

import numpy as np

from pymc_matss._compiled.padded import padded, zeros
from pymc_matss.kalman.transitions import companion_matrix
from pymc_matss.moves.factor.factors import whitened_rows
from pymc_matss.moves.factor.problem import Parameters, Problem
from pymc_matss.moves.regimes import filtered, hidden_chain
from pymc_matss.moves.regimes.running import Filter, Tables


def regime_chain(at: Parameters) -> hidden_chain.Chain:
    count = len(at.kappa)
    stationary = np.linalg.solve(np.eye(count) - at.transition.T + 1, np.ones(count))
    return hidden_chain.chain_of(
        at.transition, stationary.clip(0), np.zeros((len(at.regime), count))
    )


def redraw_regimes(problem: Problem, at: Parameters, rng: np.random.Generator | None) -> Parameters:
    """One sweep; without `rng`, each regime goes to its conditional median."""
    (dates, m), (lags, k, _), r = at.variance.shape, at.Phi.shape, len(at.U)
    blocks = max(lags, problem.weights.shape[1])
    s, aggregation = blocks * k, problem.window_weights[:, ::-1][:, :blocks]
    Z = (aggregation[:, :, None] * at.Lambda[:, None]).reshape(1, m, s)
    T, RQR = companion_matrix(at.Phi, lags, k, blocks), zeros(len(at.kappa), s, s)
    RQR[:, :k, :k] = at.kappa[:, None, None] * at.Omega
    X, C = zeros(dates, m, r), zeros(1, s, r)
    X[problem.observed] = whitened_rows(problem, at)
    h = np.array(at.variance)
    tables = Tables(padded(Z)[None], h[None], padded(T[None])[None], RQR[:, None], C[None], X[None])
    start = C[0], padded(np.kron(np.eye(blocks), problem.priors.start * at.Omega)[None])[0]
    filters = [(Filter(tables, problem.observed, r), start)]
    return at._replace(regime=filtered.sweep(filters, regime_chain(at), at.regime, rng))
