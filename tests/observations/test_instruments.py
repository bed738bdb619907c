"""The column `instrument`: where it is read from, the options that name one, and what it keeps apart."""

import io

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdarn import ETKF, InputError, open_observations, superob, thin
from xdarn.flags import Status
from xdarn.observations.table import screen

SEA = """\
x,variable,value,instrument
1,temp,8,argo
2,salt,35,argo
3,temp,9,avhrr
4,temp,7,
"""
OTHER = Status.OTHER_VARIABLE


def opened(source, **options):
    """Open observations, and check that opening them again, as `assimilate` does, changes nothing."""
    observations = open_observations(source, **options)
    xr.testing.assert_equal(open_observations(observations), observations)
    return observations


def listed(observations, name="instrument"):
    return observations[name].values.tolist()


@pytest.fixture
def read_file(tmp_path):
    """Return a function that saves text as a file, and opens that."""

    def read(text, **options):
        (tmp_path / "obs.csv").write_text(text)
        return opened(tmp_path / "obs.csv", **options)

    return read


@pytest.fixture(params=["file", "frame", "dataset"])
def read(request, read_file):
    """Return a function that opens a table in CSV as a file, as a DataFrame or as a Dataset."""

    def read(text, **options):
        if request.param == "file":
            return read_file(text, **options)
        frame = pd.read_csv(io.StringIO(text))
        return opened(frame if request.param == "frame" else frame.to_xarray(), **options)

    return read


@pytest.fixture(params=["file", "dataset"])
def read_netcdf(request, tmp_path):
    """Return a function that saves variables and global attributes, and opens the file or its Dataset."""

    def read(variables, attrs=None, **options):
        path = tmp_path / "obs.nc"
        xr.Dataset({"x": ("n", [1.0, 2]), **variables}, attrs=attrs).to_netcdf(path)
        return opened(path if request.param == "file" else xr.load_dataset(path), **options)

    return read


@pytest.mark.parametrize("name", ["instrument", "Instrument", "SENSOR", "sensor_type", "instrumentName"])
def test_the_column_is_known_by_its_usual_names(read, name):
    assert listed(read(SEA.replace("instrument", name))) == ["argo", "argo", "avhrr", ""]


@pytest.mark.parametrize("name", ["instrument", "sensor"])
def test_codes_become_text_and_are_no_observed_variable(read, name):
    observations = read(f"x,temp,salt,{name}\n1,8,35,570\n2,9,34,\n3,7,33,-999\n")
    assert listed(observations, "variable") == ["temp"] * 3 + ["salt"] * 3
    assert listed(observations) == ["570", "", ""] * 2


def test_names_that_look_like_numbers_stay_as_written(read_file):
    assert listed(read_file("x,value,instrument\n1,2,1.10\n2,2,007\n3,2,NA\n")) == ["1.10", "007", ""]
    assert listed(read_file("x,value,sensor\n1,2,007\n2,2,7\n")) == ["007", "7"]


def test_no_instrument_is_invented(read):
    assert "instrument" not in read("x,value,sensor_id,station\n1,2,a17,Bern\n")
    assert "instrument" not in read("x,value,instrument\n1,2,unknown\n")
    assert listed(read("x,sensor\n1,2.5\n"), "variable") == ["sensor"]
    assert listed(read("x,instrument\n1,2\n", variables="instrument"), "value") == [2]


def test_another_column_can_be_named_and_any_ignored(read):
    text = "x,value,sensor,source\n1,2,ctd,argo\n2,3,xbt,ship\n"
    assert listed(read(text, names={"instrument": "source"})) == ["argo", "ship"]
    assert "instrument" not in read(text, ignore="instrument")
    assert "instrument" not in read(text, ignore="sensor")
    assert listed(read(text, accept={"sensor": "ctd"}), "status") == [0, Status.SOURCE_REJECTED]


def test_a_variables_attribute_outranks_the_files_and_a_column_outranks_both(read_netcdf):
    variables = {"t": ("n", [1.0, 2], {"instrument": "thermistor"}), "s": ("n", [3.0, 4])}
    assert listed(read_netcdf(variables, {"sensor": "CTD"})) == ["thermistor"] * 2 + ["CTD"] * 2
    assert listed(read_netcdf(variables, {"instrument": ""})) == ["thermistor"] * 2 + [""] * 2
    assert "instrument" not in read_netcdf(variables, {"sensor": "CTD"}, ignore="instrument")

    coded = ("n", [2, 1], {"flag_values": [1, 2], "flag_meanings": "xbt argo"})
    assert listed(read_netcdf(variables | {"instrument": coded}, {"sensor": "CTD"})) == ["argo", "xbt"] * 2


