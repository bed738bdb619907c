"""Ensembles that are too large to load are read in blocks of whole columns."""

import gc
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from state_files import ensemble, field, write

from xdarn import open_ensemble
from xdarn.io import access, blocks, stored
from xdarn.io.netcdf import write_datasets

SHAPE = (2, 120, 400)


@pytest.fixture
def small_limits(monkeypatch, tmp_path):
    """Make an ensemble of a few megabytes count as large, and keep temporary files in `tmp_path`."""
    monkeypatch.setattr(blocks, "MAX_LOADED_BYTES", 1_000_000)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400_000)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch"), "scheduler": "synchronous"}):
        yield


def write_layered_members(folder, **storage):
    """Write eight members of shape `SHAPE` with these storage options. Return the files and the values."""
    axes = {dim: (dim, np.arange(float(n))) for dim, n in zip(("depth", "y", "x"), SHAPE, strict=True)}
    values = np.stack([field(k, SHAPE) for k in range(8)])
    options = {"storage": {"t": storage}}
    files = [write(folder / f"m{k}.nc", axes | {"t": ("depth y x", values[k])}, **options) for k in range(8)]
    return files, values


def test_a_large_ensemble_streams_in_blocks_of_whole_columns(tmp_path, small_limits):
    files, values = write_layered_members(tmp_path)
    opened = open_ensemble(files)
    assert opened.t.data.chunksize[:2] == (8, 2) and 8 * np.prod(opened.t.data.chunksize) <= 400_000
    write_datasets({tmp_path / "first.nc": opened.isel(y=slice(2)) + 1})  # imports are not counted
    tracemalloc.start()
    write_datasets({tmp_path / "out.nc": opened + 1})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").t, values + 1)


def test_fields_compressed_whole_are_decompressed_once(tmp_path, small_limits, monkeypatch):
    files, values = write_layered_members(tmp_path, zlib=True, complevel=1, chunksizes=(1, *SHAPE[1:]))
    opened = open_ensemble(files)
    paths_read = []
    read_netcdf = stored._read_netcdf

    def recording_read(path, *rest):
        paths_read.append(path)
        return read_netcdf(path, *rest)

    monkeypatch.setattr(stored, "_read_netcdf", recording_read)
    np.testing.assert_array_equal(opened.t, values)
    assert paths_read.count(str(files[0])) == 1
    del opened
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


def test_large_files_stay_open_only_while_the_ensemble_lives(tmp_path, small_limits, monkeypatch):
    files, values = write_layered_members(
        tmp_path, chunksizes=(1, *SHAPE[1:])
    )  # so that the library must read them
    opened = open_ensemble(files)
    handles = []
    open_raw = access.open_raw

    def recording_open(path):
        handles.append(open_raw(path))
        return handles[-1]

    monkeypatch.setattr(stored, "_KEEP_OPEN_BYTES", 0)
    monkeypatch.setattr(access, "open_raw", recording_open)
    np.testing.assert_array_equal(opened.t, values)
    assert len(handles) == len(files)
    del opened
    gc.collect()
    assert not any(file.isopen() for file in handles)


def test_a_large_dataset_chunked_by_member_is_regrouped_through_a_file(tmp_path, small_limits):
    files, values = write_layered_members(tmp_path)
    with xr.open_mfdataset(files, combine="nested", concat_dim="member") as dataset:
        opened = open_ensemble(dataset)
        assert dataset.t.data.chunksize[0] == 1
    for file in files:
        file.unlink()
    assert opened.t.data.chunksize[0] == 8 and 8 * np.prod(opened.t.data.chunksize) <= 400_000
    np.testing.assert_array_equal(opened.t, values)


def test_a_users_chunking_stays_lazy_and_keeps_its_cuts():
    dataset = ensemble().chunk({"member": 1, "lon": (1, 4)})
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("computed")):
        assert open_ensemble(dataset).t.chunks == ((3,), (6,), (1, 4))
        assert open_ensemble(dataset, chunks={"member": 2}).t.chunks == ((2, 1), (6,), (5,))
    assert open_ensemble(dataset, chunks=None).t.chunks is None
