"""Interpolation along independent axes: periodic, regional, with gaps, with labels, and in time."""

import cftime
import numpy as np
import pytest
import xarray as xr
from grid_cases import interpolate_field, interpolation_matrix, random_places, rectilinear, smooth, table
from numpy.testing import assert_allclose
from scipy.interpolate import interpn

from xdarn import InputError
from xdarn.flags import Status

USED = Status.USED
OUTSIDE = Status.OUTSIDE_GRID


def line(nodes, name="x", **attrs):
    """Return a state on one axis, whose field equals the coordinate."""
    nodes = np.asarray(nodes)
    return xr.Dataset({"f": (name, nodes.astype(float))}, {name: (name, nodes, attrs)})


@pytest.mark.parametrize("dims", [("s",), ("north", "east"), ("z", "y", "x"), ("a", "b", "c", "d")])
def test_any_number_of_uneven_or_descending_axes_matches_scipy(dims):
    rng = np.random.default_rng(0)
    axes = {}
    for number, dim in enumerate(dims):
        ascending = np.cumsum(rng.uniform(1, 2, 4 + number))
        axes[dim] = ascending[::-1] if number % 2 else ascending
    field = rng.normal(size=[len(axis) for axis in axes.values()])
    positions = {dim: rng.uniform(axis.min(), axis.max(), 50) for dim, axis in axes.items()}

    values, _ = interpolate_field(xr.Dataset({"f": (dims, field)}, axes), **positions)
    expected = interpn(list(axes.values()), field, np.column_stack(list(positions.values())))
    assert_allclose(values, expected, atol=1e-13)


def test_a_periodic_axis_wraps_round():
    values, _ = interpolate_field(line(np.arange(40), "site", modulo=40), site=[39.25, -0.75, 40, 83.5])
    assert_allclose(values, [29.25, 29.25, 0, 3.5])


def test_an_observation_on_a_node_uses_that_node_alone():
    nodes = np.arange(1, 10) / 10
    matrix, _ = interpolation_matrix(line(nodes.astype("f4")), "f", table(x=nodes))
    assert_allclose(matrix.toarray(), np.eye(9), rtol=0)


@pytest.mark.parametrize(
    "lon",
    [
        np.arange(0, 360, 5.0),
        np.arange(-180, 181, 5.0),
        np.arange(77.5, -280, -5),
        np.roll(np.arange(72) * 5.0, 9),
    ],
)
@pytest.mark.parametrize("lat", [np.arange(90, -91, -5.0), np.arange(-87.5, 90, 5)])
def test_a_global_grid_covers_the_date_line_and_the_poles_in_any_convention(lon, lat):
    x, y = random_places(2000)
    x = np.append(x, [0, 33, 360, 180])
    y = np.append(y, [90, -90, 89, -88])
    assert_allclose(
        interpolate_field(rectilinear(lon, lat), longitude=x, latitude=y)[0], smooth(x, y), atol=0.01
    )


def test_a_grid_that_stops_short_of_the_pole_does_not_reach_across_it():
    _, status = interpolate_field(
        rectilinear(np.arange(0, 360, 10), np.arange(-80, 81, 10)), lon=[5, 5], lat=[80, 85]
    )
    assert list(status) == [USED, OUTSIDE]


