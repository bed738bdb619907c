"""Observations in NetCDF: each of CF's layouts, flags, packing, and the files of ROMS and IODA."""

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

from xdarn import InputError, open_observations
from xdarn.flags import Status
from xdarn.io.observations import observation_format

DAYS = {"units": "days since 2000-01-01", "standard_name": "time"}
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}
DOWN = {"units": "m", "positive": "down"}
REJECTED = Status.SOURCE_REJECTED
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    """Return a function that saves variables and global attributes as obs.nc, and opens that."""

    def read(variables, attrs=None, form="NETCDF4", /, **options):
        xr.Dataset(variables, attrs=attrs).to_netcdf(tmp_path / "obs.nc", format=form)
        return open_observations(tmp_path / "obs.nc", **options)

    return read


def usable(observations, *names):
    """Return the used rows as sorted tuples of some columns. Times are in days since 2000."""
    kept = observations.isel(obs=observations["status"].values == 0)
    if "time" in names:
        kept["time"] = (kept["time"] - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    return sorted(zip(*(kept[name].values.tolist() for name in names), strict=True))


def layouts(element, attrs):
    """Return two features in each of CF's layouts. Along `element`, one has samples at 1 and 2, one at 1."""
    sample = ("feature", "sample")
    return {
        "orthogonal": {
            element: (element, [1.0, 2], attrs),
            "t": (("feature", element), [[11, 12], [21, NAN]]),
        },
        "transposed": {
            element: (element, [1.0, 2], attrs),
            "t": ((element, "feature"), [[11, 21], [12, NAN]]),
        },
        "incomplete": {element: (sample, [[1, 2], [1, NAN]], attrs), "t": (sample, [[11, 12], [21, NAN]])},
        "contiguous": {
            element: ("sample", [1.0, 2, 1, NAN], attrs),
            "t": ("sample", [11, 12, 21, NAN]),
            "row_size": ("feature", [2, 1], {"sample_dimension": "sample"}),
        },
        "indexed": {
            element: ("sample", [1.0, 1, 2], attrs),
            "t": ("sample", [21.0, 11, 12]),
            "owner": ("sample", [1, 0, 0], {"instance_dimension": "feature"}),
        },
    }


FEATURES = {
    "lon": ("feature", [10.0, 20], EAST),
    "lat": ("feature", [1.0, 2], NORTH),
    "name": ("feature", ["one", "two"], {"cf_role": "timeseries_id"}),
    "mast": ("feature", [3.0, 4]),
}


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("layout", layouts("", {}))
@pytest.mark.parametrize(("kind", "element", "attrs"), [("timeSeries", "time", DAYS), ("profile", "z", DOWN)])
def test_every_layout_of_series_and_profiles_gives_the_same_rows(read, kind, element, attrs, layout, form):
    observations = read(FEATURES | layouts(element, attrs)[layout], {"featureType": kind}, form)
    expected = [(11, 10, 1, "one"), (12, 10, 2, "one"), (21, 20, 1, "two")]
    assert usable(observations, "value", "lon", element, "name") == expected
    assert observations.sizes["obs"] == (4 if layout in ("orthogonal", "transposed") else 3)


@pytest.mark.parametrize("layout", ["incomplete", "contiguous", "indexed"])
def test_a_trajectory_has_a_position_for_each_sample(read, layout):
    variables = layouts("time", DAYS)[layout]
    dims, t = variables["t"]
    variables |= {"lon": (dims, np.add(t, 100), EAST), "lat": (dims, t, NORTH), "name": FEATURES["name"]}
    found = usable(read(variables, {"featureType": "trajectory"}), "value", "lon", "time", "name")
    assert found == [(11, 111, 1, "one"), (12, 112, 2, "one"), (21, 121, 1, "two")]


def test_a_single_feature_has_scalar_coordinates(read):
    variables = {"lon": ((), 10.0, EAST), "lat": ((), 1.0, NORTH), "time": ((), 3, DAYS)}
    observations = read(
        variables | {"z": ("z", [1, 2], DOWN), "t": ("z", [5.0, 6])}, {"featureType": "profile"}
    )
    assert usable(observations, "value", "lon", "z", "time") == [(5, 10, 1, 3), (6, 10, 2, 3)]


def test_profiles_at_stations_are_followed_through_both_ragged_levels(read):
    variables = FEATURES | {
        "station_index": ("profile", [1, 0, 1], {"instance_dimension": "feature"}),
        "row_size": ("profile", [2, 1, 1], {"sample_dimension": "obs"}),
        "time": ("profile", [1, 2, 3], DAYS),
        "wind": ("profile", [7.0, 8, 9]),
        "z": ("obs", [5, 10, 5, 5], DOWN),
        "t": ("obs", [1.0, 2, 3, 4]),
    }
    kind = {"featureType": "timeSeriesProfile"}
    expected = [(1, 20, 1, 5), (2, 20, 1, 10), (3, 10, 2, 5), (4, 20, 3, 5)]
    assert usable(read(variables, kind), "value", "lon", "time", "z") == expected
    both = usable(read(variables, kind, variables=["t", "wind"]), "value", "lon", "time")
    assert both[4:] == [(7, 20, 1), (8, 10, 2), (9, 20, 3)]


def test_profiles_along_trajectories_in_three_dimensions(read):
    cast = ("trajectory", "profile")
    sample = ("trajectory", "profile", "level")
    t = np.arange(8.0).reshape(2, 2, 2)
    variables = {"lon": (cast, t[..., 0], EAST), "lat": (cast, t[..., 1], NORTH), "z": (sample, 10 * t, DOWN)}
    found = usable(
        read(variables | {"t": (sample, t)}, {"featureType": "trajectoryProfile"}), "value", "lon", "z"
    )
    assert found == [(i, i - i % 2, 10 * i) for i in range(8)]


def test_counts_beyond_the_samples_are_refused(read):
    variables = layouts("z", DOWN)["contiguous"] | {
        "row_size": ("feature", [4, 1], {"sample_dimension": "sample"})
    }
    with pytest.raises(InputError, match="counts in 'row_size'"):
        read(FEATURES | variables)


def points(**extra):
    """Return three positions on the dimension `n`, with more variables."""
    return {"lon": ("n", [1.0, 2, 3], EAST), "lat": ("n", [0.0, 0, 0], NORTH), **extra}


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([1, 4, 2], {"flag_values": [1, 2, 4], "flag_meanings": "pass not_evaluated fail"}),
        ([1, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "daytime sensor_failure"}),
        (np.array([b"1", b"4", b"2"]), {"conventions": "Argo reference table 2"}),
    ],
)
def test_flags_that_explain_themselves_are_honoured_for_their_own_variable(read, values, attrs):
    t = ("n", [5.0, 6, 7], {"ancillary_variables": "t_qc"})
    observations = read(points(t=t, s=("n", [1.0, 2, 3]), t_qc=("n", values, attrs)))
    assert observations["status"].values.tolist() == [0, REJECTED, 0, 0, 0, 0]


