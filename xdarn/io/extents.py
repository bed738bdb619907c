"""Reading and writing an uncompressed NetCDF variable directly, as bytes in its file.

A variable's "extent" is where its values lie in the file: in one piece, or in one piece for each record. A
"run" is a stretch of wanted values that follow one another in the file, and takes one call to the system.

The NetCDF library serves one thread at a time, and passes short runs through a buffer. This module does
neither, so threads work in parallel, and reading or writing blocks takes about 0.6 times the CPU time.
"""

from __future__ import annotations

import ctypes
import inspect
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from xdarn.io.access import Region
from xdarn.io.integrity import classic_header

#: The extent of a variable of fewer bytes is not worth looking for.
_MIN_VARIABLE_BYTES = 2**18
#: A run of fewer bytes is not worth a call to the system.
_MIN_RUN_BYTES = 2**10
#: numpy's sign for each byte order that netCDF4 names.
_BYTE_ORDERS = {"little": "<", "big": ">", "native": "="}

#: The indices that a region selects along each axis.
_Indices = tuple[range, ...]


@dataclass(frozen=True)
class Extent:
    """Where a variable's values lie in a file."""

    path: str
    #: The byte at which its first value starts.
    offset: int
    #: The bytes from one index to the next on axis 0. NetCDF 3 puts other variables' records in between.
    outer_stride: int
    shape: tuple[int, ...]
    #: The type of the stored numbers, in the file's byte order.
    dtype: np.dtype

    def has_long_runs(self, region: Region) -> bool:
        """Return whether `region` is made of runs that are long enough to read or write directly."""
        indices = self._indices(region)
        for along_axis in indices:
            skips_values = len(along_axis) > 1 and along_axis.step != 1
            if skips_values or not along_axis:
                return False

        run_shape = [len(along_axis) for along_axis in indices[self._first_run_axis(indices) :]]
        return math.prod(run_shape) * self.dtype.itemsize >= _MIN_RUN_BYTES

    def read(self, region: Region, out: np.ndarray | None = None) -> np.ndarray:
        """Return the stored numbers in `region`; in `out`, if that has their type and is contiguous."""
        if out is None or out.dtype != self.dtype or not out.flags.c_contiguous:
            out = np.empty([len(along_axis) for along_axis in self._indices(region)], self.dtype)
        self._transfer(os.preadv, os.O_RDONLY, region, out)
        return out

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        self._transfer(os.pwritev, os.O_WRONLY, region, np.ascontiguousarray(values, self.dtype))

    def byte_ranges(self) -> list[tuple[int, int]]:
        """Return where each run of the whole variable starts and ends in the file."""
        whole_variable = (slice(None),) * len(self.shape)
        starts = self._run_starts(whole_variable)
        run_bytes = math.prod(self.shape) * self.dtype.itemsize // len(starts)
        return [(self.offset + start, self.offset + start + run_bytes) for start in starts]

    def _transfer(
        self, system_call: Callable[..., int], mode: int, region: Region, values: np.ndarray
    ) -> None:
        """Move the bytes of `region` between the file and `values`, with `os.preadv` or `os.pwritev`."""
        starts = self._run_starts(region)
        runs = values.reshape(len(starts), -1).view(np.uint8)
        descriptor = os.open(self.path, mode)
        try:
            for start, run in zip(starts, runs, strict=True):
                position = self.offset + start
                moved = system_call(descriptor, [run], position)
                while moved < len(run):  # the system may move fewer bytes than it is asked to
                    more = system_call(descriptor, [run[moved:]], position + moved)
                    if more == 0:
                        raise OSError(0, "it ends too soon")
                    moved += more
        finally:
            os.close(descriptor)

    def _indices(self, region: Region) -> _Indices:
        return tuple(range(length)[part] for part, length in zip(region, self.shape, strict=True))

    def _first_run_axis(self, indices: _Indices) -> int:
        """Return the outermost axis along which a run extends. It takes the axes after that one whole."""
        records_are_apart = self.outer_stride != math.prod(self.shape[1:]) * self.dtype.itemsize
        first_axis = 1 if records_are_apart else 0
        for axis, along_axis in enumerate(indices):
            if len(along_axis) < self.shape[axis]:
                first_axis = max(first_axis, axis)
        return first_axis

    def _run_starts(self, region: Region) -> list[int]:
        """Return the byte at which each run of `region` starts, counted from `offset`."""
        indices = self._indices(region)
        strides = [self.outer_stride]
        for axis in range(1, len(self.shape)):
            strides.append(math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize)
        return _cached_run_starts(indices, tuple(strides), self._first_run_axis(indices))


@lru_cache(maxsize=4)  # every member's file is asked for the same region
def _cached_run_starts(indices: _Indices, strides: tuple[int, ...], first_run_axis: int) -> list[int]:
    """Return sum(index * stride) for the first value of each run, in C order."""
    starts = np.zeros((), np.int64)
    for axis, (along_axis, stride) in enumerate(zip(indices, strides, strict=True)):
        starting_indices = along_axis if axis < first_run_axis else along_axis[:1]
        starts = starts[..., None] + stride * np.array(starting_indices, np.int64)
    return starts.ravel().tolist()


