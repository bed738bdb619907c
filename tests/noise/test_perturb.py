"""Perturbations have the stated spread and correlations, on every kind of grid."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn import Noise, perturb
from xdarn.cli import main

LON = {"units": "degrees_east"}
LAT = {"units": "degrees_north"}


def great_circle_km(lon, lat):
    lon = np.radians(np.ravel(lon))
    lat = np.radians(np.ravel(lat))
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    return 6371 * np.arccos(cosine.clip(-1, 1))


def covariance(field):
    return np.cov(field.values.reshape(len(field), -1), rowvar=False)


def ocean():
    values = np.linspace(1, 2, 4 * 9 * 11).reshape(4, 9, 11)
    values[:, 2:4, 3] = np.nan
    coords = {
        "depth": ("depth", [0.0, 50, 100, 300], {"units": "m", "positive": "down"}),
        "lat": ("lat", np.arange(9.0), LAT),
        "lon": ("lon", np.arange(11.0), LON),
    }
    dims = ("depth", "lat", "lon")
    return xr.Dataset({"temp": (dims, values), "salt": (dims, (30 + values).astype("f4"))}, coords)


@pytest.mark.parametrize("mesh", [False, True])
def test_on_the_sphere_poles_and_the_date_line_are_like_anywhere(mesh):
    lon = np.array([-179.0, -170, -90, 0, 90, 170, 179])
    lat = np.array([-90.0, -85, 0, 6, 84, 90])
    lons, lats = np.meshgrid(lon, lat)
    state = xr.Dataset(
        {"h": (("lat", "lon"), np.ones(lons.shape))}, {"lon": ("lon", lon, LON), "lat": ("lat", lat, LAT)}
    )
    if mesh:
        coords = {"lon": ("node", lons.ravel(), LON), "lat": ("node", lats.ravel(), LAT)}
        state = xr.Dataset({"h": ("node", np.ones(lons.size))}, coords)

    ensemble = perturb(state, {"h": Noise(2.0, length="1000 km")}, members=6000)

    expected = np.exp(-((great_circle_km(lons, lats) / 1000) ** 2))
    np.testing.assert_allclose(covariance(ensemble.h) / 4, expected, atol=0.07)
    np.testing.assert_allclose(ensemble.h.mean("member"), 1, atol=1e-12)


def test_a_ring_has_no_seam_and_white_noise_no_correlation():
    state = xdarn.models.Lorenz96().initial(1)
    sites = np.arange(40)
    distance = np.abs((sites - sites[:, None] + 20) % 40 - 20)
    smooth = perturb(state, {"x": Noise(1, length=4)}, members=6000).x
    np.testing.assert_allclose(covariance(smooth), np.exp(-((distance / 4) ** 2)), atol=0.07)
    np.testing.assert_allclose(
        covariance(perturb(state, {"x": Noise(1)}, members=6000).x), np.eye(40), atol=0.07
    )


def test_levels_move_together_unless_they_have_a_length():
    state = ocean().isel(lat=[0, 1], lon=[0, 1])
    depth = state.depth.values
    noise = {"temp": Noise(1, "200 km", vertical_length="100 m"), "salt": Noise(1, "200 km")}
    column = perturb(state, noise, members=5000).isel(lat=0, lon=0)
    np.testing.assert_allclose(
        covariance(column.temp), np.exp(-(((depth - depth[:, None]) / 100) ** 2)), atol=0.07
    )
    np.testing.assert_allclose(covariance(column.salt), 1, atol=0.07)
    assert abs(xr.corr(column.temp, column.salt, "member")).max() < 0.07


def test_lognormal_noise_keeps_the_sign_and_the_mean_and_std_may_vary():
    state = ocean().isel(lat=[0, 1], lon=[0, 1])
    std = xr.DataArray([0.8, 0.4, 0.2, 0.0], {"depth": state.depth})
    temp = perturb(state, {"temp": Noise(std[::-1], lognormal=True)}, members=20000).temp
    assert (temp > 0).all()
    np.testing.assert_allclose(temp.mean("member"), state.temp)
    assert abs(temp.std("member") / state.temp - std).max() < 0.04


@pytest.mark.parametrize(
    "noise", [Noise(1), Noise(1, "300 km", vertical_length=80), Noise(1, "3 degrees", lognormal=True)]
)
def test_chunks_change_no_bit_and_land_stays_missing(noise):
    state = ocean()
    whole = perturb(state, {"temp": noise}, members=30, seed=3)
    lazy = perturb(state.chunk(depth=3, lat=4, lon=5), {"temp": noise}, members=30, seed=3)
    assert lazy.temp.chunks
    xr.testing.assert_identical(lazy.compute(), whole)
    assert (whole.temp.isnull() == state.temp.isnull()).all()
    assert not whole.equals(perturb(state, {"temp": noise}, members=30, seed=4))


@pytest.mark.parametrize("chunks", ["none", "lat=4"])
def test_the_command_writes_restart_files_in_the_model_s_format(tmp_path, chunks):
    path = tmp_path / "restart.nc"
    ocean().assign(steps=7).to_netcdf(path, format="NETCDF3_64BIT")
    arguments = [
        "perturb",
        str(path),
        "--noise",
        "salt=0.5,length=300km",
        "--members",
        "3",
        "--chunks",
        chunks,
    ]
    arguments += ["-o", str(tmp_path / "members")]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output

    files = sorted((tmp_path / "members").iterdir())
    assert [file.name for file in files] == ["restart_001.nc", "restart_002.nc", "restart_003.nc"]
    expected = perturb(path, {"salt": Noise(0.5, "300 km")}, members=3)
    with netCDF4.Dataset(files[2]) as file:
        assert file.file_format.startswith("NETCDF3") and file["steps"][...] == 7
        np.testing.assert_array_equal(file["salt"][:].filled(np.nan), expected.salt[2])
    assert CliRunner().invoke(main, arguments).exit_code == 2


@pytest.mark.parametrize(
    ("noise", "members", "message"),
    [
        ({"tmp": Noise(1)}, 3, "'tmp'.*temp"),
        ({"temp": Noise(1, 5)}, 3, "'temp'.*needs a unit"),
        ({"temp": {"std": 1, "lenght": 3}}, 3, "length"),
        ({"temp": {"std": -1}}, 3, "std must be"),
        ({"temp": Noise(xr.DataArray([1.0, 2.0], dims="lat"))}, 3, "std of size"),
        (Noise(1), 3, "name its variables"),
        ({"temp": Noise(1)}, None, "members"),
    ],
)
def test_bad_arguments_are_refused(noise, members, message):
    with pytest.raises(xdarn.InputError, match=message):
        perturb(ocean(), noise, members)