def test_accept_overrules_the_meanings_also_when_the_result_is_opened_again(read):
    flag = ("n", [1, 3, 4], {"flag_values": [1, 3, 4], "flag_meanings": "pass suspect fail"})
    observations = read(points(t=("n", [5.0, 6, 7]), qc=flag), accept={"qc": ["pass", 3]})
    assert observations["status"].values.tolist() == [0, 0, REJECTED]
    xr.testing.assert_identical(open_observations(observations), observations)


def test_an_ancillary_standard_error_is_the_error_in_the_values_units(read):
    p = ("n", [1000.0, 1001, 1002], {"units": "hPa", "ancillary_variables": "spread"})
    spread = ("n", [50.0, 100, 150], {"units": "Pa", "standard_name": "surface_air_pressure standard_error"})
    assert read(points(ps=p, spread=spread))["error_std"].values.tolist() == [0.5, 1, 1.5]


def test_packing_fills_and_the_valid_range_are_honoured(read):
    attrs = {"scale_factor": 0.5, "add_offset": 100.0, "missing_value": -1, "valid_max": 10}
    observations = read(points(t=("n", np.array([4, -1, 11], "i2"), attrs)))
    np.testing.assert_array_equal(observations["value"], [102, NAN, 105.5])
    assert observations["status"].values.tolist() == [0, Status.MISSING_VALUE, REJECTED]


def test_a_fill_that_is_not_declared_is_still_missing(read):
    assert read(points(t=("n", np.array([1, -9999.9, 2], "f4"))))["status"][1] == Status.MISSING_VALUE


def test_times_keep_their_calendar(read):
    observations = read(
        points(t=("n", [1.0, 2, 3]), when=("n", [59, NAN, 0], DAYS | {"calendar": "360_day"}))
    )
    assert observations["time"].values[:2].tolist() == [cftime.Datetime360Day(2000, 2, 30), None]


def test_any_flat_file_is_read_through_a_name_mapping(read):
    variables = {name: ("k", [1.0, 2]) for name in ("a", "b", "c")} | {"d": ("k", ["u", "v"])}
    observations = read(variables, names={"value": "a", "error_variance": "b", "site": "c", "variable": "d"})
    assert set(observations) == {"value", "error_variance", "site", "variable", "status"}
    with pytest.raises(InputError, match="found no observed values"):
        read(variables)


