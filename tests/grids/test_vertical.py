"""Interpolation in the vertical: units, directions, CF's parametric coordinates, ROMS and WRF.

As a rule the field equals its own level, so interpolating it must give back the position.
"""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from grid_cases import interpolate_field, interpolation_matrix, rectilinear, table
from numpy.testing import assert_allclose

from xdarn import InputError
from xdarn.grids.geometry import Geometry

PLACES = {"lon": [0.3, 1.7, 2.0], "lat": [0.6, 0.2, 1.0]}


def surface(field):
    """Return a function of longitude and latitude as a field without levels."""
    return rectilinear([0.0, 1, 2], [0.0, 1], field).f


def column(name, levels, **attrs):
    """Return a single column whose field equals its vertical coordinate."""
    return xr.Dataset({"f": (name, np.array(levels, float))}, {name: (name, levels, attrs)})


@pytest.mark.parametrize(
    ("state", "position", "expected"),
    [
        (column("level", [1000, 850, 500], units="millibars"), {"pressure": ([7e4], {"units": "Pa"})}, 700),
        (column("plev", [1e5, 5e4], units="Pa"), {"pressure_hPa": [700]}, 7e4),
        (column("isobaricInhPa", [1000, 500]), {"p": ([70], {"units": "kPa"})}, 700),
        (
            column("z_t", [500, 1500], units="centimeters", positive="down"),
            {"depth": ([8], {"units": "m"})},
            800,
        ),
        (column("z", [-50, -10], units="m", positive="up"), {"depth": [20]}, -20),
        (column("deptht", [10, 50]), {"z": ([-20], {"positive": "up"})}, 20),
        (column("depth", [10, 50]), {"depth": ([-20], {"positive": "up"})}, 20),
        (column("k", [1, 3], units="km", axis="Z"), {"altitude": ([1500], {"units": "m"})}, 1.5),
    ],
)
def test_units_and_direction_are_converted(state, position, expected):
    assert_allclose(interpolate_field(state, **position)[0], expected)


def test_a_level_of_another_kind_or_in_unlikely_units_is_refused():
    with pytest.raises(InputError, match="give 'depth'"):
        interpolate_field(column("depth", [0, 100]), pressure=[50])
    with pytest.raises(InputError, match="looks like hPa"):
        interpolate_field(column("plev", [1e5, 100], units="Pa"), pressure=[850])


@pytest.mark.parametrize("select", [[0], 0])
def test_the_elevation_of_a_station_is_not_compared_with_a_screen_height(select):
    assert_allclose(interpolate_field(column("height", [2.0]).isel(height=select), altitude=[350])[0], 2)
    assert np.isnan(interpolate_field(column("height", [5000.0]).isel(height=select), altitude=[350])[0])


def test_only_the_top_of_an_ocean_is_extended():
    assert_allclose(
        interpolate_field(column("depth", [5, 15]), depth=[0, 2, -1, 16])[0], [5, 5, np.nan, np.nan]
    )
    assert_allclose(interpolate_field(column("depth", [0.5]), depth=[0, 20])[0], [0.5, np.nan])
    assert np.isnan(interpolate_field(column("depth", [500, 600]), depth=[100])[0])
    assert np.isnan(interpolate_field(column("height", [5, 15]), height=[2])[0])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_coordinate_that_differs_by_column_and_member_enters_by_its_mean(lazy):
    mean = xr.DataArray([1.0, 0.8, 0.5], dims="k") * surface(lambda x, y: 1000 - 30 * x + 10 * y)
    pressure = mean + xr.DataArray([-20.0, 20], dims="member")
    state = xr.Dataset({"f": mean + 0 * pressure, "pres": pressure.assign_attrs(units="hPa")})
    state = state.chunk(lon=2) if lazy else state
    assert_allclose(interpolate_field(state, **PLACES, pressure=[900, 600, 950])[0], [900, 600, 950])
    geometry = Geometry(state, ["f", "pres"])
    assert geometry.follows_state
    assert_allclose(geometry.points("f", True, {"lon": slice(1, 3)}).level, mean[:, :, 1:].values.ravel())


def test_columns_that_do_not_reach_a_level_leave_it_to_those_that_do():
    depth = xr.DataArray([0.1, 0.5, 1.0], dims="k") * surface(lambda x, y: 100 + 100 * x + 0 * y)
    state = xr.Dataset({"f": depth}, {"depth": depth.where(depth < 300)})
    values, _ = interpolate_field(state, lon=[0.5, 0.5, 2, 2], lat=[0.5] * 4, depth=[150, 250, 200, 0])
    assert_allclose(values, [150, np.nan, np.nan, 30])


