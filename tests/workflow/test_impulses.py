import numpy as np
import pymc as pm
import pytest
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_matss as matss
from pymc_matss.workflow.interpret.impulses import impulse_responses, variance_decomposition
from tests.cases import orthonormal, random_model, scale
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import known_model


def test_a_matrix_autoregression_matches_statsmodels():
    rng = np.random.default_rng(0)
    Phi, Upsilon = 0.5 * rng.normal(size=(2, 2, 2, 2))
    Sigma, U = scale(rng, 2), scale(rng, 2)
    keywords = matss.marma(Sigma, Phi=Phi, Upsilon=Upsilon) | {"U": U}
    model, idata = known_model(keywords, rng.normal(size=(5, 2, 2)), 1)
    options = {"model": model, "progressbar": False}
    process = VARProcess(np.array(list(map(np.kron, Phi, Upsilon))), None, np.kron(Sigma, U))
    expected = process.orth_ma_rep(4).mT
    found = impulse_responses(idata, 4, row_shock=[0, 1], column_shock=[0, 1], **options)
    assert found.attrs["basis"] == "cholesky"
    assert_close(found.values.reshape(5, 4, 4), expected)
    shares = variance_decomposition(idata, [1, 5], **options).values.reshape(2, 5, 4)
    total = np.diagonal(process.mse(5), axis1=1, axis2=2)[:, None]
    assert_close(shares[:, :4], ((expected**2).cumsum(axis=0) / total)[[0, 4]])


def test_shares_match_the_dense_normal_with_a_singular_shock():
    keywords, Y = random_model(columns="gls", H="full", q=3)
    keywords["Q"] = scale(np.random.default_rng(0), 3, rank=2)
    model, idata = known_model(keywords, Y, 1)
    shares = variance_decomposition(idata, 3, by="row", model=model, progressbar=False).squeeze()
    dense = Dense(4, 4, **keywords | {"P1": np.zeros((3, 3))})
    variances = np.diag(dense.cov)
    assert_close(shares.sel(source="error"), variances[dense.errors[3]] / variances[dense.data[3]])
    assert not shares.sel(source="row 2").any()


def test_the_share_of_own_shocks_matches_the_dense_normal():
    keywords, Y = random_model(columns="dense", own="given")
    model, idata = known_model(keywords, Y, 1)
    shares = variance_decomposition(idata, 3, model=model, progressbar=False).squeeze()
    known = {"P1": np.zeros((3, 3))}
    own = keywords["idiosyncratic"] | known
    with_own, without = (
        np.diag(dense.cov)[dense.data[3]]
        for dense in (Dense(4, 4, **keywords | known | {"idiosyncratic": x}) for x in (own, None))
    )
    assert_close(shares.sel(source="idiosyncratic"), 1 - without / with_own)


def test_errors_pass_through_own_lags():
    keywords = {"Z": [[1]], "T": [[0]], "Q": [[3]], "H_diag": [1], "lag_rows": [[[0.5]]]}
    model, idata = known_model(keywords, np.ones((3, 1, 1)), 1)
    shares = variance_decomposition(idata, 4, model=model, progressbar=False)
    assert_close(shares.values.ravel(), [0.75, 0.25])


@pytest.fixture(scope="module")
def rotated():
    """Draws of one factor model that differ only in basis and in the split of its scale."""
    rng = np.random.default_rng(0)
    Lambda, W, Phi = orthonormal(rng, 3, 2), orthonormal(rng, 4, 2), 0.4 * rng.normal(size=(2, 2))
    G, B = rng.normal(size=(1, 4, 2, 2)), orthonormal(rng, 2, 2, (1, 4))
    size = rng.uniform(1, 3, size=(1, 4, 1, 1))
    draws = {
        "Lambda": Lambda @ np.linalg.inv(G),
        "Phi": G @ Phi @ np.linalg.inv(G),
        "Omega": size * G @ np.diag([3, 1]) @ G.mT,
        "W": W @ B.mT,
        "U": B @ np.diag([5, 2]) @ B.mT / size,
    }
    with pm.Model() as model:
        x = {
            name: pm.Normal(name, shape=value.shape[2:])
            for name, value in draws.items()
            if name != "W"
        }
        matss.MatrixStateSpace(
            "Y", **matss.bilinear_factor(x["Lambda"], x["Phi"], x["Omega"]), U=x["U"], Psi=1.0,
            W=matss.Stiefel("W", shape=(4, 2)), H_diag=np.ones(3), observed=np.ones((5, 3, 4)),
        )  # fmt: skip
    return hand_made_fit(model, **draws), {"model": model, "progressbar": False}


def test_factor_shocks_are_those_of_identify_in_every_basis(rotated):
    idata, options = rotated
    found = impulse_responses(idata, 2, row_shock=1, column_shock=0, **options)
    assert found.dims == ("chain", "draw", "horizon", "variable", "unit")
    draw = {k: x.values[0, 0] for k, x in matss.identify(idata, **options).items()}
    rows = draw["Lambda"] @ np.linalg.matrix_power(draw["Phi"][0], 2)[:, 1]
    expected = np.sqrt(draw["Omega"][1] * draw["U"][0]) * np.outer(rows, draw["W"][:, 0])
    assert_close(found.values[0, :, 2], [expected] * 4)


def test_pooled_shares_add_up_the_entries(rotated):
    idata, options = rotated
    both, columns = (variance_decomposition(idata, by=by, **options) for by in ("both", "column"))
    entries = both.sel(source=["row 0, column 1", "row 1, column 1"]).sum("source")
    assert_close(columns.sel(source="column 1"), entries)


@pytest.mark.parametrize(
    ("function", "option", "message"),
    [
        (impulse_responses, {"row_shock": 2}, "row_shock must be from 0 to 1"),
        (impulse_responses, {"basis": "sign"}, "basis must be one of"),
        (variance_decomposition, {"horizons": [0]}, "horizons must be at least 1"),
    ],
)
def test_bad_options_are_refused(rotated, function, option, message):
    with pytest.raises(ValueError, match=message):
        function(rotated[0], **rotated[1], **option)
