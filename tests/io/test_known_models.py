"""Files as particular models write them: H is right, also under the description that `inspect` writes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xdarn

METRES = {"units": "m"}


class Case(NamedTuple):
    """A member whose field "f" should give `expected` at the observation `row`."""

    member: xr.Dataset
    row: dict
    expected: float
    grid: xr.Dataset | None = None


def clm():
    depth = np.array([0.02, 0.1, 0.5, 1.2])
    field = 10 * depth[:, None, None] + np.zeros((2, 2))
    coords = {"levgrnd": ("levgrnd", depth, METRES), "lat": [10.0, 11], "lon": [20.0, 21]}
    member = xr.Dataset({"f": (tuple(coords), field)}, coords)
    return Case(member, {"lon": 20.2, "lat": 10.7, "depth (cm)": 30.0}, 3.0)


def noah_mp():
    depth = np.array([0.05, 0.25, 0.7, 1.5])
    lon, lat = np.meshgrid([5.0, 6.0], [50.0, 51.0])
    on_map = ("Time", "south_north", "west_east")
    grid = xr.Dataset(
        {
            "XLONG": (on_map, [lon]),
            "XLAT": (on_map, [lat]),
            "ZS": (("Time", "soil_layers_stag"), [depth], METRES),
        }
    )
    field = depth[:, None] + np.zeros((1, 2, 4, 2))
    member = xr.Dataset({"f": (("Time", "south_north", "soil_layers_stag", "west_east"), field)})
    return Case(member, {"lon": 5.5, "lat": 50.5, "depth (m)": 1.0}, 1.0, grid)


def croco():
    x, y = np.meshgrid(500.0 * np.arange(5), 500.0 * np.arange(4))
    dims = ("eta_rho", "xi_rho")
    coords = {
        "x_rho": (dims, x, {"standard_name": "plane_x_coordinate", **METRES}),
        "y_rho": (dims, y, {"standard_name": "plane_y_coordinate", **METRES}),
        "xi_rho": ("xi_rho", np.arange(1.0, 6), {"standard_name": "x_grid_index", "axis": "X"}),
        "eta_rho": ("eta_rho", np.arange(1.0, 5), {"standard_name": "y_grid_index", "axis": "Y"}),
    }
    return Case(xr.Dataset({"f": (dims, (x + 2 * y) / 1000)}, coords), {"x_rho": 700.0, "y_rho": 400.0}, 1.5)


def wrf_hydro():
    columns = {"lon": [8.0, 8.1, 8.0], "lat": [47.0, 47.0, 47.1], "link": [71, 75, 73]}
    grid = xr.Dataset({name: ("linkDim", values) for name, values in columns.items()})
    grid.link.attrs["cf_role"] = "timeseries_id"
    member = xr.Dataset({"f": ("links", [4.0, 6.0, 9.0])})
    return Case(member, {"link": 75, "lon": 8.1, "lat": 47.0}, 6.0, grid)


def series(time, attrs, date, expected, **more):
    """Return the case of a field that equals its time."""
    fields = {"f": (("time", "x"), np.outer(time, np.ones(2))), **more}
    member = xr.Dataset(fields, {"time": ("time", time, attrs), "x": [0.0, 1.0]})
    return Case(member, {"x": 0.5, "time": date}, expected)


def fms_calendar():
    attrs = {"units": "days since 2000-01-01", "calendar": "THIRTY_DAY_MONTHS"}
    return series([0.0, 50.0, 100.0], attrs, "2000-03-11", 70.0)


def fms_bounds():
    attrs = {"units": "days since 2000-01-01", "calendar": "NOLEAP", "bounds": "time_bnds"}
    bounds = (("time", "nv"), [[0.0, 2], [2, 4], [4, 6]], {"units": "days"})
    return series([1.0, 3.0, 5.0], attrs, "2000-01-05", 4.0, time_bnds=bounds)


def ferret_time():
    return series(
        [0.0, 4.0, 8.0], {"units": "days", "time_origin": "10-MAR-1990 00:00:00"}, "1990-03-16", 6.0
    )


def periodic_channel():
    lon = ("lon", [0.0, 10, 20, 30], {"units": "degrees_east", "modulo": 40.0})
    member = xr.Dataset({"f": (("lat", "lon"), [[2.0, 0, 0, 6]] * 2)}, {"lon": lon, "lat": [0.0, 5]})
    return Case(member, {"lon": 35.0, "lat": 1.0}, 4.0)


def projected(mapping, proj):
    """Return the case of a field that is x + y on a map, in 1000 km."""
    axis = np.linspace(-2e6, 2e6, 5)
    coords = {
        name: (name, axis, {"standard_name": f"projection_{name}_coordinate", **METRES}) for name in "xy"
    }
    field = (("y", "x"), np.add.outer(axis, axis) / 1e6, {"grid_mapping": "map"})
    lon, lat = pyproj.Proj(proj)(1.3e6, 0.9e6, inverse=True)
    return Case(xr.Dataset({"f": field, "map": ((), 0, mapping)}, coords), {"lon": lon, "lat": lat}, 2.2)


def cone_of_one_parallel():
    mapping = {
        "grid_mapping_name": "albers_conical_equal_area",
        "standard_parallel": 35.0,
        "latitude_of_projection_origin": 30.0,
        "longitude_of_central_meridian": -90.0,
        "earth_radius": 6.37e6,
    }
    return projected(mapping, "+proj=aea +lat_1=35 +lat_2=35 +lat_0=30 +lon_0=-90 +R=6370000")


def sphere_of_one_axis():
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": -90.0,
        "longitude_of_projection_origin": 0.0,
        "semi_major_axis": 6.37e6,
    }
    return projected(mapping, "+proj=laea +lat_0=-90 +R=6370000")


CASES = [
    *(clm, noah_mp, croco, wrf_hydro, fms_calendar, fms_bounds),
    *(ferret_time, periodic_channel, cone_of_one_parallel, sphere_of_one_axis),
]


@pytest.mark.parametrize("make", CASES)
def test_the_observation_is_placed_rightly_with_and_without_the_inferred_description(
    make, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    case = make()
    for k in range(3):
        case.member.assign(f=case.member.f.copy(data=case.member.f + k - 1)).to_netcdf(f"m{k}.nc")
    options = {}
    if case.grid is not None:
        case.grid.to_netcdf("grid.nc")
        options["grid"] = "grid.nc"
    table = pd.DataFrame([{**case.row, "variable": "f", "value": case.expected + 1, "error_std": 1.0}])

    inferred = xdarn.ETKF().assimilate(xdarn.open_ensemble("m?.nc", **options), table)
    assert inferred.diagnostics.background.item() == pytest.approx(case.expected, abs=1e-6)

    xdarn.inspect_files(["m?.nc"], describe="model.toml", ensemble_settings=options)
    described = xdarn.ETKF().assimilate(xdarn.open_ensemble("m?.nc", description="model.toml"), table)
    np.testing.assert_allclose(described.diagnostics.background, inferred.diagnostics.background)
    np.testing.assert_allclose(described.ensemble.f, inferred.ensemble.f)
