"""Applying an analysis's update to another ensemble."""

import numpy as np
import pytest
import xarray as xr

import xdarn


@pytest.mark.filterwarnings("ignore::xdarn.XdarnWarning")
def test_an_update_refuses_a_large_ensemble_that_lacks_another_member():
    values = np.random.default_rng(0).normal(size=(1010, 1))
    one, other = (
        xr.Dataset({"u": (("member", "x"), np.where(np.arange(1010)[:, None] == lost, np.nan, values))})
        for lost in (500, 501)
    )
    observations = xr.Dataset({"x": ("obs", [0]), "value": ("obs", [1.0]), "error_std": ("obs", [1.0])})
    analysis = xdarn.DEnKF().assimilate(one, observations)
    xr.testing.assert_allclose(analysis.update.apply(one), analysis.ensemble)
    with pytest.raises(xdarn.InputError, match="same members"):
        analysis.update.apply(other)
