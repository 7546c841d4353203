import numpy as np
import pytensor
import pytest
import xarray as xr

import pymc_matss as matss
from tests.fits import hand_made_fit
from tests.weekly import weekly_panel
from tests.workflow.known import repeated

QUIET = {"random_seed": 0, "progressbar": False}


def test_the_ready_made_model_nowcasts_a_quarter_from_its_weeks(tmp_path):
    """With almost no noise, the weekly row is the factor, and the quarter is its mean."""
    raw = weekly_panel()
    fitted = matss.prepare(raw[:26])
    model = matss.dynamic_factor_model(fitted, 1, 2, lags=1, nu=None, quarterly="gdp")
    values = {
        "Lambda": np.array([[0.6], [0.0], [0.8]]), "W": np.eye(2), "Phi": np.full((1, 1, 1), 0.5),
        "Omega": np.eye(1), "U": np.eye(2), "sigma2": np.array([1e-10, 1, 1e-3]),
        "regime": np.zeros(26, int),
    }  # fmt: skip
    idata = hand_made_fit(model, **repeated(2, **values))
    matss.save(idata, tmp_path / "fit.nc", model=model)
    idata, model = matss.load(tmp_path / "fit.nc")
    raw[-1, 2] = np.nan
    found = matss.nowcast(idata, raw, model=model, sweeps=1, **QUIET)["Y"]
    weeks = matss.prepare(raw, like=fitted)[26:, 0]
    xr.testing.assert_allclose(
        found[0, 0, :, 0].reset_coords(drop=True), weeks.reset_coords(drop=True)
    )
    np.testing.assert_allclose(found[0, 0, -1, 2], weeks.mean("time") * 0.8 / 0.6, atol=0.12)
    loadings = matss.identify(idata, model=model)["Lambda"][0, 0, :, 0]
    assert abs(loadings).values == pytest.approx([0.6, 0, 0.8])
    split = matss.news(idata, raw[:30], raw, ("2022Q4", "gdp", "a"), model=model, sweeps=0, **QUIET)
    assert split["after"][0, 0] == pytest.approx(weeks[:, 0].mean().item() * 0.8 / 0.6, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The chains")
def test_the_ready_made_model_is_fitted_by_the_sampler_of_any_block():
    raw = weekly_panel()
    model = matss.dynamic_factor_model(matss.prepare(raw[:26]), 1, 1, lags=1, nu=None)
    with pytest.raises(TypeError, match="weights that follow the calendar"):
        matss.fit(model, sampler="gibbs")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = matss.fit(model, 5, 5, 1, starts=1, nuts={"max_treedepth": 3}, **QUIET)
    assert (idata["posterior"]["Lambda"].std("draw") > 0).all()
    assert np.isfinite(
        matss.nowcast(idata, raw, model=model, sweeps=1, **QUIET)["Y"][..., 0, :]
    ).all()
