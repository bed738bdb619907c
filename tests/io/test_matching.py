"""The ensemble's grid points are found in a climatology by their coordinates."""

import numpy as np
import pytest
import xarray as xr

import xdarn
from xdarn import InputError, open_ensemble
from xdarn.state.alignment import align_climatology
from xdarn.state.layout import Layout


def members_at(lon, lat, p=500.0):
    """Return three members that depend only on position, so that a value shows where it was taken."""
    return xr.DataArray([1.0, 2.0, 4.0], dims="member") * (np.sin(np.radians(lon)) + lat / 7 + p / 1000)


def regular_ensemble(lon, lat, p=(850.0, 500.0)):
    grid = xr.Dataset(coords={"p": ("p", list(p), {"units": "hPa"}), "lat": lat, "lon": lon})
    return grid.assign(t=members_at(grid.lon, grid.lat, grid.p).drop_attrs(deep=False))


def curvilinear_ensemble():
    j, i = np.mgrid[:8, :9]
    grid = xr.Dataset(
        coords={"lon": (("y", "x"), -4.1 + i + 0.2 * j), "lat": (("y", "x"), 40.3 + j - 0.1 * i)}
    )
    return grid.assign(t=members_at(grid.lon, grid.lat))


def assert_aligned(climatology, ensemble):
    """Assert that the climatology, once put on the ensemble's grid, has the ensemble's values."""
    aligned = align_climatology(open_ensemble(climatology), Layout(ensemble), ["t"])["t"]
    np.testing.assert_allclose(aligned, ensemble.t.transpose("member", ...), atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_any_spelling_of_a_larger_grid_gives_the_same_values(seed):
    rng = np.random.default_rng(seed)
    ensemble = regular_ensemble(np.arange(-3, 3) * 7.2, np.arange(4) * 2.1)
    climatology = regular_ensemble(
        np.arange(50) * 7.2, np.arange(-4, 12) * 1.05, (1000.0, 850.0, 700.0, 500.0)
    )
    changes = [
        lambda d: d.isel(lat=slice(None, None, -1)),
        lambda d: d.isel(p=rng.permutation(4)),
        lambda d: d.transpose(*rng.permutation(list(d.dims)).tolist()),
        lambda d: d.assign_coords(lon=d.lon.astype("f4"), lat=d.lat.astype("f4")),
        lambda d: d.assign_coords(p=("p", d.p.values * 100, {"units": "Pa"})),
        lambda d: d.chunk({"lon": 20}),
        lambda d: d.rename(lon="longitude", lat="latitude", p="plev"),
    ]
    for change in changes:
        if rng.random() < 0.5:
            climatology = change(climatology)
    assert_aligned(climatology, ensemble)


def test_a_curvilinear_grid_is_found_in_a_larger_flipped_one():
    whole = curvilinear_ensemble()
    climatology = whole.assign_coords(lon=whole.lon % 360).isel(y=slice(None, None, -1))
    assert_aligned(climatology, whole.isel(y=slice(2, 6), x=slice(1, 7)))
    assert_aligned(climatology.rename(x="i", y="j"), whole)
    numbered = {"x": np.arange(9), "y": np.arange(8)}
    assert_aligned(climatology.assign_coords(numbered), whole.assign_coords(numbered))


def test_points_are_found_by_position_or_by_name():
    cells = curvilinear_ensemble().stack(cell=("y", "x"), create_index=False)
    order = np.random.default_rng(0).permutation(72)
    assert_aligned(cells.isel(cell=order), cells.isel(cell=slice(30)))
    for kind in str, object:
        named = cells.drop_vars(["lon", "lat"]).assign_coords(cell=np.arange(72).astype(str).astype(kind))
        assert_aligned(named.isel(cell=order), named)


def test_other_points_are_refused_also_under_other_names():
    ensemble = regular_ensemble(np.arange(4.0), np.arange(3.0))
    shifted = regular_ensemble(np.arange(4.0) + 0.5, np.arange(3.0))
    for climatology in shifted, shifted.rename(lon="longitude"), ensemble.isel(lon=[0, 1]):
        with pytest.raises(InputError, match=r"'lon' differs, and lacks \d of the ensemble's 4 points"):
            assert_aligned(climatology, ensemble)


def test_the_analysis_does_not_depend_on_how_the_climatology_is_laid_out():
    whole = regular_ensemble(np.arange(8.0), np.arange(6.0)).isel(p=0, drop=True)
    whole["t"] += np.random.default_rng(0).normal(size=whole.t.shape)
    part = whole.isel(lon=slice(2, 7))
    row = {"value": 9.0, "error_std": 1.0, "lat": 1, "lon": 3}
    observations = xr.Dataset({name: ("obs", [value]) for name, value in row.items()})
    larger_and_flipped = whole.isel(lat=slice(None, None, -1))

    first = xdarn.EnOI(part).assimilate(part.isel(member=0), observations).ensemble
    second = xdarn.EnOI(larger_and_flipped).assimilate(part.isel(member=0), observations).ensemble
    xr.testing.assert_allclose(first, second)
    assert not first.t.equals(part.t[0])