@pytest.mark.parametrize("name", ["t", "value"])
def test_a_scalar_names_the_instrument_and_a_container_describes_it(read_netcdf, name):
    assert listed(read_netcdf({name: ("n", [1.0, 2]), "instrument": ((), "argo")})) == ["argo"] * 2

    container = ((), 0, {"long_name": "CTD", "make_model": "SBE 41"})
    values = ("n", [1.0, 2], {"instrument": "instrument"})
    assert listed(read_netcdf({name: values, "instrument": container})) == ["SBE 41"] * 2
    assert "instrument" not in read_netcdf({name: values, "instrument": ((), "")})


def test_roms_provenance(read_netcdf):
    variables = {
        "obs_value": ("n", [4.0, 9]),
        "obs_type": ("n", [6, 6], {"flag_values": [6], "flag_meanings": "temperature"}),
        "obs_provenance": ("n", [2, 3], {"flag_values": [2, 3], "flag_meanings": "blended_SST XBT"}),
    }
    assert listed(read_netcdf(variables, {"type": "ROMS observations"})) == ["blended_SST", "XBT"]


def test_ioda_has_a_sensor_for_the_file_or_a_code_for_each_location(tmp_path):
    path = tmp_path / "ioda.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 2)
        file.createVariable("ObsValue/q", "f4", "Location")[:] = 1
    assert "instrument" not in opened(path)

    with netCDF4.Dataset(path, "a") as file:
        file.sensor = "amsua_n19"
    assert listed(opened(path)) == ["amsua_n19"] * 2

    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("MetaData/instrumentIdentifier", "i4", "Location")[:] = [570, 621]
    assert listed(opened(path)) == ["570", "621"]


def test_dart_types_stay_apart_under_one_name_of_the_state(read_file):
    text = "obs_sequence\nobs_kind_definitions\n2\n5 RADIOSONDE_TEMPERATURE\n9 ACARS_TEMPERATURE\n"
    text += "num_copies: 1 num_qc: 0\nnum_obs: 3 max_num_obs: 3\nobservation\nfirst: 1 last: 3\n"
    for key, kind in enumerate([5, 9, -3], 1):
        text += f"OBS {key}\n280\n-1 -1 -1\nobdef\nloc1d\n0.5\nkind\n{kind}\n0 2\n4.0\n"

    observations = read_file(text, variables={"RADIOSONDE_TEMPERATURE": "t", "ACARS_TEMPERATURE": "t"})
    assert listed(observations) == ["RADIOSONDE_TEMPERATURE", "ACARS_TEMPERATURE", ""]
    assert screen(observations).tolist() == [0, 0, OTHER]


def test_the_real_files(real_data):
    roms = opened(real_data / "wc13_obs.nc")
    with netCDF4.Dataset(real_data / "wc13_obs.nc") as file:
        meanings = file["obs_provenance"].flag_meanings.split()
        assert listed(roms) == [meanings[code - 1] for code in file["obs_provenance"][:]]
    dart = opened(real_data / "obs_seq.final.1000")
    assert listed(dart) == listed(dart, "variable")
    assert "instrument" not in opened(
        real_data / "full.nc", variables="temperature"
    )  # its attribute is blank


def test_joined_files_keep_their_instruments_and_can_be_given_them(tmp_path):
    (tmp_path / "a.csv").write_text("x,temp,Sensor\n1,8,avhrr\n")
    (tmp_path / "b.csv").write_text("x,temp\n2,9\n")
    (tmp_path / "c.csv").write_text("x,temp,instrument\n3,7,41\n")
    files = tmp_path / "*.csv"
    assert listed(opened(files)) == ["avhrr", "", "41"]

    observations = opened(files, instrument={"b.csv": "argo"}, error_std={"argo": 1, "41": 2, "temp": 3})
    assert listed(observations) == ["avhrr", "argo", "41"]
    assert listed(observations, "error_std") == [3, 1, 2]
    observations.to_netcdf(tmp_path / "joined.nc")
    assert listed(opened(tmp_path / "joined.nc")) == ["avhrr", "argo", "41"]


def test_the_option_names_the_instrument_of_all_rows_or_of_some(read):
    assert listed(read("x,value\n1,2\n", instrument="argo")) == ["argo"]
    assert listed(read(SEA, instrument="ship")) == ["ship"] * 4
    assert listed(read(SEA, instrument={"salt": "ctd", "avhrr": "sat"})) == ["argo", "ctd", "sat", ""]
    by_state_name = read("x,T,S\n1,2,3\n", variables={"T": "temp", "S": "salt"}, instrument={"temp": "xbt"})
    assert listed(by_state_name) == ["xbt", ""]
    with pytest.raises(InputError, match="instrument must be a name"):
        read(SEA, instrument=["argo"])