def is_large_numeric(variable: Any) -> bool:
    """Return whether a `netCDF4.Variable` holds plain numbers, and enough of them to look for its extent."""
    is_numeric = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"
    return is_numeric and _total_bytes(variable) >= _MIN_VARIABLE_BYTES


def find_extents(file: Any, path: str) -> dict[str, Extent]:
    """Return the extent of each large variable in an open file's root group, where it has one.

    Hold `LOCK` to call this.
    """
    large = {name: variable for name, variable in file.variables.items() if is_large_numeric(variable)}
    if not large or not hasattr(os, "preadv"):
        return {}
    if file.data_model.startswith("NETCDF3"):
        return _classic_extents(file, path, large)
    return _hdf5_extents(file, path, large)


def _total_bytes(variable: Any) -> int:
    return variable.size * variable.dtype.itemsize


def _contiguous_stride(variable: Any) -> int:
    """Return the bytes from one index to the next on axis 0, for a variable that lies in one piece."""
    return math.prod(variable.shape[1:]) * variable.dtype.itemsize


def _classic_extents(file: Any, path: str, large: dict[str, Any]) -> dict[str, Extent]:
    """Return the extents of the `large` variables of a NetCDF 3 file, which is always big-endian."""
    header = classic_header(path)
    extents = {}
    for (name, variable), entry in zip(file.variables.items(), header.variables, strict=True):
        if name in large:
            extents[name] = Extent(
                path=path,
                offset=entry.offset,
                outer_stride=header.record_bytes if entry.has_records else _contiguous_stride(variable),
                shape=variable.shape,
                dtype=variable.dtype.newbyteorder(">"),
            )
    return extents


def _hdf5_extents(file: Any, path: str, large: dict[str, Any]) -> dict[str, Extent]:
    """Return the extents of those `large` variables of a NetCDF 4 file that lie in it in one piece."""
    # A variable that shares its name with a dimension may have another name in HDF5.
    names = [
        name
        for name, variable in large.items()
        if variable.chunking() == "contiguous" and name not in file.dimensions
    ]
    extents = {}
    for storage in _hdf5_storage(path, names):
        variable = large[storage.name]
        if storage.offset > 0 and storage.size == _total_bytes(variable):
            extents[storage.name] = Extent(
                path=path,
                offset=storage.offset,
                outer_stride=_contiguous_stride(variable),
                shape=variable.shape,
                dtype=variable.dtype.newbyteorder(_BYTE_ORDERS[variable.endian()]),
            )
    return extents


class _Hdf5Storage(NamedTuple):
    """Where HDF5 says that a variable lies, in bytes."""

    name: str
    #: -1 for a variable that was never written, or lies in another file.
    offset: int
    size: int


def _hdf5_storage(path: str, names: list[str]) -> Iterator[_Hdf5Storage]:
    """Ask the HDF5 library where the variables `names` lie. Any that it cannot open are left out."""
    hdf5 = _hdf5_library() if names else None
    if hdf5 is None:
        return
    read_only = 0  # H5F_ACC_RDONLY
    default_properties = 0  # H5P_DEFAULT
    file = hdf5.H5Fopen(os.fsencode(path), read_only, default_properties)
    if file < 0:  # HDF5 reports failure by a negative handle
        return

    try:
        for name in names:
            dataset = hdf5.H5Dopen2(file, name.encode(), default_properties)
            if dataset < 0:
                continue
            offset = hdf5.H5Dget_offset(dataset)
            size = hdf5.H5Dget_storage_size(dataset)
            hdf5.H5Dclose(dataset)
            yield _Hdf5Storage(name=name, offset=offset, size=size)
    finally:
        hdf5.H5Fclose(file)


@cache
def _hdf5_library() -> Any:
    """Return the HDF5 library that netCDF4 has loaded; None if it cannot be reached.

    It is needed because NetCDF itself does not tell where a variable lies.
    """
    handle = ctypes.c_int64
    text = ctypes.c_char_p
    # Each function's result type and argument types.
    signatures: dict[str, tuple[Any, list[Any]]] = {
        "H5Fopen": (handle, [text, ctypes.c_uint, handle]),
        "H5Dopen2": (handle, [handle, text, handle]),
        "H5Dget_offset": (ctypes.c_int64, [handle]),
        "H5Dget_storage_size": (ctypes.c_int64, [handle]),
        "H5Dclose": (ctypes.c_int, [handle]),
        "H5Fclose": (ctypes.c_int, [handle]),
    }
    try:
        library = ctypes.CDLL(inspect.getfile(netCDF4.Dataset))
        for name, (result_type, argument_types) in signatures.items():
            function = getattr(library, name)
            function.restype = result_type
            function.argtypes = argument_types
    except (OSError, AttributeError):
        return None
    return library
