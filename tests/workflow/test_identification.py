import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from tests.cases import orthonormal, scale
from tests.dense import assert_close
from tests.fits import hand_made_fit

DATES, M, N, K, R = 8, 4, 5, 2, 3
COORDS = {"time": range(DATES), "variable": list("abcd"), "unit": list("VWXYZ")}
Y = np.random.default_rng(0).normal(size=(DATES, M, N))
PERIODS = [1, 1, 1, 3]


def truth(U=(5.0, 2.0, 0.7)):
    rng = np.random.default_rng(1)
    Lambda, W = orthonormal(rng, M, K), orthonormal(rng, N, R)
    return {
        "Lambda": Lambda * np.sign(Lambda[np.abs(Lambda).argmax(0), range(K)]),
        "W": W * np.sign(W[np.abs(W).argmax(0), range(R)]),
        "Omega": np.diag([1.5, 0.5]),
        "U": np.diag(U),
        "Phi": 0.25 * rng.normal(size=(2, K, K)),
        "sigma2": rng.uniform(0.5, 1, M),
        "psi": np.array(0.4),
    }


def disguised(true, rng, gls):
    """The same model in a random basis, with a random share of the scale on each side."""
    G, c = rng.normal(size=(K, K)), rng.uniform(0.2, 5)
    B = rng.normal(size=(R, R)) if gls else orthonormal(rng, R, R)
    W, U = true["W"], true["U"]
    U_Y = W @ U @ W.T + true["psi"] * (np.eye(N) - W @ W.T)
    right = {"full": U_Y / c} if gls else {"right": B @ U @ B.T / c, "rest": true["psi"] / c}
    return right | {
        "rows": true["Lambda"] @ np.linalg.inv(G),
        "columns": W @ np.linalg.inv(B),
        "left": c * G @ true["Omega"] @ G.T,
        "lags": G @ true["Phi"] @ np.linalg.inv(G),
        "noise": c * true["sigma2"],
    }


def fit(draws, extra=None):
    stacked = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
    with pm.Model(coords=COORDS) as model:
        x = {name: pm.Flat(name, shape=values.shape[1:]) for name, values in stacked.items()}
        keywords = {"U_Y": x["full"]} if "full" in x else {"U": x["right"], "Psi": x["rest"]}
        keywords |= matss.bilinear_factor(x["rows"], x["lags"], x["left"], periods=PERIODS)
        keywords |= {"W": x["columns"], "H_diag": x["noise"]}
        if extra:
            more, changes = extra(keywords)
            stacked, keywords = stacked | more, keywords | changes
        matss.MatrixStateSpace("Y", **keywords, observed=Y, dims=tuple(COORDS))
    split = {name: v.reshape(2, -1, *v.shape[1:]) for name, v in stacked.items()}
    return hand_made_fit(model, **split), model


def disguised_fit(gls=False, extra=None):
    rng = np.random.default_rng(2)
    return fit([disguised(truth(), rng, gls) for _ in range(6)], extra)


def system(Lambda, W, Omega, U, Phi, sigma2, psi):
    keywords = matss.bilinear_factor(Lambda, Phi, Omega, periods=PERIODS)
    return matss.System(**keywords, W=W, U=U, Psi=psi, H_diag=sigma2)


def assert_recovered(found):
    true = truth()
    true |= {name: np.diag(true[name]) for name in ("Omega", "U")}
    true["Psi_trace"] = true.pop("psi") * (N - R)
    for name, value in true.items():
        assert_close(found[name].values, np.broadcast_to(value, found[name].shape), 1e-7)


@pytest.mark.parametrize("gls", [False, True])
def test_lines_up_draws_in_any_basis_under_any_names(gls):
    idata, model = disguised_fit(gls)
    found = matss.identify(idata, model=model)
    assert_recovered(found)
    assert found["W"].dims == ("chain", "draw", "unit", "column_factor")
    assert list(found["unit"].values) == COORDS["unit"]
    assert found.attrs == {"tied_row_factors": [], "tied_column_factors": []}


