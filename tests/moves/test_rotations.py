"""Moves on a section, for targets that rotations change, and from which exact draws are easy."""

import numpy as np
import pytest
from scipy import optimize, stats

from pymc_matss.moves.rotations import parts
from pymc_matss.moves.rotations.sections import PredictiveSection, Section, SpanSection
from pymc_matss.moves.stiefel import orthonormalise
from tests.joint import largest_shift

M, K, EXTRA = 4, 2, 3
WEIGHTS = np.array([[1.5], [0.7], [1.0], [0.9]])
AXES = orthonormalise(np.array([[1.0, 0.2], [0.3, 1.0], [-0.5, 0.4], [0.1, -0.3]]))[0]
MEAN = np.concatenate([0.4 * AXES, [[0.4, 0.1], [0.0, -0.2]], [0.3, 0.2, -0.3]], axis=None)
SQUARES = [parts.Coefficients(slice(8, 12), (K, K)), parts.Covariance(slice(12, 15), K)]
FREE = parts.Rotations(parts.Loadings(slice(0, 8), (M, K)), SQUARES)
ORTHONORMAL = parts.Rotations(parts.OrthonormalLoadings(slice(0, 8), (M, K), EXTRA), SQUARES)


def normal(x):
    return -((x - MEAN) ** 2).sum() / 2, MEAN - x


def with_uniform_loadings(x):
    """The loadings' triangular factor has the distribution that `Stiefel` gives it."""
    X, rest = x[:8].reshape(M, K), np.where(np.arange(15) < 8, 0.0, MEAN - x)
    logp = ORTHONORMAL.loadings.log_jacobian(X) - rest @ rest / 2
    return logp, ORTHONORMAL.loadings.replaced(rest, EXTRA * X @ np.linalg.inv(X.T @ X) - X)


def draw(kind, rng):
    x = MEAN + rng.standard_normal(15)
    if issubclass(kind, SpanSection):
        triangle = orthonormalise(rng.standard_normal((M + EXTRA, K)))[1]
        x[:8] = (stats.ortho_group.rvs(M, random_state=rng)[:, :K] @ triangle).ravel()
    return x


def section_and_density(kind):
    if issubclass(kind, PredictiveSection):
        span = SpanSection(ORTHONORMAL, WEIGHTS, AXES, 1.0)
        return kind(span, np.array([[7.0, -6.0], [3.0, 8.0]])), with_uniform_loadings
    if issubclass(kind, SpanSection):
        return kind(ORTHONORMAL, WEIGHTS, AXES, 1.0), with_uniform_loadings
    return kind(FREE, WEIGHTS, AXES, 30.0), normal


@pytest.mark.parametrize("kind", [Section, SpanSection, PredictiveSection])
def test_the_gradient_on_a_section(kind):
    (section, density), rng = section_and_density(kind), np.random.default_rng(0)
    y = section.onto(draw(kind, rng), rng)
    expected = optimize.approx_fprime(y, lambda y: section.density(density, y)[0], 1e-7)
    np.testing.assert_allclose(section.density(density, y)[1], expected, atol=1e-3, rtol=1e-4)


class SectionWithoutVolume(Section):
    def _log_volume(self, B):
        return 0.0, np.zeros(B.shape)


class SpanSectionWithoutVolume(SpanSection):
    _log_volume = SectionWithoutVolume._log_volume


class SectionWithoutDeterminant(PredictiveSection):
    _through_B = Section._through_B


def largest_change(kind, count=800):
    (section, density), rng = section_and_density(kind), np.random.default_rng(0)

    def metropolis(target, y):
        logp = target(y)[0]
        for _ in range(10):
            step = 0.4 * rng.standard_normal(len(y))
            step[:8] -= section._spare(step[:8].reshape(M, K)).ravel()
            proposal = y + step
            if -rng.exponential() < target(proposal)[0] - logp:
                y, logp = proposal, target(proposal)[0]
        return y

    def features(x):
        loadings = section.rotations.loadings.matrix(x[:8].reshape(M, K))
        along = (WEIGHTS * AXES).T @ loadings
        found = [x, x**2, density(x)[0], along @ along.T, np.log((along**2).sum(axis=1))]
        return np.concatenate(found, axis=None)

    before = [draw(kind, rng) for _ in range(count)]
    after = [section.move(density, x, metropolis, rng) for x in before]
    assert np.mean([(x != y).any() for x, y in zip(before, after, strict=True)]) > 0.3
    changes = [features(y) - features(x) for x, y in zip(before, after, strict=True)]
    return largest_shift(np.array(changes))


@pytest.mark.parametrize("kind", [Section, SpanSection])
def test_the_move_keeps_its_target(kind):
    assert largest_change(kind) < 4


@pytest.mark.parametrize("kind", [SectionWithoutVolume, SpanSectionWithoutVolume])
def test_a_move_that_forgets_the_ridges_volume_does_not(kind):
    assert largest_change(kind) > 4


@pytest.mark.slow
def test_a_basis_fixed_by_predictions_keeps_the_target_only_with_its_determinant():
    assert largest_change(PredictiveSection, 2400) < 4
    assert largest_change(SectionWithoutDeterminant, 2400) > 4


@pytest.mark.parametrize("kind", [Section, SpanSection])
def test_nor_does_one_that_accepts_every_rotation(kind, monkeypatch):
    monkeypatch.setattr(parts.Rotations, "log_density", lambda *_: 0.0)
    assert largest_change(kind, 500) > 4
