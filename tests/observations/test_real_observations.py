"""The public sample files, each against a reading that shares no code with xdarn's."""

import csv
import datetime

import netCDF4
import numpy as np
import pytest

from xdarn import XdarnWarning, open_observations
from xdarn.observations.table import count_status, screen, tabulate


def stored(path, *names):
    """Return some variables as netCDF4 reads them, with NaN for fill values."""
    with netCDF4.Dataset(path) as file:
        return [np.ma.filled(file[name][:].astype(float), np.nan) for name in names]


def test_metars(real_data):
    path = real_data / "2020100106_metars.csv"
    with path.open() as file:
        reports = list(csv.DictReader(file))
    with pytest.warns(XdarnWarning, match="QcFlag"):
        observations = open_observations(path, variables={"Temp": "t"}, units="degC", error_std="1.5 K")
    table = tabulate(observations, {"t": "K"}, ["longitude", "latitude"], need_variable=True)
    assert len(reports) == 8361
    np.testing.assert_allclose(table.value, [float(r["Temp"].strip() or "nan") + 273.15 for r in reports])
    assert observations["latitude"].values.tolist() == [float(r["Latitude"]) for r in reports]
    assert observations["latitude"].min() == -89.98
    dates = [datetime.datetime.strptime(r["DateString"], "%Y_%m_%d_%H_%M") for r in reports]
    np.testing.assert_array_equal(observations["time"], np.array(dates, "M8[s]"))
    distinct = {
        (r["Unix_time"], r["Latitude"], r["Longitude"], r["Temp"]) for r in reports if r["Temp"].strip()
    }
    assert count_status(table.status)["used"] == len(distinct)
    assert (table.error_std == 1.5).all()


def test_surface_reports(real_data):
    path = real_data / "95031800_sao.cdf"
    lon, lat, t = stored(path, "lon", "lat", "T")
    with netCDF4.Dataset(path) as file:
        dates = [
            datetime.datetime.strptime(x, "%Y %m %d %H:%M UTC") for x in netCDF4.chartostring(file["time"][:])
        ]
    observations = open_observations(path, variables="T")
    np.testing.assert_array_equal(observations["value"], t)
    np.testing.assert_array_equal(observations["time"], np.array(dates, "M8[s]"))
    assert observations["lon"].isnull().sum() == 529
    assert observations["units"][0] == "celsius"
    good = np.isfinite(t) & (abs(lon) <= 360)
    distinct = len({(lon[i], lat[i], t[i], dates[i]) for i in np.flatnonzero(good)})
    assert count_status(screen(observations)) == {
        "used": distinct,
        "repeated": good.sum() - distinct,
        "missing_value": np.isnan(t).sum(),
        "missing_position": (np.isfinite(t) & np.isnan(lon)).sum(),
        "invalid_position": 1,
    }
    (sst,) = stored(path, "SST")
    assert open_observations(path, variables="SST")["value"].count() == (sst > -9999).sum() < len(sst)


def test_ioda_soundings(real_data):
    path = real_data / "gdas.t12z.adpupa_bufr_nc002103.tm00.nc"
    t, p, seconds = stored(path, "ObsValue/airTemperature", "ObsValue/pressure", "MetaData/dateTime")
    observations = open_observations(path, variables={"airTemperature": "t"}, error_std=1)
    assert count_status(observations["status"].values) == {"used": 5356, "missing_value": 39885 - 5356}
    np.testing.assert_array_equal(observations["value"], t)
    np.testing.assert_array_equal(observations["air_pressure"], p)
    np.testing.assert_array_equal(observations["time"], seconds.astype("M8[s]"))


def test_dart_sequence(real_data):
    path = real_data / "obs_seq.final.1000"
    lines = path.read_text().splitlines()
    starts = [i for i, line in enumerate(lines) if line.startswith("OBS")]
    # The first, second and fourth copy of each observation.
    value, mean, spread = (np.array([float(lines[i + k]) for i in starts]) for k in (1, 2, 4))
    observations = open_observations(path)
    assert dict(observations.sizes) == {"obs": 1000, "member": 80}
    assert count_status(screen(observations)) == {"used": 729, "source_rejected": 245 + 26}
    np.testing.assert_array_equal(observations["value"], value)
    # DART's own prior mean and spread vouch for the members.
    used = observations["status"].values == 0
    np.testing.assert_allclose(observations["predicted"].mean("member")[used], mean[used], atol=1e-9)
    np.testing.assert_allclose(observations["predicted"].std("member", ddof=1)[used], spread[used], atol=1e-9)
    first = observations.isel(obs=0)
    np.testing.assert_allclose(
        [first["longitude"], first["latitude"], first["pressure"]], [274.46, 40.01, 23950]
    )
    assert first["time"] == np.datetime64("2019-12-01T21:00:03")


@pytest.mark.filterwarnings("ignore:WARNING. valid_m")
def test_ctd_profiles(real_data):
    t, z, lat, seconds = stored(real_data / "full.nc", "temperature", "z", "latitude", "time")
    observations = open_observations(real_data / "full.nc", variables="temperature")
    kept = observations.isel(obs=screen(observations) == 0)
    cast, level = np.nonzero(np.isfinite(t))
    assert len(cast) == 2376
    assert len(set(kept["profile"].values)) == 35
    expected = {
        "value": t[cast, level],
        "z": z[level],
        "latitude": lat[cast],
        "time": seconds[cast].astype("M8[s]"),
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(kept[name], values)


def test_roms_observations(real_data):
    path = real_data / "wc13_obs.nc"
    value, variance, kind = stored(path, "obs_value", "obs_error", "obs_type")
    state = {"zeta": "meter", "temp": "Celsius", "salt": None}
    observations = open_observations(
        path, variables={"zeta": "zeta", "temperature": "temp", "salinity": "salt"}
    )
    table = tabulate(observations, state, ["lon", "lat", "level"], need_variable=True)
    np.testing.assert_allclose([table.value, table.error_std**2], [value, variance])
    np.testing.assert_array_equal(np.array([1, 6, 7])[table.variable], kind)
    assert count_status(table.status) == {"used": 6814, "repeated": 1}
    assert observations["time"][0] == np.datetime64("2004-01-03T12")


def test_pdaf_tutorial(real_data):
    path = real_data / "pdaf_tutorial.nc"
    names = ["value", "error_std", "x", "y"]
    expected = stored(path, *(f"obs_{name}" for name in names))
    np.testing.assert_array_equal(open_observations(path)[names].to_dataarray(), expected)
