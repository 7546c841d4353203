import signal
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_matss as matss
from pymc_matss._compat import from_groups, groups_of
from pymc_matss.workflow import saving
from tests.cases import random_model
from tests.fits import hand_made_fit
from tests.small_fit import small_fit, small_panel

FORMAT_1 = Path(__file__).with_name("format_1.nc")
FORECAST = {"steps": 3, "thin": 40, "random_seed": 0, "progressbar": False, "original_units": True}


def test_a_loaded_model_forecasts_in_a_new_process_exactly_as_before_and_a_kill_spares_the_file(
    tmp_path,
):
    idata, model = small_fit()
    matss.save(idata, tmp_path / "fit.nc", model=model)
    before = (tmp_path / "fit.nc").read_bytes()
    script = f"""
import os, signal, numpy, pymc_matss as matss
idata, model = matss.load("fit.nc")
numpy.save("forecast.npy", matss.forecast(idata, model=model, **{FORECAST})["Y"])
os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
matss.save(idata, "fit.nc")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    expected = matss.forecast(idata, model=model, **FORECAST)["Y"]
    np.testing.assert_array_equal(np.load(tmp_path / "forecast.npy"), expected)
    assert (tmp_path / "fit.nc").read_bytes() == before


def test_every_group_comes_back_and_arviz_opens_the_file(tmp_path):
    idata, model = small_fit()
    matss.save(idata, tmp_path / "fit.nc", model=model)
    loaded = groups_of(matss.load(tmp_path / "fit.nc")[0])
    assert loaded.keys() == groups_of(idata).keys()
    for name, group in groups_of(idata).items():
        xr.testing.assert_equal(loaded[name], group)
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "fit.nc")["posterior"]["W"], loaded["posterior"]["W"]
    )


def test_array_arguments_and_a_plain_array_come_back(tmp_path):
    options = {
        "quarterly": [2],
        "nu": [3, 4, 5],
        "kappa": None,
        "M_W": np.eye(6, 2),
        "lags": np.int64(1),
    }
    model = matss.dynamic_factor_model(
        small_panel().to_numpy(), 1, 2, aggregation="growth", **options
    )
    matss.save(hand_made_fit(model, sigma2=np.ones((1, 1, 3))), tmp_path / "fit.nc", model=model)
    found, expected = matss.load(tmp_path / "fit.nc")[1].factor_model, model.factor_model
    np.testing.assert_equal(found.problem.priors, expected.problem.priors)
    np.testing.assert_equal(found.problem.weights, expected.problem.weights)
    assert list(found.tensors["nu"].data) == [3, 4, 5]
    assert found.defaults.keys() == expected.defaults.keys()


def test_a_hand_written_block_is_supplied_and_checked(tmp_path):
    def build(shift):
        keywords, Y = random_model()
        with pm.Model() as model:
            matss.MatrixStateSpace(
                "Y", **keywords | {"Psi": pm.Gamma("Psi", 2, 2)}, observed=Y + shift
            )
        return model

    matss.save(hand_made_fit(build(0), Psi=[[1.0]]), tmp_path / "fit.nc", model=build(0))
    assert matss.load(tmp_path / "fit.nc")[1] is None
    same = build(0)
    assert matss.load(tmp_path / "fit.nc", model=same)[1] is same
    with pytest.raises(ValueError, match="other values of 'Y'"):
        matss.load(tmp_path / "fit.nc", model=build(1))


def test_format_1_opens_whole():
    idata, model = matss.load(FORMAT_1)
    assert set(groups_of(idata)) >= {"posterior", "sample_stats", "observed_data", "modes"}
    assert {rv.name for rv in model.free_RVs} == set(idata["posterior"].data_vars)
    coming = matss.forecast(
        idata, 3, model=model, original_units=True, random_seed=0, progressbar=False
    )
    assert str(coming["time"].values[0])[:7] == "2017-07"
    assert abs(float(coming["Y"].mean()) - 10) < 1


def test_bad_files(tmp_path, monkeypatch):
    (tmp_path / "short.nc").write_bytes(FORMAT_1.read_bytes()[:20_000])
    (tmp_path / "text.nc").write_text("date,value")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", 99)
        matss.save(from_groups({"posterior": xr.Dataset({"x": 1})}), tmp_path / "newer.nc")
    messages = {
        "short": "cut short",
        "text": "not netCDF",
        "foreign": "no 'pymc_matss' group",
        "newer": "Upgrade",
    }
    for name, message in messages.items():
        with pytest.raises(ValueError, match=message):
            matss.load(tmp_path / f"{name}.nc")
    with pytest.raises(FileNotFoundError, match="no file"):
        matss.load(tmp_path / "absent.nc")
