"""Variables in files as lazy arrays, which read and unpack only the slices that are asked of them.

A `StoredVariable` is one variable of one file. A `StoredArray` joins several, as a rule one from each
member's file, into an array that xarray can index. A "region" is one slice for each axis.
"""

from __future__ import annotations

import math
import os
import uuid
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.io.access import LOCK, OpenFiles, Region, open_for_writing, reading, slabs, translating_read_errors
from xdarn.io.atomic import translating_write_errors
from xdarn.io.extents import Extent
from xdarn.io.formats import translating_library_errors
from xdarn.io.packing import Packing
from xdarn.io.scratch import Scratch
from xdarn.io.xarray_internals import SlicedArray

#: NetCDF's filters. Under any of them, a whole chunk must be decoded to get one value of it.
_FILTERS = ("zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32")
#: A file of more bytes stays open between reads. That locks it against writers, so a smaller one does not.
_KEEP_OPEN_BYTES = 2**20
#: If a read would decompress more values than this for each one that is wanted, a plain copy is made.
_MAX_DECOMPRESSION_RATIO = 4
#: The name of the one variable in such a copy.
_NAME_IN_COPY = "values"


class FileStamp(NamedTuple):
    """What changes when a file is rewritten."""

    size: int
    modified_ns: int


def file_stamp(path: str) -> FileStamp:
    """Return the file's present stamp, or raise `InputError` if the file is gone."""
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; it must stay in place, and in sight of every worker"
        ) from error
    return FileStamp(size=status.st_size, modified_ns=status.st_mtime_ns)


def storage_chunks(variable: Any) -> tuple[int, ...] | None:
    """Return the shape of the chunks that a `netCDF4.Variable` is compressed in; None if it is not."""
    filters = variable.filters() or {}
    if any(filters.get(name) for name in _FILTERS):
        return tuple(variable.chunking())
    return None


