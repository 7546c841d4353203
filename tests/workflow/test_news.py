import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pymc_matss as matss
from pymc_matss.workflow.predict.news import news
from tests.cases import CASES, random_model
from tests.dense import Dense, assert_close
from tests.fits import hand_made_fit
from tests.workflow.known import as_panel, known_model, repeated, split


def run(keywords, fitted, *arguments, **options):
    model, idata = known_model(keywords, fitted, 1)
    return news(idata, *arguments, model=model, progressbar=False, **options).isel(chain=0, draw=0)


def assert_adds_up(found):
    parts = found["impact"].sum("release") + found["revisions"].sum("revised_variable")
    parts = parts + found["withdrawals"] + found["reweighting"]
    assert_close(parts, found["after"] - found["before"])


def test_one_unit_matches_statsmodels():
    keywords, after = random_model(
        dates=12, n=1, r=1, columns="identity", start="stationary", intercepts=False, gaps="none"
    )
    del keywords["U"]
    before = after[:11].copy()
    before[10, 1:] = before[9, 2] = after[11, 2] = np.nan
    after[8, 0] += 0.7
    after[7, 1] -= 0.4

    def smoothed(Y):
        frame = pd.DataFrame(Y[..., 0], pd.period_range("2020", periods=len(Y), freq="M"))
        reference = Reference(frame.rename(columns="v{}".format))
        return reference.smooth([])

    class Reference(MLEModel):
        def __init__(self, endog, **options):
            super().__init__(endog, k_states=3, k_posdef=2, initialization="stationary")
            self["design"], self["obs_cov"] = keywords["Z"], np.diag(keywords["H_diag"])
            self["transition"], self["selection"] = keywords["T"], keywords["R"]
            self["state_cov"] = keywords["Q"]

        def clone(self, endog, **options):
            return Reference(endog)

    expected = smoothed(after).news(
        smoothed(before), impact_date="2021-01", comparison_type="previous"
    )
    found = run(
        keywords, as_panel(before), *map(as_panel, (before, after)), ("2021-01", "v2", "u0")
    )
    assert_close(found["weight"], expected.weights.iloc[:, 2].to_numpy(), rtol=1e-7)
    assert_close(found["observed"] - found["expected"], expected.news.to_numpy(), rtol=1e-7)
    for ours, theirs in [
        ("before", expected.prev_impacted_forecasts),
        ("after", expected.post_impacted_forecasts),
        ("impact", expected.update_impacts),
        ("revisions", expected.revision_impacts),
    ]:
        assert_close(found[ours].sum(), theirs["v2"].item(), rtol=1e-7)
    assert list(found["variable"].values) == ["v2", "v1", "v2", "v0", "v1"]


@pytest.mark.parametrize(
    "case",
    ["varying", "dense Psi, varying", "gls, varying", "singular H", "diffuse gls", "own, varying"],
)
@pytest.mark.parametrize("target", [(6, 1, 0), (5, 0, 1), (5, 0, 0)])
def test_the_parts_match_the_dense_normal(case, target):
    keywords, fitted = random_model(**CASES[case] | {"dates": 7})
    before, after = fitted.copy(), fitted.copy()
    before[5:] = before[4, 2, 0] = after[6] = after[5, 0, 1] = after[4, 1, 1] = np.nan
    after[2, 2] += 1.0
    sample, future = split(keywords, 5)
    future = {name: x[: max(target[0], 5) - 4] for name, x in future.items()}
    found = run(sample, fitted[:5], before[:5], after[:6], target, future=future)

    dense = Dense(7, fitted.shape[2], **keywords)
    released = np.isnan(before) & ~np.isnan(after)

    def mean(Y, cells=target):
        return dense.conditional(dense.data[cells], Y)[0]

    assert_close([found["before"], found["after"]], [mean(before), mean(after)])
    revised = np.where(released, np.nan, after)
    assert_close(found["expected"], mean(revised, released))
    nudges = np.eye(after.size)[released.ravel()].reshape(-1, *after.shape)
    assert_close(found["weight"], [mean(after + x) - mean(after) for x in nudges], rtol=1e-7)
    kept = np.where(np.isnan(after), np.nan, before)
    assert_close(found["revisions"], [0, 0, mean(revised) - mean(kept)], rtol=1e-7)
    assert_adds_up(found)


def test_an_outlier_is_discounted_and_the_parts_still_add_up():
    Y = np.zeros((4, 2, 1))
    with pm.Model() as model:
        variance = matss.ScaleMixture("variance", 3, shape=(4, 2))
        matss.MatrixStateSpace("Y", Z=[[1], [1]], T=[[0.5]], Q=[[1]], H_diag=variance, observed=Y)
    idata = hand_made_fit(model, **repeated(10, variance=np.ones((4, 2))))
    after = np.concatenate([Y, [[[40.0], [np.nan]]]])
    adapted, fixed = (
        news(idata, Y, after, (4, 1, 0), model=model, sweeps=x, random_seed=0, progressbar=False)
        for x in (10, 0)
    )
    assert adapted["weight"].mean() < 0.05 < 0.2 < fixed["weight"].mean()
    assert_adds_up(adapted)


@pytest.fixture(scope="module")
def quarterly():
    keywords, Y = random_model(dates=13, m=2, n=2, intercepts=False, gaps="none")
    Y[np.arange(13) % 3 != 2, 1] = np.nan
    raw = as_panel(10 + 3 * Y).assign_coords(period=("variable", [1, 3]))
    return keywords, matss.prepare(raw[:12]), raw[:12], raw


def test_standardisation_can_be_undone(quarterly):
    fitted, raw = quarterly[1], quarterly[3]
    target = ("2021Q1", "v1", "u1")
    plain, own = (run(*quarterly, target, undo_standardization=x) for x in (False, True))
    assert own.identical(run(*quarterly, target, standardized=False))  # the older spelling
    assert own.attrs["target"] == "v1 in u1 at 2021-03-01"
    assert_close(own["observed"], raw.values[12, 0])
    assert_close(own["after"], plain["after"] * fitted["scale"][1, 1] + fitted["center"][1, 1])
    assert_adds_up(own)


def test_equal_panels_bring_no_news(quarterly):
    found = run(*quarterly[:3], quarterly[2], ("2021-03", "v1", "u1"))
    assert found.sizes["release"] == 0
    assert found["after"] == found["before"]


@pytest.mark.parametrize(
    ("target", "message"),
    [(("2021-02", "v1", "u0"), "date for v1"), (("2021-03", "v1", "CA"), "unit"), ("v1", "labels")],
)
def test_bad_targets_are_refused(quarterly, target, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(*quarterly, target)
