"""Tables whose columns merely look like flags or times, and those whose meaning is easily lost."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xdarn
from xdarn import InputError, XdarnWarning, open_observations

NOISE = xr.DataArray([-1.0, 0.0, 1.0], dims="member")


def read(text, **options):
    """Open a table whose lines are separated by "|", and check that opening it again changes nothing."""
    found = open_observations(pd.read_csv(io.StringIO(text.replace("|", "\n"))), error_std=1, **options)
    xr.testing.assert_equal(open_observations(found), found)
    return found


def diagnostics_of(state, observations):
    """Return the diagnostics of an analysis by the ETKF."""
    return xdarn.ETKF().assimilate(state, observations).diagnostics


def line(name, means, **attrs):
    """Return three members of one variable, with these means at x = 0, 1, 2 and so on."""
    field = NOISE + xr.DataArray(means, {"x": np.arange(len(means), dtype=float)})
    return xr.Dataset({name: field.assign_attrs(attrs)})


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("x,pm25,air_quality|1,5,Good|2,80,Poor", {"pm25"}),
        ("x,air_quality|1,5|2,80", {"air_quality"}),
        ("x,t,QV_2M|1,5,0.003|2,6,0.004", {"t", "QV_2M"}),
        ("x,ssh,pass|1,5,0|2,6,1", {"ssh", "pass"}),
        ("x,date,hour,min,max|1,2024-01-02,6,3.5,7", {"min", "max"}),
    ],
)
def test_a_column_that_is_only_named_like_a_flag_or_a_time_is_data(text, variables):
    found = read(text)
    assert set(found["variable"].values) == variables
    assert not found["status"].any()


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("timestamp,year,month,day", "2024-01-02T06:30,2024,1,2"),
        ("datetime,date,hour", "2024-01-02T06:30,2024-01-02,6"),
        ("year,doy,hour", "2024,2,630"),
        ("date,hour_utc,minute", "2024-01-02,6,30"),
        ("year,month,day,hours,minute", "2024,1,2,6,30"),
        ("date,Hour (EST),minute", "2024-01-02,1,30"),
        ("date,time_local,time_utc", "2024-01-02,01:30,06:30"),
        ("date,time_cet", "2024-01-02,07:30"),
        ("time_est", "2024-01-02T01:30"),
        *(("time,utc_offset", f"2024-01-02T12:00,{offset}") for offset in (5.5, 530, 19800, "+05:30")),
    ],
)
def test_one_instant_in_many_columns(columns, cells):
    found = read(f"x,t,{columns}|1,5,{cells}")
    assert found["variable"].values.tolist() == ["t"]
    assert found["time"].item() == np.datetime64("2024-01-02T06:30", "ns").item()


@pytest.mark.parametrize(
    ("columns", "cells"),
    [("time,utc_offset", "2024-01-02T12:00,-300"), ("date,time_lst", "2024-01-02,12:00")],
)
def test_a_zone_that_could_be_several_is_refused(columns, cells):
    with pytest.raises(InputError, match="cannot tell which zone"):
        read(f"x,t,{columns}|1,5,{cells}")


def test_an_offset_with_a_leading_zero_is_hours_and_minutes(tmp_path):
    (tmp_path / "o.csv").write_text("x,t,time,tz\n1,5,2024-01-02T00:30,-0600\n2,5,2024-01-02T16:30,+1000\n")
    assert (open_observations(tmp_path / "o.csv")["time"] == np.datetime64("2024-01-02T06:30")).all()


def test_a_monthly_value_lies_amid_its_month_and_is_not_far_from_any_day_in_it():
    text = "x,year,month,t|1,2024,2,5|0,2023,12,6|0,,,7"
    found = read(text)
    assert found["time"].values.astype("M8[h]").astype(str).tolist() == [
        "2024-02-15T12",
        "2023-12-16T12",
        "NaT",
    ]
    assert found["time_bounds"].values[1].astype("M8[D]").astype(str).tolist() == ["2023-12-01", "2024-01-01"]
    assert read(text, calendar="360_day")["time"].values[0].day == 16
    state = line("t", [5.0, 5.0]).assign_coords(time=np.datetime64("2024-02-01", "ns"))
    assert diagnostics_of(state, found.isel(obs=[0])).status.item() == 0
    with pytest.warns(XdarnWarning, match=r"1 of 2 .* \(up to 31\)"):
        diagnostics_of(state, found)


def test_the_bias_of_a_ghrsst_pixel_comes_off_once():
    text = "x,sea_surface_temperature,sses_bias|0,290,0.25|1,291,|2,-999,0.5"
    choice = {"variables": {"sea_surface_temperature": "sst"}}
    assert_allclose(read(text, **choice)["value"], [289.75, 291, np.nan])
    assert_allclose(read(text, **choice, ignore="sses_bias")["value"], [290, 291, np.nan])


def rotated_state():
    """Return an ensemble with a wind of 10 m/s along x, which points north."""
    flat = xr.DataArray(np.ones((2, 2)), {"lat": [40.0, 41], "lon": [0.0, 1]})
    u = (NOISE + 10 * flat).assign_attrs(standard_name="x_wind")
    v = (NOISE + 0 * flat).assign_attrs(standard_name="y_wind")
    return xr.Dataset({"u": u, "v": v, "angle": flat * np.pi / 2})


def test_components_keep_their_directions_when_stacked_joined_or_renamed():
    stations = xr.Dataset(
        {
            "u": ("s", [0.0], {"standard_name": "eastward_wind"}),
            "v": ("s", [10.0], {"standard_name": "northward_wind"}),
        },
        {"lon": ("s", [0.5]), "lat": ("s", [40.5])},
    )
    ways = [
        open_observations(stations, error_std=1),
        open_observations([stations[["u"]], stations[["v"]]], error_std=1),
        read(
            "lon,lat,eastward_wind,northward_wind|0.5,40.5,0,10",
            variables={"eastward_wind": "u", "northward_wind": "v"},
        ),
        read(
            "lon,lat,windEastward,windNorthward|0.5,40.5,0,10",
            variables={"windEastward": "u", "windNorthward": "v"},
        ),
    ]
    for observations in ways:
        assert_allclose(diagnostics_of(rotated_state(), observations).background, [0, 10], atol=1e-9)
    stored = open_observations(stations, error_std=9, ignore="standard_name")
    assert_allclose(diagnostics_of(rotated_state(), stored).background, [10, 0], atol=1e-9)


def test_a_plane_that_has_no_direction_is_taken_to_point_east():
    observations = read("x,eastward_wind|0.5,3", variables={"eastward_wind": "u"})
    with pytest.warns(XdarnWarning, match="taken to point east"):
        assert (
            diagnostics_of(line("u", [2.0, 4.0], standard_name="x_wind"), observations).background.item() == 3
        )


@pytest.mark.parametrize(
    ("name", "units"), [("wd10", "degrees"), ("wdir10", "degree"), ("wind_dir_10m", "degrees from north")]
)
def test_more_names_of_directions(name, units):
    assert_allclose(
        diagnostics_of(line(name, [350.0, 10.0], units=units), read("x,value|0.5,2")).background, 0, atol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "in_state", "in_file", "value"),
    [
        ("tas_anom", "K", "degC", 0.5),
        ("t", "degC", "0.1 degC", 5),
        ("t", "K", "0.1 degC", -2726.5),
        ("sea_salt", "1", "g/kg", 500),
    ],
)
def test_a_name_or_a_factor_tells_how_units_convert(name, in_state, in_file, value):
    assert_allclose(
        diagnostics_of(line(name, [0.5, 0.5], units=in_state), read(f"x,{name} ({in_file})|0,{value}")).value,
        0.5,
    )


def test_a_mole_fraction_is_no_mass_fraction():
    observations = read("x,co2 (ppmv)|0,400")
    assert_allclose(diagnostics_of(line("co2", [0.0, 0], units="mol mol-1"), observations).value, 4e-4)
    with pytest.raises(InputError, match="different things"):
        diagnostics_of(line("co2", [0.0, 0], units="kg kg-1"), observations)


@pytest.mark.parametrize(
    ("key", "in_state", "in_file", "value"),
    [
        ("standard_name", "surface_upward_latent_heat_flux", "surface_downward_latent_heat_flux", -52),
        ("positive", "up", "down", -52),
        ("standard_name", "wind_from_direction", "wind_to_direction", 232),
    ],
)
def test_an_opposite_convention_is_turned_into_the_states(key, in_state, in_file, value):
    observations = xr.Dataset(
        {"x": ("obs", [0.0]), "value": ("obs", [value], {key: in_file}), "error_std": 1}
    )
    assert_allclose(diagnostics_of(line("f", [50.0, 50], **{key: in_state}), observations).analysis, 51)


@pytest.mark.parametrize("heading", ["pressure_dbar", "PRES (db)"])
def test_more_spellings_of_sea_pressure(heading):
    assert_allclose(diagnostics_of(profile(), read(f"{heading},value|100,99")).background, 99.2, atol=0.05)


@pytest.mark.parametrize("units", ["mbsl", "m below surface", "metres below sea level"])
def test_metres_may_say_what_they_count_from(units):
    assert_allclose(diagnostics_of(profile(), read(f"depth ({units}),value|100,99")).background, 100)


def test_a_flux_with_a_sign_and_a_range_in_words():
    attrs = {"positive": "down", "units": "W m-2", "valid_range": "-100, 100"}
    series = xr.Dataset({"f": (("time", "x"), [[-52.0, 500]], attrs)}, {"x": [0.0, 1], "time": [0]})
    found = diagnostics_of(line("f", [50.0, 50], positive="up"), open_observations(series, error_std=1))
    assert found.value[0] == 52
    assert found.status.values.tolist() == [0, 7]


def test_the_fractional_level_of_a_roms_file_is_no_height():
    columns = {"obs_value": [1.0], "obs_depth": [-5.0], "obs_Zgrid": [29.3]}
    file = xr.Dataset({name: ("datum", values) for name, values in columns.items()})
    assert "zgrid" not in open_observations(file)


@pytest.mark.parametrize("units", ["degrees", "Degrees", "DEGREES", "degs", "deg", "degree", "°"])
def test_plain_degrees_keep_their_sign(units):
    found = read(f"lon ({units}),lat ({units}),t|10,50,1")
    assert found["lon"].item() == 10
    assert found["lat"].item() == 50


def test_names_and_units_that_disagree_on_the_longitude_draw_a_warning():
    observations = read("lon (degrees_north),lat (degrees_east),u|0.5,40.5,10")
    with pytest.warns(XdarnWarning, match="could both be the l"):
        diagnostics_of(rotated_state(), observations)


def profile():
    """Return an ensemble whose mean `t` equals the depth."""
    return xr.Dataset({"t": NOISE + xr.DataArray([0.0, 200], {"depth": [0.0, 200]})})


@pytest.mark.parametrize("ends", ["depth_top,depth_bottom", "min_depth,max_depth", "Depth_Upper,Depth_Lower"])
@pytest.mark.parametrize("route", ["frame", "dataset"])
def test_the_ends_of_a_layer_are_not_observed_variables(ends, route):
    frame = pd.read_csv(io.StringIO(f"lon,{ends},t\n0,10,30,20\n0,10,-9999,20"))
    observations = open_observations(frame if route == "frame" else frame.to_xarray(), error_std=1)
    found = xdarn.ETKF().assimilate(profile(), observations, xdarn.LayerMean()).diagnostics
    assert_allclose(found.background, [20, np.nan])
    assert found.status.values.tolist() == [0, 2]


def test_extremes_and_lone_ends_stay_observed_variables():
    found = read("x,pressure_min,pressure_max,bottom_pressure,t_top,t_bottom|0,990,1010,400,9,4")
    assert found.sizes["obs"] == 5


def test_a_retrieval_may_be_padded_with_fills():
    lists = {"depth_levels": [10.0, 30, -999], "kernel": [0.5, 0.5, -999]}
    retrieval = xr.Dataset({name: (("obs", "k"), [row]) for name, row in lists.items()})
    retrieval = retrieval.assign(value=("obs", [20.0]), error_std=1)
    assert_allclose(
        xdarn.ETKF().assimilate(profile(), retrieval, xdarn.AveragingKernel()).diagnostics.background, 20
    )


def test_an_elevation_that_no_station_has_is_missing():
    state = line("t2m", [280.0, 280], units="K").assign(orog=("x", [0.0, 0]))
    observations = read("x,elevation,t2m|0,-999.9,280|0,9999,281|0,100,279")
    found = (
        xdarn.ETKF().assimilate(state, observations, xdarn.Interpolation(correct_elevation=True)).diagnostics
    )
    assert found.status.values.tolist() == [2, 2, 0]


def test_air_temperature_is_not_silently_compared_with_potential_temperature():
    observations = read("x,value|0,281")
    observations["value"].attrs["standard_name"] = "air_temperature"
    with pytest.warns(XdarnWarning, match="convert them first"):
        diagnostics_of(line("t", [280.0, 280], standard_name="air_potential_temperature"), observations)


@pytest.mark.parametrize(("name", "attrs"), [("elevation", {}), ("length", {"units": "m"})])
def test_a_measure_in_whole_numbers_is_no_label(name, attrs):
    places = {
        "lon": ("s", [0, 1, 0, 1.0]),
        "lat": ("s", [40, 40, 41, 41.0]),
        name: ("s", [5, 10, 20, 30], attrs),
    }
    state = xr.Dataset({"t": NOISE + xr.DataArray([0.0, 1, 0, 1], dims="s")}, places)
    assert_allclose(
        diagnostics_of(state, read(f"lon,lat,{name},value|0.5,40.5,10,1")).background, 0.5, atol=0.01
    )


def test_a_label_that_contradicts_its_place_on_a_line_draws_a_warning():
    state = line("q", [1.0, 2.0, 3.0, 4.0]).assign_coords(reach_id=("x", [11, 12, 13, 14]))
    assert diagnostics_of(state, read("x,reach_id,value|1.2,12,2")).background.item() == 2
    with pytest.warns(XdarnWarning, match="far from the state's point of the same 'reach_id'"):
        assert diagnostics_of(state, read("x,reach_id,value|3,12,2")).background.item() == 2
