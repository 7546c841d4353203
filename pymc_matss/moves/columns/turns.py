"""Moves of W that keep its `ColumnConditional`."""

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.moves.columns.conditional import ColumnConditional
from pymc_matss.moves.nuts import MAX_ENERGY_ERROR, Density, Trajectory
from pymc_matss.moves.stiefel import column_walk, draw_uniform, orthonormalise, reflect

_MOST_STEPS = 100


def planes(conditional: ColumnConditional, given_states: bool = False) -> tuple[Array, Array]:
    """A basis, and a mass for rotation in the plane of each two of its vectors.

    Neither depends on W, so the masses can follow the curvature, which differs a thousandfold
    between a national factor and a weak one.
    """
    basis = np.linalg.eigh(conditional.errors)[1]
    bend = conditional.curvatures(basis, basis, given_states)
    least = 0.1 * conditional.rows + np.abs(conditional.M).max() + 4
    return basis, np.maximum(bend, bend.T).clip(0) + least


def turn(
    density: Density, W: Array, basis: Array, mass: Array, step: float, rng: np.random.Generator
) -> tuple[Array, Trajectory]:
    """A Hamiltonian move whose momenta are rates of rotation in the `planes`.

    Most planes leave the density alone and never turn back, so the trajectory's length is random
    rather than by a U-turn rule. A step costs O(n^3), which repays itself only where the planes'
    curvatures are known. For any other density there is `geodesic_nuts`, at O(n r^2).
    """

    def logp_and_torque(V: Array) -> tuple[float, Array]:
        logp, gradient = density(basis @ V)
        torque = basis.T @ gradient @ V.T
        return logp, torque - torque.T

    momentum = np.triu(rng.standard_normal(mass.shape) * np.sqrt(mass), 1)
    momentum -= momentum.T
    V, eye = basis.T @ W, np.eye(len(W))
    logp, torque = logp_and_torque(V)
    energy = (momentum**2 / mass).sum() / 4 - logp
    steps, rate = min(int(np.ceil(rng.uniform(1.5, 4.5) / step)), _MOST_STEPS), step / 2 / mass
    for _ in range(steps):
        momentum += step / 2 * torque
        V = 2 * linalg.lapack.dgesv(eye - rate * momentum, V)[2] - V  # Cayley's rotation
        logp, torque = logp_and_torque(V)
        momentum += step / 2 * torque
    error = np.nan_to_num((momentum**2 / mass).sum() / 4 - logp - energy, nan=np.inf)
    acceptance = float(np.exp(-max(error, 0.0)))
    moved = orthonormalise(basis @ V)[0] if rng.uniform() < acceptance else W
    return moved, Trajectory(acceptance, steps, bool(error > MAX_ENERGY_ERROR))


def rotate_within_span(
    conditional: ColumnConditional, W: Array, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """W R for an orthogonal R, and the acceptance probabilities of a `column_walk` of R."""
    r = conditional.r
    if conditional.ignores_rotations:
        return W @ draw_uniform(r, r, rng), np.full((2, r), np.nan)

    def logp(R: Array) -> float:
        return conditional.U.density(W @ R)[0] + np.vdot(conditional.M, W @ R)

    R, acceptance = column_walk(logp, np.eye(r), sizes, rng)
    return W @ reflect(logp, R, rng), acceptance
