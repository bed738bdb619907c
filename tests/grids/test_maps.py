"""Map projections, tiles and rotated vectors, against pyproj and against fields that are known everywhere."""

from typing import NamedTuple

import iris_sample_data
import numpy as np
import pyproj
import pytest
import xarray as xr
from grid_cases import interpolate_field, random_places, smooth, table
from numpy.testing import assert_allclose

import xdarn
from xdarn.flags import Status

SPHERE = pyproj.Geod(a=6370000, b=6370000)
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
    "earth_radius": 6370000.0,
}
LCC = "+proj=lcc +lat_1=30 +lat_2=60 +lon_0=-97 +lat_0=40 +R=6370000"
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
}
STERE = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +ellps=WGS84"
GEOS = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


class MapCase(NamedTuple):
    """A map projection, and where a grid lies on it."""

    #: The attributes of CF's grid mapping.
    attrs: dict
    #: The same projection, for PROJ.
    proj: str
    #: The units of the grid's x and y.
    units: str = "m"
    metres_per_unit: float = 1
    #: The middle of the grid, in metres.
    middle: tuple[float, float] = (0, 0)


MAPS = {
    "lambert": MapCase(LAMBERT, LCC, middle=(2e6, 0)),
    "false origin in km": MapCase(
        LAMBERT | {"false_easting": 500.0}, LCC + " +x_0=500000", units="km", metres_per_unit=1e3
    ),
    "polar": MapCase(POLAR, STERE, units="km", metres_per_unit=1e3),
    "wkt": MapCase({"spatial_ref": pyproj.CRS(32633).to_wkt()}, "EPSG:32633", units="", middle=(5e5, 6e6)),
    "scanning angles": MapCase(
        GEOS,
        "+proj=geos +h=35786023 +lon_0=-75 +sweep=x",
        units="rad",
        metres_per_unit=35786023,
        middle=(1e6, 3e6),
    ),
}


def as_ensemble(state, names):
    """Return an ensemble of two members, in which the variables `names` have the state as their mean."""
    shifts = xr.DataArray([-1.0, 1.0], dims="member")
    return state.assign({n: (state[n] + shifts).assign_attrs(state[n].attrs) for n in names})


def predicted(ensemble, variable, operator=None, **columns):
    """Return what an analysis predicts from the ensemble for observations of `variable` at some places."""
    count = len(columns["lon"])
    observations = table(
        value=np.zeros(count), error_std=np.full(count, 1e3), variable=[variable] * count, **columns
    )
    return xdarn.ETKF().assimilate(ensemble, observations, operator).diagnostics.background.values


def flow(lon, lat):
    """Return the eastward and northward parts of a flow that is smooth over the poles."""
    lon = np.radians(lon)
    lat = np.radians(lat)
    return 10 * np.cos(lat) + 8 * np.sin(lat) * np.cos(lon), -8 * np.sin(lon)


def flow_along(place, x, y, dx, dy):
    """Return the flow's part along a small step on a grid. `place` takes x and y to degrees."""
    bearing = np.radians(SPHERE.inv(*place(x, y), *place(x + dx, y + dy))[0])
    east, north = flow(*place(x, y))
    return east * np.sin(bearing) + north * np.cos(bearing)


def inverse_projection(text):
    """Return the function that takes x and y on a PROJ map to longitude and latitude."""
    proj = pyproj.Proj(text)
    return lambda x, y: proj(x, y, inverse=True)


def check_flow(ensemble, lon, lat, tolerance, quantity="wind", **columns):
    """Check that the ensemble predicts both the eastward and the northward part of the flow."""
    for direction, expected in zip(("eastward", "northward"), flow(lon, lat), strict=True):
        values = predicted(ensemble, f"{direction}_{quantity}", lon=lon, lat=lat, **columns)
        assert_allclose(values, expected, atol=tolerance, rtol=0)


