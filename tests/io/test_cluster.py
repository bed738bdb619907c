import os

import numpy as np
import pytest
from distributed import Client
from state_files import ensemble, stored, write_members

from xdarn import InputError, open_ensemble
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
