import numpy as np
import pytest
import xarray as xr

import xdarn

SEEN = xr.Dataset({"x": ("obs", [1, 2.5]), "value": ("obs", [0.4, 0.0]), "error_std": ("obs", [1.0, 1.0])})
SEEN["variable"] = "obs", ["top", "top"]


def members(count, seed, scale=1.0):
    values = np.random.default_rng(seed).normal(0, scale, (count, 4, 12)).astype("f4")
    values[:, 2, 3], values[:, 3, 2] = np.nan, 0.25
    fields = {"top": (("member", "x"), values[:, 0]), "deep": (("member", "z", "x"), values[:, 1:])}
    return xr.Dataset(fields, {"x": np.arange(12.0)})


@pytest.mark.parametrize("variables", [None, ["deep"]])
@pytest.mark.parametrize("order", [("member", ...), ("x", "member", ...)])
def test_single_precision_blocks_give_the_double_precision_analysis_rounded_once(variables, order):
    prior, climate = members(6, 0).transpose(*order), members(9, 1, 1.3)
    climate.deep[:3, 0, 1] = np.nan
    inflation = xdarn.AdaptiveInflation(climate, ceiling=0.9, initial=3)
    letkf = xdarn.LETKF(5, inflation=inflation, variables=variables, limits={"deep": (-1.0, None)})
    before = prior.copy(deep=True)
    lazy, double = (
        letkf.assimilate(given, SEEN).compute() for given in (prior.chunk(x=5), prior.astype("f8"))
    )
    xr.testing.assert_equal(lazy.ensemble, double.ensemble.astype("f4"))
    assert lazy.diagnostics.values_limited_deep == double.diagnostics.values_limited_deep > 0
    xr.testing.assert_identical(prior, before)


@pytest.mark.parametrize("inflation", [1.1, "adaptive"])
def test_the_climatology_is_read_with_the_blocks_only_if_it_is_used(inflation):
    reads, climate = [], members(9, 1, 3).chunk(x=4)
    climate.deep.data = climate.deep.data.map_blocks(
        lambda b: reads.append(b) or b, meta=np.empty((0,) * 3, "f4")
    )
    given = xdarn.AdaptiveInflation(climate) if inflation == "adaptive" else inflation
    letkf = xdarn.LETKF(5, inflation=given, nudging=xdarn.ResidualNudging(climate))
    analysis = letkf.assimilate(members(6, 0).chunk(x=4), SEEN)
    reads.clear()
    assert analysis.compute().diagnostics.regions_nudged == 0
    assert len(reads) == (3 if inflation == "adaptive" else 0)
