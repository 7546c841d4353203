import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss._compat import from_groups
from pymc_matss.workflow.check.criteria import loo, waic
from pymc_matss.workflow.check.pointwise import compute_log_likelihood
from tests.cases import random_model
from tests.fits import hand_made_fit


def fit(noise, **options):
    keywords, _ = random_model()
    Y = matss.System(**keywords).simulate(30, random_seed=0).Y
    Y[3] = Y[5, 1] = np.nan
    with pm.Model() as model:
        h = pm.HalfNormal("h") * keywords["H_diag"]
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": h}, observed=Y)
        idata = hand_made_fit(
            model, h=noise * np.random.default_rng(0).lognormal(0, 0.05, (2, 100))
        )
        return compute_log_likelihood(idata, progressbar=False, **options)


def holding(terms, dims):
    return from_groups({"log_likelihood": xr.Dataset({"Y": (dims, terms)})})


def test_waic_by_hand():
    terms = np.log([[[0.1, 0.5], [0.3, 0.5]]])
    found = waic(holding(terms, ("chain", "draw", "time")))
    penalty = np.log(3) ** 2 / 2
    shares = -2 * np.array([np.log(0.2) - penalty, np.log(0.5)])
    expected = [shares.sum(), penalty, np.log(0.1), abs(np.diff(shares)[0]) / np.sqrt(2)]
    np.testing.assert_allclose([found[x] for x in ("waic", "p_waic", "lppd", "se")], expected)
    np.testing.assert_allclose(found["waic_i"], shares)


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize(("unit", "thin"), [("date", 1), ("row", 2)])
def test_arviz_reads_the_terms_and_prefers_the_truth(unit, thin):
    fits = {name: fit(noise, per=unit, thin=thin) for name, noise in (("off", 3), ("true", 1))}
    assert az.compare(fits).index[0] == "true"
    results = {name: loo(idata) for name, idata in fits.items()}
    assert az.compare(results).index[0] == "true"
    found, criterion = results["true"], waic(fits["true"])
    assert np.isfinite(found.pareto_k).all()
    assert found.n_data_points == {"date": 29, "row": 86}[unit]
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert abs(criterion["waic"] + 2 * elpd) < 0.1
    assert criterion.attrs == {"kind": "leave_out", "unit": unit}


def test_unit_is_the_older_name_of_per():
    old, new = (fit(1, thin=50, **{name: "row"})["log_likelihood"] for name in ("unit", "per"))
    xr.testing.assert_identical(old["Y"], new["Y"])
    with pytest.raises(ValueError, match="Pass per alone"):
        fit(1, per="date", unit="row")
    with pytest.raises(ValueError, match="per must be one of"):
        fit(1, per="unit")
    with pytest.raises(ValueError, match="Pass per alone"):
        matss.factor_grid(np.zeros((9, 2, 2)), [1], [1], per="row", unit="date")


def test_refuses_terms_that_will_not_do():
    with pytest.raises(ValueError, match=r"matss\.compute_log_likelihood adds it"):
        waic(from_groups({"posterior": xr.Dataset({"h": (("chain", "draw"), np.ones((1, 2)))})}))
    with pytest.raises(ValueError, match="a term for each date or row"):
        waic(holding(np.ones((2, 5)), ("chain", "draw")))
    with pytest.raises(ValueError, match='got "one_step"'):
        loo(fit(1, kind="one_step", thin=50))
