"""Coordinates and land masks from a separate grid file."""

import numpy as np
import pytest
from state_files import field, stored, write

from xdarn import InputError, open_ensemble
from xdarn.io.netcdf import write_datasets

RHO_DIMS = "eta_rho xi_rho"
U_DIMS = "eta_u xi_u"
WET = field(50) > 279
WET_U = field(51, (6, 4)) > 279


def roms_grid(path, rows=6):
    """Write a ROMS grid file with rho and u points, and return its path."""
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(float(rows)))
    rho = {"lon_rho": (RHO_DIMS, lon), "lat_rho": (RHO_DIMS, lat), "mask_rho": (RHO_DIMS, 1.0 * WET[:rows])}
    u = {
        "lon_u": (U_DIMS, lon[:, 1:] - 0.5),
        "lat_u": (U_DIMS, lat[:, 1:]),
        "mask_u": (U_DIMS, 1.0 * WET_U[:rows]),
    }
    return write(path, rho | u | {"lon_coast": ("coast", np.zeros(9))})


def roms_members(folder):
    """Write two ROMS members that are zero on land and have no coordinates, and return their paths."""
    states = [
        {"zeta": (RHO_DIMS, field(k) * WET), "ubar": (U_DIMS, field(k, (6, 4)) * WET_U)} for k in range(2)
    ]
    return [write(folder / f"r{k}.nc", state) for k, state in enumerate(states)]


@pytest.mark.parametrize("chunks", ["auto", "200 B"])
def test_a_grid_file_gives_each_variable_its_coordinates_and_mask(tmp_path, chunks):
    files = roms_members(tmp_path)
    grid = roms_grid(tmp_path / "grid.nc")
    opened = open_ensemble(files, grid=grid, chunks=chunks)
    assert {"lon_u", "lat_u"} <= set(opened.ubar.coords) and "lon_coast" not in opened.variables
    np.testing.assert_array_equal(opened.zeta[1], np.where(WET, field(1), np.nan))
    np.testing.assert_array_equal(opened.ubar[0].notnull(), WET_U)
    write_datasets({}, members=(opened.copy().assign(zeta=opened.zeta + 1), tmp_path / "out"))
    np.testing.assert_array_equal(stored(tmp_path / "out/r1.nc", "zeta"), (field(1) + 1) * WET)
    with pytest.raises(InputError, match="is an input"):
        write_datasets({grid: opened}, overwrite=True)


def test_masks_can_be_named_or_left_off(tmp_path):
    files = roms_members(tmp_path)
    grid = roms_grid(tmp_path / "grid.nc")
    assert open_ensemble(files, grid=grid, mask=False).zeta.notnull().all()
    opened = open_ensemble(files, grid=grid, mask={"ubar": "mask_u"})
    assert opened.zeta.notnull().all() and opened.ubar.isnull().any()
    with pytest.raises(InputError, match="'mask_u' has dimensions"):
        open_ensemble(files, grid=grid, mask={"zeta": "mask_u"})


def test_another_grid_is_refused(tmp_path):
    files = roms_members(tmp_path)
    with pytest.raises(InputError, match="'eta_rho' has length 5"):
        open_ensemble(files, grid=roms_grid(tmp_path / "short.nc", rows=5))
    with pytest.raises(InputError, match="no coordinate or mask on the dimensions"):
        open_ensemble(files, grid=write(tmp_path / "other.nc", {"lon": ("i", np.arange(3.0))}))


def test_a_nemo_mesh_mask_tells_the_points_apart_by_name(tmp_path):
    wet = {point: field(k, (1, 2, 6, 5)) > 279 for k, point in enumerate("tu")}
    mesh = {f"{point}mask": ("t z y x", wet[point].astype("i1")) for point in "tu"}
    mesh |= {
        f"{axis}{point}": ("t y x", field(0, (1, 6, 5)) - 280) for axis in ("glam", "gphi") for point in "tu"
    }
    state = dict.fromkeys(("tn", "un"), ("member deptht y x", field(5, (2, 2, 6, 5))))
    state["sshn"] = ("member y x", field(6, (2, 6, 5)))
    opened = open_ensemble(write(tmp_path / "e.nc", state), grid=write(tmp_path / "mesh.nc", mesh))
    np.testing.assert_array_equal(opened.tn[0].notnull(), wet["t"][0])
    np.testing.assert_array_equal(opened.un[0].notnull(), wet["u"][0])
    np.testing.assert_array_equal(opened.sshn[0].notnull(), wet["t"][0, 0])
    assert opened.un.encoding["coordinates"] == "glamu gphiu"


@pytest.mark.parametrize("turn", [-360, 360])
def test_a_grid_file_may_count_longitudes_from_elsewhere(tmp_path, turn):
    lon, lat = np.meshgrid(np.arange(5) + 0.1, np.arange(6.0))
    coordinates = {"lon_rho": (RHO_DIMS, lon), "lat_rho": (RHO_DIMS, lat)}
    files = [write(tmp_path / f"r{k}.nc", coordinates | {"zeta": (RHO_DIMS, field(k))}) for k in range(2)]
    for name, shift in ("same.nc", turn - 1e-5), ("also.nc", turn + 1e-5), ("other.nc", turn + 0.5):
        write(
            tmp_path / name,
            coordinates | {"lon_rho": (RHO_DIMS, lon + shift), "mask_rho": (RHO_DIMS, 1.0 * WET)},
        )
    for name in "same.nc", "also.nc":
        np.testing.assert_array_equal(open_ensemble(files, grid=tmp_path / name).zeta[0].notnull(), WET)
    with pytest.raises(InputError, match="'lon_rho' differs"):
        open_ensemble(files, grid=tmp_path / "other.nc")
