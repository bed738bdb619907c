"""Damping of increments, by hand and as the ensemble confirms them."""

import numpy as np
import pytest
import xarray as xr
from instrument_cases import rmse, two_instruments

import xdarn

TRUTH, ENSEMBLE, TABLE = two_instruments(0, members=10)
_, CLIMATOLOGY, _ = two_instruments(1, members=30)
FILTERS = {
    "etkf": lambda **more: xdarn.ETKF(inflation=1.2, rtps=0.3, **more),
    "enkf": lambda **more: xdarn.EnKF(**more),
    "letkf": lambda **more: xdarn.LETKF(
        40, inflation=xdarn.AdaptiveInflation(), posterior_inflation=1.1, **more
    ),
    "eakf": lambda **more: xdarn.EAKF(40, **more),
    "enoi": lambda **more: xdarn.EnOI(CLIMATOLOGY, 40, **more),
    "safeguarded": lambda **more: xdarn.LETKF(100, nudging=xdarn.ResidualNudging(CLIMATOLOGY, 1.2), **more),
}


@pytest.mark.filterwarnings("ignore:a residual bound")
@pytest.mark.parametrize("name", FILTERS)
def test_each_member_takes_that_share_of_its_change_and_at_zero_stays_bit_for_bit(name):
    whole = FILTERS[name]().assimilate(ENSEMBLE, TABLE).ensemble
    for prior in (ENSEMBLE, ENSEMBLE.chunk(x=70)):
        damped = FILTERS[name](damping={"near": 0.3, "far": 0}).assimilate(prior, TABLE).compute()
        xr.testing.assert_allclose(damped.ensemble.t, whole.t)
        xr.testing.assert_allclose(damped.ensemble.near, ENSEMBLE.near + 0.3 * (whole.near - ENSEMBLE.near))
        xr.testing.assert_equal(damped.ensemble.far, ENSEMBLE.far)
        assert [damped.diagnostics[f"damping_{v}"] for v in ("t", "near", "far")] == [1, 0.3, 0]


def test_a_rotation_keeps_the_damped_spread_and_the_update_applies_alike_elsewhere():
    plain = xdarn.LETKF(40, damping={"near": 0.3}).assimilate(ENSEMBLE, TABLE)
    rotated = xdarn.LETKF(40, damping={"near": 0.3}, rotate=True).assimilate(ENSEMBLE, TABLE)
    xr.testing.assert_allclose(rotated.ensemble.std("member"), plain.ensemble.std("member"))
    xr.testing.assert_allclose(rotated.update.apply(ENSEMBLE), rotated.ensemble)


def test_the_ensemble_confirms_a_related_variable_and_spares_an_unrelated_one():
    errors = []
    for seed in range(4):
        truth, ensemble, table = two_instruments(seed, members=10)
        found = xdarn.LETKF(60, damping="auto").assimilate(ensemble, table)
        assert found.diagnostics.damping_far < 0.25 < 0.45 < found.diagnostics.damping_near
        undamped = xdarn.LETKF(60).assimilate(ensemble, table).ensemble
        errors.append([rmse(each, truth, "far") for each in (ensemble, found.ensemble, undamped)])
    prior, damped, undamped = np.mean(errors, axis=0)
    assert damped < 1.03 * prior < 0.85 * undamped


def test_observations_at_earlier_times_are_damped_with_their_variable():
    table = TABLE.assign(time=np.where(TABLE.instrument == "buoy", 0.5, 1.0))
    run = xdarn.cycle(
        xdarn.LETKF(40, damping={"t": 0.5}), lambda e, a, b: e, ENSEMBLE, table, 0.0, times=[1.0]
    )
    found = run.diagnostics
    np.testing.assert_allclose(found.analysis, run.mean.t.values[0, found.x.values.astype(int)], atol=1e-9)


def test_a_name_that_is_no_variable_is_refused():
    with pytest.raises(xdarn.InputError, match="damping names 'fa'"):
        xdarn.ETKF(damping={"fa": 0}).assimilate(ENSEMBLE, TABLE)
