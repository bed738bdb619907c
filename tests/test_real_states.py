"""Public model files, from open_ensemble to a local analysis, checked against values found another way."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from grid_cases import interpolate_field, interpolation_matrix, random_places, smooth, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interpn

import xdarn
from xdarn.flags import Status

IRIS = Path(iris_sample_data.path)
NEMO = "NEMO/nemo_1m_20150101-20150201_grid-T.nc"
MEMBERS = 8


@pytest.fixture
def load(request):
    def load(name):
        folder = IRIS if (IRIS / name).exists() else request.getfixturevalue("real_data")
        return xr.load_dataset(folder / name, decode_timedelta=False)

    return load


def perturbed(state, names, path, **options):
    """The state's file as an ensemble, each member shifted by its own constant, so that it has one mode."""
    shifts = xr.DataArray(np.linspace(-1, 1, MEMBERS, dtype="f4"), dims="member")
    ensemble = state.copy()
    for name in names:
        ensemble[name] = (shifts + state[name]).assign_attrs(state[name].attrs)
        ensemble[name].encoding = {k: v for k, v in state[name].encoding.items() if k == "coordinates"}
    ensemble.to_netcdf(path / "ensemble.nc")
    return xdarn.open_ensemble(path / "ensemble.nc", **options)


def analyse(ensemble, name, expected, radius, tolerance, **positions):
    """Checks H against `expected`, and that observations 0.5 above it pull the state, and no mask, there."""
    count = len(expected)
    observations = table(
        value=expected + 0.5, error_std=np.full(count, 0.05), variable=[name] * count, **positions
    )
    analysis = xdarn.LETKF(radius=radius).assimilate(ensemble, observations)
    assert (analysis.diagnostics.status == Status.USED).all()
    assert_allclose(analysis.diagnostics.background, expected, atol=tolerance, rtol=0)
    assert_allclose(analysis.diagnostics.analysis, expected + 0.5, atol=0.05, rtol=0)
    assert_array_equal(analysis.ensemble[name].isnull(), ensemble[name].isnull())
    assert analysis.ensemble[name].dims == ensemble[name].dims
    return analysis


def some_nodes(field, count=40):
    """An indexer of unmasked nodes."""
    wet = np.argwhere(field.notnull().values)
    chosen = wet[np.random.default_rng(0).choice(len(wet), count, replace=False)]
    return {dim: xr.DataArray(index, dims="obs") for dim, index in zip(field.dims, chosen.T, strict=True)}


OCEANS = [
    ("pop.nc", "t", "lon2d", "lat2d"),
    (NEMO, "tos", "nav_lon", "nav_lat"),
    ("orca2_votemper.nc", "votemper", "nav_lon", "nav_lat"),
]


@pytest.mark.parametrize(("file", "name", "lon", "lat"), OCEANS)
def test_a_global_ocean_grid_reproduces_a_smooth_field_over_seams_and_the_arctic(load, file, name, lon, lat):
    state = load(file).squeeze()
    state["f"] = smooth(state[lon].astype(float), state[lat].astype(float))
    x, y = np.hstack([random_places(4000, south=-65), random_places(1000, south=84)])
    matrix, status = interpolation_matrix(state, "f", table(lon=x, lat=y))
    at_sea = matrix @ state[name].notnull().values.ravel() > 0
    assert not status[(y < -40) | (y > 84)].any()
    assert at_sea.mean() > 0.7
    assert_allclose((matrix @ state.f.values.ravel())[at_sea], smooth(x, y)[at_sea], atol=1e-3)


@pytest.mark.parametrize(("file", "name", "lon", "lat"), OCEANS)
def test_a_global_ocean_state_is_analysed(load, tmp_path, file, name, lon, lat):
    state = load(file)
    ensemble = perturbed(state, [name, "urot"] if "urot" in state else [name], tmp_path)
    nodes = state[name].isel(some_nodes(state[name]))
    analyse(ensemble, name, nodes.values, "600 km", 1e-4, lon=nodes[lon].values, lat=nodes[lat].values)


@pytest.mark.parametrize(
    ("file", "name", "west", "south"),
    [
        ("Tstorm.cdf", "t", -110, 35),
        ("ostia_monthly.nc", "surface_temperature", -5, -4),
        ("A1B_north_america.nc", "air_temperature", -100, 30),
    ],
)
def test_a_rectilinear_state_is_analysed_between_its_times(load, tmp_path, file, name, west, south):
    state = load(file)
    time, lat, lon = state[name].dims
    state = state.isel({time: slice(0, 3)})
    ensemble = perturbed(state, [name], tmp_path)
    x, y = np.random.default_rng(0).uniform(0, 8, (2, 30)) + np.array([[west], [south]])
    times = state[time].values
    field = (0.75 * state[name][1] + 0.25 * state[name][2]).values.astype(float)
    axis = (state[lon].values.astype(float) + 180) % 360 - 180
    expected = interpn(
        (state[lat].values.astype(float), np.sort(axis)), field[:, np.argsort(axis)], np.c_[y, x]
    )
    when = [times[1] + (times[2] - times[1]) / 4] * len(x)
    analyse(ensemble, name, expected, "1500 km", 1e-3, longitude=x, latitude=y, time=when)


def test_a_rotated_pole_state_is_analysed(load, tmp_path):
    pyproj = pytest.importorskip("pyproj")
    state, name = load("rotated_pole.nc"), "air_pressure_at_sea_level"
    crs = pyproj.CRS.from_cf(state.rotated_latitude_longitude.attrs)
    x, y = np.random.default_rng(0).uniform([[314], [-22]], [[390], [23]], (2, 30))
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    state[name] = state[name].astype(float)
    expected = interpn(
        [state[dim].values.astype(float) for dim in state[name].dims], state[name].values, np.c_[y, x]
    )
    analyse(perturbed(state, [name], tmp_path), name, expected, "1500 km", 1e-4, lon=lon, lat=lat)


