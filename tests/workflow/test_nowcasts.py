import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_matss as matss
from pymc_matss.workflow.predict import updating
from pymc_matss.workflow.predict.forecasts import forecast
from pymc_matss.workflow.predict.nowcasts import nowcast
from tests.cases import CASES, random_model
from tests.dense import Dense
from tests.fits import hand_made_fit
from tests.workflow.known import as_panel, assert_law, exact_law, known_model, repeated, split

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("case", ["stationary, varying", "full H", "diffuse gls", "own, gls"])
def test_a_newer_revised_panel_gives_the_dense_normal(case):
    keywords, old = random_model(**CASES[case] | {"dates": 7, "m": 2, "n": 3})
    new = old.copy()
    new[4, 0] += 1.0
    new[3, 1, 0], new[5, 0, 1:], new[5, 1], new[6] = 0.5, np.nan, np.nan, np.nan
    sample, future = split(keywords, 5)
    law = exact_law(nowcast, sample, old[:5], new[:6], 1, future=future, since=4)
    dense = Dense(7, 3, **keywords)
    assert_law(law, *dense.conditional(dense.data[4:], new))


def test_many_cells_take_turns_with_the_states(monkeypatch):
    monkeypatch.setattr(updating, "_EXACT_CELLS", 0)
    keywords, Y = random_model(m=2, n=3, gaps="none")
    Y[5, 0, 1:] = np.nan
    dense = Dense(6, 3, **keywords)
    law = exact_law(nowcast, keywords, Y[:5], Y, sweeps=1)
    assert_law(law, *dense.conditional(dense.data[5:], Y))


def test_marma_takes_new_dates_as_a_longer_sample():
    keywords = matss.marma(np.eye(1), Phi=[[0.7]], Theta=[[0.4]])
    Y = np.random.default_rng(0).normal(size=(6, 1, 2))
    mean, root = exact_law(forecast, keywords, Y, 2)
    law = exact_law(nowcast, keywords, Y[:4], Y, 2)
    assert_law(law, mean, np.tensordot(root, root, (0, 0)).reshape(4, 4), np.s_[2:])
    np.testing.assert_array_equal(law[0][:2], Y[4:])
    Y[4, 0, 0] = np.nan
    with pytest.raises(ValueError, match="panel must be complete"):
        exact_law(nowcast, keywords, Y[:4], Y)


def test_new_regimes_follow_their_posterior():
    P, sizes = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1.0, 9.0])
    keywords = {"Z": np.eye(1), "T": 0.5 * np.eye(1), "H_diag": [0.3], "P1": np.eye(1)}
    Y = np.array([0.2, -0.5, 0.4, 0.5, 3.5])[:, None, None]
    with pm.Model() as model:
        Q = pt.constant(sizes)[matss.MarkovChain("regime", P, shape=3)][:, None, None]
        matss.MatrixStateSpace("Y", **keywords, Q=Q, observed=Y[:3])
    idata = hand_made_fit(model, **repeated(160, regime=[0, 0, 0]))
    found = nowcast(idata, Y, 1, model=model, sweeps=3, **QUIET)["regime"].mean(("chain", "draw"))

    paths = np.array([(0, 0, 0, *new) for new in itertools.product((0, 1), repeat=2)])
    weights = special.softmax([
        Dense(5, 1, **keywords, Q=sizes[path, None, None]).loglik(Y)
        + np.log(P[path[2:-1], path[3:]]).sum()
        for path in paths
    ])  # fmt: skip
    expected = [*weights @ paths[:, 3:], weights @ P[paths[:, -1], 1]]
    np.testing.assert_allclose(found, expected, atol=3.5 * 0.5 / np.sqrt(160))


def student_model(H_diag=lambda variance: 4 * variance):
    with pm.Model() as model:
        variance = matss.ScaleMixture("variance", 5, 2.0, shape=(3, 1))
        keywords = {"Z": [[0]], "T": [[0]], "Q": [[1]], "H_diag": H_diag(variance)}
        matss.MatrixStateSpace("Y", **keywords, observed=np.ones((3, 1, 2)))
    return model, hand_made_fit(model, **repeated(200, variance=np.ones((3, 1))))


