"""Interpolation on curvilinear, tripolar, rotated, staggered and moving grids, and among scattered points."""

import numpy as np
import pytest
import xarray as xr
from grid_cases import curvilinear, interpolate_field, interpolation_matrix, random_places, smooth, table
from numpy.testing import assert_allclose
from scipy.interpolate import griddata

from xdarn import InputError
from xdarn.flags import Status
from xdarn.grids.geometry import Geometry


def linear_field(lon, lat):
    """Return a field that is linear in degrees across Greenwich, and so is interpolated exactly."""
    return (lon + 180) % 360 + 2 * lat


def warped(i, j):
    """Return the longitude and latitude at indices of a grid that is bilinear in them, across Greenwich."""
    return (350 + i + 0.3 * j + 0.02 * i * j) % 360, 40 + j - 0.2 * i


def regional(field=linear_field):
    """Return a state on 12 rows and 20 columns of the warped grid."""
    return curvilinear(*warped(*np.meshgrid(np.arange(20.0), np.arange(12.0))), field)


def test_a_curvilinear_grid_gives_the_bilinear_weights_of_its_own_indices():
    rng = np.random.default_rng(0)
    i = rng.uniform(-2, 21, 2000)
    j = rng.uniform(-2, 13, 2000)
    # Some lie exactly on the first row, and some on the last column.
    i[:20] = rng.uniform(0, 19, 20)
    j[:20] = 0
    i[20:40] = 19

    state = regional().assign(f=(("j", "i"), rng.normal(size=(12, 20))))
    expected = state.f.drop_vars(["lon", "lat"]).interp(i=xr.DataArray(i), j=xr.DataArray(j))
    lon, lat = warped(i, j)
    assert_allclose(interpolate_field(state, lon=lon, lat=lat)[0], expected, atol=1e-9)
    assert_allclose(interpolate_field(state, i=i, j=j)[0], expected, atol=1e-12)


def test_long_thin_cells_are_found():
    i, j = np.meshgrid(np.arange(6.0), np.arange(400.0))
    state = curvilinear(10 * i + 0.04 * j, 0.1 * j + 0.5 * i, linear_field)
    a, b = np.random.default_rng(0).uniform(0, 1, (2, 500)) * [[5], [399]]
    lon = 10 * a + 0.04 * b
    lat = 0.1 * b + 0.5 * a
    assert_allclose(interpolate_field(state, lon=lon, lat=lat)[0], linear_field(lon, lat))


def tripolar(pivot):
    """Return the longitudes and latitudes of a grid with two northern poles, whose last row folds on itself.

    Its rows are confocal ellipses, drawn stereographically.
    """
    rows = np.arange(60, -1, -1) + (0.5 if pivot == "between rows" else 0)
    place = 0.3 * np.cosh(0.05 * rows[:, None] + 1j * np.radians(np.arange(2, 360, 4)))
    return np.degrees(np.angle(place)), 90 - 2 * np.degrees(np.arctan(np.abs(place)))


