"""Vertical coordinates as real models store them.

As a rule the field equals its own depth, height or pressure, so interpolating it must give back the position.
"""

import gsw
import numpy as np
import pytest
import xarray as xr
from grid_cases import interpolate_field, table
from numpy.testing import assert_allclose

from xdarn import InputError, XdarnWarning
from xdarn.grids.geometry import Geometry

NAN = np.nan
#: A horizontal grid of ones. Multiplying by it spreads a number or a profile over the grid.
FLAT = xr.DataArray(np.ones((2, 2)), {"lat": [30.0, 31], "lon": [0.0, 1]})


def at_levels(state, name="f", **vertical_position):
    """Return a variable interpolated to some levels in one place. One keyword gives them, as for `table`."""
    (column,) = vertical_position.values()
    count = len(column[0] if isinstance(column, tuple) else column)
    return interpolate_field(state, name, lon=[0.25] * count, lat=[30.0] * count, **vertical_position)[0]


def profile(dim, values, **attrs):
    """Return a field that has these values along `dim` in every column."""
    return (xr.DataArray(np.array(values, float), dims=dim) * FLAT).assign_attrs(attrs)


def parametric(standard_name, field, **terms):
    """Return a state whose dimension "k" is a CF parametric coordinate with these terms."""
    attrs = {"standard_name": standard_name, "formula_terms": " ".join(f"{t}: my_{t}" for t in terms)}
    data = {"f": field} | {f"my_{term}": value for term, value in terms.items()}
    return xr.Dataset(data, {"k": ("k", np.arange(field.sizes["k"]), attrs)})


def estuary(tide):
    """Return sigma levels over a floor 20 m below the datum. The field is the depth below the surface."""
    sigma = xr.DataArray([-0.875, -0.625, -0.375, -0.125], dims="k")
    depth_below_surface = -sigma * (20 + tide) * FLAT
    return parametric(
        "ocean_sigma_coordinate", depth_below_surface, sigma=sigma, depth=20 * FLAT, eta=tide * FLAT
    )


@pytest.mark.parametrize("tide", [-4.0, 0.0, 4.0])
def test_depth_counts_from_the_moving_surface_unless_the_source_says_otherwise(tide):
    state = estuary(tide)
    water_depth = 20 + tide
    values = at_levels(state, depth=[-0.5, 0, 5, 12, water_depth, water_depth + 0.5])
    assert_allclose(values, [NAN, water_depth / 8, 5, 12, water_depth * 7 / 8, NAN])
    for from_datum in (
        {"depth": ([10.0], {"standard_name": "depth_below_geoid"})},
        {"depth": ([10.0], {"long_name": "depth below chart datum"})},
        {"altitude": [-10.0]},
        {"z": [-10.0]},
    ):
        assert_allclose(at_levels(state, **from_datum), 10 + tide)
    assert_allclose(at_levels(state, depth=([-10.0], {"positive": "up"})), 10)
    assert_allclose(at_levels(state, altitude=[tide - 0.1, tide + 0.1]), [water_depth / 8, NAN])


def test_a_column_that_has_fallen_dry_holds_nothing():
    assert np.isnan(
        at_levels(estuary(-21.0), depth=[0, 0.5]) + at_levels(estuary(-21.0), z=[-20.2, -20.5])
    ).all()


def test_a_depth_is_localised_where_it_lies_at_high_water():
    geometry = Geometry(estuary(4.0), ["f"], "5 m")
    assert_allclose(geometry.locate(table(lon=[0], lat=[30], depth=[9]), np.array([0]), True).level, -5)