@pytest.mark.parametrize(
    "lon", [[350, 355, 0, 5, 10], [0, 5, 10, 350, 355], [-10, 0, 10], [350, 370], [10, 0, 350]]
)
def test_a_regional_grid_across_greenwich_is_not_closed_the_long_way(lon):
    state = rectilinear(lon, [0, 10], lambda x, y: (x + 180) % 360 + 0 * y)
    values, _ = interpolate_field(state, lon=[358, -2, 7, 350, 10, 11, 180, 349], lat=np.full(8, 5))
    assert_allclose(values - 180, [-2, -2, 7, -10, 10, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("nodes", "inside"),
    [
        ([0, 1, 2, 3, 5, 6, 7], 4),
        ([0, 1, 10, 11], 5),
        ([0, 1, 2, 3, 50], 20),
        ([0, 1, 2, 9, 10, 11, 20, 21, 22], 15),
        ([0, 1, 2, 3, 10, 20, 21, 22, 23], 15),
        ([0, 1.5, np.nan, 4, 7], 3),
        ([0, 1.5, 9.97e36, 4, 7], 3),
    ],
)
def test_a_gap_is_not_interpolated_across_but_its_edges_are_used(nodes, inside):
    edges = [n for n in nodes if n < 1e30]
    assert_allclose(interpolate_field(line(nodes), x=[inside, *edges])[0], [np.nan, *edges])


@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        ("depth", [0, 10, 20, 30, 50, 75, 100, 125, 150, 200, 250, 300, 400]),
        ("depth", [0, 10, 100, 1000]),
        ("depth", [5, 15, 25, 35, 500]),
        ("plev", [1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10]),
        ("plev", [1000, 975, 950, 925, 850, 500, 250]),
        ("x", 1.4 ** np.arange(20)),
        ("x", [0, 4, 8, 10, 11, 12, 13, 14, 15, 16, 18, 22, 26]),
    ],
)
def test_a_stretched_axis_has_no_gap(name, nodes):
    middles = np.convolve(nodes, [0.5, 0.5], "valid")
    assert_allclose(interpolate_field(line(nodes, name), **{name: middles})[0], middles)


def test_the_edge_of_a_single_precision_grid_is_inside():
    state = rectilinear(np.float32([350.1, 350.2, 350.3]), np.float32([45.7, 45.8]))
    _, status = interpolate_field(state, lon=[350.1, -9.7, 350.1, 350.301], lat=[45.7, 45.8, 45.8, 45.7])
    assert list(status) == [USED, USED, USED, OUTSIDE]


def test_a_missing_or_impossible_position_has_its_own_status():
    state = rectilinear(np.arange(0, 360, 30), [-90, 0, 90])
    _, status = interpolate_field(state, lon=[np.nan, 0, -790.2, 0, 999], lat=[0, np.nan, 0, 91, 0])
    assert list(status) == [Status.MISSING_POSITION] * 2 + [Status.INVALID_POSITION] * 3
    _, status = interpolate_field(line([0, 1]), x=["0.5", " ", "north"])
    assert list(status) == [USED, Status.MISSING_POSITION, Status.INVALID_POSITION]


@pytest.mark.parametrize("dim", ["depth", "time", "category"])
def test_a_position_that_is_needed_and_not_given_is_refused(dim):
    state = rectilinear([0, 1], [0, 1]).expand_dims({dim: [1, 2]})
    with pytest.raises(InputError, match=f"'f' need a position along {dim}"):
        interpolate_field(state, lon=[0.5], lat=[0.5])
    assert interpolate_field(state.isel({dim: [0]}), lon=[0.5], lat=[0.5])[1] == USED


@pytest.mark.parametrize("select", [[0], 0])
def test_a_single_level_or_row_does_not_stand_for_another(select):
    state = rectilinear([0, 10], [20, 30]).expand_dims(plev=[500.0]).isel(plev=select, lat=select)
    _, status = interpolate_field(
        state, lon=[5] * 5, lat=[20, 20, 20, np.nan, 25], pressure=[500, 850, np.nan, 500, 500]
    )
    assert list(status) == [USED, OUTSIDE, USED, USED, OUTSIDE]


def test_a_section_or_category_cut_from_a_plane_does_not_stand_for_another():
    state = line([0, 1]).assign_coords(y=5.0, ice="thin")
    _, status = interpolate_field(state, x=[0.5] * 3, y=[5, 6, 5], ice=["thin", "thin", "thick"])
    assert list(status) == [USED, OUTSIDE, OUTSIDE]


def test_a_single_column_covers_its_cell_bounds():
    state = rectilinear([0.0], [20.0]).assign(lon_bnds=(("lon", "nv"), [[-1, 1]]))
    state.lon.attrs["bounds"] = "lon_bnds"
    assert list(interpolate_field(state, lon=[359.5, 0.5, 2], lat=[20] * 3)[1]) == [USED, USED, OUTSIDE]