def state_on_map(case):
    """Return a state on a map, and random places inside it: as x and y in metres, and in degrees.

    The field "f" is x - 2 y, and the winds are the flow along the grid. y descends.
    """
    x, y = (centre + 2e4 * np.arange(-9.5, 10) for centre in case.middle)
    grid = np.meshgrid(x, y[::-1])
    place = inverse_projection(case.proj)
    fields = {
        "f": grid[0] - 2 * grid[1],
        "x_wind": flow_along(place, *grid, 1, 0),
        "y_wind": flow_along(place, *grid, 0, 1),
    }
    state = xr.Dataset(
        {name: (("y", "x"), values, {"grid_mapping": "crs"}) for name, values in fields.items()},
        {
            "x": ("x", x / case.metres_per_unit, {"units": case.units}),
            "y": ("y", y[::-1] / case.metres_per_unit, {"units": case.units}),
        },
    )
    inside = np.random.default_rng(0).uniform(-1.8e5, 1.8e5, (2, 40)) + np.array(case.middle)[:, None]
    return state.assign(crs=((), 0, case.attrs)), inside, place(*inside)


@pytest.mark.parametrize("name", MAPS)
def test_longitude_and_latitude_are_put_on_the_map(name):
    state, (x, y), (lon, lat) = state_on_map(MAPS[name])
    assert_allclose(interpolate_field(state, lon=lon % 360, lat=lat)[0], x - 2 * y, atol=0.01, rtol=0)
    metres = MAPS[name].metres_per_unit
    assert_allclose(interpolate_field(state, x=x / metres, y=y / metres)[0], x - 2 * y, atol=0.01, rtol=0)
    assert (interpolate_field(state, lon=lon + 180, lat=-lat)[1] == Status.OUTSIDE_GRID).all()


@pytest.mark.parametrize("name", ["lambert", "polar", "wkt"])
@pytest.mark.parametrize("known_by", ["map", "lines", "transposed lines"])
def test_winds_on_a_map_are_rotated(name, known_by):
    state, _, (lon, lat) = state_on_map(MAPS[name])
    if known_by != "map":
        metres = MAPS[name].metres_per_unit
        nodes = inverse_projection(MAPS[name].proj)(*np.meshgrid(state.x * metres, state.y * metres))
        state = state.drop_vars("crs").assign_coords(lon=(("y", "x"), nodes[0]), lat=(("y", "x"), nodes[1]))
    if known_by == "transposed lines":
        state = state.transpose("x", "y")
    check_flow(as_ensemble(state, ["x_wind", "y_wind"]).drop_vars("f"), lon, lat, 0.02)


def test_components_along_the_grid_come_from_eastward_and_northward_ones():
    state, inside, (lon, lat) = state_on_map(MAPS["lambert"])
    east, north = flow(*inverse_projection(LCC)(*np.meshgrid(state.x, state.y)))
    state = state[["crs"]].assign_coords(state.coords)
    state["a"] = ("y", "x"), east, {"standard_name": "eastward_sea_ice_velocity", "units": "m/s"}
    state["b"] = ("y", "x"), 100 * north, {"standard_name": "northward_sea_ice_velocity", "units": "cm/s"}
    values = predicted(as_ensemble(state, "ab"), "sea_ice_x_velocity", lon=lon, lat=lat)
    assert_allclose(values, flow_along(inverse_projection(LCC), *inside, 1, 0), atol=1e-3)


def test_a_radius_on_a_map_is_a_distance_on_the_ground_and_a_bare_one_is_in_the_maps_units():
    attrs = {"crs_wkt": pyproj.CRS(3857).to_wkt()}
    mercator_at_60n = MapCase(attrs, "EPSG:3857", units="km", metres_per_unit=1e3, middle=(0, 8399738))
    state, _, _ = state_on_map(mercator_at_60n)
    ensemble = as_ensemble(state, ["f"])
    observations = table(lon=[0.0], lat=[60.0], value=[-2 * 8399738.0 + 1], error_std=[1.0])
    distance = np.hypot(state.x, state.y - 8399.738)
    for radius in (120, "60 km"):  # at 60 degrees the map is twice as large as the ground
        change = abs(xdarn.LETKF(radius).assimilate(ensemble, observations).ensemble.f - ensemble.f).max(
            "member"
        )
        assert (change.where(distance < 105) > 0).sum() == (distance < 105).sum()
        assert change.where(distance > 123).max() == 0