@pytest.mark.parametrize(
    ("name", "sea_level"), [("z_rho", "zeta"), ("zCoordinates", "elevation"), ("zMid", "ssh")]
)
def test_stored_heights_count_from_the_datum(name, sea_level):
    state = xr.Dataset({"f": profile("k", [9, 5, 1]), name: profile("k", [-7, -3, 1]), sea_level: 2 * FLAT})
    assert_allclose(at_levels(state, depth=[0, 2, 8]), [1, 2, 8])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("dim", "name", "scale", "attrs"),
    [
        ("Layer", "h", 1, {"units": "m", "long_name": "Layer Thickness"}),
        ("zl", "h", 1035, {"units": "kg m-2"}),
        ("Layer", "thknss", 9806, {"units": "Pa"}),
        ("nVertLevels", "layerThickness", 1, {}),
        ("lev", "dz", 100, {"units": "cm", "standard_name": "cell_thickness"}),
    ],
)
def test_depths_come_from_thicknesses_and_vanished_layers_are_passed_over(dim, name, scale, attrs, lazy):
    thickness = profile(dim, scale * np.array([0, 10, 1e-3, 30, 60, 1e-10, 1e-3]), **attrs)
    member_factors = xr.DataArray([0.9, 1.1], dims="member")
    state = xr.Dataset(
        {
            "f": profile(dim, [-9, 5, -9, 25, 70, -9, -9]),
            name: (thickness * member_factors).assign_attrs(attrs),
        }
    )
    if dim == "Layer":
        state = state.assign_coords(
            Layer=("Layer", 50 * np.arange(7) + 1.0, {"units": "m", "positive": "up"})
        )
    state = state.chunk({dim: 3}) if lazy else state
    assert_allclose(at_levels(state, depth=[0, 10, 50, 99, 101]), [5, 10, 50, 70, NAN], atol=2e-3)


@pytest.mark.parametrize("faces", [[0.5, 1.5, 2.5], [-0.5, 0.5, 1.5, 2.5]])
def test_mom6_thickness_is_moved_to_the_velocity_points(faces):
    def thickness(x, dim):
        return xr.DataArray([1.0, 1.0], dims="Layer") * xr.DataArray(20 + 4 * np.array(x), {dim: x})

    u = thickness(faces, "lonq") * xr.DataArray([0.5, 1.5], dims="Layer")
    state = xr.Dataset({"u": u, "h": thickness([0.0, 1, 2], "lonh")}).expand_dims(lath=[30.0, 31])
    assert_allclose(interpolate_field(state, "u", lon=[0.5, 1.2], lat=[30, 31], depth=[15, 30])[0], [15, 30])


def test_mom6_nominal_layers_are_depths():
    attrs = {"units": "meter", "positive": "up", "long_name": "Layer pseudo-depth, -z*"}
    state = xr.Dataset({"f": profile("Layer", [5, 45])}, {"Layer": ("Layer", [5.0, 45], attrs)})
    assert_allclose(at_levels(state, depth=[20]), 20)


def test_layers_lie_between_their_interfaces():
    mpas = xr.Dataset(
        {"f": profile("nVertLevels", [600, 900]), "zgrid": profile("nVertLevelsP1", [500, 700, 1100])}
    )
    assert_allclose(at_levels(mpas, height=[750, 400]), [750, NAN])
    assert_allclose(at_levels(mpas, height=([250], {"standard_name": "height"})), 750)
    mom6 = xr.Dataset({"f": profile("zl", [5, 20, -9]), "e": profile("zi", [1, -9, -29, -29])})
    assert_allclose(at_levels(mom6, depth=[10, 29, 31]), [10, 20, NAN])


@pytest.mark.parametrize(
    "floor", [{"deptho": 120 * FLAT}, {"thkcello": profile("depth", [20, 60, 40, 0], units="m")}]
)
def test_fixed_levels_end_at_the_sea_floor_though_they_are_not_masked(floor):
    state = xr.Dataset({"f": profile("depth", [10, 50, 110, 0]), **floor}, {"depth": [10.0, 50, 110, 200]})
    assert_allclose(at_levels(state, depth=[0, 70, 115, 150, 200]), [10, 70, 110, NAN, NAN])


def test_decibars_and_metres_convert_both_ways():
    metres = xr.Dataset({"f": profile("depth", [0, 6000])}, {"depth": [0.0, 6000]})
    # UNESCO's check value of 9712.653 m at 10000 dbar and 30 N, by the older equation of state.
    trench = xr.Dataset({"f": profile("depth", [0, 11000])}, {"depth": [0.0, 11000]})
    assert_allclose(at_levels(trench, PRES=([10000], {"units": "decibar"})), 9712.653, rtol=2e-4)
    assert_allclose(at_levels(metres, depth=([2000], {"units": "dbar"})), -gsw.z_from_p(2000, 30))
    decibars = xr.Dataset(
        {"f": profile("pres", [0, 6000])}, {"pres": ("pres", [0.0, 6000], {"units": "dbar"})}
    )
    assert_allclose(at_levels(decibars, depth=[1500]), gsw.p_from_z(-1500, 30))
    assert_allclose(at_levels(estuary(4.0), pressure=([10], {"units": "dbar"})), 9.93, atol=0.01)
    for not_in_decibars in ([500], ([1013], {"units": "hPa"})):
        with pytest.raises(InputError, match="--units pressure=dbar"):
            at_levels(metres, pressure=not_in_decibars)


