"""Placing observations, as it shows in whole analyses."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from grid_cases import table
from numpy.testing import assert_allclose, assert_array_equal

import xdarn
from xdarn import InputError, XdarnWarning
from xdarn.cli.assimilate import command
from xdarn.flags import Status

#: A horizontal grid of ones. Multiplying by it spreads a number or a profile over the grid.
FLAT = xr.DataArray(np.ones((2, 2)), {"lat": [40.0, 41], "lon": [0.0, 1]})
#: The members' departures from their mean.
ANOMALIES = xr.DataArray([-1.5, -0.5, 0.5, 1.5], dims="member")
NOON = np.datetime64("2021-03-01T12", "ns")


def observations_of(value, **columns):
    """Return observations of these values, by default with error 1 and in the middle of the grid."""
    count = len(value)
    defaults = {"value": value, "error_std": [1.0] * count, "lon": [0.5] * count, "lat": [40.5] * count}
    return table(**defaults | columns)


def diagnostics_of(state, observations, *operator, **options):
    """Return the diagnostics of an ETKF analysis."""
    return xdarn.ETKF().assimilate(state, observations, *operator, **options).diagnostics


def ocean():
    """Return an ensemble in which the mean of "t" equals the depth, and that of "sst" is 1."""
    depth = xr.DataArray([10.0, 100, 1000], dims="depth", attrs={"units": "m"})
    return xr.Dataset({"t": ANOMALIES + depth * FLAT, "sst": ANOMALIES + FLAT}, {"depth": depth})


@pytest.mark.parametrize("lazy", [False, True])
def test_a_column_that_is_masked_below_leaves_the_observation_to_deeper_ones(lazy):
    state = ocean()[["t"]]
    state = state.where((state.depth < 500) | (state.lon == 1)).transpose("member", "lat", "depth", "lon")
    result = diagnostics_of(
        state.chunk(lon=1) if lazy else state,
        observations_of([500, 500, 100], depth=[500, 500, 100], lon=[0.5, 0, 0]),
    )
    assert_allclose(result.background, [500, np.nan, 100])
    assert_array_equal(result.status, [0, Status.MASKED, 0])


def test_the_surface_and_the_deep_do_not_reach_each_other_unless_a_variable_has_its_own_radius():
    def is_changed(vertical, observations):
        analysis = xdarn.LETKF("500 km", vertical).assimilate(ocean(), observations).ensemble
        return abs(analysis - ocean()).max(["member", "lat", "lon"]) > 1e-9

    surface = observations_of([3.0], variable=["sst"])
    deep = observations_of([1002.0], variable=["t"], depth=[1000])
    assert_array_equal(is_changed("50 m", surface).t, [True, False, False])
    assert not is_changed("50 m", deep).sst
    assert_array_equal(is_changed({"sst": "0.2 km", "t": "50 m"}, surface).t, [True, True, False])
    assert is_changed({"sst": "inf", "t": "50 dbar"}, surface).t.all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("lowest", [0, -180])
def test_turning_the_compass_turns_the_analysis_of_a_direction(lowest, lazy):
    rng = np.random.default_rng(0)
    south = FLAT.expand_dims(member=6) * rng.normal(180, 15, (6, 2, 2))
    south[:, 0, 0] = np.nan
    # Directions around south can be analysed as plain numbers, and that is the reference.
    plain = xdarn.ETKF().assimilate(xr.Dataset({"a": south}), observations_of([171.0, 195], lon=[0.3, 0.9]))
    for angle in (180, 172, 0):
        turned = ((south + angle - lowest) % 360 + lowest).assign_attrs(
            standard_name="sea_surface_wave_from_direction"
        )
        state = xr.Dataset({"a": turned})
        observations = observations_of((np.array([171.0, 195]) + angle) % 360, lon=[0.3, 0.9])
        analysis = xdarn.ETKF().assimilate(state.chunk(lon=1) if lazy else state, observations)
        assert_allclose(analysis.ensemble.a, (plain.ensemble.a + angle - lowest) % 360 + lowest)
        for name in ("background", "analysis"):
            departures = analysis.diagnostics.value - analysis.diagnostics[name]
            expected = plain.diagnostics.value - plain.diagnostics[name]
            assert_allclose(departures, expected, atol=1e-9)


def wrf():
    """Return WRF's T (potential temperature less 300 K) for air of 280 K at 900 hPa and 250 K at 500."""
    level = xr.DataArray([9e4, 5e4], dims="bottom_top")
    theta = ANOMALIES + xr.DataArray([280.0, 250], dims="bottom_top") * (1e5 / level) ** (2 / 7) * FLAT
    attrs = {"units": "K", "description": "perturbation potential temperature (theta-t0)"}
    return xr.Dataset(
        {"T": (theta - 300).assign_attrs(attrs), "PB": level * FLAT - 50, "P": 50 + 0 * level * FLAT}
    )