def test_an_unusable_mapping_leaves_the_plane_and_says_why():
    state, (x, y), (lon, lat) = state_on_map(MapCase({"grid_mapping_name": "lambert_conformal_conic"}, LCC))
    assert_allclose(interpolate_field(state, x=x, y=y)[0], x - 2 * y, atol=1e-6)
    with pytest.raises(xdarn.InputError, match=r"'crs' cannot be used.*standard_parallel"):
        interpolate_field(state, lon=lon, lat=lat)
    with pytest.raises(xdarn.InputError, match="which way the grid of 'x_wind' points is unknown"):
        winds = as_ensemble(state, ["x_wind", "y_wind"])
        xdarn.ETKF().assimilate(winds, table(x=x, y=y, value=x).assign(error_std=1, variable="eastward_wind"))


def test_a_lone_component_is_refused_unless_the_grid_points_east():
    state, _, (lon, lat) = state_on_map(MAPS["lambert"])
    with pytest.raises(xdarn.InputError, match="other component"):
        predicted(as_ensemble(state, ["x_wind"]), "eastward_wind", lon=lon, lat=lat)
    plain = xr.Dataset({"x_wind": (("lat", "lon"), [[1.0, 3.0], [1.0, 3.0]])}, {"lat": [0, 2], "lon": [0, 2]})
    assert_allclose(predicted(as_ensemble(plain, ["x_wind"]), "eastward_wind", lon=[0.5], lat=[1.0]), 1.5)


def test_a_real_stereographic_file_lies_where_its_own_longitudes_say():
    state = xr.load_dataset(f"{iris_sample_data.path}/toa_brightness_stereographic.nc")
    nodes = state.isel(y=slice(5, None, 20), x=slice(5, None, 20))
    places = {name: nodes[name].values.ravel() for name in ("lon", "lat")}
    state["f"] = state["data"].copy(data=smooth(state.lon.values, state.lat.values))
    assert_allclose(
        interpolate_field(state.drop_vars(["lon", "lat"]), **places)[0], smooth(**places), atol=1e-4
    )


def test_winds_about_a_real_rotated_pole():
    state = xr.load_dataset(f"{iris_sample_data.path}/rotated_pole.nc", decode_timedelta=False)
    crs = pyproj.CRS.from_cf(state.rotated_latitude_longitude.attrs)
    place = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform
    x, y = np.meshgrid(state.grid_longitude.astype(float), state.grid_latitude.astype(float))
    for name, step in {"x_wind": (1e-5, 0), "y_wind": (0, 1e-5)}.items():
        state[name] = ("grid_latitude", "grid_longitude"), flow_along(place, x, y, *step)
    check_flow(
        as_ensemble(state, ["x_wind", "y_wind"]), *place(x[1:-1, 1:-1].ravel(), y[1:-1, 1:-1].ravel()), 1e-3
    )