@dataclass(frozen=True)
class StoredVariable:
    """One numeric variable of one NetCDF file."""

    path: str
    #: The file's stamp when it was opened. If that has changed, the file is no longer read.
    stamp: FileStamp
    name: str
    shape: tuple[int, ...]
    packing: Packing
    #: The shape of the chunks that it is compressed in; None if it is not compressed.
    storage_chunks: tuple[int, ...] | None
    #: Where its bytes lie, if they can be read without the NetCDF library.
    extent: Extent | None = field(default=None, kw_only=True)

    def read(
        self, region: Region, scratch: Scratch | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the values in `region`, with NaN where they are missing.

        `out` is an array of the region's shape that may be filled and returned, to save a copy.

        Compressed chunks that are much larger than the regions would be decompressed again for each region,
        in quadratic time. Given `scratch`, such a variable is decompressed once, into that folder. For one
        chunk that is read in 20 regions, this is about 5 times as fast.
        """
        if file_stamp(self.path) != self.stamp:
            raise InputError(f"{self.path} has changed since it was opened; open it again")

        if scratch is not None and self._decompression_ratio(region) > _MAX_DECOMPRESSION_RATIO:
            raw = _read_netcdf(self._plain_copy(scratch), _NAME_IN_COPY, region, scratch.open_files)
        elif scratch is not None and self.stamp.size > _KEEP_OPEN_BYTES:
            raw = self._read_raw(region, scratch.open_files, out)
        else:
            raw = self._read_raw(region, out=out)
        return self.packing.decode(raw)

    def _read_raw(self, region: Region, open_files: OpenFiles | None = None, out: Any = None) -> np.ndarray:
        """Return the numbers in `region` as they are stored."""
        if self.extent is not None and self.extent.has_long_runs(region):
            with translating_read_errors(self.path):
                return self.extent.read(region, out)
        return _read_netcdf(self.path, self.name, region, open_files)

    def _decompression_ratio(self, region: Region) -> float:
        """Return how many values must be decompressed for each one in `region`."""
        if self.storage_chunks is None:
            return 1.0
        ratios = []
        for part, chunk_length, length in zip(region, self.storage_chunks, self.shape, strict=True):
            wanted = range(length)[part]
            if not wanted:
                return 1.0
            chunk_count = wanted[-1] // chunk_length - wanted[0] // chunk_length + 1
            decompressed = min(length, chunk_count * chunk_length)
            ratios.append(decompressed / len(wanted))
        return math.prod(ratios)

    def _plain_copy(self, scratch: Scratch) -> str:
        """Return the path of an uncompressed copy of this variable, and make the copy if there is none."""
        with scratch.lock, translating_write_errors(scratch.folder):
            # Every process derives the same name, and a copy takes that name only when it is complete.
            copy = scratch.path(uuid.uuid5(uuid.NAMESPACE_URL, f"{self.path}/{self.name}").hex)
            if not copy.exists():
                unfinished = scratch.path(uuid.uuid4().hex)
                self._decompress_to(str(unfinished))
                os.replace(unfinished, copy)
        return str(copy)

    def _decompress_to(self, target: str) -> None:
        dtype = self.packing.stored
        if dtype == np.float16:  # which NetCDF lacks
            dtype = np.dtype(np.float32)
        with open_for_writing(target, "w") as file:
            with LOCK:
                copy = create_plain_variable(file, _NAME_IN_COPY, self.shape, dtype)
            for region in slabs(self.shape, self.storage_chunks):
                raw = self._read_raw(region).astype(dtype, copy=False)
                with LOCK:
                    copy[region] = raw


@dataclass(frozen=True, eq=False)
class ZarrOrGribVariable(StoredVariable):
    """One numeric variable of a Zarr store or a GRIB file, which xarray reads."""

    #: xarray's lazy view of the stored numbers.
    undecoded: xr.Variable

    def _read_raw(self, region: Region, open_files: OpenFiles | None = None, out: Any = None) -> np.ndarray:
        with translating_library_errors(self.path):
            return self.undecoded[region].values


@dataclass(frozen=True, eq=False)
class WithUnitAxis(StoredVariable):
    """A stored variable with one more axis, of length 1."""

    inner: StoredVariable
    axis: int

    @classmethod
    def of(cls, inner: StoredVariable, axis: int) -> WithUnitAxis:
        shape = (*inner.shape[:axis], 1, *inner.shape[axis:])
        return cls(inner.path, inner.stamp, inner.name, shape, inner.packing, None, inner=inner, axis=axis)

    def read(
        self, region: Region, scratch: Scratch | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        values = self.inner.read(region[: self.axis] + region[self.axis + 1 :], scratch)
        return np.expand_dims(values, self.axis)


def create_plain_variable(file: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Create a variable in a temporary file, neither compressed nor filled. Hold `LOCK` to call this."""
    dims = [file.createDimension(f"{name}_{axis}", length) for axis, length in enumerate(shape)]
    return file.createVariable(name, dtype, dims, fill_value=False)


def _read_netcdf(path: str, name: str, region: Region, open_files: OpenFiles | None = None) -> np.ndarray:
    """Read the stored numbers in a region of the variable `name` through the NetCDF library."""
    with reading(path, open_files) as file:
        variable = file[name]  # the name may begin with the path of a group
        if isinstance(variable.chunking(), list):
            cache_bytes = variable.get_var_chunk_cache()[0]
            if cache_bytes:  # with a cache, HDF5 reads whole chunks and keeps them
                variable.set_var_chunk_cache(size=0)
        return np.asarray(variable[region or ...])


class StoredArray(SlicedArray):
    """One or more stored variables as a single lazy array.

    The `parts` are concatenated along their `axis` or, with `is_new_axis`, stacked along a new first axis.
    `scratch` is passed on to `StoredVariable.read`.
    """

    def __init__(
        self,
        parts: Sequence[StoredVariable],
        axis: int = 0,
        is_new_axis: bool = False,
        scratch: Scratch | None = None,
    ) -> None:
        self.parts = tuple(parts)
        self.axis = axis
        self.is_new_axis = is_new_axis
        self.scratch = scratch
        self.dtype = np.result_type(*{part.packing.dtype for part in parts})

        part_shape = parts[0].shape
        #: How many indices of the joined axis each part takes up.
        self.part_lengths = [1] * len(parts)
        if is_new_axis:
            self.shape = (len(parts), *part_shape)
        elif not part_shape:  # a single scalar
            self.shape = ()
        else:
            self.part_lengths = [part.shape[axis] for part in parts]
            self.shape = (*part_shape[:axis], sum(self.part_lengths), *part_shape[axis + 1 :])

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if not key:
            return self.parts[0].read(())

        # An integer is read as a range of one index, and its axis is then dropped.
        indices = []
        result_shape = []
        for item, length in zip(key, self.shape, strict=True):
            selected = range(length)[item]
            if isinstance(selected, range):
                indices.append(selected)
                result_shape.append(len(selected))
            else:
                indices.append(range(selected, selected + 1))
        return self._read_ranges(indices).reshape(result_shape)

    def _read_ranges(self, indices: list[range]) -> np.ndarray:
        """Return the values at an ascending range of indices on each axis, reading each part's share."""
        values = np.empty([len(along_axis) for along_axis in indices], self.dtype)
        if not values.size:
            return values

        region = [slice(along_axis.start, along_axis.stop, along_axis.step) for along_axis in indices]
        wanted = indices[self.axis]
        part_start = 0
        for part, length in zip(self.parts, self.part_lengths, strict=True):
            # This part holds wanted[first:stop].
            first = bisect_left(wanted, part_start)
            stop = bisect_left(wanted, part_start + length)
            if first < stop and self.is_new_axis:
                self._read_part(part, tuple(region[1:]), out=values[first, ...])
            elif first < stop:
                last_index = wanted[stop - 1] - part_start
                region[self.axis] = slice(wanted[first] - part_start, last_index + 1, wanted.step)
                share = (slice(None),) * self.axis + (slice(first, stop),)
                self._read_part(part, tuple(region), out=values[share])
            part_start += length
        return values

    def _read_part(self, part: StoredVariable, region: Region, out: np.ndarray) -> None:
        values = part.read(region, self.scratch, out)
        if values is not out:
            out[...] = values
