"""Reading and writing the bytes of a NetCDF variable that lies uncompressed in one piece, or one a record.

The NetCDF library serves one thread at a time, and passes short runs through a buffer. This does neither.
"""

from __future__ import annotations

import ctypes
import inspect
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import netCDF4
import numpy as np

from xdarn.io.access import Region
from xdarn.io.integrity import classic_places

_SMALLEST = 2**18  # bytes in a variable that is worth looking for
_SHORTEST = 2**10  # bytes in a run that is worth a call to the system


@dataclass(frozen=True)
class Extent:
    """Where a variable's values lie in a file. `step` is the bytes from one index to the next on axis 0."""

    path: str
    offset: int
    step: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def suits(self, region: Region) -> bool:
        """Whether `region` is made of long runs of the file."""
        spans = _spans(region, self.shape)
        whole = all(span and (span.step == 1 or len(span) == 1) for span in spans)
        return whole and math.prod(map(len, spans[self._first(spans) :])) * self.dtype.itemsize >= _SHORTEST

    def read(self, region: Region, out: np.ndarray | None = None) -> np.ndarray:
        """The stored numbers: in `out`, if that has their type and lies in one piece."""
        if out is None or out.dtype != self.dtype or not out.flags.c_contiguous:
            out = np.empty([len(span) for span in _spans(region, self.shape)], self.dtype)
        self._move(os.preadv, os.O_RDONLY, region, out)
        return out

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        self._move(os.pwritev, os.O_WRONLY, region, np.ascontiguousarray(values, self.dtype))

    def places(self) -> list[tuple[int, int]]:
        """Where each run of the whole variable begins and ends in the file."""
        starts = self._starts((slice(None),) * len(self.shape))
        size = math.prod(self.shape) * self.dtype.itemsize // len(starts)
        return [(self.offset + start, self.offset + start + size) for start in starts]

    def _move(self, call: Any, mode: int, region: Region, values: np.ndarray) -> None:
        starts, file = self._starts(region), os.open(self.path, mode)
        try:
            for start, run in zip(starts, values.reshape(len(starts), -1).view(np.uint8), strict=True):
                while (done := call(file, [run], self.offset + start)) < len(run):
                    if not done:
                        raise OSError(0, "it ends too soon")
                    start, run = start + done, run[done:]
        finally:
            os.close(file)

    def _first(self, spans: tuple[range, ...]) -> int:
        """The axis from which on the values of `spans` follow each other in the file."""
        apart = self.step != math.prod(self.shape[1:]) * self.dtype.itemsize
        return max([int(apart), *(axis for axis, span in enumerate(spans) if len(span) < self.shape[axis])])

    def _starts(self, region: Region) -> list[int]:
        """Where the runs of `region` start, counted from `offset`."""
        spans, width = _spans(region, self.shape), self.dtype.itemsize
        steps = (math.prod(self.shape[axis + 1 :]) * width for axis in range(1, len(spans)))
        return _starts(spans, (self.step, *steps), self._first(spans))


def _spans(region: Region, shape: tuple[int, ...]) -> tuple[range, ...]:
    return tuple(range(n)[cut] for cut, n in zip(region, shape, strict=True))


@lru_cache(maxsize=4)  # every member's file is asked for the same region
def _starts(spans: tuple[range, ...], steps: tuple[int, ...], first: int) -> list[int]:
    starts = np.zeros((), np.int64)
    for axis, (span, step) in enumerate(zip(spans, steps, strict=True)):
        starts = starts[..., None] + step * np.array(span if axis < first else span[:1], np.int64)
    return starts.ravel().tolist()


def is_large(variable: Any) -> bool:
    """Whether a `netCDF4.Variable` is of plain numbers, and of enough of them."""
    plain = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"
    return plain and variable.size * variable.dtype.itemsize >= _SMALLEST


def find_extents(file: Any, path: str) -> dict[str, Extent]:
    """Those of the large variables of an open file's root group that have one. Hold `LOCK` to call this."""
    large = {name: variable for name, variable in file.variables.items() if is_large(variable)}
    if not large or not hasattr(os, "preadv"):
        return {}
    if file.data_model.startswith("NETCDF3"):
        places = zip(file.variables.items(), classic_places(path), strict=True)
        return {
            name: Extent(path, begin, step or _step(v), v.shape, v.dtype.newbyteorder(">"))
            for (name, v), (begin, step) in places
            if name in large
        }
    # A variable that shares its name with a dimension may have another in HDF5.
    names = [
        name for name, v in large.items() if v.chunking() == "contiguous" and name not in file.dimensions
    ]
    order = {"little": "<", "big": ">", "native": "="}
    return {
        name: Extent(path, offset, _step(v := large[name]), v.shape, v.dtype.newbyteorder(order[v.endian()]))
        for name, offset, size in _hdf5_places(path, names)
        if offset > 0 and size == large[name].size * large[name].dtype.itemsize
    }


def _step(variable: Any) -> int:
    return math.prod(variable.shape[1:]) * variable.dtype.itemsize


def _hdf5_places(path: str, names: list[str]) -> Iterator[tuple[str, int, int]]:
    """Where variables begin, and their bytes. One that was never written, or lies elsewhere, is at -1."""
    if not names or (hdf5 := _hdf5()) is None or (file := hdf5.H5Fopen(os.fsencode(path), 0, 0)) < 0:
        return
    try:
        for name in names:
            if (dataset := hdf5.H5Dopen2(file, name.encode(), 0)) >= 0:
                offset, size = hdf5.H5Dget_offset(dataset), hdf5.H5Dget_storage_size(dataset)
                hdf5.H5Dclose(dataset)
                yield name, offset, size
    finally:
        hdf5.H5Fclose(file)


@cache
def _hdf5() -> Any:
    """The HDF5 library that netCDF4 has loaded, if it can be reached. NetCDF itself tells no offsets."""
    handle, text = ctypes.c_int64, ctypes.c_char_p
    signatures: dict[str, Any] = {
        "H5Fopen": (handle, text, ctypes.c_uint, handle),
        "H5Dopen2": (handle, handle, text, handle),
        "H5Dget_offset": (ctypes.c_int64, handle),
        "H5Dget_storage_size": (ctypes.c_int64, handle),
        "H5Dclose": (ctypes.c_int, handle),
        "H5Fclose": (ctypes.c_int, handle),
    }
    try:
        library = ctypes.CDLL(inspect.getfile(netCDF4.Dataset))
        for name, (result, *arguments) in signatures.items():
            getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
    except (OSError, AttributeError):
        return None
    return library
