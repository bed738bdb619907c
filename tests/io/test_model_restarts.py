"""Restart files that a model accepts: codes stay codes, and nothing stale describes the values."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.io import netcdf_file
from state_files import field, stored, write, write_members

import xdarn
from xdarn import XdarnWarning, open_ensemble

COLUMNS = {"variable": "t", "value": 290.0, "error_std": 1.0, "lat": 2, "lon": 2}
ONE_OBSERVATION = xr.Dataset({name: ("obs", [value]) for name, value in COLUMNS.items()})
#: Masks, classes and counts as models name them, each with its type and attributes.
CODES = {
    "iceumask": ("f8", {}),
    "vtype": ("f8", {"units": "none"}),
    "ISLTYP": ("i4", {"units": ""}),
    "KPBL": ("i4", {"_FillValue": -1}),
    "snowxy": ("f4", {}),
    "cover": ("f4", {"description": "DOMINANT VEGETATION CATEGORY"}),
    "nsl": ("i2", {"long_name": "number of snow layers", "units": "unitless"}),
    "phase": ("f4", {"flag_values": np.float32([0, 1, 2, 3])}),
}


def random_codes(seed, dtype):
    return np.random.default_rng(seed).integers(0, 4, (6, 5)).astype(dtype)


@pytest.mark.parametrize("route", ["files", "blocks", "dataset"])
def test_masks_classes_and_counts_stay_and_quantities_move(tmp_path, route):
    def extra_variables(k):
        kept = {name: ("lat lon", random_codes(k, dtype), attrs) for name, (dtype, attrs) in CODES.items()}
        return kept | {
            "rain": ("lat lon", random_codes(k, "f4"), {"units": "mm"}),
            "lai": ("lat lon", field(k) / 100, {"long_name": "leaf area index by vegetation type"}),
        }

    files = write_members(tmp_path, 5, extra_variables)
    if route == "dataset":
        prior = xr.concat([xr.load_dataset(file) for file in files], "member")
    else:
        prior = open_ensemble(files, chunks={"lat": 2} if route == "blocks" else "auto")
    xdarn.ETKF(inflation=1.5).assimilate(prior, ONE_OBSERVATION).to_netcdf(tmp_path / "out", restart=True)
    for old, new in zip(files, sorted((tmp_path / "out/restart").iterdir()), strict=True):
        unchanged = {
            name for name in (*CODES, "t", "rain", "lai") if (stored(old, name) == stored(new, name)).all()
        }
        assert unchanged == set(CODES)


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_unknown_codes_are_kept_with_a_warning_unless_named(tmp_path, dtype):
    prior = open_ensemble(write_members(tmp_path, 5, lambda k: {"q": ("lat lon", random_codes(k, dtype))}))
    with pytest.warns(XdarnWarning, match="'q' holds a few whole numbers"):
        assert xdarn.ETKF().assimilate(prior, ONE_OBSERVATION).ensemble.q.equals(prior.q)
    assert not xdarn.ETKF(variables=["t", "q"]).assimilate(prior, ONE_OBSERVATION).ensemble.q.equals(prior.q)


@pytest.mark.parametrize("format", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_checksums_and_statistics_go_from_just_the_variables_that_change(tmp_path, format):
    stale = {"checksum": "  A3F", "actual_range": np.float32([1, 2]), "data_max": 2.0, "units": "K"}

    def extra_variables(k):
        return {"t": ("lat lon", field(k), stale), "s": ("lat lon", field(9 + k), stale)}

    files = write_members(tmp_path, 4, extra_variables, format=format, checksum="77", title="run")
    analysis = xdarn.ETKF(variables="t").assimilate(files, ONE_OBSERVATION)
    analysis.to_netcdf(tmp_path / "out", restart=True)
    assert analysis.ensemble.t.attrs == {"units": "K"}
    with netCDF4.Dataset(tmp_path / "out/restart/m1.nc") as file:
        assert (file["t"].ncattrs(), file["s"].ncattrs(), file.ncattrs()) == (["units"], [*stale], ["title"])
    np.testing.assert_array_equal(stored(tmp_path / "out/restart/m1.nc", "t"), analysis.ensemble.t[1])
    np.testing.assert_array_equal(stored(tmp_path / "out/restart/m1.nc", "s"), field(10))
    with netCDF4.Dataset(tmp_path / "out/analysis.nc") as file:
        assert "checksum" not in file.ncattrs() + file["t"].ncattrs() + file["s"].ncattrs()


def test_a_member_cut_from_a_file_does_not_keep_the_checksum_of_all(tmp_path):
    variables = {"t": ("member x", field(0), {"checksum": "1"}), "h": ("x", np.ones(5), {"checksum": "2"})}
    prior = open_ensemble(write(tmp_path / "e.nc", variables))
    xdarn.Analysis(prior, xr.Dataset()).to_netcdf(tmp_path / "out", restart=True)
    with netCDF4.Dataset(tmp_path / "out/restart/e_001.nc") as file:
        assert (file["t"].ncattrs(), file["h"].ncattrs()) == ([], ["checksum"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fill", [np.nan, -30000.0])
@pytest.mark.parametrize("count", [1, 2])
def test_a_fill_of_the_wrong_type_does_not_stop_packed_restarts(tmp_path, fill, count):
    for k in range(2):
        with netcdf_file(tmp_path / f"m{k}.nc", "w") as file:
            file.createDimension("member", count)
            file.createDimension("x", 2)
            for name in "uv":
                packed = file.createVariable(name, "h", ("member", "x"))
                packed[:] = [k, -30000]
                packed.scale_factor = np.float64(0.5)
                packed._FillValue = np.float64(fill)
                packed.checksum = "1"
    prior = open_ensemble(tmp_path / "m*.nc")
    xdarn.Analysis(prior.assign(u=prior.u + 1), xr.Dataset()).to_netcdf(tmp_path / "out", restart=True)
    after = open_ensemble(tmp_path / "out/restart/*.nc")
    np.testing.assert_array_equal(after.u, prior.u + 1)
    np.testing.assert_array_equal(after.v, prior.v)