# Terms for CF's formulas: three by level, and then a depth or orography, a sea level and a surface pressure.
S = xr.DataArray([-0.9, -0.5, -0.1], dims="k")
C = -(S**2)
B = xr.DataArray([1.0, 0.6, 0.2], dims="k")
H = surface(lambda x, y: 100 + 9 * x + y)
ETA = surface(lambda x, y: x - y)
PS = surface(lambda x, y: 1e5 - 900 * x * y)
STRETCH = 0.6 * np.sinh(3 * S) / np.sinh(3) + 0.4 * (np.tanh(3 * (S + 0.5)) / (2 * np.tanh(1.5)) - 0.5)
SEA = {"s": S, "eta": ETA, "depth": H, "depth_c": 20.0}
#: For each standard name, the terms and the levels that they must give.
PARAMETRIC = {
    "atmosphere_sigma_coordinate": ({"sigma": B, "ps": PS, "ptop": 5e3}, 5e3 + B * (PS - 5e3)),
    "atmosphere_ln_pressure_coordinate": ({"lev": B, "p0": 1e5}, 1e5 * np.exp(-B) + 0 * PS),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        {"a": -C / 9, "b": B, "ps": PS, "p0": 1e5},
        B * PS - 1e5 * C / 9,
    ),
    "atmosphere_hybrid_height_coordinate": ({"a": 900 + 900 * S, "b": B, "orog": H}, 900 + 900 * S + B * H),
    "atmosphere_sleve_coordinate": (
        {"a": 1 + S, "b1": B, "b2": -C, "ztop": 9e3, "zsurf1": H, "zsurf2": ETA},
        9e3 * (1 + S) + B * H - C * ETA,
    ),
    "ocean_sigma_coordinate": ({"sigma": S, "eta": ETA, "depth": H}, ETA + S * (H + ETA)),
    "ocean_s_coordinate": (SEA | {"a": 3.0, "b": 0.4}, ETA * (1 + S) + 20 * S + (H - 20) * STRETCH),
    "ocean_s_coordinate_g1": (SEA | {"C": C}, (20 * S + (H - 20) * C) * (1 + ETA / H) + ETA),
    "ocean_s_coordinate_g2": (SEA | {"C": C}, ETA + (ETA + H) * (20 * S + H * C) / (20 + H)),
}


@pytest.mark.parametrize("standard_name", PARAMETRIC)
def test_parametric_coordinates_follow_the_cf_formulas(standard_name):
    terms, level = PARAMETRIC[standard_name]
    attrs = {"standard_name": standard_name, "formula_terms": " ".join(f"{t}: my_{t}" for t in terms)}
    state = xr.Dataset(
        {"f": level} | {f"my_{t}": v for t, v in terms.items()}, {"k": ("k", [0, 1, 2], attrs)}
    )
    wanted = float(level.mean()) * np.array([0.9, 1.0, 1.1])
    name = "pressure" if level.min() > 1e4 else "height"
    assert_allclose(interpolate_field(state, **PLACES, **{name: wanted})[0], wanted)


def test_formula_terms_in_different_units_are_reconciled():
    attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "ap: ap b: b ps: ps",
    }
    terms = {"ap": (50 + 0 * B).assign_attrs(units="hPa"), "b": B, "ps": PS.assign_attrs(units="Pa")}
    state = xr.Dataset({"f": 5000 + B * PS, **terms}, {"k": ("k", [0, 1, 2], attrs)})
    assert_allclose(
        interpolate_field(state, **PLACES, pressure=([500, 600, 700], {"units": "hPa"}))[0], [5e4, 6e4, 7e4]
    )


def test_roms_depths_are_moved_to_the_velocity_points():
    x, y = np.meshgrid(np.arange(5.0), np.arange(4.0))
    rho = ("eta_rho", "xi_rho")
    u = ("eta_u", "xi_u")
    s = S.values[:, None, None]
    c = C.values[:, None, None]
    h = 100 + 50 * (x[:, 1:] - 0.5)  # at the u points
    state = xr.Dataset(
        {
            "u": (("s_rho", *u), h * (20 * s + h * c) / (20 + h)),
            "h": (rho, 100 + 50 * x),
            "zeta": (rho, np.where(x == 0, np.nan, 0)),
            "Cs_r": ("s_rho", C.values),
            "hc": 20.0,
            "Vtransform": 2,
        },
        {"s_rho": S.values, "lon_u": (u, x[:, 1:] - 0.5), "lat_u": (u, y[:, 1:])},
    )
    values, _ = interpolate_field(
        state, "u", lon=[0.7, 3.5, 3.5], lat=[1.5] * 3, depth=[40, 200, np.nan], level=[np.nan, 1, 3]
    )
    assert_allclose(values, [-40, -200, state.u[2, 0, 3]])

    # Without its coordinate, s is taken to be evenly spaced.
    even = state.assign_coords(s_rho=np.array([-5, -3, -1]) / 6)
    position = {"lon": [0.7], "lat": [1.5], "depth": [40]}
    assert_allclose(
        interpolate_field(even.drop_vars("s_rho"), "u", **position)[0],
        interpolate_field(even, "u", **position)[0],
        equal_nan=False,
    )


