"""Results are written as valid CF, and read back unchanged."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf, cf_errors
from state_files import ensemble, write, write_members

from xdarn import InputError, __version__, open_ensemble
from xdarn.io.netcdf import read_result, write_datasets


@pytest.mark.parametrize("lazy", [False, True])
def test_what_is_written_reads_back_equal_with_its_provenance(tmp_path, lazy):
    dataset = ensemble().assign(label=("member", ["a", "bb", "é"]), count=("member", np.int8([0, -127, 2])))
    dataset = dataset.assign_coords(time=xr.date_range("2000-02-30", periods=1, calendar="360_day"))
    dataset.t[0, 0, 0] = np.nan
    dataset.t.encoding = {"_FillValue": 1e20, "missing_value": -1.0}
    path = tmp_path / "new/folder/a.nc"
    provenance = {"xdarn_settings": {"radius": "8 km"}, "xdarn_seed": 3, "flag": True, "nothing": None}
    write_datasets({path: dataset.chunk({"lat": 2}) if lazy else dataset}, provenance=provenance)
    for read_back in xr.load_dataset(path), read_result(path):
        xr.testing.assert_equal(read_back, dataset)
        assert read_back.t.dtype == "f4" and read_back["count"].dtype == "i1" and read_back.t.units == "K"
    assert json.loads(read_back.xdarn_settings) == {"radius": "8 km"} and read_back.xdarn_seed == 3
    assert (read_back.xdarn_version, read_back.xdarn_format_version) == (__version__, 3)
    assert not dataset.attrs and dataset.t.encoding["missing_value"] == -1.0
    assert_cf(path)


def test_text_axes_booleans_and_dates_with_gaps_read_back(tmp_path):
    dates = np.array([None, *xr.date_range("2000-02-30", periods=2, calendar="360_day")])
    dataset = ensemble().assign_coords(member=["ctl", "p1", "é"]).assign(good=("member", [True, False, True]))
    dataset = dataset.assign(a=("obs", dates), b=("obs", np.array(["NaT", "2001", "2002"], "M8[ns]")))
    write_datasets({tmp_path / "a.nc": dataset})
    read_back = read_result(tmp_path / "a.nc")
    xr.testing.assert_equal(read_back, dataset)
    assert read_back.good.dtype == bool
    assert_cf(tmp_path / "a.nc")


def test_untidy_metadata_is_written_as_valid_cf(tmp_path):
    def extra_variables(k):
        time = {"units": "hours since 2000-01-01", "calendar": "noleap", "bounds": "edges"}
        packed = {"scale_factor": 0.1, "units": "PSU", "cell_measures": "area: gone", "coordinates": "gone"}
        return {
            "time": ("time", [k + 0.5], time),
            "edges": ("time nv", [[k, k + 1.0]]),
            "depth": ("depth", [5.0], {"units": "m", "_FillValue": np.nan}),
            "salt": ("time depth lat lon", np.full((1, 1, 6, 5), k, "i2"), packed),
        }

    files = write_members(tmp_path, more=extra_variables)
    assert cf_errors(files[0])
    outputs = {"archive.nc": open_ensemble(files, member_dim="time")}
    outputs["plain.nc"] = xr.load_dataset(files[0])
    write_datasets({tmp_path / name: dataset for name, dataset in outputs.items()})
    for name in outputs:
        assert_cf(tmp_path / name)
    assert "scale_factor" not in xr.load_dataset(tmp_path / "plain.nc").salt.encoding


def test_outputs_that_share_work_do_it_once(tmp_path):
    prior = open_ensemble(write_members(tmp_path), chunks={"lat": 2})
    calls = []

    def add_one(block):
        calls.append(1)
        return block + 1

    data = prior.t.data.map_blocks(add_one, meta=prior.t.data._meta)
    analysis = prior.copy(data={"t": data})
    outputs = {tmp_path / "a.nc": analysis, tmp_path / "d.nc": analysis.mean()}
    write_datasets(outputs, members=(analysis, tmp_path / "members"))
    assert len(calls) == 3
    np.testing.assert_allclose(read_result(tmp_path / "d.nc").t, ensemble().t.mean() + 1, rtol=1e-6)


def test_a_process_scheduler_does_not_take_the_writing_away(tmp_path):
    with dask.config.set(scheduler="processes"):
        write_datasets({tmp_path / "a.nc": ensemble().chunk({"lat": 3})})
    xr.testing.assert_equal(read_result(tmp_path / "a.nc"), ensemble())


def test_foreign_and_future_files_are_not_read_as_results(tmp_path):
    with pytest.raises(InputError, match="not written by xdarn"):
        read_result(write(tmp_path / "a.nc", {}))
    with pytest.raises(InputError, match=r"format version 4.*upgrade"):
        read_result(write(tmp_path / "b.nc", {}, xdarn_format_version=4))