def wrf(known_by):
    """Return an ensemble of WRF's staggered winds, and the longitudes and latitudes of places inside it.

    The grid lies far from the standard longitude, where it is turned by 19 degrees. That is `known_by` the
    global "attributes", by the fields of "alpha", or only by the grid's "lines".
    """
    place = inverse_projection(LCC)
    x0, y0 = pyproj.Proj(LCC)(-70, 45)
    axes = {
        "south_north": y0 + 1e4 * np.arange(-5.5, 6),
        "west_east": x0 + 1e4 * np.arange(-7, 8),
        "south_north_stag": y0 + 1e4 * np.arange(-6, 7),
        "west_east_stag": x0 + 1e4 * np.arange(-7.5, 8),
    }
    state = xr.Dataset()
    mass = ("south_north", "west_east")
    points = {"U": (mass[0], "west_east_stag"), "V": ("south_north_stag", mass[1]), "U10": mass, "V10": mass}
    for name, dims in points.items():
        x, y = np.meshgrid(axes[dims[1]], axes[dims[0]])
        step = (1, 0) if name.startswith("U") else (0, 1)
        state[name] = dims, flow_along(place, x, y, *step)
    for name in "UV":
        state[name] = state[name] * xr.DataArray([2.0, 1.0], dims="bottom_top")

    x, y = np.meshgrid(axes["west_east"], axes["south_north"])
    if known_by == "attributes":
        state.attrs = {"MAP_PROJ": 1, "TRUELAT1": 30, "TRUELAT2": 60, "STAND_LON": -97}
        state.attrs |= {"CEN_LON": -70, "CEN_LAT": 45, "DX": 1e4, "DY": 1e4, "WEST-EAST_GRID_DIMENSION": 16}
    else:
        state = state.assign_coords(XLONG=(mass, place(x, y)[0]), XLAT=(mass, place(x, y)[1]))
    if known_by == "alpha":
        alpha = np.radians(90 - SPHERE.inv(*place(x, y), *place(x + 1, y))[0])
        state = state.assign(COSALPHA=(mass, np.cos(alpha)), SINALPHA=(mass, np.sin(alpha)))

    dx, dy = np.random.default_rng(1).uniform(-5e4, 5e4, (2, 30))
    lon, lat = place(x0 + dx, y0 + dy)
    return as_ensemble(state, points), lon, lat


@pytest.mark.parametrize("known_by", ["attributes", "alpha", "lines"])
def test_wrfs_winds(known_by):
    ensemble, lon, lat = wrf(known_by)
    check_flow(ensemble, lon, lat, 2e-3)
    check_flow(ensemble.chunk(), lon, lat, 2e-3, level=np.full(30, 2))
    values = predicted(ensemble, "V10_northward", lon=lon, lat=lat, level=np.ones(30))
    assert_allclose(values, flow(lon, lat)[1], atol=2e-3)
    assert abs(predicted(ensemble, "U10", lon=lon, lat=lat) - flow(lon, lat)[0]).min() > 1


def test_a_layers_wind_is_that_of_the_levels_and_is_rotated():
    ensemble, lon, lat = wrf("alpha")
    ensemble = ensemble.assign_coords(height=("bottom_top", [100.0, 300.0], {"units": "m"}))
    layer = {"height_top": np.full(30, 300.0), "height_bottom": np.full(30, 100.0)}
    values = predicted(ensemble, "northward_wind", xdarn.LayerMean(), lon=lon, lat=lat, **layer)
    assert_allclose(values, 1.5 * flow(lon, lat)[1], atol=3e-3)
    with pytest.raises(xdarn.InputError, match="'V10' has no levels"):
        predicted(ensemble, "northward_wind", xdarn.LayerMean(), lon=lon, lat=lat)


def test_a_piece_of_wrfs_domain_is_not_placed_by_the_attributes_of_the_whole():
    ensemble, lon, lat = wrf("attributes")
    with pytest.raises(xdarn.InputError, match="cut from WRF's domain"):
        interpolate_field(ensemble.isel(west_east=slice(2, None)), "U10", lon=lon, lat=lat)


def test_real_wrf_output_without_its_staggered_coordinates_or_any(real_data):
    state = xr.load_dataset(real_data / "mercator_sample.nc").isel(Time=0, bottom_top=0)
    nodes = state.isel(south_north=slice(2, -2, 7), west_east_stag=slice(2, -2, 7))
    places = {"lon": nodes.XLONG_U.values.ravel(), "lat": nodes.XLAT_U.values.ravel()}
    bare = state[["U", "T2"]].drop_vars(["XLONG_U", "XLAT_U"])
    assert_allclose(interpolate_field(bare, "U", **places)[0], nodes.U.values.ravel(), atol=0.01)
    middle = state.isel(south_north=slice(23, 25), west_east=slice(23, 25))
    bare = bare.drop_vars(["XLONG", "XLAT"])  # the nest has moved since the attributes were written
    bare.attrs |= {"CEN_LON": middle.XLONG.mean().item(), "CEN_LAT": middle.XLAT.mean().item()}
    bare.attrs = {key: value for key, value in bare.attrs.items() if "GRID_DIMENSION" not in key}
    assert_allclose(interpolate_field(bare, "U", **places)[0], nodes.U.values.ravel(), atol=0.05)


