"""Running steps without pm.sample, and judging their draws."""

import numpy as np


def run(steps, point, draws, tune=0):
    """Each value variable's draws."""
    trace = []
    for iteration in range(tune + draws):
        for step in steps:
            if iteration == tune:
                step.stop_tuning()
            point, _ = step.step(point)
        trace.append(point)
    return {name: np.stack([point[name] for point in trace[tune:]]) for name in point}


def z_scores(draws, expected, expected_error=0.0, batches=25):
    """How many standard errors, from batch means, a chain's means are from what is expected."""
    draws = np.asarray(draws, float)
    means = draws[len(draws) % batches :].reshape(batches, -1, *draws.shape[1:]).mean(axis=1)
    error = np.sqrt(means.var(axis=0, ddof=1) / batches + expected_error**2 + 1e-20)
    return (means.mean(axis=0) - expected) / error


def assert_means(draws, expected, expected_error=0.0, limit=5.0):
    worst = np.abs(z_scores(draws, expected, expected_error)).max()
    assert worst < limit, f"a mean is off by {worst:.1f} standard errors"