def test_omitted_terms_are_zero():
    s = xr.DataArray([-0.9, -0.1], dims="k")
    assert_allclose(
        at_levels(parametric("ocean_s_coordinate", 50 * s * FLAT, s=s, depth=50 * FLAT), z=[-20]), -20
    )
    flat = parametric("atmosphere_hybrid_height_coordinate", -1000 * s * FLAT, a=-1000 * s)
    assert_allclose(at_levels(flat, height=[300]), 300)


@pytest.mark.parametrize("before_cf_1_9", [False, True])
def test_sigma_over_z(before_cf_1_9):
    blank = 0.0 if before_cf_1_9 else NAN
    sigma = xr.DataArray([-0.25, -0.75, blank, blank], dims="k")
    zlev = xr.DataArray([blank, blank, -50, -150], dims="k")
    terms = {"sigma": sigma, "zlev": zlev, "depth_c": 20.0, "depth": 100 * FLAT, "eta": 4 * FLAT}
    if before_cf_1_9:
        terms["nsigma"] = 2
    state = parametric("ocean_sigma_z_coordinate", profile("k", [-2, -14, -50, 0]), **terms)
    assert_allclose(at_levels(state, z=[-5, -30, -120]), [-5, -30, NAN])


def test_double_sigma():
    f = 30 - 10 * np.tanh(2 * 0.2 / -20 * (100 - 80))
    sigma = xr.DataArray([0.5, 1.0, 1.5], dims="k")
    terms = {"sigma": sigma, "depth": 100 * FLAT, "z1": 20.0, "z2": 40.0, "a": 0.2, "href": 80.0, "k_c": 2}
    state = parametric("ocean_double_sigma_coordinate", profile("k", [f / 2, f, (f + 100) / 2]), **terms)
    assert_allclose(at_levels(state, depth=[20, 50]), [20, 50])


def test_ifs_levels_as_cdo_writes_them_and_cam_levels_without_attributes():
    a = np.array([100.0, 2e4, 1e4, 0])
    b = np.array([0, 0.1, 0.5, 0.99])

    attrs = {"standard_name": "hybrid_sigma_pressure", "formula_terms": "ap: hyam b: hybm ps: aps"}
    data = {"f": profile("lev", (a + b * 9e4)[2:]), "hyam": ("nhym", a), "hybm": ("nhym", b)}
    ifs = xr.Dataset(data | {"lnsp": profile("lev_2", [np.log(9e4)])}, {"lev": ("lev", [3.0, 4], attrs)})
    assert_allclose(at_levels(ifs, pressure=[7e4]), 7e4)

    data = {"f": profile("lev", a + b * 9e4), "hyam": ("lev", a / 1e5), "hybm": ("lev", b), "P0": 1e5}
    cam = xr.Dataset(data | {"PS": 9e4 * FLAT}, {"lev": ("lev", a / 100 + b * 1e3, {"units": "hPa"})})
    assert_allclose(at_levels(cam, pressure=([700], {"units": "hPa"})), 7e4)


def test_fvcom_layers_at_nodes_and_on_triangles():
    attrs = {
        "standard_name": "ocean_sigma/general_coordinate",
        "formula_terms": "sigma: siglay eta: zeta depth: h",
    }
    sigma = np.array([[-0.25], [-0.75]])
    h = np.array([9.0, 19, 29, 39])
    state = xr.Dataset(
        {
            "temp": (("siglay", "node"), -sigma * (h + 1)),
            "u": (("siglay", "nele"), -sigma * [20, 30]),
            "h": ("node", h),
            "zeta": ("node", np.ones(4)),
            "nv": (("three", "nele"), [[1, 2], [2, 3], [3, 4]]),
        },
        {
            "siglay": (("siglay", "node"), sigma + 0 * h, attrs),
            "lon": ("node", [0.0, 1, 0, 1]),
            "lat": ("node", [0.0, 0, 1, 1]),
            "lonc": ("nele", [0.3, 0.7]),
            "latc": ("nele", [0.3, 0.7]),
        },
    )
    assert_allclose(interpolate_field(state, "temp", lon=[0.5], lat=[0], depth=[7.5])[0], 7.5)
    assert_allclose(interpolate_field(state, "u", lon=[0.7], lat=[0.7], depth=[12])[0], 12)


