"""Fill values in a climatology that is given as a Dataset count as missing."""

import numpy as np
import pytest
import xarray as xr

import xdarn

ONE_OBSERVATION = xr.Dataset({name: ("obs", [2.0]) for name in ("x", "value", "error_std")})


def random_members(count, seed):
    values = np.random.default_rng(seed).normal(size=(count, 3, 6)).astype("f4")
    return xr.Dataset({"t": (("member", "z", "x"), values)}, {"x": np.arange(6.0)})


@pytest.mark.filterwarnings("ignore:.*undeclared fill")
@pytest.mark.parametrize("attrs", [{}, {"missing_value": -999}])
@pytest.mark.parametrize("lazy", [False, True])
def test_fills_in_a_dataset_of_members_are_no_climate(attrs, lazy):
    prior = random_members(4, 0).isel(z=0)
    climate = random_members(9, 1).isel(z=0)
    climate.t[:2, 3] = np.nan
    filled = climate.fillna(-999).assign(t=lambda d: d.t.assign_attrs(attrs))
    if lazy:
        filled = filled.chunk(x=2)
    with_fills = xdarn.EnOI(filled).assimilate(prior, ONE_OBSERVATION).ensemble.t.values
    expected = xdarn.EnOI(climate).assimilate(prior, ONE_OBSERVATION).ensemble.t.values
    np.testing.assert_allclose(with_fills, expected, atol=1e-6)