def test_wrf_t_is_turned_into_the_temperature_that_was_observed():
    celsius = observations_of([-7.15], pressure=[7e4], units=["degC"])
    result = diagnostics_of(wrf(), celsius)
    variance = float(ANOMALIES.var(ddof=1)) * np.mean(np.array([0.9, 0.5]) ** (2 / 7)) ** 2
    assert_allclose(
        [result.value, result.background, result.analysis], [[266], [265], [265 + variance / (variance + 1)]]
    )
    stored = float(wrf()["T"][:, 0].mean())
    assert_allclose(diagnostics_of(wrf(), observations_of([stored], pressure=[9e4])).background, stored)
    theta = observations_of([290.0], pressure=[9e4])
    theta.value.attrs["standard_name"] = "air_potential_temperature"
    assert_allclose(diagnostics_of(wrf(), theta).background, stored + 300)
    with pytest.raises(InputError, match="keep 'P' and 'PB'"):
        diagnostics_of(wrf()[["T"]], observations_of([280.0], level=[1]))


def test_celsius_without_units_is_not_silently_taken_for_wrfs_t():
    with pytest.warns(XdarnWarning, match="look like degrees Celsius"):
        diagnostics_of(wrf(), observations_of([7.0], pressure=[9e4], error_std=[3.0]))
    bare = wrf()
    del bare["T"].attrs["units"]
    with pytest.raises(InputError, match="states no units"):
        diagnostics_of(bare, observations_of([7.0], pressure=[9e4], units=["degC"]))


def test_each_row_says_which_temperature_it_is():
    kinds = ["air_temperature", "air_potential_temperature"]
    result = diagnostics_of(wrf(), observations_of([280.0, 289.0], pressure=[9e4, 9e4], standard_name=kinds))
    assert_allclose(result.background, [280, 280 / 0.9 ** (2 / 7)])


@pytest.mark.parametrize("varying", [False, True])
def test_log_pressure_is_exact_for_an_isothermal_atmosphere(varying):
    levels = xr.DataArray([1000.0, 500, 100], dims="k", attrs={"units": "hPa"})
    pressure = (levels * FLAT).assign_attrs(units="hPa") if varying else levels
    state = xr.Dataset({"gh": ANOMALIES + 8 * np.log(1000 / levels) * FLAT}, {"pressure": pressure})
    wanted = np.array([700.0, 500, 200])
    exact = 8 * np.log(1000 / wanted)
    observations = observations_of(exact, pressure=wanted)
    assert_allclose(
        diagnostics_of(state, observations, xdarn.Interpolation(log_pressure=True)).background, exact
    )
    assert diagnostics_of(state, observations, xdarn.Interpolation()).background[2] > exact[2] + 1


def standard_atmosphere(height):
    """Return the temperature in K and the pressure in hPa of the standard atmosphere."""
    return 288.15 - 0.0065 * height, 1013.25 * (1 - 0.0065 * height / 288.15) ** 5.25588


def test_stations_are_screened_and_corrected_for_their_elevation():
    fields = {
        "t2m": (standard_atmosphere(500)[0], "K"),
        "sp": (standard_atmosphere(500)[1], "hPa"),
        "msl": (1013.25, "hPa"),
    }
    state = xr.Dataset()
    for name, (mean, units) in fields.items():
        state[name] = (ANOMALIES + mean * FLAT).assign_attrs(units=units)
    state["PHIS"] = (500 * 9.80665 * FLAT).assign_attrs(units="m2 s-2")
    values = [
        standard_atmosphere(800)[0],
        standard_atmosphere(200)[1],
        1013.25,
        standard_atmosphere(1000)[0],
        280,
    ]
    observations = observations_of(
        values, variable=["t2m", "sp", "msl", "t2m", "t2m"], elevation=[800, 200, 3000, 1000, np.nan]
    )
    result = diagnostics_of(
        state, observations, xdarn.Interpolation(correct_elevation=True, max_elevation_gap=400)
    )
    assert_array_equal(result.status, [0, 0, 0, Status.ELEVATION_GAP, Status.MISSING_POSITION])
    assert_allclose(result.background[:3], values[:3], atol=0.01)
    assert_allclose(result.value, values)
    assert_allclose(
        diagnostics_of(
            state, observations.isel(obs=[0]), xdarn.Interpolation(max_elevation_gap=400)
        ).background,
        standard_atmosphere(500)[0],
    )
    with pytest.raises(InputError, match="has no orography"):
        diagnostics_of(state.drop_vars("PHIS"), observations, xdarn.Interpolation(max_elevation_gap=400))
    with pytest.raises(InputError, match="add a column 'elevation'"):
        diagnostics_of(state, observations.drop_vars("elevation"), xdarn.Interpolation(max_elevation_gap=400))