@pytest.mark.parametrize("degrees", [35, 200])
def test_currents_beside_a_real_coast_take_the_stored_angle(real_data, degrees):
    grid = xr.load_dataset(real_data / "wc13_grd.nc")
    along_grid = (3 + 4j) * np.exp(-1j * np.radians(degrees))  # a current of 3 to the east and 4 to the north
    state = grid[["lon_u", "lat_u", "lon_v", "lat_v", "angle"]].drop_vars(
        ["lon_rho", "lat_rho"], errors="ignore"
    )
    state["angle"] = state.angle.copy(data=np.full(state.angle.shape, np.radians(degrees)))
    state["u"] = grid.mask_u.dims, np.where(grid.mask_u, along_grid.real, np.nan)
    state["v"] = grid.mask_v.dims, np.where(grid.mask_v, along_grid.imag, np.nan)
    lon, lat = np.random.default_rng(0).uniform([-126, 31], [-117, 47], (600, 2)).T
    values = predicted(as_ensemble(state, "uv"), "eastward_sea_water_velocity", lon=lon, lat=lat)
    assert 150 < np.isfinite(values).sum() < 450
    assert_allclose(values[np.isfinite(values)], 3)


def x_direction(lon, lat):
    """Return the direction of a periodic grid's rows as east + i north, from the neighbours' bearings."""
    ahead, behind = (SPHERE.inv(lon, lat, np.roll(lon, k, 1), np.roll(lat, k, 1))[0] for k in (-1, 1))
    return np.exp(1j * np.radians(90 - ahead)) - np.exp(1j * np.radians(90 - behind))


def test_currents_on_pops_displaced_pole(real_data):
    state = xr.load_dataset(real_data / "pop.nc")
    lon = state.lon2d.values.astype(float)
    lat = state.lat2d.values.astype(float)
    x = x_direction(lon, lat)
    east, north = flow(lon, lat)
    turned = np.where(state.urot.notnull(), (east + 1j * north) * np.abs(x) / x, complex(np.nan, np.nan))
    state = state.assign(UVEL=(state.urot.dims, turned.real), VVEL=(state.urot.dims, turned.imag))
    wet_arctic = (np.isfinite(turned) & (lat > 60)).nonzero()
    places = lon[wet_arctic][::40], lat[wet_arctic][::40]
    check_flow(as_ensemble(state[["UVEL", "VVEL"]], ["UVEL", "VVEL"]), *places, 0.05, "sea_water_velocity")


def test_currents_across_a_real_tripolar_fold():
    state = xr.load_dataset(f"{iris_sample_data.path}/orca2_votemper.nc", decode_timedelta=False)
    lon = state.nav_lon.values.astype(float)
    lat = state.nav_lat.values.astype(float)
    dims = state.nav_lon.dims
    x = x_direction(lon, lat)
    east, north = flow(lon, lat)
    turned = (east + 1j * north) * np.exp(-1j * np.angle(x))
    state = xr.Dataset(
        {"uo": (dims, turned.real), "vo": (dims, turned.imag)}, {"lon": (dims, lon), "lat": (dims, lat)}
    )
    check_flow(as_ensemble(state, ["uo", "vo"]), *random_places(1000, south=76), 0.2, "sea_water_velocity")


def face(number):
    """Return the function that takes two angles on one face of a cube to longitude and latitude."""

    def place(a, b):
        a = np.tan(np.radians(a))
        b = np.tan(np.radians(b))
        one = np.ones_like(a)
        faces = [(one, a, b), (-a, one, b), (-a, -b, one), (-one, -b, -a), (b, -one, -a), (b, a, -one)]
        x, y, z = faces[number]
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    return place