def test_a_category_is_selected_by_label_and_a_number_interpolated():
    state = xr.Dataset(
        {"f": (("ice", "band"), [[1.0, 2], [3, 4]])}, {"ice": ["thin", "thick"], "band": [10, 20]}
    )
    values, status = interpolate_field(state, ice=["thick", "thin", "slush", ""], band=[15, 20, 10, 10])
    assert_allclose(values[:2], [3.5, 2])
    assert list(status[2:]) == [OUTSIDE, Status.MISSING_POSITION]
    assert interpolate_field(line([1, 2], "surface", flag_values=[1, 2]), surface=[1.5])[1] == OUTSIDE


def test_positions_are_found_by_cf_attributes_and_converted():
    state = rectilinear([0, 10], [0, 10], lambda x, y: x + 2 * y).rename(lon="a", lat="b")
    state.a.attrs["units"] = "degrees_east"
    state.b.attrs["standard_name"] = "latitude"
    values, _ = interpolate_field(
        state, east=([np.radians(3)], {"standard_name": "longitude", "units": "radians"}), LAT=[4]
    )
    assert_allclose(values, 11)
    assert_allclose(
        interpolate_field(line([0, 5000], "east", axis="X", units="m"), x=([2], {"units": "km"}))[0], 2000
    )


def test_a_repeated_node_or_a_bad_period_is_refused():
    with pytest.raises(InputError, match="'x' repeats"):
        interpolate_field(line([0, 1, 1, 2]), x=[1])
    with pytest.raises(InputError, match="modulo"):
        interpolate_field(line([0, 1], modulo="yes"), x=[1])


def end_of_february(calendar):
    """Return a field that goes from 0 on 28 February 2000 to 1 on 2 March."""
    dates = [cftime.datetime(2000, 2, 28, calendar=calendar), cftime.datetime(2000, 3, 2, calendar=calendar)]
    return xr.Dataset({"f": ("time", [0.0, 1.0])}, {"time": dates})


@pytest.mark.parametrize(
    ("calendar", "days"),
    [
        ("standard", 3),
        ("proleptic_gregorian", 3),
        ("julian", 3),
        ("noleap", 2),
        ("all_leap", 3),
        ("360_day", 4),
    ],
)
def test_time_is_interpolated_in_the_calendar_of_the_state(calendar, days):
    unstated = table(time=np.array(["2000-03-01"], "M8[s]"))
    unstated.time.encoding["calendar_unstated"] = True
    for observations in (
        table(time=[cftime.datetime(2000, 3, 1, calendar=calendar)]),
        table(time=([-24], {"units": "hours since 2000-03-02", "calendar": calendar})),
        table(time=["2000-03-01T02:00+02:00"]),
        unstated,
    ):
        assert_allclose(
            interpolate_field(end_of_february(calendar), observations=observations)[0], 1 - 1 / days
        )


def test_one_calendar_is_never_read_as_another():
    for dates in (np.array(["2000-03-01"], "M8[s]"), [cftime.datetime(2000, 3, 1, calendar="noleap")]):
        with pytest.raises(InputError, match="360_day calendar"):
            interpolate_field(end_of_february("360_day"), time=dates)
    with pytest.raises(InputError, match="plain number"):
        interpolate_field(end_of_february("noleap"), time=[1.0])
    with pytest.raises(InputError, match="plain number"):
        interpolate_field(line([0, 1], "time"), time=np.array(["2000-03-01"], "M8[s]"))
    _, status = interpolate_field(end_of_february("noleap"), time=["2000-02-29", "2000-03-03", ""])
    assert list(status) == [Status.INVALID_POSITION, Status.OUTSIDE_WINDOW, Status.MISSING_POSITION]


def test_a_forecast_is_placed_at_the_time_it_is_valid():
    start = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    coords = {
        "time": ("time", start, {"standard_name": "forecast_reference_time"}),
        "valid_time": ("time", start + np.timedelta64(6, "h"), {"standard_name": "time"}),
    }
    values, _ = interpolate_field(
        xr.Dataset({"f": ("time", [0.0, 24])}, coords), time=np.array(["2020-01-01T07"], "M8[m]")
    )
    assert_allclose(values, 1)
