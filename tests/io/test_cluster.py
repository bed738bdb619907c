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
    files, death = write_members(tmp_path), tmp_path / "died"

    def step(block, block_id=None):
        if block_id[1] == 3 and not death.exists():
            death.touch()
            os._exit(1)
        return block + 1

    workers = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    workers["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with Client(**workers, silence_logs=50):
        prior = open_ensemble(files, chunks={"lat": 1})
        analysis = prior.copy(data={"t": prior.t.data.map_blocks(step, meta=prior.t.data._meta)})
        outputs = {tmp_path / "a.nc": analysis, tmp_path / "d.nc": analysis.max()}
        write_datasets(outputs, members=(analysis, tmp_path / "out"))
        files[0].unlink()
        with pytest.raises(InputError, match=r"m0\.nc"):
            write_datasets({tmp_path / "failed/a.nc": prior})
    expected = ensemble().t.values + 1
    assert death.exists() and not (tmp_path / "failed").exists()
    np.testing.assert_array_equal(read_result(tmp_path / "a.nc").t, expected)
    np.testing.assert_array_equal(stored(tmp_path / "out/m2.nc", "t"), expected[2])
    assert read_result(tmp_path / "d.nc").t == expected.max()


def test_workers_write_zarr_and_restart_files_just_if_they_see_the_folder(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    files, stores, by_workers = write_members(tmp_path), [], stream._by_workers
    monkeypatch.setattr(stream, "_by_workers", lambda *given: stores.append(given) or by_workers(*given))
    options = {"n_workers": 2, "processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(**options, silence_logs=50, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as client:
        analysis, tasks = open_ensemble(files, chunks={"lat": 2}), client.cluster.scheduler.task_prefixes
        analysis["t"] += 1
        with monkeypatch.context() as unseen:
            unseen.setattr(stream, "_may_write", os.path.isdir)
            write_datasets({tmp_path / "a.zarr": analysis}, members=(analysis, tmp_path / "a"))
        assert not stores and "signed" not in tasks
        write_datasets({tmp_path / "b.zarr": analysis}, members=(analysis, tmp_path / "b"))
        assert stores and "signed" in tasks
    for name in "ab":
        np.testing.assert_array_equal(read_result(tmp_path / f"{name}.zarr").t, ensemble().t.values + 1)
        np.testing.assert_array_equal(stored(tmp_path / name / "m2.nc", "t"), ensemble().t.values[2] + 1)
        assert len(list((tmp_path / name).iterdir())) == len(files)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says which machine a worker is on")
def test_workers_write_into_a_netcdf_file_just_on_the_callers_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(extents, "_SMALLEST", 64)
    monkeypatch.setattr(extents, "_SHORTEST", 1)
    monkeypatch.chdir(tmp_path)
    writers, write, identity = [], extents.Extent.__setitem__, stream._identity

    def by_caller():
        return threading.current_thread() is threading.main_thread()

    monkeypatch.setattr(extents.Extent, "__setitem__", lambda *a: writers.append(by_caller()) or write(*a))
    options = {"n_workers": 2, "processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(**options, silence_logs=50, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}):
        write_datasets({"near.nc": ensemble().chunk(lat=2)})
        monkeypatch.setattr(stream, "_identity", lambda path: (by_caller(), *identity(path)))
        write_datasets({"far.nc": ensemble().chunk(lat=2)})
    assert writers == [False] * 3 + [True] * 3
    for name in "near.nc", "far.nc":
        np.testing.assert_array_equal(read_result(name).t, ensemble().t)
