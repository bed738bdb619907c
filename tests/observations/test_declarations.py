"""What a NetCDF file declares about positions, times and errors. Each case is read in three ways."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xdarn import XdarnWarning, open_observations, superob
from xdarn.flags import Status
from xdarn.grids.roles import role_of
from xdarn.observations.table import tabulate

EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}
NAN = np.nan
HOURS = {"units": "hours since 2000-01-01"}
REJECTED = Status.SOURCE_REJECTED


@pytest.fixture(params=["file", "decoded", "undecoded"])
def read(request, tmp_path):
    """Return a function that saves variables, and opens the file or its decoded or undecoded Dataset."""

    def read(variables, /, **options):
        path = tmp_path / "obs.nc"
        xr.Dataset(variables).to_netcdf(path)
        source = path
        if request.param != "file":
            source = xr.load_dataset(path, decode_cf=request.param == "decoded")
        found = open_observations(source, **options)
        xr.testing.assert_equal(open_observations(found), found)  # as `assimilate` opens them again
        return found

    return read


def placed(observations, *roles):
    """Return the values of the only column that has one of these roles."""
    names = [k for k, v in observations.variables.items() if getattr(role_of(k, v), "value", "") in roles]
    assert len(names) == 1, names
    return observations[names[0]].values.tolist()


def hours(times):
    """Return dates as a list of hours since 2000."""
    return ((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "h")).values.tolist()


def test_coordinates_outrank_spelling_and_names_outrank_both(read):
    glider = {
        "lon": ("n", [1.0, 1], EAST),
        "lon_qc": ("n", [4, 4], {"conventions": "OceanSITES reference table 2"}),
        "precise": ("n", [1.1, 1.2], EAST),
        "time": ("n", [0.0, 0], HOURS),
        "clock": ("n", [1.0, 2], HOURS),
        "t": ("n", [5.0, 6], {"coordinates": "precise clock"}),
    }
    found = read(glider)
    assert placed(found, "longitude") == [1.1, 1.2]
    assert hours(found["time"]) == [1, 2]
    assert not found["status"].any()
    found = read(glider, names={"longitude": "lon", "time": "time"})
    assert placed(found, "longitude") == [1, 1]
    assert hours(found["time"]) == [0, 0]
    assert (found["status"] == REJECTED).all()


def test_each_variable_lies_at_its_own_height(read):
    up = {"units": "m", "standard_name": "height"}
    mast = {
        "lon": ("n", [1.0, 2], EAST),
        "z_t": ((), 2.0, up),
        "z_u": ((), 0.01, up | {"units": "km"}),
        "t": ("n", [5.0, 6], {"coordinates": "lon z_t"}),
        "u": ("n", [7.0, 8], {"coordinates": "lon z_u"}),
    }
    found = read(mast)
    assert found["value"].values.tolist() == [5, 6, 7, 8]
    assert placed(found, "height") == [2, 2, 10, 10]


def test_a_stations_height_is_its_elevation_and_not_its_samples(read):
    found = read(
        {
            "lon": ("station", [1.0, 2], EAST),
            "lat": ("station", [1.0, 2], NORTH),
            "altitude": ("station", [30.0, 40], {"units": "m"}),
            "z": (("station", "k"), [[100.0, 200], [150, 250]], {"units": "m"}),
            "t": (("station", "k"), [[1.0, 2], [3, 4]]),
        }
    )
    assert placed(found, "height") == [100, 200, 150, 250]
    assert found["station_elevation"].values.tolist() == [30, 30, 40, 40]
    assert found["platform"].values.tolist() == [0, 0, 1, 1]


def test_heights_and_depths_of_different_rows_both_stay(read):
    given = {"height": ("n", [2.0, NAN], {"axis": "Z"}), "depth": ("n", [NAN, 5.0]), "t": ("n", [1.0, 2])}
    assert {"height", "depth"} <= set(read(given))


def argo():
    """Return the variables of one Argo profile, raw and adjusted."""
    levels = ("N_PROF", "N_LEVELS")
    marks = {"conventions": "Argo reference table 2"}
    sea = {"standard_name": "sea_water_pressure", "units": "decibar", "axis": "Z"}

    def flag(text):
        return levels, np.array([list(text)], "S1").astype(object), marks

    return {
        "PLATFORM_NUMBER": ("N_PROF", ["6900001 "]),
        "LONGITUDE": ("N_PROF", [3.0], EAST),
        "JULD": ("N_PROF", [1.0], HOURS | {"standard_name": "time", "axis": "T"}),
        "JULD_LOCATION": ("N_PROF", [2.0], HOURS),
        "PRES": (levels, [[15.0, 25, 35]], sea),
        "PRES_QC": flag("411"),
        "PRES_ADJUSTED": (levels, [[10.0, 20, 30]], sea),
        "PRES_ADJUSTED_QC": flag("141"),
        "TEMP": (levels, [[9.0, 8, 7]]),
        "TEMP_QC": flag("111"),
        "TEMP_ADJUSTED": (levels, [[9.5, 8.5, 7.5]]),
        "TEMP_ADJUSTED_QC": flag("113"),
        "TEMP_ADJUSTED_ERROR": (levels, [[0.1, 0.2, 0.3]]),
    }


def test_adjusted_values_go_with_adjusted_pressures_flags_and_errors(read):
    found = read(argo(), variables=["TEMP", "TEMP_ADJUSTED"])
    assert placed(found, "pressure") == [15, 25, 35, 10, 20, 30]
    assert found["status"].values.tolist() == [REJECTED, 0, 0, 0, REJECTED, REJECTED]
    np.testing.assert_array_equal(found["error_std"], [NAN, NAN, NAN, 0.1, 0.2, 0.3])
    assert set(hours(found["time"])) == {1}
    assert found["platform"][0].item().strip() == "6900001"
    found = read(argo(), names={"value": "TEMP_ADJUSTED"})
    assert placed(found, "pressure") == [10, 20, 30]
    assert found["error_std"][0] == 0.1
    found = read(argo(), variables="TEMP_ADJUSTED", names={"pressure": "PRES"})
    assert placed(found, "pressure") == [15, 25, 35]


def test_en4_rejects_a_profile_of_one_variable(read):
    levels = ("N_PROF", "N_LEVELS")
    found = read(
        {
            "PLATFORM_NUMBER": ("N_PROF", ["a", "b"]),
            "POSITION_QC": ("N_PROF", ["1", "1"]),
            "PROFILE_POTM_QC": ("N_PROF", ["4", "1"]),
            "DEPH_CORRECTED": (levels, [[5.0], [6.0]], {"units": "metre"}),
            "POTM_CORRECTED": (levels, [[1.0], [2.0]]),
            "PSAL_CORRECTED": (levels, [[34.0], [35.0]]),
        },
        variables=["POTM_CORRECTED", "PSAL_CORRECTED"],
    )
    assert found["status"].values.tolist() == [REJECTED, 0, 0, 0]
    assert placed(found, "depth") == [5, 6, 5, 6]


def test_a_ghrsst_pixel_has_its_own_time_error_and_quality(read):
    pixels = ("time", "nj", "ni")
    levels = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    packing = {
        "scale_factor": 0.01,
        "add_offset": 273.15,
        "valid_min": np.int16(-200),
        "valid_max": np.int16(5000),
    }
    found = read(
        {
            "time": ("time", [12.0], HOURS),
            "lon": (pixels[1:], [[1.0, 2, 3]], EAST),
            "sea_surface_temperature": (pixels, np.array([[[100, 200, -300]]], "i2"), packing),
            "sst_dtime": (pixels, np.array([[[-60, 30, 0]]], "i2"), {"units": "minutes"}),
            "sses_standard_deviation": (pixels, [[[0.3, 0.4, 0.5]]]),
            "quality_level": (pixels, [[[5, 2, 5]]], {"flag_values": np.arange(6), "flag_meanings": levels}),
            "l2p_flags": (pixels, [[[0, 1, 1]]], {"flag_masks": [1, 2], "flag_meanings": "microwave land"}),
        },
        variables="sea_surface_temperature",
    )
    np.testing.assert_allclose(found["value"], [274.15, 275.15, 270.15])
    assert hours(found["time"]) == [11, 12.5, 12]
    assert found["error_std"].values.tolist() == [0.3, 0.4, 0.5]
    assert found["status"].values.tolist() == [0, REJECTED, REJECTED]


@pytest.mark.parametrize(("method", "expected"), [("time: mean", [3, 9]), ("time: point", [6, 12])])
def test_a_mean_is_valid_at_the_middle_of_its_bounds(read, method, expected):
    found = read(
        {
            "time": ("time", [6.0, 12], HOURS | {"bounds": "edges"}),
            "edges": (("time", "nv"), [[0.0, 6], [6, 12]]),
            "lon": ("station", [1.0], EAST),
            "t": (("station", "time"), [[1.0, 2]], {"cell_methods": method}),
        }
    )
    assert hours(found["time"]) == expected
    assert hours(found["time_bounds"]) == [[0, 6], [6, 12]]


@pytest.mark.parametrize(
    ("name", "stored", "attrs"),
    [
        *(("error_variance", 9, {"units": units}) for units in ("cm2", "cm^2", "(cm)**2", "cm²", "1e-4 m2")),
        ("error_variance", 9e-4, {"units": "m"}),
        ("error_variance", 9e-4, {"units": "1"}),
        ("error", 900, {"units": "mm2"}),
        ("ssh_variance", 9, {"units": "cm2"}),
        ("ssh_uncertainty", 30, {"units": "mm"}),
        ("spread", 6, {"units": "cm", "standard_name": "h standard_error", "standard_error_multiplier": 2}),
    ],
)
@pytest.mark.parametrize("long", [True, False])
def test_however_an_error_is_stated_it_is_three_centimetres(read, name, stored, attrs, long):
    given = {
        "x": ("n", [1.0]),
        "ssh": ("n", [0.5], {"units": "m", "standard_name": "h"}),
        name: ("n", [stored], attrs),
    }
    if name == "error" and not long:
        found = read(given, variables="ssh", names={"error_variance": "error"})
    elif long:
        found = read(given, names={"value": "ssh"})
    else:
        found = read(given, variables="ssh")
    assert tabulate(found, {"ssh": "mm"}, [], need_variable=True).error_std[0] == pytest.approx(30)


@pytest.mark.parametrize("units", [{"units": "hPa"}, {}])
def test_a_covariance_has_units_of_its_own(read, units):
    covariance = (("obs", "obs_2"), [[2.0, 1], [1, 2]], {"units": "kPa2"})
    found = read({"value": ("obs", [1.0, 2], units), "error_covariance": covariance})
    table = tabulate(found, {"p": "Pa"}, [], need_variable=True)
    np.testing.assert_allclose(table.covariance, [[2e6, 1e6], [1e6, 2e6]])


def test_an_anomaly_stays_one_beside_a_temperature(read):
    anomaly = {"units": "degC", "units_metadata": "temperature: difference"}
    given = {"x": ("n", [1.0]), "a": ("n", [0.5], anomaly), "t": ("n", [0.5], {"units": "degC"})}
    table = tabulate(read(given, error_std="1 K"), {"a": "K", "t": "K"}, [], need_variable=True)
    assert table.value.tolist() == [0.5, 273.65]


@pytest.mark.parametrize("dtype", ["i2", "i4", "u2", "i8", "f4"])
@pytest.mark.parametrize("packed", [False, True])
def test_what_was_never_written_is_missing(tmp_path, dtype, packed):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        file.createDimension("n", 2)
        for name in ("depth", "t"):
            file.createVariable(name, dtype, "n")[0] = 50
        if packed:
            file["t"].scale_factor = 0.5
    for source in (tmp_path / "obs.nc", xr.load_dataset(tmp_path / "obs.nc")):
        found = open_observations(source)
        np.testing.assert_array_equal(
            [found["value"], found["depth"]], [[25 if packed else 50, NAN], [50, NAN]]
        )


def test_valid_ranges_hold_for_unsigned_values_errors_and_depths(read):
    unsigned = {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}
    found = read(
        {
            "value": ("n", np.array([-56, -5, 1], "i1"), unsigned),
            "error_std": ("n", [1.0, 1, 50], {"valid_max": 10.0}),
            "depth": ("n", [7e4, 1, 2], {"valid_range": [0.0, 12000]}),
        }
    )
    assert found["value"][0] == 200
    assert found["status"].values.tolist() == [0, REJECTED, 0]
    assert found["error_std"].isnull()[2]
    assert found["depth"].isnull()[0]


def test_gathered_points_are_found_on_their_grid(read):
    grid = {"lat": ("lat", [10.0, 20], NORTH), "lon": ("lon", [1.0, 2, 3], EAST)}
    found = read(grid | {"land": ("land", [1, 5], {"compress": "lat lon"}), "t": ("land", [7.0, 8])})
    assert placed(found, "longitude") == [2, 3]
    assert placed(found, "latitude") == [10, 20]


def retrieval(layers):
    """Return two retrievals of ozone, with kernels on so many layers."""
    kernel = np.arange(2.0 * layers).reshape(2, layers)
    return {
        "x": ("n", [1.0, 2]),
        "layer": ("layer", 100.0 * np.arange(layers), {"units": "hPa"}),
        "averaging_kernel": (("layer", "n"), kernel.T),
        "top": ("n", [3.0, 4]),
        "o3": ("n", [5.0, 6]),
    }


def test_a_kernel_and_its_layers_survive(read):
    for options in ({"variables": "o3"}, {"names": {"value": "o3"}}):
        found = read(retrieval(3), **options)
        assert found["averaging_kernel"].dims == ("obs", "layer")
        assert found["averaging_kernel"].values.tolist() == [[0, 1, 2], [3, 4, 5]]
        assert found["layer"].values.tolist() == [0, 100, 200]
        assert found["top"].values.tolist() == [3, 4]
    assert "averaging_kernel" not in read(retrieval(3))["variable"]


def test_kernels_of_different_lengths_are_joined():
    found = open_observations([xr.Dataset(retrieval(n)) for n in (2, 3)], variables="o3")
    np.testing.assert_array_equal(found["averaging_kernel"], [[0, 1, NAN], [2, 3, NAN], [0, 1, 2], [3, 4, 5]])
    np.testing.assert_array_equal(found["layer_value"][[0, 3]], [[0, 100, NAN], [0, 100, 200]])


def test_a_superob_has_the_mean_kernel_of_its_box():
    found = open_observations(xr.Dataset(retrieval(2)), variables="o3", error_std=1)
    with pytest.warns(XdarnWarning, match="differ in top"):
        superob(found, 10)
    assert superob(found.drop_vars("top"), 10)["averaging_kernel"].values[-1].tolist() == [1, 2]


def test_the_widest_group_is_the_platform_and_numbers_do_not_clash_between_files(read, tmp_path):
    casts = {"lon": ("cast", [1.0, 2], EAST), "z": ("z", [1.0]), "t": (("cast", "z"), [[1.0], [2]])}
    ids = {"k": ("cast", [7, 8], {"cf_role": "profile_id"}), "g": ((), "Ada", {"cf_role": "trajectory_id"})}
    assert read(casts | ids)["platform"].values.tolist() == ["Ada", "Ada"]
    assert read(casts | {"k": ids["k"]})["platform"].values.tolist() == [7, 8]
    for name in "ab":
        xr.Dataset(casts).to_netcdf(tmp_path / f"{name}.cdf")
    assert len(set(open_observations(tmp_path / "*.cdf")["platform"].values)) == 4


def test_ioda_rejects_marks_that_are_negative_or_absent_and_names_the_station(tmp_path):
    with netCDF4.Dataset(tmp_path / "ioda.nc", "w") as file:
        file.createDimension("Location", 4)
        file.createVariable("ObsValue/q", "f4", "Location")[:] = 1
        stations = file.createVariable("MetaData/stationIdentification", str, "Location")
        stations[:] = np.array(list("aabb"), object)
        file.createVariable("PreQC/q", "i4", "Location")[:3] = [3, -1, 2]
    found = open_observations(tmp_path / "ioda.nc")
    assert found["status"].values.tolist() == [0, REJECTED, 0, REJECTED]
    assert found["platform"].values.tolist() == list("aabb")


def test_a_flag_whose_meanings_say_nothing_of_quality_is_asked_about(read):
    flag = ("n", [0, 1], {"flag_values": [0, 1], "flag_meanings": "clear cloudy"})
    with pytest.warns(XdarnWarning, match="--accept"):
        read({"x": ("n", [1.0, 2]), "t": ("n", [1.0, 2]), "flag": flag})
