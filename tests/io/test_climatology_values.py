import numpy as np
import pytest
import xarray as xr

import xdarn

SEEN = xr.Dataset({name: ("obs", [2.0]) for name in ("x", "value", "error_std")})


def members(count, seed):
    values = np.random.default_rng(seed).normal(size=(count, 3, 6)).astype("f4")
    return xr.Dataset({"t": (("member", "z", "x"), values)}, {"x": np.arange(6.0)})


@pytest.mark.filterwarnings("ignore:.*undeclared fill")
@pytest.mark.parametrize("attrs", [{}, {"missing_value": -999}])
@pytest.mark.parametrize("lazy", [False, True])
def test_fills_in_a_dataset_of_members_are_no_climate(attrs, lazy):
    prior, climate = members(4, 0).isel(z=0), members(9, 1).isel(z=0)
    climate.t[:2, 3] = np.nan
    filled = climate.fillna(-999).assign(t=lambda d: d.t.assign_attrs(attrs))
    found, expected = (
        xdarn.EnOI(given).assimilate(prior, SEEN).ensemble.t.values
        for given in (filled.chunk(x=2) if lazy else filled, climate)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