def test_height_above_the_ground_is_told_from_altitude():
    levels = ("height", [100.0, 2000], {"standard_name": "height", "units": "m"})
    state = xr.Dataset({"f": profile("height", [100, 2000]), "orog": 400 * FLAT}, {"height": levels})
    assert_allclose([at_levels(state, height=[900]), at_levels(state, altitude=[900])], [[900], [500]])


def test_a_declared_field_outranks_a_nominal_axis_and_two_that_disagree_are_named():
    true = profile("depth", [20, 200])
    state = xr.Dataset({"f": true.assign_attrs(coordinates="gdept"), "gdept": true}, {"depth": [10.0, 100]})
    assert_allclose(at_levels(state, depth=[50]), 50)

    ambiguous = xr.Dataset(
        {"f": profile("k", [20, 200]), "gdept": profile("k", [20, 200]), "depth_3d": profile("k", [9, 90])}
    )
    with pytest.warns(XdarnWarning, match="'gdept' and 'depth_3d' give different levels"):
        at_levels(ambiguous, depth=[50])


@pytest.mark.parametrize(
    ("state", "radius", "expected"),
    [
        (xr.Dataset({"f": profile("depth", [1, 2])}, {"depth": [5.0, 50]}), 9, 0),
        (estuary(3.0), "9 m", 3),
        (xr.Dataset({"f": profile("p", [1, 2])}, {"p": ("p", [850, 500], {"units": "hPa"})}), 9, 1013.25),
        (
            xr.Dataset(
                {"f": profile("p", [1, 2]), "sp": 7e4 * FLAT}, {"p": ("p", [850, 500], {"units": "hPa"})}
            ),
            9,
            700,
        ),
        (xr.Dataset({"f": profile("k", [1, 2]), "pres": profile("k", [500, 900], units="hPa")}), 9, 900),
        (
            xr.Dataset({"f": profile("k", [1, 2]), "height": profile("k", [600, 900]), "HGT": 550 * FLAT}),
            9,
            550,
        ),
    ],
)
def test_a_surface_field_and_its_observations_lie_at_the_surface(state, radius, expected):
    geometry = Geometry(state.assign(skin=FLAT, ubar=FLAT), ["f", "skin", "ubar"], radius)
    assert_allclose(geometry.points("skin", True).level, expected)
    assert np.isnan(geometry.points("ubar", True).level).all()
    assert_allclose(geometry.locate(table(lon=[0.5], lat=[30.5]), np.array([1]), True).level, expected)


def test_a_screen_level_field_lies_on_the_ground_whatever_height_its_observations_give():
    state = xr.Dataset(
        {"f": profile("k", [1, 2]), "altitude": profile("k", [1600, 3000]), "orog": 1500 * FLAT}
    )
    state["t2m"] = FLAT.expand_dims(height=[2.0])
    points = Geometry(state, ["f", "t2m"], "500 m").locate(
        table(lon=[0], lat=[30], z=[2]), np.array([1]), True
    )
    assert_allclose(points.level, 1500)


def test_a_depth_without_units_beside_centimetres_is_named():
    pop = xr.Dataset(
        {"f": profile("z_t", [500, 9000])}, {"z_t": ("z_t", [500, 9000], {"units": "cm", "positive": "down"})}
    )
    with pytest.warns(XdarnWarning, match="'depth' has no units, and is taken to be in cm"):
        at_levels(pop, depth=[50])


def test_layers_are_not_read_from_their_file_until_they_are_needed(tmp_path):
    layers = {"thknss": profile("Layer", [9806, 9806], units="Pa"), "z_w": profile("edge", [0, -1, -2])}
    xr.Dataset({"f": profile("Layer", [1, 2]), **layers}).to_netcdf(tmp_path / "layers.nc")
    with xr.open_dataset(tmp_path / "layers.nc") as state:
        assert Geometry(state, ["f"]).describe("f").endswith("levels by z_w or depth or Layer")
        assert not any(state.variables[name]._in_memory for name in layers)
