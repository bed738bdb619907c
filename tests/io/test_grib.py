"""GRIB fields at their own positions, levels and times, against what was put into the messages."""

import itertools

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xdarn

eccodes = pytest.importorskip("eccodes")
SHAPE = (3, 4)
FLAT = np.arange(12) * 1e-6
LAMBERT = pyproj.Proj("+proj=lcc +lat_1=50 +lat_2=50 +lon_0=10 +R=6371229")
MERCATOR = pyproj.Proj("+proj=merc +lat_ts=20 +R=6371229")


def corners(lon, lat):
    keys = {}
    for corner, index in (("First", 0), ("Last", -1)):
        keys[f"longitudeOf{corner}GridPointInDegrees"] = lon[index] % 360
        keys[f"latitudeOf{corner}GridPointInDegrees"] = lat[index]
    return keys


REGULAR = {"iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1} | corners([0, 3], [52, 50])


def write(path, values, sample="regular_ll_sfc_grib2", grid=REGULAR, **keys):
    """Append a message to each of two members' files."""
    for member, change in enumerate((-1, 1)):
        message = eccodes.codes_grib_new_from_samples(sample)
        for key, value in {**grid, "Ni": 4, "Nj": 3, **keys, "bitsPerValue": 24}.items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, np.ravel(values) + change)
        with open(path / f"m{member}.grib", "ab") as file:
            eccodes.codes_write(message, file)


def background(path, **columns):
    table = pd.DataFrame({"value": 0.0, "error_std": 1e3, "lon": 1.0, "lat": 51.0} | columns)
    return xdarn.ETKF().assimilate(path / "m?.grib", table).diagnostics.background.values