def test_our_own_form_survives_a_file(tmp_path):
    given = xr.Dataset(
        {
            "value": ("obs", [1.0, 2]),
            "error_covariance": (("obs", "obs_2"), [[2, 1], [1, 3.0]]),
            "predicted": (("obs", "member"), [[1.0, 2, 3], [4, 5, 6]]),
            "variable": ("obs", ["u", "v"]),
            "time": ("obs", np.array(["2000-01-01T00:00:01", "NaT"], "M8[ns]")),
        }
    )
    opened = open_observations(given, passive="v")
    opened.to_netcdf(tmp_path / "obs.nc")
    xr.testing.assert_equal(open_observations(tmp_path / "obs.nc"), opened)
    assert opened["predicted"].values.tolist() == [[1, 4], [2, 5], [3, 6]]


def test_roms_errors_are_variances_and_positive_depths_are_levels(read):
    variables = {
        "obs_type": ("datum", [1, 6], {"flag_values": [1, 6], "flag_meanings": "zeta temperature"}),
        "obs_depth": ("datum", [10.0, -25], {"units": "meter"}),
        **{name: ("datum", [4.0, 9]) for name in ("obs_value", "obs_error", "obs_lon", "obs_lat")},
    }
    observations = read(variables, {"type": "ROMS observations"})
    assert observations["error_variance"].values.tolist() == [4, 9]
    assert observations["variable"].values.tolist() == ["zeta", "temp"]
    np.testing.assert_allclose(observations[["level", "depth"]].to_dataarray(), [[10, NAN], [NAN, 25]])


@pytest.fixture
def ioda(tmp_path):
    """Return the path of an IODA file with three locations and two channels."""
    content = {
        "MetaData/longitude": [1, 2, 3],
        "MetaData/latitude": [4, 5, 6],
        "MetaData/pressure": [85000, 70000, 50000],
        "ObsValue/airTemperature": [280, 270, -3e38],
        "ObsValue/windEastward": [1, 2, 3],
        "ObsValue/radiance": [[1, 2], [3, 4], [5, 6]],
        "ObsError/airTemperature": [1, 1.5, 2],
        "ObsError/radiance": [[7, 8]] * 3,
        "PreQC/airTemperature": [2, 9, 2],
        "QualityMarker/wind": [15, -3e38, 1],
    }
    with netCDF4.Dataset(tmp_path / "ioda.nc", "w") as file:
        file.createDimension("Location", 3)
        file.createDimension("Channel", 2)
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 12]
        for name, values in content.items():
            dims = ("Location", "Channel")[: np.ndim(values)]
            file.createVariable(name, "f4", dims, fill_value=-3e38)[:] = values
    return tmp_path / "ioda.nc"


def test_ioda_gives_values_errors_marks_and_channels(ioda):
    observations = open_observations(ioda)
    assert observation_format(ioda) == "IODA"
    assert observations["variable"].values[::3].tolist() == [
        "airTemperature",
        "windEastward",
        "radiance_7",
        "radiance_12",
    ]
    assert observations["status"].values[:6].tolist() == [0, REJECTED, Status.MISSING_VALUE, REJECTED, 0, 0]
    np.testing.assert_array_equal(observations["error_std"], [1, 1.5, 2, NAN, NAN, NAN, 7, 7, 7, 8, 8, 8])
    assert observations["value"].values[9:].tolist() == [2, 4, 6]
    assert observations["pressure"].values.tolist() == [85000, 70000, 50000] * 4


def test_ioda_marks_can_be_overruled(ioda):
    observations = open_observations(ioda, accept={"PreQC/airTemperature": [9]})
    assert observations["status"].values[:6].tolist() == [REJECTED, 0, Status.MISSING_VALUE, REJECTED, 0, 0]
    assert open_observations(ioda, variables="airTemperature", ignore="PreQC")["status"][1] == 0


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(read, tmp_path, form):
    read({"value": ("obs", np.ones(1000))}, None, form)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "obs.nc").read_bytes()[:-100])
    with pytest.raises(InputError, match=r"cut\.nc is truncated"):
        open_observations(tmp_path / "cut.nc")


def test_an_ensemble_is_not_taken_for_observations(read, tmp_path):
    with pytest.raises(InputError, match="an ensemble, not observations"):
        read({"x": ("x", [0.0, 1]), "t": (("member", "x"), np.ones((3, 2)))})
    assert observation_format(tmp_path / "obs.nc") is None
