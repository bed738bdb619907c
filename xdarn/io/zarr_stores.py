"""Writing a Dataset as a Zarr store."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from xdarn.io.atomic import translating_write_errors
from xdarn.io.formats import import_format_library
from xdarn.io.stream import Sink

#: The keys of an encoding that apply to Zarr as well as to NetCDF.
_ZARR_ENCODING_KEYS = ("coordinates", "units", "calendar", "dtype", "_FillValue")


def create_store(path: Path, name: str, dataset: xr.Dataset, chunk_by_member: bool = False) -> list[Sink]:
    """Create a store with all that is in memory, and return a sink for each dask array, to be filled later.

    Each dask block becomes one Zarr chunk. With `chunk_by_member` it becomes one for each member, so that
    members can be read back one at a time. `name` is what messages call the store.

    The format is version 2 with consolidated metadata, which every Zarr reader and NetCDF-C understand.
    """
    zarr = import_format_library("Zarr", name)
    dataset = dataset.copy()
    dask_arrays = {}
    for key, variable in dataset.variables.items():
        _set_encoding(variable, chunk_by_member)
        if variable.chunks:
            # Zarr's chunks are all of one size. Blocks are made so too, so that no two share a chunk.
            variable.data = variable.data.rechunk(variable.data.chunksize)
            dask_arrays[key] = variable.data
        else:
            variable.load()

    with translating_write_errors(name):
        dataset.to_zarr(path, mode="w", compute=False, zarr_format=2, consolidated=True)
        group = zarr.open_group(path.absolute(), mode="r+")
        return [
            Sink(array, group[key], name, locked=False, folder=path if array.ndim else None)
            for key, array in dask_arrays.items()
        ]


def _set_encoding(variable: xr.Variable, chunk_by_member: bool) -> None:
    """Replace a variable's encoding for NetCDF by one for Zarr."""
    encoding = {key: variable.encoding[key] for key in _ZARR_ENCODING_KEYS if key in variable.encoding}
    if variable.dtype.kind in "OUT":  # text need not be stored as characters
        encoding.pop("dtype", None)
    if variable.dtype.kind == "f":  # the fill value is then NaN, which is what the blocks hold
        encoding.pop("_FillValue", None)

    if variable.chunks:
        chunk_shape = list(variable.data.chunksize)
        if chunk_by_member and "member" in variable.dims:
            chunk_shape[variable.dims.index("member")] = 1
        encoding["chunks"] = tuple(chunk_shape)
    variable.encoding = encoding
