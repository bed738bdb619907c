"""Packed integers and declared fill values."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from state_files import write

from xdarn import open_ensemble
from xdarn.io.packing import Packing

NAN = np.nan


@pytest.mark.parametrize("chunks", ["auto", {"x": 2}])
def test_each_member_is_unpacked_with_its_own_scale(tmp_path, chunks):
    raw = np.int16([-32000, 0, 32000, -99])
    packings = [{"scale_factor": s, "add_offset": o, "_FillValue": -99} for s, o in [(0.001, 280), (0.5, 0)]]
    files = [write(tmp_path / f"{k}.nc", {"t": ("x", raw, p)}) for k, p in enumerate(packings)]
    opened = open_ensemble(files, chunks=chunks)
    np.testing.assert_allclose(opened.t, [[248, 280, 312, NAN], [-16000, 0, 16000, NAN]])
    (opened + 1000).to_netcdf(tmp_path / "plain.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "plain.nc").t, opened.t + 1000)


@pytest.mark.parametrize(
    ("raw", "attrs", "expected"),
    [
        (np.float32([1, -999, 1e20]), {"_FillValue": -999, "missing_value": 1e20}, [1, NAN, NAN]),
        (np.float32([1, -1, -2]), {"missing_value": [-1.0, -2.0]}, [1, NAN, NAN]),
        (np.float32([1, -99.9]), {"missing_value": "-99.9"}, [1, NAN]),
        (np.float32([1, netCDF4.default_fillvals["f4"]]), {}, [1, NAN]),
        (np.float64([1, netCDF4.default_fillvals["f8"]]), {}, [1, NAN]),
        (np.float64([1, NAN]), {"_FillValue": NAN}, [1, NAN]),
        (np.int16([2, -32767]), {"scale_factor": 0.5}, [1, NAN]),
        (np.int16([2, 0]), {"missing_value": 1e20}, [2, 0]),
        (np.int32([2**24 + 1, -1]), {"_FillValue": -1}, [2**24 + 1, NAN]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}, [100, NAN]),
    ],
)
def test_every_way_of_marking_a_missing_value_gives_nan(tmp_path, raw, attrs, expected):
    path = write(tmp_path / "e.nc", {"t": ("member x", [raw, raw], attrs)}, "NETCDF3_CLASSIC")
    np.testing.assert_array_equal(open_ensemble(path).t[0], expected)


def test_the_default_fill_is_missing_also_in_a_dataset_that_xarray_opened(tmp_path):
    path = write(tmp_path / "e.nc", {"t": ("member x", [[1.0, netCDF4.default_fillvals["f8"]]] * 2)})
    with xr.open_dataset(path) as dataset:
        np.testing.assert_array_equal(open_ensemble(dataset).t[0], [1, NAN])
        assert dataset.t[0, 1] > 1e36 and "_FillValue" not in dataset.t.encoding


def test_a_dataset_left_packed_by_xarray_is_unpacked(tmp_path):
    attrs = {"scale_factor": 0.5, "_FillValue": -1, "valid_range": np.int16([0, 10])}
    path = write(tmp_path / "e.nc", {"t": ("member x", np.int16([[2, -1], [4, -1]]), attrs)})
    for source in path, xr.load_dataset(path, mask_and_scale=False), xr.load_dataset(path):
        opened = open_ensemble(source)
        np.testing.assert_array_equal(opened.t, [[1, NAN], [2, NAN]])
        assert opened.t.valid_range.tolist() == [0, 5]


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "i4"])
@pytest.mark.parametrize("float_type", [np.float32, np.float64])
def test_a_covering_packing_holds_any_values_and_never_stores_the_fill(dtype, float_type):
    rng = np.random.default_rng(0)
    for fill in np.iinfo(dtype).min, np.iinfo(dtype).max, 7:
        attrs = {
            "scale_factor": float_type(0.01),
            "add_offset": float_type(280),
            "_FillValue": np.array(fill, dtype),
        }
        for _ in range(20):
            values = rng.normal(rng.normal(280, 500), 10 ** rng.uniform(-2, 8), 300)
            packing = Packing.of(np.dtype(dtype), attrs).covering(values.min(), values.max(), attrs)
            raw, clipped_count = packing.encode(values, attrs)
            assert not clipped_count and fill not in raw
            assert np.abs(raw * packing.scale + packing.offset - values).max() <= 1.001 * packing.scale