def test_hybrid_height_is_the_altitude_that_cf_defines(load):
    state = load("hybrid_height.nc")
    state["f"] = state.level_height + state.sigma * state.surface_altitude
    at = {"grid_longitude": [-0.4, -0.35], "grid_latitude": [-0.1, -0.05], "altitude": [600, 900]}
    assert_allclose(interpolate_field(state, **at)[0], [600, 900], rtol=1e-6)


@pytest.mark.parametrize(("name", "suffix"), [("T", ""), ("U", "_U"), ("V", "_V")])
def test_wrf_is_analysed_on_its_moving_staggered_grid(load, tmp_path, name, suffix):
    state = load("mercator_sample.nc").isel(Time=[1, 2])
    ensemble = perturbed(state, ["T", "U", "V"], tmp_path)
    rng = np.random.default_rng(0)
    t, j, i = rng.integers(0, 2, 20), rng.integers(1, 47, 20), rng.integers(1, 47, 20)
    full = (state.P + state.PB).values.astype(float)
    columns = (full[t, :, j, i] + full[t, :, j - (name == "V"), i - (name == "U")]) / 2
    pressure = rng.uniform(6e4, 9e4, 20)
    profiles = zip(pressure, columns, state[name].values[t, :, j, i], strict=True)
    expected = np.array([np.interp(p, column[::-1], values[::-1]) for p, column, values in profiles])
    lon, lat = (state[axis + suffix].values[t, j, i] for axis in ("XLONG", "XLAT"))
    at = {
        "lon": lon,
        "lat": lat,
        "pressure": (pressure / 100, {"units": "hPa"}),
        "time": state.XTIME.values[t],
    }
    analyse(ensemble, name, expected, "60 km", 1e-3, **at)


# The state is a table of indices, so its departures may well draw the warning about units.
@pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")
def test_roms_observations_land_on_the_grid_indices_that_their_file_gives(real_data, tmp_path):
    grid, raw = (xr.load_dataset(real_data / f"wc13_{part}.nc") for part in ("grd", "obs"))
    k, j, i = 1.0 + np.indices((30, *grid.h.shape))  # the file counts all three from 1
    cells = ("s_rho", "eta_rho", "xi_rho")
    state = xr.Dataset({"zeta": (cells[1:], j[0]), "temp": (cells, i), "salt": (cells, k)})
    ensemble = perturbed(state, list(state), tmp_path, grid=real_data / "wc13_grd.nc")
    names = {"temperature": "temp", "salinity": "salt", "zeta": "zeta"}
    observations = xdarn.open_observations(real_data / "wc13_obs.nc", variables=names)
    analysis = xdarn.LETKF(radius="100 km").assimilate(ensemble, observations)
    found, used = analysis.diagnostics.background.values, analysis.diagnostics.status.values == Status.USED
    expected = np.select(
        [raw.obs_type == 1, raw.obs_type == 6], [raw.obs_Ygrid, raw.obs_Xgrid], raw.obs_depth
    )
    water = interpn((j[0, :, 0], i[0, 0]), grid.mask_rho.values, np.c_[raw.obs_Ygrid, raw.obs_Xgrid])
    assert used.sum() == 6814  # one row is there twice
    assert_allclose(found[used & (water == 1)], expected[used & (water == 1)], atol=1e-3)
    assert_array_equal(analysis.ensemble.zeta[0].notnull(), grid.mask_rho == 1)
    assert analysis.diagnostics.residual_norm_analysis < analysis.diagnostics.residual_norm_background


def test_the_pdaf_tutorial_grid_is_a_plane(real_data):
    file = xr.load_dataset(real_data / "pdaf_tutorial.nc")
    ensemble = xdarn.open_ensemble(real_data / "pdaf_tutorial.nc", variables=["prior"])
    observations = table(**{name: file[f"obs_{name}"].values for name in ("value", "error_std", "x", "y")})
    analysis = xdarn.LETKF(radius="inf").assimilate(ensemble[["prior"]], observations)
    assert_allclose(analysis.ensemble.prior, file.analysis_global, atol=1e-10)


@pytest.mark.parametrize("withheld", [1, 9])
def test_era5_with_one_member_as_truth_is_improved_where_nothing_was_observed(real_data, withheld):
    members = xdarn.open_ensemble(real_data / "era5_members.nc").isel(time=[0])
    truth, prior = members.t.isel(member=withheld), members.drop_isel(member=withheld)
    rng = np.random.default_rng(0)
    observed = xr.DataArray(rng.random(truth.shape) < 0.25, dims=truth.dims)
    rows = truth.where(observed).to_series().dropna().reset_index()
    observations = table(
        value=rows.t + rng.normal(0, 0.1, len(rows)),
        error_std=np.full(len(rows), 0.1),
        variable=["t"] * len(rows),
        lon=(rows.longitude + 180) % 360 - 180,
        lat=rows.latitude,
        pressure=(100 * rows.isobaricInhPa, {"units": "Pa"}),
    )
    analysis = xdarn.LETKF(radius="500 km", vertical_radius="200 hPa").assimilate(prior, observations)
    unobserved = ~observed & (abs(truth.latitude) < 90)
    before, after = (
        ((e.t.mean("member") - truth) ** 2).where(unobserved).mean() for e in (prior, analysis.ensemble)
    )
    assert after < before
