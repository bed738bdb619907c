"""Which column is the position, and which time a value stands for."""

import numpy as np
import pytest
import xarray as xr
from grid_cases import interpolate_field, rectilinear, table
from numpy.testing import assert_allclose

from xdarn import XdarnWarning
from xdarn.flags import Status

# Each field equals its own coordinate: the height, and the longitude.
TOWER = xr.Dataset({"f": ("height", [0.0, 1000])}, {"height": [0.0, 1000]})
SQUARE = rectilinear([0.0, 10], [0.0, 10], lambda x, y: x + 0 * y)


def test_a_declared_column_outranks_spelling_and_is_not_filled_from_another():
    assert_allclose(
        interpolate_field(TOWER, height=[5, 5], z=([300, np.nan], {"axis": "Z"}))[0], [300, np.nan]
    )
    listed = table(
        value=([0], {"coordinates": "east lat"}), lon=[1], east=([7], {"units": "degrees_east"}), lat=[1]
    )
    assert_allclose(interpolate_field(SQUARE, observations=listed)[0], 7)


def test_columns_that_disagree_are_named_and_those_that_agree_are_not():
    with pytest.warns(XdarnWarning, match="'lon' and 'longitude' could both be the longitude"):
        assert_allclose(interpolate_field(SQUARE, lon=[1], longitude=[7], lat=[1])[0], 1)
    with pytest.warns(XdarnWarning, match="'gps' is taken"):
        assert_allclose(
            interpolate_field(SQUARE, lon=[1], gps=([7], {"standard_name": "longitude"}), lat=[1])[0], 7
        )
    assert_allclose(interpolate_field(SQUARE, lon=[1, np.nan], longitude=[361, 7], lat=[1, 1])[0], [1, 7])


def test_true_positions_outrank_the_nominal_axes_of_a_curvilinear_grid():
    x, y = np.meshgrid([0.0, 10], [0.0, 10])
    axes = {"xh": ("xh", x[0], {"units": "degrees_east"}), "yh": ("yh", y[:, 0], {"units": "degrees_north"})}
    true = {"geolon": (("yh", "xh"), x + 0.3 * y), "geolat": (("yh", "xh"), y + 0.1 * x)}
    state = xr.Dataset({"f": true["geolon"]}, axes | true)
    assert_allclose(interpolate_field(state, lon=[6], lat=[5])[0], 6)


def river(ids):
    """Return 3 by 3 scattered points, labelled `ids` in the coordinate "reach". The field is 10 lon + lat."""
    x, y = (a.ravel() for a in np.meshgrid(np.arange(3.0), np.arange(3.0)))
    return xr.Dataset({"f": ("n", 10 * x + y)}, {"reach": ("n", ids), "lon": ("n", x), "lat": ("n", y)})


@pytest.mark.parametrize("ids", [np.arange(90, 0, -10), np.array(list("ihgfedcba"))])
def test_a_label_outranks_a_position_and_a_contradiction_is_named(ids):
    assert_allclose(
        interpolate_field(river(ids), reach=ids[[4, 8]], lon=[1.3, np.nan], lat=[0.8, 2])[0], [11, 22]
    )
    with pytest.warns(XdarnWarning, match="1 row.s. lie far from the state's point of the same 'reach'"):
        assert_allclose(interpolate_field(river(ids), reach=ids[:1], lon=[2], lat=[2])[0], 0)
    with pytest.warns(XdarnWarning, match="1 row.s. have a 'reach' that the state lacks"):
        values, _ = interpolate_field(river(ids), reach=[ids[4], ids[0] * 2], lon=[1, 0.5], lat=[1, 0.5])
    assert_allclose(values, [11, 5.5])


def three_periods(stamps, method, calendar):
    """Return a state of three periods of two days, at the times `stamps`, and the attributes of its time."""
    attrs = {"units": "days since 2001-01-01", "calendar": calendar}
    data = {"f": ("time", [10.0, 20, 40], {"cell_methods": f"area: mean time: {method}"})}
    data["edges"] = (("time", "side"), [[0, 2], [2, 4], [4, 6]])
    return xr.Dataset(data, {"time": ("time", stamps, attrs | {"bounds": "edges"})}), attrs


@pytest.mark.parametrize("decode", [xr.decode_cf, lambda state: state])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("stamps", [[0, 2, 4], [1, 3, 5], [2, 4, 6]])
def test_a_mean_lies_in_the_middle_of_its_period_however_it_is_stamped(stamps, calendar, decode):
    state, attrs = three_periods(stamps, "mean", calendar)
    values, status = interpolate_field(decode(state), time=([0.1, 1, 2, 4.5, 6, 6.1], attrs))
    assert_allclose(values, [10, 10, 15, 35, 40, np.nan])
    assert status[-1] == Status.OUTSIDE_WINDOW


def test_a_sum_holds_through_its_period_and_a_point_ignores_its_bounds():
    for stamps, method, expected in (
        ([2, 4, 6], "sum", [10, 20]),
        ([0, 2, 4], "sum", [20, 20]),
        ([2, 4, 6], "point", [10, 15]),
    ):
        state, attrs = three_periods(stamps, method, "noleap")
        assert_allclose(interpolate_field(state, time=([2, 3], attrs))[0], expected)


def test_identifiers_are_never_interpolated_and_outrank_a_distance_along_a_line():
    reaches = xr.Dataset({"f": ("feature_id", [1.0, 2, 3])}, {"feature_id": [10, 20, 30]})
    assert_allclose(interpolate_field(reaches, feature_id=[20, 25])[0], [2, np.nan])
    line = reaches.assign_coords(x=("feature_id", [0.0, 1, 2]))
    assert_allclose(interpolate_field(line, feature_id=[20, np.nan], x=[1.2, 1.5])[0], [2, 2.5])
