import numpy as np
import pymc as pm
import pytest

import pymc_matss as matss
from pymc_matss.kalman.cells import find_cells
from pymc_matss.workflow.check.residuals import residuals
from tests.cases import CASES, random_model
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import known_fit


@pytest.mark.parametrize(
    "case",
    [
        "varying",
        "dense Psi",
        "gls, varying",
        "full H",
        "singular H",
        "partly diffuse",
        "own, varying",
    ],
)
def test_residuals_are_white_and_use_only_the_past(case):
    """They are linear in Y - D, so moving D cell by cell gives their law exactly."""
    keywords, Y = random_model(**CASES[case] | {"dates": 5})
    dense, seen = Dense(5, Y.shape[2], **keywords), ~np.isnan(Y)
    Y = np.where(seen, dense.mean[dense.data], np.nan)
    moves = np.vstack([np.zeros(Y.size), np.eye(Y.size)[seen.ravel()]]).reshape(1, -1, *Y.shape)
    with pm.Model() as model:
        matss.MatrixStateSpace("Y", **keywords | {"D": pm.Flat("D", shape=Y.shape)}, observed=Y)
        found = residuals(hand_made_fit(model, D=keywords["D"] - moves), progressbar=False)
    defined = seen & (np.arange(5) >= dense.diffuse)[:, None, None]
    assert (found.notnull().values == defined).all()

    centre, slopes = found.values[0, 0, defined], found.values[0, 1:][:, defined]
    index = dense.data[seen]
    assert np.abs(centre).max() < 1e-9
    assert_close(slopes.T @ dense.cov[np.ix_(index, index)] @ slopes, np.eye(len(centre)), 1e-7)
    later = np.nonzero(seen)[0][:, None] > np.nonzero(defined)[0]
    assert np.abs(slopes[later]).max() < 1e-9


def test_one_series_gives_innovations_over_their_standard_deviations():
    Y = np.array([2.0, 3, -1]).reshape(3, 1, 1)
    idata, options = known_fit(matss.marma([[4.0]], Phi=[[0.5]]), Y)
    assert_close(residuals(idata, **options).values.ravel(), [1, 1, -1.25])


def test_imputed_cells_count_as_data_but_have_no_residual():
    keywords, Y = random_model(gaps="cells")
    idata, options = known_fit(keywords, Y)
    filled = Y.copy()
    filled[find_cells(Y)] = idata.posterior["Y_missing"].values[0, 0]
    other, other_options = known_fit(keywords, filled)
    expected = residuals(other, **other_options).where(~np.isnan(Y))
    assert_close(residuals(idata, **options).values, expected.values)
