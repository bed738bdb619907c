"""The choices in the diagnostics serve as settings, just as they are."""

import numpy as np
import xarray as xr
from problems import smooth

import xdarn


def test_a_radius_in_kilometres_gives_the_same_analysis():
    rng = np.random.default_rng(0)
    axes = {"lat": np.linspace(-80, 80, 10), "lon": 18.0 * np.arange(20)}
    ensemble = xr.Dataset({"t": (("member", "lat", "lon"), smooth(rng, 8, 10, 20))}, axes)
    columns = {"lat": rng.uniform(-70, 70, 30), "lon": rng.uniform(0, 360, 30), "value": rng.normal(size=30)}
    observations = xr.Dataset({k: ("obs", v) for k, v in {**columns, "error_std": np.ones(30)}.items()})
    chosen = xdarn.LETKF("auto").assimilate(ensemble, observations)
    for radius in (chosen.diagnostics.radius_t, {"t": chosen.diagnostics.radius_t}):
        again = xdarn.LETKF(radius).assimilate(ensemble, observations)
        xr.testing.assert_equal(again.ensemble, chosen.ensemble)