@pytest.mark.parametrize("pivot", ["between rows", "on a row"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_tripolar_grid_is_closed_over_its_seam_and_fold(pivot, transposed):
    state = curvilinear(*(a.T if transposed else a for a in tripolar(pivot)))
    lon, lat = random_places(3000, south=-45)
    fold = np.linspace(60, 90, 50)
    lon = np.concatenate([lon, np.zeros(50), np.full(50, 180)])
    lat = np.concatenate([lat, fold, fold])
    clear = np.hypot(np.abs(np.abs(lon) - 90) - 90, lat - 56.6) > 1  # of the grid's own poles
    assert_allclose(
        interpolate_field(state, lon=lon[clear], lat=lat[clear])[0], smooth(lon, lat)[clear], atol=0.01
    )


def test_halo_columns_are_not_read():
    state = curvilinear(*(np.pad(a, ((0, 0), (1, 1)), mode="wrap") for a in tripolar("on a row")))
    state.f[:, [0, -1]] = np.nan
    lon = np.linspace(-8, 8, 50)
    lat = np.full(50, 10.0)
    assert_allclose(interpolate_field(state, lon=lon, lat=lat)[0], smooth(lon, lat), atol=0.01)


def test_a_polar_stereographic_grid_covers_the_pole_and_no_more():
    x, y = np.meshgrid(np.arange(-19.5, 20), np.arange(-19.5, 20))
    state = curvilinear(np.degrees(np.arctan2(y, x)), np.hypot(x, y) - 90)
    a, b = np.append(np.random.default_rng(0).uniform(-22, 22, (2, 3000)), [[0], [0]], axis=1)
    lon = np.degrees(np.arctan2(b, a))
    lat = np.hypot(a, b) - 90
    edge = np.maximum(abs(a), abs(b))  # the grid ends where this is 19.5

    interpolated, status = interpolate_field(state, lon=lon, lat=lat)
    assert_allclose(interpolated[edge < 19.45], smooth(lon, lat)[edge < 19.45], atol=2e-3)
    assert (status[edge > 19.55] == Status.OUTSIDE_GRID).all()


@pytest.mark.parametrize("fill", [np.nan, 1e20, 9.97e36, -999.0, 0.0, -1.0])
def test_fill_values_in_coordinates_are_not_positions(fill):
    state = regional()
    state.lon[4:7, 5:9] = state.lat[4:7, 5:9] = fill
    lon, lat = warped(np.array([6.5, 2.5, 4.2, 4.0]), np.array([5, 2.5, 3.2, 5]))
    interpolated, _ = interpolate_field(state, lon=[*lon, 0, -1, 357], lat=[*lat, 0, -1, 20])
    assert_allclose(interpolated, [np.nan, *linear_field(lon, lat)[1:], np.nan, np.nan, np.nan])
    assert np.isnan(Geometry(state, ["f"]).points("f", False).xyz).any(axis=1).sum() == 12


def test_rows_cut_out_of_a_curvilinear_grid_leave_a_gap():
    lon, lat = warped(np.array([2.5, 9.0]), np.array([5.0, 5.0]))
    _, status = interpolate_field(regional().drop_isel(i=range(5, 14)), lon=lon, lat=lat)
    assert list(status) == [Status.USED, Status.OUTSIDE_GRID]


def test_scattered_points_match_scipy_on_a_plane():
    rng = np.random.default_rng(0)
    nodes = rng.uniform(0, 10, (300, 2))
    values = rng.normal(size=300)
    positions = rng.uniform(1, 9, (500, 2))
    state = xr.Dataset({"f": ("n", values)}, {"x": ("n", nodes[:, 0]), "y": ("n", nodes[:, 1])})
    assert_allclose(
        interpolate_field(state, x=positions[:, 0], y=positions[:, 1])[0],
        griddata(nodes, values, positions),
        atol=1e-10,
    )


def scattered(lon, lat, field=smooth):
    """Return a state on unstructured points."""
    return xr.Dataset({"f": ("cell", field(lon, lat))}, {"lon": ("cell", lon), "lat": ("cell", lat)})


def test_a_global_mesh_in_radians_covers_the_sphere():
    k = np.arange(4000)
    lon = k * 137.50776405 % 360  # a Fibonacci lattice, in steps of the golden angle
    lat = np.degrees(np.arcsin((2 * k + 1) / 4000 - 1))
    state = xr.Dataset(
        {"f": ("n", smooth(lon, lat)), "lonCell": ("n", np.radians(lon)), "latCell": ("n", np.radians(lat))}
    )
    x, y = random_places(3000)
    x = np.append(x, [0, 0])
    y = np.append(y, [90, -90])
    assert_allclose(interpolate_field(state, lon=x, lat=y)[0], smooth(x, y), atol=0.01)


def test_a_hole_in_a_mesh_is_not_bridged():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-15.0, 16), np.arange(30.0)))
    sea = np.hypot(lon, lat - 15) > 6
    interpolated, _ = interpolate_field(
        scattered(lon[sea], lat[sea], linear_field), lon=[0, 350.3, 40], lat=[15, 3.4, 15]
    )
    assert_allclose(interpolated, [np.nan, linear_field(350.3, 3.4), np.nan])


def test_stations_are_found_by_position_or_by_name():
    state = scattered(np.array([1.0, 2]), np.array([5.0, 7]), linear_field).assign_coords(
        cell=["Oslo", "Bergen"]
    )
    interpolated, _ = interpolate_field(
        state, lon=[2, 1.5, np.nan], lat=[7, 6, np.nan], cell=["", "", "Oslo"]
    )
    assert_allclose(interpolated, [196, np.nan, 191])


def rotated(**pole):
    """Return a state about a rotated pole with these CF attributes. The field is rlon + 100 rlat."""
    attrs = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    coords = {"rlon": np.arange(340.0, 381), "rlat": np.arange(-10.0, 11)}
    values = coords["rlon"] + 100 * coords["rlat"][:, None]
    return xr.Dataset(
        {"f": (("rlat", "rlon"), values, {"grid_mapping": "crs"}), "crs": ((), 0, attrs)}, coords
    )


