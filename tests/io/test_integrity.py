"""Truncated, damaged and rewritten files are refused."""

import numpy as np
import pytest
from state_files import field, write, write_members

from xdarn import InputError, open_ensemble
from xdarn.io.integrity import check_netcdf

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("unlimited", [(), ("member",)])
def test_a_file_cut_anywhere_is_refused(tmp_path, format, unlimited):
    variables = {"odd": ("member x", np.ones((3, 5), "i2")), "t": ("member x", field(0, (3, 5)), {"a": "b"})}
    path = write(tmp_path / "e.nc", variables, format, unlimited, title="whole")
    check_netcdf(path)
    data = path.read_bytes()
    for length in [*range(8, len(data), len(data) // 25), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"e\.nc is truncated"):
            open_ensemble(path)


def test_a_lone_record_variable_has_no_padding(tmp_path):
    check_netcdf(write(tmp_path / "e.nc", {"t": ("n x", np.ones((7, 3), "i1"))}, "NETCDF3_CLASSIC", ["n"]))


@pytest.mark.parametrize(("data", "hint"), [(b"", "empty"), (b"GRIB....", "GRIB"), (b"a,b\n1,2\n", "")])
def test_other_kinds_of_file_are_named(tmp_path, data, hint):
    (tmp_path / "e.nc").write_bytes(data)
    with pytest.raises(InputError, match=rf"e\.nc is not a NetCDF file.*{hint}"):
        open_ensemble(tmp_path / "e.nc")


def test_damage_inside_compressed_data_is_one_message(tmp_path):
    path = write(tmp_path / "e.nc", {"t": ("member x", field(0, (3, 9000)))}, storage={"t": {"zlib": True}})
    data = path.read_bytes()
    path.write_bytes(data[:-9000] + bytes(4000) + data[-5000:])
    with pytest.raises(InputError, match=r"cannot read .*e\.nc"):
        open_ensemble(path)


def test_a_file_rewritten_under_a_lazy_ensemble_is_noticed(tmp_path):
    lazy = open_ensemble(write_members(tmp_path), chunks={"lat": 3})
    write_members(tmp_path, 1, lambda k: {"more": ("lat", np.ones(6))})
    with pytest.raises(InputError, match=r"m0\.nc has changed"):
        lazy.compute()
