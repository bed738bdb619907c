"""What an analysis of dask arrays reads, and in what precision it works."""

import numpy as np
import pytest
import xarray as xr

import xdarn

OBSERVATIONS = xr.Dataset(
    {"x": ("obs", [1, 2.5]), "value": ("obs", [0.4, 0.0]), "error_std": ("obs", [1.0, 1.0])}
)
OBSERVATIONS["variable"] = "obs", ["top", "top"]


def random_members(count, seed, scale=1.0):
    """Return float32 members of two fields. `deep` has one masked cell and one with no spread."""
    values = np.random.default_rng(seed).normal(0, scale, (count, 4, 12)).astype("f4")
    values[:, 2, 3] = np.nan
    values[:, 3, 2] = 0.25
    fields = {"top": (("member", "x"), values[:, 0]), "deep": (("member", "z", "x"), values[:, 1:])}
    return xr.Dataset(fields, {"x": np.arange(12.0)})


@pytest.mark.parametrize("variables", [None, ["deep"]])
@pytest.mark.parametrize("order", [("member", ...), ("x", "member", ...)])
def test_single_precision_blocks_give_the_double_precision_analysis_rounded_once(variables, order):
    prior = random_members(6, 0).transpose(*order)
    climate = random_members(9, 1, 1.3)
    climate.deep[:3, 0, 1] = np.nan
    inflation = xdarn.AdaptiveInflation(climate, ceiling=0.9, initial=3)
    limits = {"deep": (-1.0, None)}
    letkf = xdarn.LETKF(5, inflation=inflation, variables=variables, limits=limits, precision="double")
    before = prior.copy(deep=True)
    lazy = letkf.assimilate(prior.chunk(x=5), OBSERVATIONS).compute()
    double = letkf.assimilate(prior.astype("f8"), OBSERVATIONS).compute()
    xr.testing.assert_equal(lazy.ensemble, double.ensemble.astype("f4"))
    assert lazy.diagnostics.values_limited_deep == double.diagnostics.values_limited_deep > 0
    xr.testing.assert_identical(prior, before)


@pytest.mark.parametrize("inflation", [1.1, "adaptive"])
def test_the_climatology_is_read_with_the_blocks_only_if_it_is_used(inflation):
    reads = []
    climate = random_members(9, 1, 3).chunk(x=4)

    def record_read(block):
        reads.append(block)
        return block

    climate.deep.data = climate.deep.data.map_blocks(record_read, meta=np.empty((0,) * 3, "f4"))
    inflation_setting = xdarn.AdaptiveInflation(climate) if inflation == "adaptive" else inflation
    letkf = xdarn.LETKF(5, inflation=inflation_setting, nudging=xdarn.ResidualNudging(climate))
    analysis = letkf.assimilate(random_members(6, 0).chunk(x=4), OBSERVATIONS)
    reads.clear()
    assert analysis.compute().diagnostics.regions_nudged == 0
    assert len(reads) == (3 if inflation == "adaptive" else 0)