def test_reads_the_calm_regime_and_the_centre_of_a_scale_mixture():
    rng = np.random.default_rng(3)
    draws = {"spell": rng.integers(2, size=(6, DATES)), "v": rng.uniform(1, 9, (6, DATES, M))}

    def extra(keywords):
        spell = matss.MarkovChain("spell", P=[[0.9, 0.1], [0.5, 0.5]], dims="time")
        return draws, {
            "Q": (1 + 8 * spell)[:, None, None] * keywords["Q"],
            "H_diag": matss.ScaleMixture("v", 5, keywords["H_diag"], shape=(DATES, M)),
        }

    idata, model = disguised_fit(extra=extra)
    found = matss.identify(idata, model=model)
    assert_recovered(found)
    np.testing.assert_array_equal(found["spell"].values.reshape(6, -1), draws["spell"])


@pytest.mark.parametrize("form", ["ordered", "triangular"])
def test_changes_neither_likelihood_nor_fitted_values(form):
    idata, model = disguised_fit(gls=True)
    states = matss.sample_states(idata, model=model, thin=2, random_seed=0, progressbar=False)
    found = matss.identify(idata, model=model, form=form, states=states)
    assert list(found["draw"].values) == [0, 2]

    one = {name: x.values for name, x in found.isel(chain=1, draw=1).items()}
    factors, one["psi"] = one.pop("factors"), one.pop("Psi_trace") / (N - R)
    if form == "ordered":
        one |= {name: np.diag(one[name]) for name in ("Omega", "U")}
    assert_close(system(**one).loglik(Y), system(**truth()).loglik(Y), 1e-7)
    fitted, signal = one["Lambda"] @ factors @ one["W"].T, states["signal"].values[1, 1]
    assert_close(fitted[:, :3], signal[:, :3], 1e-7)
    assert_close((fitted[2:] + fitted[1:-1] + fitted[:-2])[:, 3] / 3, signal[2:, 3], 1e-7)


def test_triangular_form_is_triangular_at_its_anchors():
    idata, model = disguised_fit()
    anchors = {"row_anchors": ["c", "a"], "column_anchors": ["Z", "V", "X"]}
    found = matss.identify(idata, model=model, form="triangular", **anchors)
    found = found.sel(variable=anchors["row_anchors"], unit=anchors["column_anchors"])
    for name in ("Lambda", "W"):
        assert np.abs(np.triu(found[name].values, 1)).max() < 1e-10
        assert np.linalg.diagonal(found[name].values).min() > 0
    assert all(x.max() < 1e-7 for x in found.std(("chain", "draw")).values())


def test_anchors_set_the_signs():
    idata, model = disguised_fit()
    lowest = truth()["W"].argmin(axis=0)
    found = matss.identify(idata, model=model, column_anchors=np.array(COORDS["unit"])[lowest])
    assert_close(found["W"].values[0, 0], truth()["W"] * np.sign(truth()["W"].min(axis=0)), 1e-7)


def test_flags_ties():
    rng = np.random.default_rng(4)
    tied = [truth() | {"U": np.diag([9.0, 1, 1]) + 0.1 * scale(rng, R)} for _ in range(100)]
    idata, model = fit([disguised(true, rng, False) for true in tied])
    with pytest.warns(UserWarning, match="column factors 1 and 2 are nearly tied"):
        found = matss.identify(idata, model=model)
    assert found.attrs == {"tied_row_factors": [], "tied_column_factors": [1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "upper"}, "form must be one of"),
        ({"row_anchors": ["a"]}, "row_anchors must be 2 of the labels"),
        ({"row_anchors": 0}, "row_anchors must be 2 of the labels"),
        ({"states": xr.Dataset({"states": ("chain", [0.0])}, {"chain": [9]})}, "on this idata"),
        ({"row_anchors": ["a", "q"]}, "row_anchors must be 2 of the labels"),
        ({"row_anchors": ["a", "a"], "form": "triangular"}, "distinct anchors"),
        ({"states": xr.Dataset()}, "states must be what sample_states returns"),
    ],
)
def test_refuses_bad_options(options, message):
    idata, model = disguised_fit()
    with pytest.raises((ValueError, TypeError), match=message):
        matss.identify(idata, model=model, **options)


def test_refuses_a_model_without_factors():
    idata, model = disguised_fit(extra=lambda keywords: ({}, {"R": np.ones((3 * K, K))}))
    with pytest.raises(ValueError, match="must be a bilinear factor model"):
        matss.identify(idata, model=model)
