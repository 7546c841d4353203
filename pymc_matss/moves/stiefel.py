"""Moves that keep the columns of a matrix orthonormal.

Densities are relative to the uniform law. A gradient may be that of any smooth extension of the
log density to matrices that are not orthonormal.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_matss._types import Array
from pymc_matss.moves.nuts import Phase, Trajectory, no_u_turn


class Tangent(NamedTuple):
    """A direction at W, or a mass for each: turning within W's span, and leaving it."""

    within: Array  # (r, r): skew, or symmetric for a mass
    away: Array  # (n, r) and orthogonal to W, or (r,) for a mass


def orthonormalise(X: Array) -> tuple[Array, Array]:
    """Q and R, with R's diagonal positive."""
    Q, R = np.linalg.qr(X)
    signs = np.where(np.diag(R) < 0, -1.0, 1.0)
    return Q * signs, R * signs[:, None]


def draw_uniform(n: int, r: int, rng: np.random.Generator) -> Array:
    return orthonormalise(rng.standard_normal((n, r)))[0]


def complement(W: Array) -> Array:
    """An orthonormal basis of what W's columns leave out."""
    return np.linalg.qr(W, mode="complete")[0][:, W.shape[1] :]


def force(W: Array, gradient: Array) -> Tangent:
    inner = W.T @ gradient
    return Tangent(inner - inner.T, gradient - W @ inner)


def _kick(momentum: Tangent, push: Tangent, step: float) -> Tangent:
    return Tangent(momentum.within + step * push.within, momentum.away + step * push.away)


def _drift(W: Array, momentum: Tangent, mass: Tangent, step: float) -> tuple[Array, Tangent]:
    """Rotate W and its momentum at a constant rate: a geodesic where the masses are equal."""
    r = W.shape[1]
    speed = step / mass.away
    V = momentum.away * speed
    generator = np.zeros((2 * r, 2 * r))
    generator[:r, :r], generator[:r, r:] = step * momentum.within / mass.within, -V.T @ V
    generator[r:, :r] = np.eye(r)
    moved = np.hstack([W, V]) @ linalg.expm(generator)
    return moved[:, :r], Tangent(momentum.within, moved[:, r:] / speed)


def geodesic_nuts(
    target: Callable[[Sequence[Array]], tuple[float, Sequence[Array]]],
    matrices: Sequence[Array],
    masses: Sequence[Tangent],
    step: float,
    max_depth: int,
    rng: np.random.Generator,
) -> tuple[list[Array], list[Tangent], Trajectory]:
    """One joint Hamiltonian transition; returns the matrices and the forces on them."""

    def phase(Ws: Sequence[Array], momenta: Sequence[Tangent], kick: float) -> Phase:
        logp, gradients = target(Ws)
        forces = list(map(force, Ws, gradients))
        momenta = [_kick(p, f, kick) for p, f in zip(momenta, forces, strict=True)]
        # Half of a skew matrix is free, so each of its entries counts for half.
        momentum = np.concatenate([x for p in momenta for x in (p.within / 2, p.away)], axis=None)
        velocity = np.concatenate(
            [
                x / m
                for p, mass in zip(momenta, masses, strict=True)
                for x, m in zip(p, mass, strict=True)
            ],
            axis=None,
        )
        return Phase(Ws, 0.5 * momentum @ velocity - logp, momentum, velocity, (momenta, forces))

    def leapfrog(at: Phase, step: float) -> Phase:
        moved = [
            _drift(W, _kick(momentum, push, step / 2), mass, step)
            for W, momentum, push, mass in zip(at.position, *at.carried, masses, strict=True)
        ]
        return phase([W for W, _ in moved], [momentum for _, momentum in moved], step / 2)

    def fresh(W: Array, mass: Tangent) -> Tangent:
        within = np.triu(rng.standard_normal(mass.within.shape) * np.sqrt(mass.within), 1)
        away = rng.standard_normal(W.shape) * np.sqrt(mass.away)
        return Tangent(within - within.T, away - W @ (W.T @ away))

    start = phase(matrices, list(map(fresh, matrices, masses)), 0.0)
    with np.errstate(all="ignore"):  # a diverging trajectory may overflow, and is rejected
        end, trajectory = no_u_turn(start, leapfrog, step, max_depth, rng)
    return [orthonormalise(W)[0] for W in end.position], end.carried[1], trajectory


def column_walk(
    logp: Callable[[Array], float], W: Array, sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The paper's sweep: turn each column by a normal angle, orthogonally to the others.

    That leaves a square matrix no room, so each column is also turned with another one. Returns W,
    and the acceptance probabilities (2, r) of the two kinds of turn, whose angles have `sizes`.
    """
    n, r = W.shape
    current, acceptance = logp(W), np.full((2, r), np.nan)
    for kind, j in itertools.product(range(2), range(r)):
        if (n == r, r == 1)[kind]:
            continue
        angle, proposal = sizes[kind, j] * rng.standard_normal(), W.copy()
        if kind == 0:
            other = rng.standard_normal(W[:, j].shape)
            other -= W @ (W.T @ other)
            other /= np.sqrt(other @ other)
        else:
            partner = int(j + rng.integers(1, r)) % r
            other = W[:, partner]
            proposal[:, partner] = np.cos(angle) * other - np.sin(angle) * W[:, j]
        proposal[:, j] = np.cos(angle) * W[:, j] + np.sin(angle) * other
        proposed = logp(proposal)
        acceptance[kind, j] = np.exp(min(proposed - current, 0.0)) if np.isfinite(proposed) else 0.0
        if rng.uniform() < acceptance[kind, j]:
            W, current = proposal, proposed
    return orthonormalise(W)[0], acceptance


def tuned_walk_sizes(sizes: Array, acceptance: Array, iteration: int) -> Array:
    """Move the angles of `column_walk` towards an acceptance rate of 0.3."""
    rate = 2.0 / np.sqrt(iteration + 1)
    return np.minimum(sizes * np.exp(rate * np.nan_to_num(acceptance - 0.3)), np.pi)


def reflect(logp: Callable[[Array], float], W: Array, rng: np.random.Generator) -> Array:
    """Offer one column the other sign: no path joins the two determinants of a square matrix."""
    if rng.uniform() < 0.5:  # or else a flat target would alternate between them
        return W
    proposal = W.copy()
    proposal[:, rng.integers(W.shape[1])] *= -1
    return proposal if -rng.exponential() < logp(proposal) - logp(W) else W
