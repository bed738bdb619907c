"""Writing results and restart files from a dask cluster."""

import os
import sys
import threading

import numpy as np
import pytest
from distributed import Client
from state_files import ensemble, stored, write_members

from xdarn import InputError, open_ensemble
from xdarn.io import extents, stream
from xdarn.io.netcdf import read_result, write_datasets


def test_a_cluster_writes_the_same_files_though_a_worker_dies(tmp_path):
    files = write_members(tmp_path)
    death_marker = tmp_path / "died"

    def add_one_but_die_once(block, block_id=None):
        if block_id[1] == 3 and not death_marker.exists():
            death_marker.touch()
            os._exit(1)
        return block + 1

    workers = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    workers["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with Client(**workers, silence_logs=50):
        prior = open_ensemble(files, chunks={"lat": 1})
        analysis = prior.copy(
            data={"t": prior.t.data.map_blocks(add_one_but_die_once, meta=prior.t.data._meta)}
        )
        outputs = {tmp_path / "a.nc": analysis, tmp_path / "d.nc": analysis.max()}
        write_datasets(outputs, members=(analysis, tmp_path / "out"))
        files[0].unlink()
        with pytest.raises(InputError, match=r"m0\.nc"):
            write_datasets({tmp_path / "failed/a.nc": prior})
    expected = ensemble().t.values + 1
    assert death_marker.exists() and not (tmp_path / "failed").exists()
    np.testing.assert_array_equal(read_result(tmp_path / "a.nc").t, expected)
    np.testing.assert_array_equal(stored(tmp_path / "out/m2.nc", "t"), expected[2])
    assert read_result(tmp_path / "d.nc").t == expected.max()


def test_workers_write_zarr_and_restart_files_just_if_they_see_the_folder(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    files = write_members(tmp_path)
    delegated_sinks = []
    written_by_workers = stream._written_by_workers

    def recording_delegation(sink, marker):
        delegated_sinks.append(sink)
        return written_by_workers(sink, marker)

    monkeypatch.setattr(stream, "_written_by_workers", recording_delegation)
    options = {"n_workers": 2, "processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(**options, silence_logs=50, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as client:
        analysis = open_ensemble(files, chunks={"lat": 2})
        tasks = client.cluster.scheduler.task_prefixes
        analysis["t"] += 1
        with monkeypatch.context() as hidden_folder:
            hidden_folder.setattr(stream, "_may_write", os.path.isdir)  # false of the marker file
            write_datasets({tmp_path / "a.zarr": analysis}, members=(analysis, tmp_path / "a"))
        assert not delegated_sinks and "run_job" not in tasks
        write_datasets({tmp_path / "b.zarr": analysis}, members=(analysis, tmp_path / "b"))
        assert delegated_sinks and "run_job" in tasks
    for name in "ab":
        np.testing.assert_array_equal(read_result(tmp_path / f"{name}.zarr").t, ensemble().t.values + 1)
        np.testing.assert_array_equal(stored(tmp_path / name / "m2.nc", "t"), ensemble().t.values[2] + 1)
        assert len(list((tmp_path / name).iterdir())) == len(files)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says which machine a worker is on")
def test_workers_write_into_a_netcdf_file_just_on_the_callers_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(extents, "_MIN_VARIABLE_BYTES", 64)
    monkeypatch.setattr(extents, "_MIN_RUN_BYTES", 1)
    monkeypatch.chdir(tmp_path)
    written_by_caller = []
    write = extents.Extent.__setitem__
    local_file_id = stream._local_file_id

    def is_caller():
        return threading.current_thread() is threading.main_thread()

    def recording_write(extent, region, values):
        written_by_caller.append(is_caller())
        write(extent, region, values)

    def id_on_another_machine(path):
        return is_caller(), *local_file_id(path)

    monkeypatch.setattr(extents.Extent, "__setitem__", recording_write)
    options = {"n_workers": 2, "processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(**options, silence_logs=50, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}):
        write_datasets({"near.nc": ensemble().chunk(lat=2)})
        monkeypatch.setattr(stream, "_local_file_id", id_on_another_machine)
        write_datasets({"far.nc": ensemble().chunk(lat=2)})
    assert written_by_caller == [False] * 3 + [True] * 3
    for name in "near.nc", "far.nc":
        np.testing.assert_array_equal(read_result(name).t, ensemble().t)
