"""Holding a function of matrices to the same result on tensors as on arrays."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_matss as matss
from pymc_matss.distributions.tensors import INTERPRETED
from tests.dense import assert_close


def assert_tensors_match_arrays(build, arguments, Y):
    """`build(*arguments)` gives keywords; compare the likelihood and a slope for each argument."""
    arguments = [np.asarray(value, float) for value in arguments]
    assert not any(isinstance(value, pt.Variable) for value in build(*arguments).values())
    tensors = [pt.tensor(shape=value.shape) for value in arguments]
    logp = pm.logp(matss.MatrixStateSpace.dist(**build(*tensors), shape=Y.shape), pt.constant(Y))
    function = pytensor.function(tensors, [logp, *pytensor.grad(logp, tensors)], mode=INTERPRETED)
    value, *gradients = function(*arguments)
    assert_close(value, matss.System(**build(*arguments)).loglik(Y))

    rng = np.random.default_rng(0)
    for index, (x, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        step = 1e-6 * rng.normal(size=x.shape)
        if x.ndim > 1 and np.array_equal(x, x.mT):
            step = step + step.mT
        up, down = (
            matss.System(**build(*arguments[:index], moved, *arguments[index + 1 :])).loglik(Y)
            for moved in (x + step, x - step)
        )
        np.testing.assert_allclose(2 * (gradient * step).sum(), up - down, rtol=1e-5, atol=1e-11)
