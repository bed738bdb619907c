"""What a number in a state means, whichever way the state comes in."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from state_files import stored, write

import xdarn
from xdarn import XdarnWarning, open_ensemble
from xdarn.io.ensemble import open_prior
from xdarn.io.netcdf import write_datasets

NAN = np.nan
AXES = {"lat": ("lat", np.arange(6.0)), "lon": ("lon", np.arange(5.0))}
#: The ways in which a file can become an ensemble.
ROUTES = {
    "file": lambda path: open_ensemble(path),
    "blocks": lambda path: open_ensemble(path, chunks={"lat": 2}),
    "decoded": lambda path: open_ensemble(xr.load_dataset(path)),
    "raw": lambda path: open_ensemble(xr.load_dataset(path, mask_and_scale=False)),
    "dask": lambda path: open_prior(open_ensemble(xr.load_dataset(path).chunk({"lat": 2}))),
}


def random_members(mean=285.0, spread=1.0, dtype="f4"):
    """Return eight members on (member, lat, lon); by default, sea temperatures in kelvin."""
    return np.random.default_rng(0).normal(mean, spread, (8, 6, 5)).astype(dtype)


def write_state(path, values, **attrs):
    """Write `values` as the variable `t` with these attributes, and return the path."""
    return write(path, AXES | {"t": ("member lat lon", values, attrs)})


def one_observation(value, error=0.1):
    columns = {"value": value, "error_std": error, "lat": 4.0, "lon": 2.0}
    return xr.Dataset({name: ("obs", [number]) for name, number in columns.items()})


def assert_all_routes_give(path, expected, warning=None):
    """Check that each of the `ROUTES` reads `t` as `expected`, with a matching warning if one is given."""
    for route in ROUTES.values():
        if warning is None:
            values = route(path).t.values
        else:
            with pytest.warns(XdarnWarning, match=warning):
                values = route(path).t.values
        np.testing.assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("f4", n) for n in (-999, -99.9, -9999.9, 9999, 999.9, 1e20, -1e34, 1e35, -9e33, 9.999e20, 2.0**100, 0)]
    + [("f8", -888888), ("f8", float(np.float32(1e20))), ("i2", -32767), ("i4", -2147483647), ("i2", -999)],
)
def test_land_under_an_undeclared_fill_is_missing(tmp_path, dtype, fill):
    values = random_members(dtype=dtype)
    expected = values.astype(float)
    rows = 3  # one block is all land, and one has the coast
    values[:, :rows] = fill
    expected[:, :rows] = NAN
    assert_all_routes_give(write_state(tmp_path / "e.nc", values, units="K"), expected, "undeclared fill")


def test_a_block_of_zeros_is_land_only_beside_temperatures(tmp_path):
    values = random_members(0.0)
    values[:, :2] = 0
    assert_all_routes_give(write_state(tmp_path / "anomaly.nc", values, units="K"), values)
    values = random_members()
    values[:, :2] = 0
    values[:, 2, 0] = -999
    expected = np.where(values > 0, values, NAN)
    assert_all_routes_give(write_state(tmp_path / "t.nc", values, units="K"), expected, "undeclared fill")


def test_two_fills_in_some_members_and_within_the_range_of_the_values(tmp_path):
    values = random_members(0, 100)
    values[:, :, 0] = -5000 + random_members(0)[:, :, 0]
    expected = values.copy()
    values[2, 1, 1] = 1e20
    values[3, :, 2] = -999
    expected[2, 1, 1] = expected[3, :, 2] = NAN
    assert_all_routes_give(write_state(tmp_path / "e.nc", values), expected, "undeclared fill")


@pytest.mark.parametrize(
    ("mean", "spread", "number", "attrs"),
    [
        (990, 2, 999, {"units": "hPa"}),
        (-900, 20, -999, {"units": "Pa"}),
        (9e19, 1e18, 1e20, {"units": "J"}),
        (3000, 100, 9999, {"long_name": "visibility"}),
        (0, 1, 0, {"units": "K"}),
        (5, 1, -999, {"valid_min": np.float32(-1000)}),
    ],
)
def test_a_real_value_that_is_spelt_like_a_fill_stays(tmp_path, mean, spread, number, attrs):
    values = random_members(mean, spread)
    values[:, 0, 0] = number
    assert_all_routes_give(write_state(tmp_path / "e.nc", values, **attrs), values)


@pytest.mark.parametrize(
    ("raw", "attrs", "expected"),
    [
        (np.float32([0, 1, 2.5, -5]), {"valid_range": np.float32([0, 1])}, [0, 1, NAN, NAN]),
        (np.float32([0.1, 0.3, 7]), {"valid_max": 0.3}, [0.1, 0.3, NAN]),
        (np.float64([1, -3]), {"valid_range": "0., 10."}, [1, NAN]),
        (np.int16([1, 120]), {"valid_max": np.int16(100)}, [1, NAN]),
        (np.uint8([250, 253]), {"scale_factor": 0.004, "valid_range": np.uint8([0, 250])}, [1, NAN]),
        (np.int16([2, -4]), {"scale_factor": -0.5, "valid_min": np.int16(0)}, [-1, NAN]),
        (np.int16([2, 9]), {"scale_factor": -0.5, "valid_range": np.int16([0, 4])}, [-1, NAN]),
        (np.int16([500, 3000]), {"scale_factor": 0.1, "valid_range": np.float32([0, 100])}, [50, NAN]),
        (np.int8([-56, -2]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200, NAN]),
        (np.int8([-56, 3]), {"valid_range": np.int16([0, 255])}, [200, 3]),
        (np.uint8([200, 3]), {"_Unsigned": "false"}, [-56, 3]),
        (np.int16([2, 32767]), {"scale_factor": 0.5, "valid_range": np.int16([-32766, 32766])}, [1, NAN]),
        (np.int16([2, -32767]), {"scale_factor": 0.5, "add_offset": 1.0}, [2, NAN]),
        (np.int16([2, -1, -2]), {"scale_factor": 0.5, "missing_value": np.int16([-1, -2])}, [1, NAN, NAN]),
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_declared_ranges_signs_and_fills(tmp_path, raw, attrs, expected):
    path = write(tmp_path / "e.nc", {"t": ("member lat", [raw, raw], attrs)})
    assert_all_routes_give(path, [expected, expected])


def test_a_range_that_nothing_meets_is_ignored_and_one_that_cuts_the_sea_is_named(tmp_path):
    celsius = random_members(12)
    assert_all_routes_give(
        write_state(tmp_path / "a.nc", celsius, valid_min=200.0), celsius, "no value in its valid"
    )
    cut = np.where(celsius > 13, NAN, celsius)
    assert_all_routes_give(
        write_state(tmp_path / "b.nc", celsius, valid_max=13.0), cut, "differ between members"
    )


@pytest.mark.parametrize("chunks", ["auto", {"lat": 2}])
def test_the_analysis_is_that_with_the_fill_declared_and_restarts_keep_it(tmp_path, chunks):
    values = random_members()
    values[:, :, :2] = -999
    observations = one_observation(286.0).assign(lon=("obs", [1.5]))
    expected = xdarn.ETKF().assimilate(write_state(tmp_path / "a.nc", values, _FillValue=-999), observations)
    with pytest.warns(XdarnWarning, match="'t' holds -999"):
        prior = open_ensemble(write_state(tmp_path / "b.nc", values), chunks=chunks)
        xdarn.ETKF().assimilate(prior, observations).to_netcdf(tmp_path / "out", restart=True)
    np.testing.assert_allclose(xdarn.Analysis.open(tmp_path / "out").ensemble.t, expected.ensemble.t)
    assert (stored(tmp_path / "out/restart/b_001.nc", "t")[:, :, :2] == -999).all()


def test_a_climatology_is_screened_too(tmp_path):
    values = random_members()
    values[:, 0] = 1e20
    with pytest.warns(XdarnWarning, match="undeclared fill"):
        climatology = xdarn.archive_climatology(write_state(tmp_path / "c.nc", values), members=4)
    assert climatology.t[:, 0].isnull().all()
    np.testing.assert_allclose(climatology.t.mean("member")[1:], values.mean(0)[1:], rtol=1e-6)


@pytest.mark.parametrize("chunks", ["auto", {"lat": 2}])
def test_an_analysis_is_held_within_its_valid_range(tmp_path, chunks):
    values = random_members(0.9, 0.05).clip(0, 1)
    unclipped = (
        xdarn.ETKF().assimilate(write_state(tmp_path / "a.nc", values), one_observation(1.2, 0.01)).ensemble.t
    )
    prior = open_ensemble(
        write_state(tmp_path / "b.nc", values, valid_range=np.float32([0, 1])), chunks=chunks
    )
    xdarn.ETKF().assimilate(prior, one_observation(1.2, 0.01)).to_netcdf(tmp_path / "out")
    with netCDF4.Dataset(tmp_path / "out/analysis.nc") as file:
        assert file["t"].valid_range.tolist() == [0, 1]
        np.testing.assert_allclose(file["t"][:].filled(NAN), unclipped.clip(0, 1), rtol=1e-6)
    assert xdarn.Analysis.open(tmp_path / "out").diagnostics.values_limited_t == (unclipped > 1).sum() > 0


def test_no_output_hides_its_values_behind_a_range_and_earlier_output_opens_whole(tmp_path):
    prior = open_ensemble(
        write_state(tmp_path / "e.nc", random_members(), valid_range=np.float32([200, 350]))
    )
    spread = prior.std("member", keep_attrs=True)
    for name, dataset in {"memory.nc": spread, "lazy.nc": spread.chunk()}.items():
        write_datasets({tmp_path / name: dataset})
        with netCDF4.Dataset(tmp_path / name) as file:
            assert not np.ma.is_masked(file["t"][:])
    old = {"t": ("member x", [[0.5, 1.1], [0.6, 1.2]], {"valid_max": 1.0})}
    assert open_ensemble(write(tmp_path / "old.nc", old, xdarn_version="1.0.0")).t.notnull().all()


@pytest.mark.parametrize(
    ("end", "expected_attrs"), [(32766, {}), (100, {"valid_min": -50, "valid_max": 1050})]
)
def test_members_packed_each_in_its_own_way_are_not_held_to_the_range_of_the_first(
    tmp_path, end, expected_attrs
):
    for k in range(2):
        attrs = {"scale_factor": 0.5, "add_offset": 1000.0 * k, "valid_range": np.int16([-end, end])}
        write(tmp_path / f"m{k}.nc", {"t": ("x", np.int16([-100, 100]), attrs)})
    opened = open_ensemble(tmp_path / "m*.nc")
    assert opened.t.values.tolist() == [[-50, 50], [950, 1050]] and opened.t.attrs == expected_attrs


@pytest.mark.filterwarnings("ignore:.*undeclared fill")
def test_lazy_blocks_of_zero_kelvin_are_land_in_a_climatology_and_under_an_update():
    values = np.random.default_rng(0).normal(280, 1, (6, 8))
    values[:, :4] = 0
    lazy = xr.Dataset({"t": (("member", "x"), values, {"units": "K"})}, {"x": np.arange(8.0)}).chunk(x=4)
    observations = xr.Dataset({"x": ("obs", [6.0]), "value": ("obs", [281.0]), "error_std": ("obs", [1.0])})
    for screened in (
        xdarn.EnOI(lazy).climatology,
        xdarn.ETKF().assimilate(lazy, observations).update.apply(lazy),
    ):
        np.testing.assert_array_equal(screened.t.isnull(), values == 0)


@pytest.mark.parametrize("key", ["units", "standard_name", "positive"])
def test_numbers_in_place_of_a_text_attribute_are_refused(key):
    with pytest.raises(xdarn.InputError, match=f"the {key} of 't' must be one text"):
        open_ensemble(xr.Dataset({"t": ("member", [1.0, 2.0], {key: np.arange(2)})}))