def switching_start(kind, q):
    """A persistent state with the stationary variance of date 1's shocks, in three ways."""
    one = np.eye(1)
    state, noise = {"Z": one, "T": 0.9 * one, "Q": q[:, None, None]}, {"H_diag": [0.1]}
    if kind == "own":
        return {"Z": one, "T": 0 * one, "Q": 0.01 * one, "P1": one, "idiosyncratic": state} | noise
    return state | noise | ({"P1": q[1] / 0.19 * one} if kind == "given" else {})


@pytest.mark.parametrize("revised", [0, 1])
@pytest.mark.parametrize("kind", ["given", "stationary", "own"])
def test_sweeps_keep_the_regimes_posterior_where_the_start_follows_date_1(kind, revised):
    """Only the size of the first value speaks for a turbulent date 1."""
    P, sizes, draws = np.full((2, 2), 0.5), np.array([1.0, 25.0]), 150
    new = np.array([6.0, 5.4, 4.9, 7.0])[:, None, None]
    old = new[:3] + 0.1 * (np.arange(3) == revised)[:, None, None]
    with pm.Model() as model:
        q = pt.constant(sizes)[matss.MarkovChain("regime", P, shape=3)]
        matss.MatrixStateSpace("Y", **switching_start(kind, q), observed=old)
    paths = np.array(list(itertools.product((0, 1), repeat=4)))
    weights = special.softmax(
        [Dense(4, 1, **switching_start(kind, sizes[path])).loglik(new) for path in paths]
    )
    exact = np.random.default_rng(0).choice(paths, draws, p=weights)
    idata = hand_made_fit(model, regime=exact[None, :, :3])
    found = nowcast(idata, new, 0, since=1, model=model, sweeps=3, **QUIET)["regime"].values[0]
    np.testing.assert_allclose(found.mean(0), weights @ paths[:, 1:], atol=3.5 * 0.5 / draws**0.5)
    assert (found[:, 1] != exact[:, 2]).any(), "later dates move"


def test_an_outlier_in_one_unit_widens_the_other():
    model, idata = student_model()
    Y = np.concatenate([np.ones((3, 1, 2)), [[[20.0, np.nan]]]])
    found = nowcast(idata, Y, model=model, sweeps=4, **QUIET)
    rate = (5 * 2 + 20**2 / 4) / 2
    assert (
        stats.kstest(found["variance"].values.ravel(), stats.invgamma(3, scale=rate).cdf)[1] > 0.001
    )
    assert (
        stats.kstest(found["Y"].values[0, :, 0, 0, 1], stats.t(6, 0, np.sqrt(4 * rate / 3)).cdf)[1]
        > 0.001
    )


def test_a_variance_that_cannot_respond_is_named():
    model, idata = student_model(lambda variance: variance + 1)
    with pytest.warns(UserWarning, match="do not update variance"):
        found = nowcast(idata, np.ones((4, 1, 2)), model=model, thin=100, **QUIET)
    assert list(found) == ["Y"]


@pytest.fixture(scope="module")
def vintages():
    keywords, _ = random_model(m=2, n=2, r=1, intercepts=False)
    levels = 50 + np.random.default_rng(0).normal(size=(13, 2, 2)).cumsum(axis=0)
    levels[np.arange(13) % 3 != 2, 1] = levels[11, 1] = levels[12, 0, 1] = np.nan
    raw = as_panel(levels).assign_coords(period=("variable", [1, 3]))
    fitted = matss.prepare(raw[:10], default="diff")
    return keywords, raw, fitted, *known_model(keywords, fitted, 2)


def test_raw_prepared_and_shuffled_panels_agree_and_leave_the_fit_alone(vintages):
    _, raw, fitted, model, idata = vintages
    earlier, copy = forecast(idata, 2, model=model, **QUIET), raw.copy()
    first, *others = (
        nowcast(idata, panel, model=model, **QUIET)
        for panel in (raw, matss.prepare(raw, like=fitted), raw[:, ::-1, ::-1].T)
    )
    assert all(first.identical(other) for other in others)
    assert first.get_index("time").equals(pd.date_range("2020-11", "2021-03", freq="MS"))
    assert raw.identical(copy)
    assert earlier.identical(forecast(idata, 2, model=model, **QUIET))


