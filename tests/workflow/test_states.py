import numpy as np
import pymc as pm
import pytest

import pymc_matss as matss
from tests.cases import random_model
from tests.dense import Dense, assert_close, assert_normal
from tests.fits import hand_made_fit
from tests.workflow.known import known_fit, posterior_cells


@pytest.mark.parametrize("method", ["simulation", "precision"])
def test_draws_follow_the_dense_law_with_imputed_cells(method):
    keywords, Y = random_model(varying=True, gaps="cells", s=2)
    dense = Dense(len(Y), Y.shape[2], **keywords)
    idata, options = known_fit(keywords, Y, 600, posterior_cells(dense, Y, 600))
    found = matss.sample_states(idata, method=method, random_seed=0, **options)
    states = found["states"].values[0]
    assert_normal(states, *dense.conditional(dense.states, Y))
    signal = keywords["D"] + keywords["Z"] @ states @ keywords["W"].mT
    assert_close(found["signal"].values[0], signal)


def test_signal_includes_own_lags():
    Y = np.random.default_rng(0).normal(size=(5, 2, 2))
    idata, options = known_fit(matss.marma(np.eye(2), Phi=0.5 * np.eye(2)), Y)
    assert_close(matss.sample_states(idata, **options)["signal"].values[0, 0], Y, 1e-7)


def test_thins_labels_and_repeats_with_a_seed():
    idata, options = known_fit(*random_model(), draws=5)
    options |= {"thin": 2, "signal": False, "random_seed": 1}
    found = matss.sample_states(idata, **options)
    assert list(found) == ["states"] and list(found["draw"].values) == [0, 2, 4]
    assert found["states"].dims == ("chain", "draw", "time", "state_row", "state_column")
    assert found.equals(matss.sample_states(idata, **options))


def test_refuses_another_fit_or_no_model():
    keywords, Y = random_model(gaps="cells")
    idata, options = known_fit(keywords, Y)
    with pytest.raises(TypeError, match="model is required"):
        matss.sample_states(idata)
    with pytest.raises(ValueError, match="one observed MatrixStateSpace"):
        matss.sample_states(idata, model=pm.Model())
    with pytest.raises(ValueError, match="the data that idata was fitted to"):
        matss.sample_states(idata, **known_fit(keywords, Y + 1)[1])
    with pytest.raises(ValueError, match="got no 'Y_missing'"):
        matss.sample_states(hand_made_fit(options["model"], other=np.zeros((1, 1))), **options)
