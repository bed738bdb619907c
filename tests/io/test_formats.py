"""Zarr in and out, and GRIB in."""

import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from state_files import contents, ensemble, field, stored

import xdarn
from xdarn import InputError, open_ensemble
from xdarn.cli import main
from xdarn.io.ensemble import open_state

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)")


def run_command(*arguments):
    """Run `xdarn` with these arguments, check that it succeeds, and return what it prints."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def ships(tmp_path):
    """Return a CSV file of one observation."""
    (tmp_path / "ships.csv").write_text("variable,lon,lat,value,error_std\nt,2.5,3,284,0.5\n")
    return tmp_path / "ships.csv"


def labelled_ensemble():
    """Return an ensemble with a date, members labelled by text, and a masked row."""
    dated = ensemble().assign_coords(time=np.datetime64("2020-02-03T06", "ns"), member=["a", "b", "c"])
    return dated.where(dated.lat > 0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("chunks", ["auto", {"lat": 1}])
def test_a_store_reads_as_the_netcdf_file_does(tmp_path, version, chunks):
    pytest.importorskip("zarr")
    packed = {"t": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -1}}
    labelled_ensemble().to_netcdf(tmp_path / "e.nc", encoding=packed)
    labelled_ensemble().to_zarr(tmp_path / "e.zarr", encoding=packed, zarr_format=version)
    xr.testing.assert_equal(
        open_ensemble(tmp_path / "e.zarr", chunks=chunks), open_ensemble(tmp_path / "e.nc")
    )
    for k in range(3):
        ensemble().isel(member=k).to_zarr(tmp_path / f"m{k}.zarr", zarr_format=version, consolidated=False)
    np.testing.assert_array_equal(open_ensemble(tmp_path / "m*.zarr", chunks=chunks).t, ensemble().t)


@pytest.mark.parametrize("chunks", ["none", "lat=4"])
def test_an_analysis_from_store_to_store(tmp_path, ships, chunks):
    pytest.importorskip("zarr")
    prior = tmp_path / "e.zarr"
    out = tmp_path / "out"
    labelled_ensemble().to_zarr(prior)
    expected = xdarn.ETKF().assimilate(labelled_ensemble(), ships)
    expected.to_netcdf(out)
    flags = "--chunks", chunks, "--format", "zarr", "--restart", "--overwrite"
    for _ in range(2):
        run_command("assimilate", prior, "--obs", ships, "-o", out, *flags)
    assert sorted(path.name for path in out.iterdir()) == ["analysis.zarr", "diagnostics.nc", "restart"]
    for written in xr.open_zarr(out / "analysis.zarr"), xdarn.Analysis.open(out).ensemble:
        xr.testing.assert_allclose(written.t, expected.ensemble.t)
    np.testing.assert_allclose(stored(out / "restart/member_002.nc", "t"), expected.ensemble.t[1], rtol=1e-6)
    assert "an ensemble, Zarr" in run_command("inspect", prior)
    before = contents(tmp_path)
    for source, folder in (out / "analysis.zarr", out), (prior, prior / "out"):
        with pytest.raises(InputError, match="input"):
            xdarn.ETKF().assimilate(source, ships).to_zarr(folder, overwrite=True)
    assert contents(tmp_path) == before


def test_a_climatology_is_written_to_a_store_and_a_damaged_store_is_named(tmp_path):
    pytest.importorskip("zarr")
    ensemble().to_netcdf(tmp_path / "e.nc")
    for _ in range(2):
        run_command("climatology", tmp_path / "e.nc", "-o", tmp_path / "c.zarr", "--overwrite")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.zarr", "e.nc"]
    np.testing.assert_allclose(open_ensemble(tmp_path / "c.zarr").t, ensemble().t, rtol=1e-6)
    (tmp_path / "c.zarr/t/0.0.0").write_bytes(b"short")
    with pytest.raises(InputError, match=r"cannot read .*c\.zarr"):
        open_ensemble(tmp_path / "c.zarr")


def write_grib(path, members):
    """Write temperature at two pressures and at 2 m, and wind at 10 m. Member 0 is the control."""
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 5, "Nj": 6, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for corner, (lat, lon) in {"First": (5, 0), "Last": (0, 4)}.items():
        grid |= {f"latitudeOf{corner}GridPointInDegrees": lat, f"longitudeOf{corner}GridPointInDegrees": lon}
    fields = [{"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": p} for p in (850, 500)]
    with open(path, "wb") as file:
        for k in members:
            for n, keys in enumerate([*fields, {"shortName": "2t"}, {"shortName": "10u"}]):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                member = {
                    "productDefinitionTemplateNumber": 1,
                    "number": k,
                    "typeOfProcessedData": 3 + (k > 0),
                }
                for key, value in (member | grid | keys | {"bitsPerValue": 24, "bitmapPresent": 1}).items():
                    eccodes.codes_set(message, key, value)
                values = field(10 * k + n).astype(float)
                values[0, 0] = eccodes.codes_get(message, "missingValue")
                eccodes.codes_set_values(message, values.ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("layout", [[[0, 1, 2]], [[0], [1], [2]]])
def test_every_field_and_member_of_grib_files_is_read(tmp_path, layout):
    files = [write_grib(tmp_path / f"m{k}.grib2", members) for k, members in enumerate(layout)]
    expected = np.array([[field(10 * k + n) for n in range(4)] for k in range(3)])
    expected[..., 0, 0] = np.nan
    for chunks in "auto", {"latitude": 1}:
        opened = open_ensemble(files, chunks=chunks)
        fields_read = np.concatenate(
            [opened.t, opened.t2m.values[:, None], opened.u10.values[:, None]], axis=1
        )
        np.testing.assert_allclose(fields_read, expected, rtol=1e-6)
    assert sorted(tmp_path.iterdir()) == files
    (tmp_path / "o.csv").write_text("variable,lon,lat,value,error_std\nt2m,2,4,284,0.5\n")
    run_command(
        "assimilate", *files, "--obs", tmp_path / "o.csv", "-o", tmp_path / "out", "--radius", "500km"
    )
    background = xdarn.Analysis.open(tmp_path / "out").diagnostics.background
    np.testing.assert_allclose(background, expected[:, 2, 1, 2].mean(), rtol=1e-6)


def test_a_truncated_grib_file_is_refused(tmp_path):
    path = write_grib(tmp_path / "e.grib", [0, 1])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"cannot read .*e\.grib"):
        open_ensemble(path)


def test_without_its_library_a_format_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "e.zarr").mkdir()
    (tmp_path / "e.zarr/.zgroup").write_text("{}")
    (tmp_path / "e.grib").write_bytes(b"GRIB\0\0\0\x02")
    for extra in "zarr", "grib":
        with pytest.raises(InputError, match=rf"xdarn\[{extra}\]"):
            open_ensemble(tmp_path / f"e.{extra}")
    with pytest.raises(InputError, match=r"xdarn\[zarr\]"):
        xdarn.Analysis(ensemble(), xr.Dataset()).to_zarr(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_real_projected_grib_file_holds_its_one_field():
    pytest.importorskip("cfgrib")
    state = open_state(f"{pytest.importorskip('iris_sample_data').path}/polar_stereo.grib2")
    assert list(state.data_vars) == ["t"] and state.t.shape == state.latitude.shape == (200, 247)