def test_an_instruments_entry_outranks_a_variables(read):
    observations = read(
        SEA,
        error_std={"*": 9, "temp": 0.2, "AVHRR": "50 cK"},
        units={"temp": "degC", "avhrr": "K"},
        passive="argo",
    )
    assert listed(observations, "error_std") == [0.2, 9, 0.5, 0.2]
    assert listed(observations, "units") == ["degC", "", "K", "degC"]
    assert listed(observations, "status") == [Status.PASSIVE, Status.PASSIVE, 0, 0]


def test_the_name_of_a_variable_or_a_column_keeps_its_meaning(read):
    text = "depth,variable,value,sensor\n1,temp,8,salt\n2,salt,35,depth\n"
    observations = read(text, error_std={"temp": 1, "salt": 2}, units={"depth": "m"}, passive="salt")
    assert listed(observations, "error_std") == [1, 2]
    assert listed(observations, "status") == [0, Status.PASSIVE]
    assert "units" not in observations


def test_variables_picks_and_renames_the_rows_of_an_instrument(read):
    only_argo = read(SEA, variables="argo")
    assert listed(only_argo, "status") == [0, 0, OTHER, OTHER]
    assert listed(only_argo, "variable") == ["temp", "salt", "temp", "temp"]

    renamed = read(SEA, variables={"temp": "t", "avhrr": "sst"}, error_std={"t": 1, "sst": 2, "salt": 3})
    assert listed(renamed, "variable") == ["t", "salt", "sst", "t"]
    assert listed(renamed, "status") == [0, OTHER, 0, 0]
    assert listed(renamed, "error_std") == [1, 3, 2, 1]


def test_variables_in_a_file_that_names_only_instruments(read):
    text = "x,value,sensor\n1,8,argo\n2,9,avhrr\n"
    assert listed(read(text, variables="t"), "variable") == ["t", "t"]
    assert listed(read(text, variables={"argo": "t", "avhrr": "sst"}), "variable") == ["t", "sst"]
    assert listed(read(text, variables="avhrr"), "status") == [OTHER, 0]


@pytest.mark.parametrize(
    "options",
    [
        {"error_std": {"argos": 1}},
        {"passive": "argos"},
        {"instrument": {"argos": "a"}},
        {"variables": "argos"},
    ],
)
def test_a_misspelt_instrument_is_refused(read_file, options):
    with pytest.raises(InputError, match="did you mean 'argo'"):
        read_file(SEA, **options)


def test_a_name_that_would_have_no_effect_is_refused(read_file):
    with pytest.raises(InputError, match="error_std names 'argo'"):
        read_file(SEA, instrument="ship", error_std={"argo": 1})
    with pytest.raises(InputError, match="variables names 'argo'"):
        read_file("x,temp,sensor\n1,2,argo\n", variables=["temp", "argo"])


def nearby(instruments, x, value):
    """Return observations of `t` that have the same error."""
    columns = {"x": np.array(x, float), "value": np.array(value, float), "instrument": instruments}
    rows = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    return rows.assign(variable="t", error_std=1.0)


def test_rows_of_different_instruments_are_no_repeats():
    observations = nearby(["argo", "xbt", "argo", "", "t"], x=[0] * 5, value=[1] * 5)
    expected = [0, 0, Status.REPEATED, 0, Status.REPEATED]  # a row without an instrument has its variable
    assert screen(observations).tolist() == expected

    ensemble = xr.Dataset({"t": (("member", "x"), [[0.0, 0], [2, 2]])}, {"x": [0.0, 1]})
    assert listed(ETKF().assimilate(ensemble, observations).diagnostics, "status") == expected


def test_thinning_and_merging_stay_within_an_instrument():
    observations = nearby(["argo", "avhrr", "argo", "avhrr", ""], x=[1, 2, 4, 5, 5], value=[1, 10, 3, 20, 7])
    thinned = thin(observations, 10)
    assert listed(thinned, "status") == [Status.THINNED, Status.THINNED, 0, 0, 0]
    assert listed(thinned) == listed(observations)

    merged = superob(observations, 10)
    used = merged.isel(obs=merged["status"].values == Status.USED)
    assert dict(zip(listed(used), listed(used, "value"), strict=True)) == {"": 7, "argo": 2, "avhrr": 15}