@pytest.mark.parametrize("kind", ["regular", "lambert", "mercator"])
@pytest.mark.parametrize("mode", list(itertools.product([0, 1], repeat=4)), ids=str)
def test_values_keep_their_positions_in_every_scanning_mode(tmp_path, kind, mode):
    westwards, northwards, by_columns, alternating = mode
    j, i = np.indices(SHAPE)
    if kind == "regular":
        lon, lat = i - 1.0, 50.0 + j
        grid = {"iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    elif kind == "lambert":
        x, y = LAMBERT(14, 48)
        lon, lat = LAMBERT(x + 5e4 * i, y + 5e4 * j, inverse=True)
        grid = {"gridDefinitionTemplateNumber": 30, "shapeOfTheEarth": 6, "LoVInDegrees": 10}
        grid |= dict.fromkeys(["LaDInDegrees", "Latin1InDegrees", "Latin2InDegrees"], 50)
        grid |= {"DxInMetres": 5e4, "DyInMetres": 5e4}
    else:
        x, y = MERCATOR(14, 18)
        lon, lat = MERCATOR(x + 5e4 * i, y + 5e4 * j, inverse=True)
        grid = {"gridDefinitionTemplateNumber": 10, "shapeOfTheEarth": 6, "LaDInDegrees": 20}
        grid |= {"orientationOfTheGrid": 0, "Di": 50_000_000, "Dj": 50_000_000}

    order = np.arange(12).reshape(SHAPE)[:: 1 if northwards else -1, :: -1 if westwards else 1]
    grid |= corners(lon.ravel()[order.ravel()], lat.ravel()[order.ravel()])
    if kind == "lambert":
        grid = {key: value for key, value in grid.items() if "Last" not in key}
    order = (order.T if by_columns else order).copy()
    if alternating:
        order[1::2] = order[1::2, ::-1].copy()
    write(
        tmp_path, 10.0 * order, grid=grid, scanningMode=int("".join(map(str, mode)), 2) << 4, shortName="2t"
    )

    field = xdarn.open_ensemble(tmp_path / "m?.grib").t2m.mean("member")
    point = np.rint(field.values / 10).astype(int)
    for name, expected in (("longitude", lon), ("latitude", lat)):
        found = field[name].broadcast_like(field).transpose(*field.dims).values
        np.testing.assert_allclose((found - expected.ravel()[point] + 180) % 360, 180, atol=1e-3)
    assert sorted(point.ravel()) == list(range(12))


def test_soil_layers_have_their_middles_and_bounds_in_metres(tmp_path):
    for name, top, bottom in (("swvl1", 0, 7), ("swvl2", 7, 28)):
        layer = {"indicatorOfTypeOfLevel": 112, "topLevel": top, "bottomLevel": bottom}
        write(tmp_path, FLAT + bottom, "regular_ll_sfc_grib1", shortName=name, **layer)
    for sides in ((0, 10), (10, 50)):
        layer = {"centre": "kwbc", "discipline": 2, "parameterCategory": 0, "parameterNumber": 2}
        for which, side in zip(("First", "Second"), sides, strict=True):
            layer[f"typeOf{which}FixedSurface"] = 106
            layer[f"scaleFactorOf{which}FixedSurface"] = 2
            layer[f"scaledValueOf{which}FixedSurface"] = side
        write(tmp_path, FLAT + 280 + np.mean(sides), **layer)

    variable = ["swvl1", "swvl2", "st", "swvl2"]
    found = background(tmp_path, variable=variable, **{"depth (m)": [0.01, 0.27, 0.2, 0.05]})
    np.testing.assert_allclose(found, [7, 28, 300, np.nan], atol=1e-3)


def test_the_plain_name_goes_to_the_field_on_levels(tmp_path):
    write(tmp_path, FLAT + 1, parameterCategory=0, parameterNumber=0, typeOfLevel="cloudTop", centre="kwbc")
    write(tmp_path, FLAT + 2, "regular_ll_pl_grib2", shortName="t", level=500)
    means = xdarn.open_ensemble(tmp_path / "m?.grib").mean()
    assert (round(means.t.item()), round(means.t_cloudTop.item())) == (2, 1)


@pytest.mark.parametrize("last_step", [24, 36])
def test_an_observation_meets_the_forecast_that_is_valid_at_its_time(tmp_path, last_step):
    for day, step in itertools.product((1, 2), range(12, last_step + 1, 12)):
        write(
            tmp_path,
            FLAT + 24 * (day - 1) + step,
            shortName="2t",
            dataDate=20200100 + day,
            dataTime=0,
            step=step,
        )
    times = ["2020-01-01T12:00", "2020-01-02T06:00"]
    if last_step == 24:
        np.testing.assert_allclose(background(tmp_path, time=times), [12, 30], atol=1e-3)
    else:
        with pytest.raises(
            xdarn.InputError, match="'valid_time' repeats a time, since the forecasts overlap"
        ):
            background(tmp_path, time=times)


def test_a_mean_lies_at_the_middle_of_its_period(tmp_path):
    for end in (6, 12):
        period = {"productDefinitionTemplateNumber": 8, "stepType": "avg", "stepRange": f"{end - 6}-{end}"}
        write(tmp_path, FLAT + end - 3, "regular_ll_pl_grib2", dataDate=20200101, dataTime=0, **period)
    np.testing.assert_allclose(
        background(tmp_path, time=["2020-01-01T03:00", "2020-01-01T07:00"]), [3, 7], atol=1e-3
    )


@pytest.mark.parametrize("northwards", [0, 1])
def test_winds_along_a_rotated_grid_are_turned(tmp_path, northwards):
    grid = REGULAR | corners([20, 23], [2, 0][:: -1 if northwards else 1]) | {"jScansPositively": northwards}
    grid |= {
        "latitudeOfSouthernPoleInDegrees": -40,
        "longitudeOfSouthernPoleInDegrees": 0,
        "uvRelativeToGrid": 1,
    }
    write(tmp_path, FLAT + 10, "rotated_ll_sfc_grib1", grid, shortName="10u")
    write(tmp_path, FLAT, "rotated_ll_sfc_grib1", grid, shortName="10v")
    state = xdarn.open_ensemble(tmp_path / "m?.grib")
    lon, lat = state.longitude.values[1], state.latitude.values[1]
    forward, _, _ = pyproj.Geod(a=1, f=0).inv([lon[1]] * 2, [lat[1]] * 2, lon[[0, 2]], lat[[0, 2]])
    bearing = np.radians((forward[0] % 360 - 180 + forward[1]) / 2)
    found = background(tmp_path, variable=["u10_eastward", "v10_northward"], lon=lon[1], lat=lat[1])
    np.testing.assert_allclose(found, [10 * np.sin(bearing), 10 * np.cos(bearing)], atol=0.02)


def test_a_control_without_the_member_dimension_joins_the_perturbed_members(tmp_path):
    members = xr.Dataset({"t": (("x", "number"), np.arange(8.0).reshape(2, 4))}, {"number": range(4)})
    members.isel(number=0).to_netcdf(tmp_path / "control.nc")
    members.isel(number=slice(1, None)).to_netcdf(tmp_path / "perturbed.nc")
    joined = xdarn.open_ensemble([tmp_path / "control.nc", tmp_path / "perturbed.nc"])
    np.testing.assert_array_equal(joined.t.transpose("x", "member"), members.t)