def observations_at(*hours):
    """Return observations made these many hours after `NOON`."""
    return observations_of([1.0] * len(hours), time=NOON + np.array(hours) * np.timedelta64(1, "h"))


def test_a_window_keeps_the_observations_around_the_time_of_the_state():
    state = ocean()[["sst"]].assign_coords(time=NOON)
    observations = observations_at(-48, -6, -3, 0, 3, 4)
    for window, used in (
        ("6h", [2, 3, 4]),
        (("6h", 0), [1, 2, 3]),
        ("2d,0h", [0, 1, 2, 3]),
        ("inf", range(6)),
    ):
        status = diagnostics_of(state, observations, window=window).status.values
        assert_array_equal(status, np.where(np.isin(range(6), used), 0, Status.OUTSIDE_WINDOW))
    for window in (6, "-1h", "soon"):
        with pytest.raises(InputError, match="window must be a duration"):
            diagnostics_of(state, observations, window=window)
    with pytest.raises(InputError, match="does not say when it is valid"):
        diagnostics_of(state.drop_vars("time"), observations, window="6h")


def test_other_days_draw_a_warning_unless_the_state_covers_them_or_is_undated():
    state = ocean()[["sst"]].expand_dims(time=[NOON])
    with pytest.warns(XdarnWarning, match="1 of 2 observations are a day or more .up to 2."):
        assert not diagnostics_of(state, observations_at(-48, 0)).status.any()
    month = state.assign(edges=(("time", "side"), [[NOON - np.timedelta64(28, "D"), NOON]]))
    for link in ("bounds", "climatology"):
        linked = month.assign_coords(time=month.time.assign_attrs({link: "edges"}))
        assert not diagnostics_of(linked, observations_at(-48, 0)).status.any()
    assert not diagnostics_of(state, observations_at(-12, 12)).status.any()
    assert not diagnostics_of(ocean()[["sst"]], observations_at(-4800)).status.any()


def test_the_window_has_a_flag(tmp_path):
    ocean()[["sst"]].assign_coords(time=NOON).to_netcdf(tmp_path / "prior.nc")
    observations_at(-48, 0).to_dataframe().to_csv(tmp_path / "observations.csv", index=False)
    arguments = [
        tmp_path / "prior.nc",
        "--obs",
        tmp_path / "observations.csv",
        "-o",
        tmp_path / "out",
        "--window",
        "6h",
    ]
    assert CliRunner().invoke(command, list(map(str, arguments))).exit_code == 0
    assert_array_equal(xr.load_dataset(tmp_path / "out/diagnostics.nc").status, [Status.OUTSIDE_WINDOW, 0])


def test_swapped_columns_are_named_but_a_network_wider_than_the_grid_is_not():
    state = xr.Dataset({"a": ANOMALIES + xr.DataArray(np.zeros((2, 2)), {"x": [0.0, 100], "y": [0.0, 30]})})
    x, y = np.random.default_rng(0).uniform([[0], [0]], [[100], [30]], (2, 40))
    common = {"value": np.zeros(40), "error_std": np.ones(40)}
    with pytest.warns(XdarnWarning, match="'x' and 'y' look swapped"):
        diagnostics_of(state, table(**common, x=y, y=x))
    assert diagnostics_of(state, table(**common, x=2 * x, y=2 * y)).status.any()


@pytest.mark.parametrize(
    ("radii", "cause"),
    [
        (["20 km"], "radius '20 km' .* no grid point"),
        (["200 km", "9 m"], "vertical_radius '9 m' .* no level"),
    ],
)
@pytest.mark.parametrize("operator", [None, lambda state: state.t.mean(["lat", "lon"]).isel(depth=[1])])
def test_a_radius_that_reaches_nothing_is_named(radii, cause, operator):
    with pytest.warns(XdarnWarning, match=cause):
        analysis = xdarn.LETKF(*radii).assimilate(
            ocean(), observations_of([99.0], variable=["t"], depth=[80]), operator
        )
    xr.testing.assert_allclose(analysis.ensemble, ocean())


def test_a_surface_that_cannot_be_placed_among_numbered_levels_is_named():
    state = ocean().drop_vars("depth").rename(depth="level").assign_coords(level=[1, 2, 3])
    with pytest.warns(XdarnWarning, match="do not say where the surface is"):
        xdarn.LETKF("500 km", 1).assimilate(state, observations_of([2.0], variable=["sst"]))