@pytest.mark.parametrize("turn", [0.0, 12.0])
def test_a_rotated_pole_matches_proj(turn):
    pyproj = pytest.importorskip("pyproj")
    state = rotated(
        grid_north_pole_longitude=-162.0, grid_north_pole_latitude=39.25, north_pole_grid_longitude=turn
    )
    crs = pyproj.CRS.from_cf(state.crs.attrs)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 100)) * [[20], [10]]
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    assert_allclose(interpolate_field(state, lon=lon, lat=lat)[0], 360 + x + 100 * y, atol=1e-7)
    assert_allclose(interpolate_field(state, rlon=x, rlat=y)[0], 360 + x + 100 * y)

    geometry = Geometry(state, ["f"])
    variable = np.zeros(100, int)
    native = geometry.locate(table(rlon=x, rlat=y), variable, False).xyz
    true = geometry.locate(table(lon=lon, lat=lat), variable, False).xyz
    assert_allclose(native, true, atol=300)


def staggered(names, variables, dims=lambda tag: ("y", "x")):
    """Return a state without attributes on several sets of points. Each field equals its own longitude.

    For the tag of each set, `names` has its longitude and latitude, `variables` its fields, and the function
    `dims` its dimensions.
    """
    state = xr.Dataset()
    for shift, (tag, (lon_name, lat_name)) in enumerate(names.items()):
        lon, lat = warped(*np.meshgrid(np.arange(6.0) + shift / 3, np.arange(5.0)))
        state[lon_name] = ("t", *dims(tag)), lon[None]
        state[lat_name] = ("t", *dims(tag)), lat[None]
        for name in variables[tag]:
            state[name] = dims(tag), lon
    return state


@pytest.mark.parametrize(
    "state",
    [
        staggered(
            {t: (f"glam{t}", f"gphi{t}") for t in "tuv"}, {"t": ["tn"], "u": ["un"], "v": ["vomecrty"]}
        ),
        staggered({t: (f"{t}LONG", f"{t}LAT") for t in "TU"}, {"T": ["TEMP"], "U": ["UVEL", "VVEL"]}),
        staggered(
            {t: (f"XLONG{t}", f"XLAT{t}") for t in ("", "_U")},
            {"": ["T", "U10"], "_U": ["U"]},
            lambda t: ("sn", f"we{t}"),
        ),
        staggered(
            {t: (f"lon_{t}", f"lat_{t}") for t in ("rho", "v")},
            {"rho": ["zeta"], "v": ["vbar"]},
            lambda t: (f"eta_{t}", f"xi_{t}"),
        ),
    ],
    ids=["NEMO", "POP", "WRF", "ROMS"],
)
def test_each_staggered_variable_finds_its_own_coordinates_by_spelling(state):
    fields = [name for name in state if "t" not in state[name].dims]  # only the coordinates have "t"
    for name in fields:
        assert_allclose(interpolate_field(state, name, lon=[353.3], lat=[41.5])[0], 353.3)


def test_the_coordinates_attribute_overrules_spelling_and_a_tie_is_refused():
    state = staggered({t: (f"lon_{t}", f"lat_{t}") for t in "uv"}, {"u": ["speed"], "v": ["u"]})
    state.u.attrs["coordinates"] = "lon_v lat_v"
    assert_allclose(interpolate_field(state, "u", lon=[353.3], lat=[41.5])[0], 353.3)
    assert Geometry(state, ["speed"]).column_dims("speed", False) == ()
    with pytest.raises(InputError, match="'speed' could lie at 'lon_u' or 'lon_v'"):
        interpolate_field(state, "speed", lon=[353.3], lat=[41.5])


def test_a_moving_grid_is_searched_at_each_time():
    first = regional()
    second = first.assign_coords(lon=first.lon + 3).assign(f=first.f + 3 + 10)
    state = xr.concat([first, second], "time", coords="all").assign_coords(time=[0.0, 1.0])
    interpolated, _ = interpolate_field(state, lon=[0, 0, 352, 352], lat=[42] * 4, time=[0.25, 1, 0, 0.5])
    assert_allclose(interpolated, [264 + 2.5, 274, 256, np.nan])
    assert Geometry(state, ["f"]).column_dims("f", False) == ("time", "j", "i")


def test_members_on_different_grids_are_refused():
    same = xr.concat([regional()] * 2, "member", coords="all")
    assert interpolation_matrix(same, "f", table(lon=[0], lat=[42]))[1] == Status.USED
    with pytest.raises(InputError, match="differs between the members"):
        interpolate_field(
            same.assign_coords(lon=same.lon + xr.DataArray([0, 1], dims="member")), lon=[0], lat=[42]
        )
