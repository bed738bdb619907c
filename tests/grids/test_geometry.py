"""What `Geometry` says about a state's columns, their points, and radii."""

import pickle

import numpy as np
import pytest
import xarray as xr
from grid_cases import rectilinear, table
from numpy.testing import assert_allclose

from xdarn import InputError
from xdarn.core.points import Points
from xdarn.grids.geometry import Geometry, coordinate_names


def geometry_of(coords=None, **dims_of_variable):
    """Return the geometry of variables on these dimensions. One that is not in `coords` has length 3."""
    sizes = xr.Dataset(coords=coords).sizes
    variables = {}
    for name, dims in dims_of_variable.items():
        shape = [sizes.get(dim, 3) for dim in dims]
        variables[name] = (("member", *dims), np.zeros([2, *shape]))
    return Geometry(xr.Dataset(variables, coords), list(variables))


def ocean():
    """Return the geometry of a field with time and depth, a flat one, one by category, and a scalar."""
    coords = {"lon": [0.0, 10, 20], "lat": [5.0, -5], "depth": ("depth", [5.0, 50], {"units": "m"})}
    return geometry_of(
        coords, t=("time", "lon", "depth", "lat"), ssh=("lon", "lat"), ice=("ncat", "lon", "lat"), drag=()
    )


def test_columns_run_in_the_order_of_the_variable_and_a_region_is_part_of_them():
    geometry = ocean()
    assert geometry.column_dims("t", False) == geometry.column_dims("ice", True) == ("lon", "lat")
    assert (
        geometry.columns_key("t", False)
        == geometry.columns_key("ssh", False)
        != geometry.columns_key("t", True)
    )
    points = geometry.points("t", True, {"lon": slice(1, 2)})
    assert_allclose(points.xyz, Points.on_sphere([10] * 4, [5, -5, 5, -5]).xyz)
    assert_allclose(points.level, [5, 5, 50, 50])
    assert np.isnan(geometry.points("ssh", True).level).all()


def test_a_parameter_lies_nowhere():
    assert ocean().unplaced == ["drag"]
    assert np.isnan(ocean().points("drag", False).xyz).all()


def test_rows_of_several_variables_address_the_flat_state():
    observations = table(lon=[10.0] * 4, lat=[-5.0] * 4, ncat=[2, 0, 0, 0])
    variable = np.array([2, 1, 0, 3])  # ice, ssh, t, drag
    wanted = np.array([True, True, False, True])
    matrix, status = ocean().interpolation(observations, variable, wanted)

    assert matrix.shape == (4, 36 + 6 + 18 + 1)  # the sizes of t, ssh, ice and drag
    assert (list(matrix.indices), list(matrix.indptr)) == ([42 + 12 + 3, 36 + 3, 60], [0, 1, 2, 2, 3])
    assert not status.any()


def test_observations_lie_in_the_same_space_or_nowhere():
    observations = table(Longitude=[3, 400, np.nan, -999], LAT=[1, 2, 3, 4], z=([-0.02] * 4, {"units": "km"}))
    points = ocean().locate(observations, np.array([0, -1, 0, 1]), True)
    assert_allclose(points.xyz[:2], Points.on_sphere([3, 40], [1, 2]).xyz)
    assert np.isnan(points.xyz[2:]).all()
    assert_allclose(points.level, 20)


def test_a_radius_is_converted_or_refused():
    geometry = ocean()
    assert geometry.length("800 km") == 8e5
    assert geometry.length("180 degrees") == pytest.approx(np.pi * 6371e3)
    assert geometry.length("inf") == geometry.length(np.inf) == np.inf
    assert geometry.length("0.1 km", vertical=True) == geometry.length(100, vertical=True) == 100
    for radius, cause in ((800, "needs a unit"), ("-1 km", "positive"), ("3 hPa", "cannot convert")):
        with pytest.raises(InputError, match=cause):
            geometry.length(radius)
    with pytest.raises(InputError, match="plain number"):
        geometry_of(a=("i",)).length("5 km")
    with pytest.raises(InputError, match="no vertical coordinate"):
        geometry_of(a=("i",)).length(5, vertical=True)