def wrf():
    """Return a WRF state in which U equals the pressure at its own points, and T the height at its own."""
    mass = ("south_north", "west_east")
    u = ("south_north", "west_east_stag")

    # The level k and the longitude x of the mass points, the u points and the w points.
    rows = np.arange(3.0)
    k, _, x = np.meshgrid(np.arange(3.0), rows, np.arange(4.0), indexing="ij")
    ku, _, xu = np.meshgrid(np.arange(3.0), rows, np.arange(5) - 0.5, indexing="ij")
    kw, _, xw = np.meshgrid(np.arange(4) - 0.5, rows, np.arange(4.0), indexing="ij")
    y = rows[:, None]
    return xr.Dataset(
        {
            "U": (("bottom_top", *u), 9e4 - 2e4 * ku + 100 * xu),
            "T": (("bottom_top", *mass), 1000 + 2000 * k + 10 * x),
            "PB": (("bottom_top", *mass), 9e4 - 2e4 * k, {"units": "Pa"}),
            "P": (("bottom_top", *mass), 100 * x, {"units": "Pa"}),
            "PHB": (("bottom_top_stag", *mass), 9.81 * (1000 + 2000 * kw)),
            "PH": (("bottom_top_stag", *mass), 98.1 * xw),
        },
        {
            "XLONG": (mass, x[0]),
            "XLAT": (mass, y + 0 * x[0]),
            "XLONG_U": (u, xu[0]),
            "XLAT_U": (u, y + 0 * xu[0]),
        },
    )


def test_wrf_pressure_and_height_are_destaggered_and_each_row_may_use_either():
    assert_allclose(
        interpolate_field(wrf(), "U", lon=[-0.4, 2.2], lat=[1.5, 1], pressure=[6e4, 8e4])[0], [6e4, 8e4]
    )
    values, _ = interpolate_field(
        wrf(), "T", lon=[1.5, 0], lat=[1, 1], pressure=[np.nan, 8e4], height=[2500, np.nan]
    )
    assert_allclose(values, [2500, 2000])


def test_a_computed_pressure_does_not_take_an_observed_one_without_units():
    with pytest.raises(InputError, match="looks like hPa"):
        interpolate_field(wrf(), "T", lon=[1], lat=[1], pressure=[850])


def test_wrf_perturbation_pressure_is_not_taken_for_pressure():
    with pytest.raises(InputError, match="need a position along bottom_top"):
        interpolate_field(wrf().drop_vars("PB").set_coords("P"), "T", lon=[1], lat=[1], pressure=[8e4])


def test_the_unit_of_the_vertical_radius_chooses_between_height_and_pressure():
    observations = table(lon=[0.0], lat=[1.0], pressure=[8e4])
    for radius, length, level in (("2 km", 2000, 2000), ("200 hPa", 2e4, 8e4)):
        geometry = Geometry(wrf(), ["T"], radius)
        assert geometry.length(radius, vertical=True) == length
        assert_allclose(geometry.locate(observations, np.array([0]), True).level, level)


def test_a_huge_lazy_state_is_never_read():
    def fail_if_read(block):
        raise AssertionError

    values = da.zeros((2, 100, 3000, 4000), chunks=(2, 100, 500, 500)).map_blocks(
        fail_if_read, meta=np.empty((0,) * 4)
    )
    coords = {"depth": np.arange(100.0), "lat": np.linspace(-60, 60, 3000), "lon": np.arange(4000) * 0.09}
    state = xr.Dataset({"f": (("member", *coords), values)}, coords)
    matrix, _ = interpolation_matrix(state, "f", table(lon=[359.91], lat=[60], depth=[99]))
    assert list(matrix.indices) == [1_200_000_000 - 1]
    assert len(Geometry(state, ["f"]).points("f", True, {"lat": slice(0, 2), "lon": slice(5, 8)})) == 600
