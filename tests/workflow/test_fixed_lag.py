import numpy as np
import pymc as pm
import pytest

import pymc_matss as matss
from pymc_matss.workflow.predict import fixed_lag, last_dates
from pymc_matss.workflow.predict.nowcasts import Request, draw_nowcast
from tests.fits import hand_made_fit
from tests.workflow.known import repeated


@pytest.fixture
def origins(monkeypatch):
    """A slow level, whose settled dates have an outlier of 300 deviations and a missing cell."""
    monkeypatch.setattr(fixed_lag, "_STRETCH", 4)
    monkeypatch.setattr(fixed_lag, "_LOOK_AHEAD", 1)
    Y = np.random.default_rng(0).normal(size=(20, 1, 3))
    Y[12] += 300
    Y[9, 0, 1] = Y[13, 0, 2] = np.nan
    with pm.Model() as model:
        variance = matss.ScaleMixture("variance", 4, 1.0, shape=(8, 1))
        level = {"Z": [[1]], "T": [[1]], "Q": [[0.01]], "P1": [[1]]}
        matss.MatrixStateSpace("Y", **level, H_diag=variance, observed=Y[:8])
    idata = hand_made_fit(model, **repeated(8, variance=np.ones((8, 1))))

    def last_of(*seen):
        carried = fixed_lag.FixedLag(0)
        for count in seen:
            request = Request(1, count, None, False, 0, False)
            out = draw_nowcast(carried.posterior(idata, model, 1), Y[:count], request, carried)
        return out, carried

    return last_of


def test_an_origin_does_not_depend_on_those_before(origins):
    assert origins(18)[0].identical(origins(10, 14, 18)[0])
    assert origins(14)[0].identical(origins(20, 14)[0])


@pytest.mark.parametrize(("most_bytes", "filterings"), [(2**28, 0), (1, 7)])
def test_origins_share_the_filtered_past(origins, monkeypatch, most_bytes, filterings):
    alone, calls, bind = origins(11)[0], [], last_dates.bind
    monkeypatch.setattr(fixed_lag, "_MOST_BYTES_OF_STATES", most_bytes)
    monkeypatch.setattr(last_dates, "bind", lambda *x, **k: calls.append(1) or bind(*x, **k))
    assert origins(10, 11)[0].identical(alone)
    assert len(calls) == 8 + filterings


def test_a_settled_outlier_stays_discounted(origins):
    out, carried = origins(18)
    assert carried._date == 16
    assert abs(out["Y"].median()) < 1.5