def test_filled_cells_come_in_the_original_units(vintages):
    keywords, raw, fitted, *_ = vintages
    law = exact_law(nowcast, keywords, fitted, raw, original_units=True, since="2021-01")
    assert law[0][0, 0, 0] == pytest.approx(raw.values[12, 0, 0])
    Y = np.concatenate([matss.prepare(raw, like=fitted), np.full((2, 2, 2), np.nan)])
    dense = Dense(14, 2, **keywords)
    mean, cov = dense.conditional(dense.data[[10, 13], 1, 0], Y)
    scale, center = fitted["scale"].values[1, 0], fitted["center"].values[1, 0]
    level = raw.values[8, 1, 0] + (mean * scale + center).sum()
    assert_law(law, level, scale**2 * cov.sum(), np.s_[2, 1, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: matss.prepare(raw, default="diff"), "another center"),
        (lambda raw: raw[3:], "the fit's first date, 2020-02-01"),
        (lambda raw: raw[:, :, :1], "u1 in only one"),
        (lambda raw: raw.drop_isel(time=4), "not evenly spaced"),
        (lambda raw: raw.shift(time=1), "own dates in the fit; got v1 at 2020-07-01"),
        (lambda raw: raw.values, "must have dates"),
    ],
)
def test_a_panel_that_does_not_fit_is_refused(vintages, change, message):
    _, raw, _, model, idata = vintages
    with pytest.raises(ValueError, match=message):
        nowcast(idata, change(raw), model=model)


@pytest.mark.filterwarnings("error:The new data do not update")
def test_the_ready_made_model_responds_to_a_turbulent_date():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(12, 3, 4))
    Y[np.arange(12) % 3 != 2, 2] = Y[11, 2] = Y[4, 0, 1] = np.nan
    Y[10, :2] += [[30], [0]]
    panel = as_panel(Y)
    model = matss.dynamic_factor_model(panel[:10], 1, 1, quarterly=["v2"], nu=100)
    values = {
        "Lambda": np.eye(3, 1), "W": np.full((4, 1), 0.5), "Phi": np.zeros((2, 1, 1)),
        "Omega": np.eye(1), "U": 10 * np.eye(1), "Psi": np.eye(4), "sigma2": np.full(3, 0.1),
        "variance": np.full((10, 3), 0.1), "regime": np.zeros(10, int), "Y_missing": [0.0],
    }  # fmt: skip
    idata = hand_made_fit(model, **repeated(3, **values))
    found = nowcast(idata, panel, model=model, **QUIET)
    assert (found["regime"].sel(time="2020-11-01") == 1).all()
    ahead = forecast(idata, 2, model=model, **QUIET)
    for draws in (found, ahead):
        assert (draws["Y"].sel(variable="v2").notnull().values == [[False], [True]]).all()


def test_a_keyword_that_follows_an_earlier_regime_is_refused():
    Y = np.zeros((20, 1, 1))
    with pm.Model() as model:
        s = matss.MarkovChain("s", [0.5, 0.5], shape=20)
        Q = (1.0 + 99.0 * pt.concatenate([s[:1], s[:-1]]))[:, None, None]
        matss.MatrixStateSpace("Y", Z=[[1]], T=[[0]], Q=Q, P1=[[1]], H_diag=[0.01], observed=Y)
    fit = hand_made_fit(model, **repeated(5, s=np.zeros(20, int)))
    new = np.concatenate([Y, [[[0.0]], [[30.0]]]])
    with pytest.raises(ValueError, match=r"cannot update s: .* Q must follow each date's own"):
        nowcast(fit, new, 0, model=model, **QUIET)
    assert nowcast(fit, new, 1, model=model, sweeps=0, **QUIET)["Y"].notnull().all()


def test_a_variance_that_is_proportional_only_in_the_sample_is_refused():
    Y = np.ones((11, 1, 5))
    with pm.Model() as model:
        h = matss.StochasticVolatility("v", 0.5, 1.0, shape=(10, 1))
        h = h + pm.Data("extra", np.zeros((10, 1)))
        matss.MatrixStateSpace("Y", Z=[[0]], T=[[0]], Q=[[1]], H_diag=h, observed=Y[:10])
    fit = hand_made_fit(model, **repeated(2, v=np.ones((10, 1))))
    nowcast(fit, Y, 0, model=model, future={"extra": [[0.0]]}, **QUIET)
    with pytest.raises(ValueError, match=r"cannot update v: .* H_diag must"):
        nowcast(fit, Y, 0, model=model, future={"extra": [[100.0]]}, **QUIET)