def test_a_plane_has_one_axis_order_and_one_unit():
    coords = {"x": ("x", [0, 1], {"units": "km"}), "y": ("y", [0, 500], {"units": "m", "modulo": 1000})}
    geometry = geometry_of(coords | {"x_u": ("x_u", [500], {"units": "m"})}, h=("x", "y"), u=("y", "x_u"))
    assert_allclose(geometry.points("u", False).xyz, [[0.5, 0], [0.5, 0.5]])
    assert_allclose(geometry.points("h", False).period, [0, 1])
    assert geometry.length("250 m") == 0.25


@pytest.mark.parametrize(
    ("coords", "dims", "expected"),
    [
        ({}, ("i", "j"), ("i", "j")),
        ({"site": [0, 1]}, ("site", "copy"), ("site",)),
        ({"x": [0, 1], "row": [0, 1]}, ("row", "x"), ("row", "x")),
        ({"x": [0, 1], "y": [0, 1], "w": [0, 1]}, ("w", "y", "x"), ("y", "x")),
        ({"s": [0, 1], "species": [0, 1], "time": [0, 1]}, ("time", "species", "s"), ("s",)),
        ({"depth": [0, 1]}, ("depth",), ("depth",)),
    ],
)
def test_only_dimensions_that_are_positions_make_columns(coords, dims, expected):
    assert geometry_of(coords, a=dims).column_dims("a", False) == expected


def test_a_dimension_that_only_some_variables_have_is_not_a_position():
    geometry = geometry_of(
        {"site": ("site", [0, 1], {"modulo": 2}), "fast": [0, 1]}, x=("site",), y=("site", "fast")
    )
    assert geometry.columns_key("x", False) == geometry.columns_key("y", False)


def test_a_state_without_positions_fails_only_when_given_a_radius():
    geometry = geometry_of({"name": ["a", "b"]}, a=("name",))
    assert geometry.column_dims("a", True) == ()
    with pytest.raises(InputError, match="no dimension of the state is a position"):
        geometry.length(3)


def test_position_names_leave_out_other_columns():
    observations = table(value=[1], lon=[1], lat=[1], station=["a"], time=[0], ncat=[1], elev=[3])
    assert ocean().position_names(observations) == ["lon", "lat", "time", "ncat"]
    assert ocean().position_names(observations[["value", "time"]]) == []


def test_geometry_can_be_sent_to_a_worker():
    geometry = pickle.loads(pickle.dumps(ocean()))
    assert geometry.describe("t") == "rectilinear on the sphere at lon, lat; levels by depth; time by time"


def test_coordinates_are_told_from_fields_with_similar_names():
    grid = ["nav_lon", "XLAT_U", "TLONG", "gphit", "lon2d", "x_rho"]
    fields = ["x", "y", "z", "latent", "longwave", "pressure", "depth", "salt"]
    dataset = xr.Dataset({name: (("j", "i"), np.zeros((2, 2))) for name in grid + fields})
    dataset = dataset.assign(crs=((), 0, {"grid_mapping_name": "mercator"}), XTIME=0.0)
    assert coordinate_names(dataset) == {*grid, "crs", "XTIME"}
    assert coordinate_names(rectilinear([0], [0])) == {"lon", "lat"}


def test_terms_say_what_the_points_measure():
    def terms(vertical_radius=None, **axes):
        state = xr.Dataset(
            {"t": (("member", *axes), np.zeros((2, *[3] * len(axes))))},
            {name: (name, [0.0, 1.0, 2.0], attrs) for name, attrs in axes.items()},
        )
        return Geometry(state, ["t"], vertical_radius).space_description

    km = {"units": "km"}
    assert terms() == "no position"
    assert terms(depth={"units": "m"}, lat={}, lon={}) == "longitude and latitude"
    assert terms(y=km, x={"units": "m", "modulo": 3}) == "y (km), x (km, period 0.003)"
    assert terms(x={"modulo": "wrong"}) == "x"
    assert terms(5, depth={"units": "m"}, x=km) == "x (km), and levels by 'depth' in m"