def cube(size=24, staggered=False):
    """Return a cubed sphere with the smooth field, and the flow along its grid."""
    centres = -45 + 90 * (np.arange(size) + 0.5) / size
    a, b = np.meshgrid(centres, centres)
    lon, lat = np.array([face(k)(a, b) for k in range(6)]).swapaxes(0, 1)
    dims = ("face", "j", "i")

    # Staggered winds lie half a cell back, on dimensions of their own.
    back = 45 / size if staggered else 0.0
    u_dims = ("face", "j", "i_g") if staggered else dims
    v_dims = ("face", "j_g", "i") if staggered else dims
    u = np.array([flow_along(face(k), a - back, b, 1e-5, 0) for k in range(6)])
    v = np.array([flow_along(face(k), a, b - back, 0, 1e-5) for k in range(6)])

    fields = {"f": (dims, smooth(lon, lat)), "x_wind": (u_dims, u), "y_wind": (v_dims, v)}
    return xr.Dataset(fields, {"lon": (dims, lon), "lat": (dims, lat)})


def everywhere():
    """Return the longitudes and latitudes of random places, the cube's corners and the poles."""
    corners = np.array([face(k)(np.array([-45, 45, 45.0]), np.array([45, 45, -45.0])) for k in range(6)])
    return np.hstack([random_places(3000), *corners, [[0, 30], [90, -90]]])


@pytest.mark.parametrize("form", ["tiles first", "tiles last", "stacked"])
def test_a_cubed_sphere_has_no_seams(form):
    state = cube()[["f"]]
    lon, lat = everywhere()
    if form == "tiles last":
        state = state.transpose("j", "i", "face")
    if form == "stacked":
        state = xr.Dataset({n: (("j", "i"), v.values.reshape(-1, 24)) for n, v in state.variables.items()})
    assert_allclose(interpolate_field(state, lon=lon, lat=lat)[0], smooth(lon, lat), atol=0.01)


def test_absent_tiles_are_holes():
    state = cube()[["f"]].isel(face=[0, 1, 2])
    lon, lat = random_places(2000)
    values, status = interpolate_field(state, lon=lon, lat=lat)
    assert 0.44 < (status == 0).mean() < 0.53
    assert (status[lat < -46] == Status.OUTSIDE_GRID).all()
    assert_allclose(values[status == 0], smooth(lon, lat)[status == 0], atol=0.02)


@pytest.mark.parametrize(("staggered", "tolerance"), [(False, 0.23), (True, 0.6)])
def test_winds_across_the_edges_of_tiles(staggered, tolerance):
    """At 80 degrees east turns by 0.38 across a cell, so linear interpolation errs by 12.8 * 0.38**2 / 8."""
    ensemble = as_ensemble(cube(staggered=staggered).drop_vars("f"), ["x_wind", "y_wind"])
    check_flow(ensemble, *everywhere(), tolerance)


def test_a_component_along_one_tile_is_not_mixed_with_the_other_of_the_next():
    a = np.linspace(-40, 40, 9)
    b = np.full(9, 44.5)  # between the last row of the face and its edge
    lon, lat = face(0)(a, b)
    values = predicted(as_ensemble(cube(), ["x_wind", "y_wind"]), "x_wind", lon=lon, lat=lat)
    assert_allclose(values, flow_along(face(0), a, b, 1e-5, 0), atol=0.25)


def test_eastward_wind_across_a_pole():
    lon, lat = np.meshgrid(np.arange(0, 360, 2.0), np.arange(71, 90, 2.0))
    state = xr.Dataset(coords={"lon": lon[0], "lat": lat[:, 0]})
    for name, values in zip(("eastward_wind", "northward_wind"), flow(lon, lat), strict=True):
        state[name] = ("lat", "lon"), values
    check_flow(
        as_ensemble(state, state.data_vars), np.array([10.0, 135, 250]), np.array([89.5, 90, 89.9]), 0.2
    )
