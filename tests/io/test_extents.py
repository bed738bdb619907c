"""Reading and writing bytes directly gives what the NetCDF library would."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xdarn import InputError, open_ensemble
from xdarn.io import extents, restart
from xdarn.io.netcdf import write_datasets
from xdarn.io.source import open_source

SHAPE = (3, 4, 5, 7)
ENDIAN = {"<": "little", ">": "big", "=": "native"}
#: (format, byte order, whether the first dimension is unlimited)
LAYOUTS = [
    ("NETCDF4", "<", False),
    ("NETCDF4", ">", False),
    ("NETCDF4_CLASSIC", "=", False),
    *(
        (f"NETCDF3_{kind}", "=", records)
        for kind in ("CLASSIC", "64BIT_OFFSET", "64BIT_DATA")
        for records in (0, 1)
    ),
]


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    """Have even the small variables of these tests read and written directly."""
    monkeypatch.setattr(extents, "_MIN_VARIABLE_BYTES", 64)
    monkeypatch.setattr(extents, "_MIN_RUN_BYTES", 1)


def random_slice(rng, length):
    """Return the whole axis half of the time, and otherwise a part of it, which may skip values."""
    start, stop = np.sort(rng.choice(length + 1, 2, replace=False)).tolist()
    if rng.random() < 0.5:
        return slice(start, stop, rng.choice([1, 1, 1, 2]))
    return slice(None)


@pytest.mark.parametrize(("format", "order", "records"), LAYOUTS)
def test_any_region_holds_what_the_netcdf_library_stored(tmp_path, format, order, records):
    rng = np.random.default_rng(0)
    path = tmp_path / "a.nc"
    values = {kind: rng.normal(0, 50, SHAPE).astype(kind) for kind in ("i2", "f4", "f8")}
    with netCDF4.Dataset(path, "w", format=format) as file:
        dims = [
            file.createDimension(d, None if records and d == "t" else n)
            for d, n in zip("tzyx", SHAPE, strict=True)
        ]
        file.createVariable("unwritten", "f4", dims)
        endian = ENDIAN[order]
        for kind, array in values.items():
            file.createVariable(kind, order + kind, dims, endian=endian)[:] = array
    source = open_source(path)
    assert source.dataset.unwritten.isnull().all()
    for kind, array in values.items():
        assert source.numeric[kind].extent is not None
        for _ in range(40):
            region = tuple(random_slice(rng, length) for length in SHAPE)
            np.testing.assert_array_equal(source.numeric[kind].read(region), array[region])


@pytest.mark.parametrize("chunks", [{"y": 2}, {"y": 1, "x": 3}, {"member": 1}])
def test_blocks_written_past_the_library_are_read_by_it(tmp_path, chunks):
    rng = np.random.default_rng(1)
    fields = {
        name: (("member", "z", "y", "x"), rng.normal(0, 50, SHAPE).astype(name))
        for name in ("f4", "i2", "f8")
    }
    dataset = xr.Dataset(fields, {"x": np.arange(7.0)})
    write_datasets({tmp_path / "a.nc": dataset.chunk(chunks)})
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), dataset)


def test_a_file_cut_short_while_it_is_read_is_refused(tmp_path):
    xr.Dataset({"t": (("member", "z", "y", "x"), np.ones(SHAPE))}).to_netcdf(tmp_path / "a.nc")
    stored = open_source(tmp_path / "a.nc").numeric["t"]
    lazy = open_ensemble(tmp_path / "a.nc", chunks={"y": 2})
    with open(tmp_path / "a.nc", "r+b") as file:
        file.truncate(stored.extent.offset + 100)
    with pytest.raises(InputError, match="ends too soon"):
        stored._read_raw((slice(None),) * 4)
    with pytest.raises(InputError, match="has changed"):
        lazy.compute()


@pytest.mark.parametrize(("format", "order", "records"), LAYOUTS)
@pytest.mark.parametrize("chunks", [None, {"y": 2}])
def test_restart_files_written_past_the_library_are_its_own_to_the_byte(
    tmp_path, monkeypatch, format, order, records, chunks
):
    rng = np.random.default_rng(2)
    endian = ENDIAN[order]
    for k in range(2):
        with netCDF4.Dataset(tmp_path / f"m{k}.nc", "w", format=format) as file:
            sizes = zip("tzyx", SHAPE, strict=True)
            dims = [file.createDimension(d, None if records and d == "t" else n) for d, n in sizes]
            for name, kind in {"a": "f4", "other": "f4", "b": "f8", "summed": "f4", "count": "i2"}.items():
                variable = file.createVariable(name, order + kind, dims, endian=endian, fill_value=-999)
                variable[:] = np.ma.masked_greater(rng.normal(0, 50, SHAPE), 60)
            file["summed"].checksum = "AB"
    prior = open_ensemble(tmp_path / "m*.nc", variables=["a", "b", "summed", "count"], chunks=chunks)
    new = prior.assign({k: (v + 1).transpose("x", ...) for k, v in prior.data_vars.items()})
    written_directly = []
    copy_with_new_values = restart.copy_with_new_values

    def recording_copy(*arguments):
        names = copy_with_new_values(*arguments)
        written_directly.append(names)
        return names

    monkeypatch.setattr(restart, "copy_with_new_values", recording_copy)
    write_datasets({}, members=(new, tmp_path / "past"))
    assert written_directly == [{"a", "b"}] * 2
    monkeypatch.setattr(extents, "_MIN_VARIABLE_BYTES", 2**30)
    write_datasets({}, members=(new, tmp_path / "through"))
    for name in "m0.nc", "m1.nc":
        assert (tmp_path / "past" / name).read_bytes() == (tmp_path / "through" / name).read_bytes()
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "past/m1.nc").a, prior.a[1] + 1)
