"""Files of real models are read as netCDF4 reads them."""

from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from state_files import stored

from xdarn import InputError, open_ensemble
from xdarn.io.ensemble import open_state
from xdarn.io.netcdf import read_result, write_datasets

IRIS = Path(iris_sample_data.path)


def read_with_netcdf4(path, name):
    with netCDF4.Dataset(path) as file:
        return file[name][...].filled(np.nan)


@pytest.mark.parametrize(
    ("file", "member_dim", "name", "members"),
    [
        ("pdaf_tutorial.nc", None, "prior", 9),
        ("era5_members.nc", None, "t", 10),
        ("Tstorm.cdf", "timestep", "t", 64),
        ("pop.nc", None, "urot", None),
        ("mercator_sample.nc", None, "QRAIN", None),
    ],
)
def test_public_states_are_read_as_netcdf4_reads_them(real_data, file, member_dim, name, members):
    opened = open_state(real_data / file, member_dim=member_dim)
    assert opened.sizes.get("member") == members
    np.testing.assert_array_equal(opened[name], read_with_netcdf4(real_data / file, name))


def test_a_moving_grid_is_no_archive(real_data):
    with pytest.raises(InputError, match="different grids: 'XLAT'"):
        open_ensemble(real_data / "mercator_sample.nc", member_dim="Time")


def test_a_roms_grid_masks_its_land(real_data):
    grid = real_data / "wc13_grd.nc"
    state = xr.Dataset({"v": (("member", "eta_v", "xi_v"), np.ones((2, 54, 56)))})
    opened = open_ensemble(state, grid=grid)
    np.testing.assert_array_equal(opened.v[0].notnull(), stored(grid, "mask_v") == 1)
    np.testing.assert_array_equal(opened.lon_v, stored(grid, "lon_v"))


@pytest.mark.parametrize(
    ("pattern", "member_dim", "name"),
    [
        ("ostia_monthly.nc", "time", "surface_temperature"),
        ("A1B_north_america.nc", "time", "air_temperature"),
        ("NEMO/*.nc", "time_counter", "tos"),
    ],
)
def test_sample_archives_are_read_rightly_and_written_as_valid_cf(tmp_path, pattern, member_dim, name):
    opened = open_ensemble(IRIS / pattern, member_dim=member_dim)
    expected = np.concatenate([read_with_netcdf4(file, name) for file in sorted(IRIS.glob(pattern))])
    np.testing.assert_array_equal(opened[name], expected)
    write_datasets({tmp_path / "a.nc": opened})
    xr.testing.assert_equal(read_result(tmp_path / "a.nc"), opened)
    assert_cf(tmp_path / "a.nc")
