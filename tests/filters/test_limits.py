"""Limits that vary in space, and adaptive inflation of bounded variables."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from problems import MAY_BE_LOST, basin, ring

import xdarn
from xdarn import InputError
from xdarn.cli import main

pytestmark = MAY_BE_LOST

ENSEMBLE, _, OBSERVATIONS = basin()
CAP = (0.02 * ENSEMBLE.x - 0.01 * ENSEMBLE.depth).rename("cap")


@pytest.mark.parametrize("chunks", [None, {"x": 7}])
@pytest.mark.parametrize("vertical_radius", [None, 25])
@pytest.mark.parametrize("cap", ["cap", CAP, CAP.isel(x=slice(None, None, -1)).T])
def test_each_cell_is_clipped_at_its_own_limit(cap, vertical_radius, chunks):
    prior = ENSEMBLE.assign(cap=CAP)
    free = xdarn.LETKF(50, vertical_radius).assimilate(prior, OBSERVATIONS).ensemble
    filter = xdarn.LETKF(50, vertical_radius, limits={"temp": (None, cap)})
    analysis = filter.assimilate(prior.chunk(chunks) if chunks else prior, OBSERVATIONS)
    expected = free.temp.where(~(free.temp > CAP), CAP)
    np.testing.assert_allclose(analysis.ensemble.temp, expected.transpose(*free.temp.dims), atol=1e-5)
    assert not (analysis.ensemble.temp > CAP).any()


def test_the_command_line_names_a_variable_as_a_limit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ENSEMBLE.assign(cap=CAP).to_netcdf("prior.nc")
    OBSERVATIONS.to_dataframe().to_csv("obs.csv", index=False)
    arguments = "assimilate prior.nc --obs obs.csv -o out --filter etkf --limits temp=-9:cap"
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert not (xr.load_dataset("out/analysis.nc").temp > CAP).any()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ((0, "flor"), "'flor', which is no variable there"),
        ((0, "height"), "differs from member to member"),
        ((None, CAP.isel(x=slice(5))), "is not given at every 'x'"),
        ((None, CAP.rename(x="lon")), "has the dimension 'lon'"),
        ((0, CAP), "lower limit of 'temp' is above its upper limit"),
    ],
)
def test_a_limit_that_does_not_fit_is_refused(limits, message):
    with pytest.raises(InputError, match=message):
        xdarn.ETKF(limits={"temp": limits}).assimilate(ENSEMBLE, OBSERVATIONS)


def test_noise_in_a_cycle_keeps_to_limits_that_vary():
    problem = ring()
    cap = 5 + 0.01 * problem.ensemble.site
    forecasts = []

    def model(ensemble, start, stop):
        forecasts.append(ensemble.u)
        return ensemble

    observations = problem.observations.assign(time=("obs", np.arange(12) % 3 + 1.0))
    filter = xdarn.LETKF(2, limits={"u": (None, cap)})
    prior = problem.ensemble.clip(max=5)
    xdarn.cycle(filter, model, prior, observations, start=0.0, noise={"u": xdarn.Noise(10.0)})
    assert (forecasts[-1] <= cap).all() and (forecasts[-1] == cap).any()


@pytest.mark.parametrize("bounded", [{"limits": {"store": (0, None)}}, {"transforms": {"store": "quantile"}}])
def test_adaptive_inflation_does_not_grow_a_bounded_variable_that_is_not_observed(bounded):
    rng = np.random.default_rng(0)
    prior = xr.Dataset({"flow": ("member", rng.normal(size=50)), "store": ("member", rng.normal(100, 5, 50))})
    seen = xr.Dataset({"value": ("obs", [3.0]), "error_std": 3.0, "variable": ("obs", ["flow"])})
    inflation = xdarn.AdaptiveInflation(initial=3.0)
    analysis = xdarn.ETKF(inflation=inflation, **bounded).assimilate(prior, seen).ensemble
    assert analysis.store.std() <= 1.01 * prior.store.std()
    assert analysis.flow.std() > 1.3 * prior.flow.std()
